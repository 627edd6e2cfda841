"""The interval of each row of a series."""

import re
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.date_text import DAY, HOUR, Stamps, is_stamp, parse_stamps, split_ranges
from dr_aggregator.inputs.clocks.time_columns import (
    END,
    START,
    ZONE,
    Instants,
    holds_clocks,
    holds_dates,
    instants,
    joined,
    lacks_clock,
    settle_order,
)
from dr_aggregator.inputs.tables.column_names import says, words
from dr_aggregator.inputs.tables.table import Table

_PARTS = ("year|yr|jahr", "month|mo|monat", "day|dy|tag", "hour|hr|stunde", "minute|min")
_HOUR_NUMBER = r"(?:delivery |opr )?(?:hour|hr|he|stunde|hora|heure)(?: (?:ending|end|beginning|of day))?"


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """The cells that give each row's time, and perhaps its end."""

    used: list[int]  # the first is the one that holds the date
    cells: np.ndarray
    ends: np.ndarray | None
    numbered_hours: bool = False


@dataclass(frozen=True, eq=False)
class RowTimes:
    """For each row of a table, in seconds: its time in UTC, and its length if the file gives one."""

    time: np.ndarray
    length: np.ndarray | None
    skipped: np.ndarray
    ending: bool  # `time` is the end of the interval


def find_time_columns(table: Table, time_column: str | None) -> TimeColumns:
    """Find the time: one column, a start and an end, a date and a clock or hour, or year, month and day."""
    everything = range(len(table.names))
    dates = [k for k in everything if holds_dates(table, k)]
    parts = [next((k for k in everything if re.fullmatch(p, words(table.names[k]))), -1) for p in _PARTS]
    if time_column is None and not dates and -1 not in parts[:4]:
        year, month, day, hour = map(table.text, parts[:4])
        cells = year + "-" + month + "-" + day + " " + hour + ":"
        cells += (
            "00" if parts[4] < 0 else np.array([cell.zfill(2) for cell in table.text(parts[4])], dtype=object)
        )
        return TimeColumns([k for k in parts if k >= 0], cells, None, numbered_hours=parts[4] < 0)
    ends = [k for k in dates if says(table.names[k], END) and not says(table.names[k], START)]
    starts = [k for k in dates if k not in ends] or ends
    date = _one_start(table, starts) if time_column is None else table.find(time_column, "time_column")
    used, cells, numbered = [date], table.text(date), False
    end_columns = [k for k in ends if k != date][:1]
    end_cells = table.text(end_columns[0]) if end_columns else None
    if lacks_clock(table, date):
        clocks = [k for k in everything if k not in dates and holds_clocks(table, k)]
        clocks.sort(key=lambda k: says(table.names[k], END))
        hours = [k for k in everything if re.fullmatch(_HOUR_NUMBER, words(table.names[k]))]
        if clocks:
            used, cells = [date, clocks[0]], joined(table, date, table.text(clocks[0]))
            end_columns = [k for k in clocks[1:] if says(table.names[k], END)][:1]
            end_cells = table.text(end_columns[0]) if end_columns else None
        elif hours:
            if "25" in (text := table.text(hours[0])):
                raise InputError(f"{table.path} numbers a day's hours up to 25; give clock times instead")
            used, cells, numbered = [date, hours[0]], joined(table, date, text + ":00"), True
    if end_cells is None:
        cells, end_cells = split_ranges(cells)
    return TimeColumns(used + end_columns, cells, end_cells, numbered)


def _one_start(table: Table, starts: list[int]) -> int:
    if not starts:
        raise InputError(
            f"{table.path} has no column of dates among {table.quoted(range(len(table.names)))}; "
            "write times such as 2024-07-15 13:00, or name the column with `time_column`"
        )
    # Of a local and a universal column, the universal one has no repeated hour.
    for better in (
        lambda k: table.holds(k, lambda cell: ":" in cell) or not lacks_clock(table, k),
        lambda k: says(table.names[k], START),
        lambda k: says(table.names[k], "utc|gmt"),
    ):
        starts = list(filter(better, starts)) or starts
    if len(starts) > 1:
        raise InputError(f"{table.path}: {table.quoted(starts)} all hold times; choose with `time_column`")
    return starts[0]


