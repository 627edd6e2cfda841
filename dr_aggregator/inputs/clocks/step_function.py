"""From a table to values on intervals that are sorted and do not overlap."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.date_text import HOUR
from dr_aggregator.inputs.clocks.row_spans import RowTimes, lengths_from_spacing, usual_step
from dr_aggregator.inputs.clocks.zones import show, utc_offsets
from dr_aggregator.inputs.tables.column_names import says
from dr_aggregator.inputs.tables.numbers import is_number
from dr_aggregator.inputs.tables.table import Table

MISSING_CODES = (-999.0, -999.9, -9900.0, -9999.0, -99999.0)
IDENTIFIER = r"id|ptid|index|unnamed|nr|qn|quality|flag|sequence|version|station"


@dataclass(frozen=True, eq=False)
class Intervals:
    """Rows in order of time. `start` and `end` are seconds since 1970 in UTC."""

    start: np.ndarray
    end: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    stamped_at_end: bool


def select_rows(table: Table, where: Mapping[str, object] | None) -> list[int]:
    """Keep the rows that have these values in these columns, and return the columns."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"{table.path}: `where` maps columns to values, such as {{'Name': 'WEST'}}")
    columns = []
    for name, value in (where or {}).items():
        columns.append(column := table.find(name, "`where` column"))
        codes, found = pd.factorize(table.text(column))
        fits = np.array([cell.casefold() == str(value).strip().casefold() for cell in found])
        if not fits.any():
            raise InputError(f"{table.path}: no row has {name} = {value!r}; use one of {found[:40].tolist()}")
        table.keep(fits[codes])
    if where:
        table.facts["where"] = f"{dict(where)}: {len(table.lines):,} rows"
    return columns


def number_columns(table: Table, taken: list[int]) -> list[int]:
    """Return the columns that could hold the values."""
    found = [k for k in range(len(table.names)) if k not in taken and table.holds(k, is_number)]
    return [k for k in found if table.names[k] and not says(table.names[k], IDENTIFIER)] or found


def to_intervals(
    table: Table, times: RowTimes, values: np.ndarray, columns: list[int], home: tzinfo
) -> Intervals:
    """Sort the rows and list those left out. `columns` are those of the time, and last that of the values."""
    lines, repairs, untimed = table.lines, table.repairs, np.isnan(times.time)
    table.skip_unread(columns[0], untimed, "time")
    coded = np.isin(values, MISSING_CODES)
    values = np.where(coded, np.nan, values)
    if (impossible := times.skipped & ~np.isnan(values)).any():
        raise InputError(
            f"{table.path}, line {lines[impossible][0]}: the clock skips this time in {table.facts['zone']}; "
            "if the file does not follow summer time, set `file_timezone`, such as 'UTC' or '+01:00'"
        )
    repairs.add(lines[times.skipped], "empty row for the hour that the clock skips")
    timed = ~untimed & ~times.skipped
    repairs.add(lines[timed & coded], "code for a missing value")
    table.skip_unread(columns[-1], timed & np.isnan(values) & ~coded, "value")
    if np.isnan(values[timed]).all():
        raise InputError(f"{table.path}: {table.names[columns[-1]]!r} has no values; choose another `column`")

    rows = np.flatnonzero(timed)
    rows = rows[np.lexsort((np.isnan(values[rows]), times.time[rows]))]
    again = np.concatenate([[False], np.diff(times.time[rows]) == 0])
    earlier, later = rows[np.flatnonzero(again) - 1], rows[again]
    if (clash := (values[earlier] != values[later]) & ~np.isnan(values[later])).any():
        raise _clash(table, earlier[clash][0], later[clash][0], columns)
    repairs.add(lines[later[~np.isnan(values[later])]], "duplicate")
    rows = rows[~again]

    time = times.time[rows]
    if times.ending:
        start, end = time - lengths_from_spacing(-time[::-1])[::-1], time
    elif times.length is None:
        start, end = time, time + lengths_from_spacing(time)
    else:
        start, end = time, time + _checked_lengths(table, rows, time, times.length[rows], home)
    kept = ~np.isnan(values[rows])
    return Intervals(start[kept], end[kept], values[rows][kept], lines[rows][kept], times.ending)


def _clash(table: Table, one: int, other: int, columns: list[int]) -> InputError:
    place = (
        f"{table.path}: lines {table.lines[one]} and {table.lines[other]} give different values for one time"
    )
    for k, name in enumerate(table.names):
        labels = not table.holds(k, is_number) or says(name, IDENTIFIER)
        if k not in columns and labels and table.cells[one, k] != table.cells[other, k]:
            choices = pd.unique(table.text(k))[:40].tolist()
            return InputError(f"{place}; choose rows with where={{{name!r}: ...}}, one of {choices}")
    return InputError(f"{place}; remove one, or set `file_timezone` if the clock went back there")


def _checked_lengths(
    table: Table, rows: np.ndarray, time: np.ndarray, stated: np.ndarray, home: tzinfo
) -> np.ndarray:
    """Return the lengths that the file states, mended where they cannot be right."""
    room = np.append(np.diff(time), np.inf)
    # An end at 00:59 or 00:14:59 is the last moment inside the interval.
    stated = np.where((stated > 240) & (stated % 300 >= 240), np.ceil(stated / 300) * 300, stated)
    spacing = lengths_from_spacing(time)
    change = utc_offsets(time + spacing, home) - utc_offsets(time, home)
    stated = np.where(stated - change == spacing, spacing, stated)
    # In another zone than the user's, a clock change shows only as an error of exactly an hour.
    wrong = ~((stated > 0) & (stated <= room))
    listed = wrong & (np.abs(stated - spacing) != HOUR)
    cause = "the end is unreadable, before the start or after the next start"
    table.repairs.add(table.lines[rows][listed], cause, "length taken from the spacing of the rows")
    return np.where(wrong, spacing, stated)


def describe(table: Table, rows: Intervals, home: tzinfo, max_gap_hours: float) -> None:
    """Note the span, the intervals and each gap."""
    gaps = rows.start[1:] - rows.end[:-1]
    long = gaps > max_gap_hours * HOUR
    table.repairs.add(rows.lines[1:][(gaps > 0) & ~long], "short gap before this row", "filled in a run")
    table.repairs.add(rows.lines[1:][long], "long gap before this row", "left open; no run can cross it")
    if (gaps > 0).any():
        longest = show(rows.end[gaps.argmax()], home)
        table.facts["gaps"] = f"{(gaps > 0).sum():,}; the longest is {gaps.max() / HOUR:.4g} h from {longest}"
    lengths = (rows.end - rows.start) / 60
    mixed = f" (from {lengths.min():g} to {lengths.max():g})" if np.ptp(lengths) else ""
    table.facts["interval"] = f"{usual_step(lengths):g} min{mixed}"
    table.facts["span"] = f"{show(rows.start[0], home)} to {show(rows.end[-1], home)}"
    table.facts["values"] = f"{len(lengths):,}, from {rows.values.min():g} to {rows.values.max():g}"
