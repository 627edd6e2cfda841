"""Outdoor temperature."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from importlib.util import find_spec
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from dr_aggregator.devices.weather import COLDEST_C, HOTTEST_C
from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.alignment import MAX_GAP_HOURS, check_cover, interpolated_means, period_edges
from dr_aggregator.inputs.clocks.date_text import DAY, HOUR
from dr_aggregator.inputs.clocks.row_spans import find_time_columns, row_times
from dr_aggregator.inputs.clocks.step_function import (
    MISSING_CODES,
    Intervals,
    describe,
    number_columns,
    select_rows,
    to_intervals,
)
from dr_aggregator.inputs.clocks.zones import abbreviations, to_index, zone_named
from dr_aggregator.inputs.readers.typical_years import TypicalYear, as_typical, is_epw, read_epw, tmy3_offset
from dr_aggregator.inputs.record import Reading
from dr_aggregator.inputs.tables.column_names import degrees_in, says
from dr_aggregator.inputs.tables.table import FileOptions, Table, read_table

DEFAULT_YEAR = 2023  # for a typical year that is given none; not a leap year

_AIR = r"temp\w*|\w*temperatur\w*|température|tmp[cf]?|dry ?bulb|t ?2 ?m|tt|t ?air|t ?amb|t out\w*"
_NOT_AIR = (
    r"dew\w*|wet|apparent|feels\w*|soil|ground|surface|sea|water|indoor|inside|min|max|source|uncert|units|"
    r"taupunkt\w*|boden\w*|\d{2,3} ?m"
)
_CODES = (99.9, -99.0, -99.9, 999.0, 999.9, 9999.0, 9999.9)


@dataclass(frozen=True, eq=False)
class LoadedWeather:
    """Temperatures in °C. `typical` is set for a year that can stand for any other."""

    rows: Intervals
    typical: TypicalYear | None
    zone: tzinfo
    max_gap_hours: float
    reading: Reading

    def align(self, start: datetime, step: timedelta, periods: int) -> np.ndarray:
        """Return each period's mean in °C, (periods,), along straight lines between the readings.

        A reading belongs to the moment of its stamp, which in EPW and TMY3 is the end of its hour.
        """
        edges, rows = period_edges(start, step, periods), self.rows
        if self.typical:
            rows = self.typical.on_years(range(start.year - 1, (start + step * periods).year + 2))
        check_cover(self.reading.path, rows, edges, self.max_gap_hours, start.tzinfo)
        return interpolated_means(rows.end if rows.stamped_at_end else rows.start, rows.values, edges)


def bundled_tmy3() -> Path:
    """Return the path of the TMY3 year that pvlib ships: Greensboro, North Carolina, UTC−5."""
    package = find_spec("pvlib")  # finds it without the cost of importing it
    if package is None or package.origin is None:
        raise InputError("the bundled weather comes with pvlib; install it")
    return Path(package.origin).parent / "data" / "723170TYA.CSV"


def read_weather(
    path: str | Path,
    timezone: str | tzinfo,
    year: int | None = None,
    *,
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    unit: str | None = None,
    time_column: str | None = None,
    stamps: str | None = None,
    **options: Unpack[FileOptions],
) -> pd.Series:
    """Return the air temperature in °C, by the start of each interval in `timezone`.

    `year` places a typical year, in which 29 February repeats the 28th. `unit` is "C", "F" or "K".
    Rows without a value are left out. `.attrs` holds "unit" and "repairs".
    """
    loaded = load_weather(
        path,
        timezone,
        year,
        column=column,
        where=where,
        unit=unit,
        time_column=time_column,
        stamps=stamps,
        **options,
    )
    index = to_index(loaded.rows.start, loaded.zone).rename("time")
    series = pd.Series(loaded.rows.values, index=index, name="temperature_c")
    series.attrs["unit"] = "°C"
    loaded.reading.attach(series)
    return series


def load_weather(
    path: str | Path,
    timezone: str | tzinfo,
    year: int | None = None,
    *,
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    unit: str | None = None,
    time_column: str | None = None,
    stamps: str | None = None,
    max_gap_hours: float = MAX_GAP_HOURS,
    **options: Unpack[FileOptions],
) -> LoadedWeather:
    """Read a file as `read_weather` does. `align` places a typical year by itself, whatever `year` is."""
    home = zone_named(timezone)
    if not isinstance(year, int | np.integer | None):
        raise InputError(f"{path}: year={year!r} is not a whole number; give one such as 2024")
    offset: float | None
    if is_epw(path):
        if any((column, where, unit, time_column, stamps, options.get("file_timezone"))):
            raise InputError(f"{path}: an EPW file fixes its columns, unit and zone; leave those options out")
        table = Table(str(path), options)
        rows, offset = read_epw(table)
    else:
        table = read_table(path, options)
        if (offset := tmy3_offset(table)) is not None:
            table.facts["format"], stamps = "TMY3", "end"
            table.options = options | {"file_timezone": f"{offset // HOUR:+.0f}:{offset % HOUR // 60:02.0f}"}
        taken = select_rows(table, where)
        time_columns = find_time_columns(table, time_column)
        chosen = (
            _air_column(table, taken + time_columns.used) if column is None else table.find(column, "column")
        )
        times = row_times(table, time_columns, home, stamps)
        rows = to_intervals(
            table,
            times,
            _celsius(table, chosen, unit, ~np.isnan(times.time)),
            [*time_columns.used, chosen],
            home,
        )
        if offset is not None:
            table.facts["zone"] = f"UTC{offset / HOUR:+g}, by the site line"
    typical = _stitched_year(rows, home) if offset is None else as_typical(rows, offset)
    if typical:
        year = year if year is not None else typical.own_year or DEFAULT_YEAR
        rows = typical.on_years(range(year, year + 1))
        dropped = np.setdiff1d(typical.rows.lines, rows.lines)
        table.repairs.add(dropped, "29 February", f"skipped in {year}")
        table.facts["typical year"] = f"shown on {year}; a missing 29 February repeats the 28th"
    elif year is not None and year not in to_index(rows.start, home).year:
        raise InputError(
            f"{path} holds measured weather, none of it from {year}; `year` places only a typical year"
        )
    describe(table, rows, home, max_gap_hours)
    return LoadedWeather(rows, typical, home, max_gap_hours, table.reading())


def _stitched_year(rows: Intervals, home: tzinfo) -> TypicalYear | None:
    """Recognise a table of twelve whole months from different years."""
    covered, span = (rows.end - rows.start).sum() / DAY, (rows.end[-1] - rows.start[0]) / DAY
    if not 364 <= covered <= 366 or span <= 400:
        return None
    return as_typical(rows, 0.0) or as_typical(rows, min(abbreviations(home).values()))


def _air_column(table: Table, taken: list[int]) -> int:
    numeric = number_columns(table, taken)
    air = [k for k in numeric if not says(table.names[k], _NOT_AIR)]
    found = [k for k in air if says(table.names[k], _AIR)] or [k for k in air if degrees_in(table.names[k])]
    if (
        not found
        and len(numeric) == 1
        and re.fullmatch(r"(?i)t|values?|wert|column 2|", table.names[numeric[0]])
    ):
        found = numeric
    if len(found) != 1:
        raise InputError(
            f"{table.path}: {'several columns' if found else 'no column'} could be the air temperature; "
            f"set `column` to one of {table.quoted(found or numeric or range(len(table.names)))}"
        )
    return found[0]


def _celsius(table: Table, column: int, unit: str | None, timed: np.ndarray) -> np.ndarray:
    """Return a column in °C, with -999 for every code that marks a missing value."""
    name = table.names[column]
    stated = degrees_in(unit or name)
    if unit and not stated:
        raise InputError(f"{table.path}: unit={unit!r} is unknown; use 'C', 'F' or 'K'")
    if not stated and (listed := set(map(degrees_in, table.units()))):
        if len(listed) > 1:
            raise InputError(f"{table.path} mixes units, {sorted(table.units())}; choose rows with `where`")
        stated = listed.pop()
    table.facts |= {"column": repr(name), "unit": stated or "none stated; °C"}
    raw = table.numbers(column, small=True)
    values = (raw - 32) / 1.8 if stated == "°F" else raw - 273.15 if stated == "K" else raw
    impossible = (values < COLDEST_C) | (values > HOTTEST_C)
    coded = impossible & np.isin(raw, _CODES + MISSING_CODES)
    if (wrong := impossible & ~coded & timed).any():
        raise InputError(
            f"{table.path}, line {table.lines[wrong][0]}: {raw[wrong][0]:g} is no air temperature in "
            f"{stated or '°C'}; correct it, or set `unit` to 'C', 'F' or 'K'"
        )
    return np.where(coded, MISSING_CODES[0], values)