def row_times(table: Table, columns: TimeColumns, home: tzinfo, stamps: str | None) -> RowTimes:
    """Read the times. `stamps` says whether they are the "start" or the "end" of their intervals."""
    if stamps not in (None, "start", "end"):
        raise InputError(f"{table.path}: stamps={stamps!r} is unknown; use 'start' or 'end'")
    parsed = parse_stamps(columns.cells)
    ending = stamps == "end" if stamps else _are_ends(table, columns, parsed)
    zone_column = next((k for k, name in enumerate(table.names) if re.fullmatch(ZONE, words(name))), None)

    def place(wall: np.ndarray) -> tuple[np.ndarray, Instants]:
        found = instants(table, parsed, wall, columns.used[:2], zone_column, home)
        time = _in_sequence(wall, found)
        if ending and (found.skipped.any() or _repeats(time)):
            # "Hour ending 02:00" may label the hour that starts at 01:00, whatever the clock shows then.
            step = usual_step(np.diff(np.unique(wall[~np.isnan(wall)])))
            found = instants(table, parsed, wall - step, columns.used[:2], zone_column, home)
            time = _in_sequence(wall, found) + step
        return time, found

    def evenly_spaced(order: str) -> bool:
        time = place(parsed.wall(order))[0]
        steps = np.diff(np.sort(time[~np.isnan(time)]))
        return bool(steps.size and steps.min() > 0 and steps.max() <= HOUR)

    ends, clock_only = None, False
    if columns.ends is not None:
        clock_only = not any(map(is_stamp, columns.ends[:100]))
        ends = parse_stamps("1970-01-01 " + columns.ends if clock_only else columns.ends)
    order = settle_order(table, [parsed] if ends is None else [parsed, ends], evenly_spaced)
    wall = parsed.wall(order)
    time, found = place(wall)
    table.repairs.add(table.lines[found.off_season], "zone abbreviation out of season", "taken at its word")
    table.facts["time"] = f"{table.quoted(columns.used)}, {'end' if ending else 'start'} of each interval"
    table.facts["zone"] = found.zone
    if ends is None or ending:
        return RowTimes(time, None, found.skipped, ending)
    length = ends.wall(order) - wall - np.nan_to_num(ends.offset - parsed.offset)
    if clock_only:  # an end far before its start is on the next day; one just before it, at a clock change
        length = (length + HOUR) % DAY - HOUR
    return RowTimes(time, length, found.skipped, ending)


def _are_ends(table: Table, columns: TimeColumns, parsed: Stamps) -> bool:
    if columns.ends is not None:
        return False
    names = [table.names[k] for k in columns.used]
    if any(says(name, START) for name in names):
        return False
    if any(says(name, f"{END}|he") for name in names):
        return True
    if (parsed.clock == 0).any():
        # NYISO's real-time prices run from 00:05 to the next midnight.
        return parsed.clock[0] == 300 and any(says(name, "lbmp") for name in table.names)
    if (
        columns.numbered_hours
        and not (parsed.clock == DAY).any()
        and np.nanmin(parsed.clock, initial=DAY) >= HOUR
    ):
        raise InputError(
            f"{table.path}: the hours are ambiguous, as neither 0 nor 24 occurs; "
            "set stamps='start' or stamps='end'"
        )
    return bool((parsed.clock == DAY).any())


def _repeats(time: np.ndarray) -> bool:
    return bool(pd.Index(time[~np.isnan(time)]).has_duplicates)


def _in_sequence(wall: np.ndarray, found: Instants) -> np.ndarray:
    """Choose between the two meanings of a repeated time by the order of the rows."""
    time, twice = found.first.copy(), np.flatnonzero(found.last > found.first)
    steps = np.diff(wall)
    direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    for _, group in pd.Series(twice[::direction]).groupby(wall[twice[::direction]] // (7 * DAY)):
        rows = group.to_numpy()
        second = pd.Index(wall[rows]).duplicated()
        back = np.flatnonzero(np.diff(wall[rows]) < 0)
        if len(back) == 1:  # the clock visibly goes back, which also places rows whose twin is absent
            second = np.arange(len(rows)) > back[0]
        time[rows[second]] = found.last[rows[second]]
    return time


def usual_step(steps: np.ndarray) -> float:
    """Return the commonest step, the shortest of those that tie, or an hour if there is none."""
    values, counts = np.unique(steps, return_counts=True)
    return float(values[counts.argmax()]) if len(values) else HOUR


def lengths_from_spacing(times: np.ndarray) -> np.ndarray:
    """Return the length of each row's interval, from rising times.

    A row lasts until the next one, unless that step is over 1.5 times the regular one before it: a gap.
    """
    steps = np.diff(times)
    if not steps.size:
        return np.full(len(times), HOUR)
    run = np.concatenate([[0], np.cumsum(steps[1:] != steps[:-1])])
    repeats = np.bincount(run)[run]
    common = usual_step(steps)
    regular = (steps == common) | ((repeats >= 2) & (steps <= max(HOUR, common))) | (repeats >= 12)
    usual = pd.Series(np.where(regular, steps, np.nan)).ffill().bfill().to_numpy()
    lengths = np.where(steps <= 1.5 * usual, steps, usual)
    return np.append(lengths, lengths[-1])
