"""Typical years: EPW and TMY3 files, and placing such a year on the calendar."""

import calendar
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.date_text import DAY, HOUR, midnights
from dr_aggregator.inputs.clocks.step_function import Intervals
from dr_aggregator.inputs.clocks.zones import to_index
from dr_aggregator.inputs.files import MAX_ROWS, check_limit, decode_text, read_bytes
from dr_aggregator.inputs.tables.column_names import says
from dr_aggregator.inputs.tables.numbers import parse_numbers
from dr_aggregator.inputs.tables.table import Table

_EPW_MISSING = 99.9
_EPW_HEADER_ROWS = 8


@dataclass(frozen=True, eq=False)
class TypicalYear:
    """Rows by month, day and seconds since midnight, on a clock that is `offset` seconds east of UTC."""

    month: np.ndarray
    day: np.ndarray
    clock: np.ndarray
    offset: float
    rows: Intervals
    own_year: int | None  # of a file whose rows all name one year

    def on_years(self, years: range) -> Intervals:
        """Place the rows on each year. 29 February repeats the 28th if the file has none."""
        chosen, starts = [], []
        late_february = np.flatnonzero((self.month == 2) & (self.day == 28))
        has_leap_day = ((self.month == 2) & (self.day == 29)).any()
        for year in years:
            start = midnights(year, self.month, self.day) + self.clock - self.offset
            chosen.append(np.flatnonzero(~np.isnan(start)))
            starts.append(start[chosen[-1]])
            if calendar.isleap(year) and not has_leap_day:
                chosen.append(late_february)
                starts.append(start[late_february] + DAY)
        start = np.concatenate(starts)
        if not start.size:
            raise InputError(f"the weather cannot be placed on {years[0]}; use a year from 1850 to 2200")
        start, order = np.unique(start, return_index=True)
        row, rows = np.concatenate(chosen)[order], self.rows
        end = start + (rows.end - rows.start)[row]
        return Intervals(start, end, rows.values[row], rows.lines[row], rows.stamped_at_end)


def as_typical(rows: Intervals, offset: float) -> TypicalYear | None:
    """Return the rows without their years, or None if a time of the year occurs twice."""
    local = to_index(rows.start + offset)
    month, day, clock = local.month.to_numpy(int), local.day.to_numpy(int), (rows.start + offset) % DAY
    if len(np.unique(midnights(2000, month, day) + clock)) < len(clock):
        return None
    own_year = int(local.year[0]) if local.year[0] == local.year[-1] else None
    return TypicalYear(month, day, clock, offset, rows, own_year)


def tmy3_offset(table: Table) -> float | None:
    """Return the seconds east of UTC in the site line of a TMY3 file, or None for any other table."""
    if not any(says(name, "dry bulb source") for name in table.names):
        return None
    site = next((row for row in table.preamble if len(row) >= 7 and row[0].isdigit()), [])
    hours = parse_numbers(np.array([*site[3:4], ""], dtype=object))[0][0]
    if not abs(hours) <= 14:
        raise InputError(
            f"{table.path}: the TMY3 site line, with the zone, is missing above the header; restore it"
        )
    return float(hours) * HOUR


def is_epw(path: str | Path) -> bool:
    """Return whether a file has EPW's first and last header lines, in any encoding."""
    head = read_bytes(path)[:50_000].replace(b"\0", b"")
    return re.match(rb'(?is)\W*LOCATION\b.*[\r\n]"?DATA PERIODS', head) is not None


def read_epw(table: Table) -> tuple[Intervals, float]:
    """Return the dry-bulb temperatures of an EPW file, and its seconds east of UTC. Notes go to `table`."""
    from pvlib.iotools import read_epw as parse

    text, encoding = decode_text(read_bytes(table.path), table.path, table.options.get("encoding"))
    check_limit(table.path, text.count("\n"), MAX_ROWS, "rows")
    filled = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t,")]
    lines = np.array([number for number, _ in filled[_EPW_HEADER_ROWS:]])
    try:
        if not re.match(r"(?i)\W*DATA PERIODS", filled[_EPW_HEADER_ROWS - 1][1]):
            raise ValueError("its eighth line is not DATA PERIODS")
        # pvlib would trip over a stray quotation mark in the comments, and it reads none of them.
        kept = [
            filled[0][1],
            *["-"] * (_EPW_HEADER_ROWS - 1),
            *(line for _, line in filled[_EPW_HEADER_ROWS:]),
        ]
        data, site = parse(io.StringIO("\n".join(kept)))
        values, offset = data.temp_air.to_numpy(dtype=float), float(site["TZ"]) * HOUR
        per_hour = int(filled[_EPW_HEADER_ROWS - 1][1].split(",")[2])
        start = (
            midnights(*data[["year", "month", "day"]].to_numpy(dtype=int).T)
            + (data.hour.to_numpy() - 1) * HOUR
        )
        start += np.arange(len(start)) % per_hour * HOUR / per_hour - offset
    except Exception as error:  # pvlib reports bad files with exceptions of any type
        raise InputError(
            f"{table.path} is not a valid EPW file ({str(error)[:200]}); use the file as it was published"
        ) from error
    missing = ~(np.abs(values) < _EPW_MISSING) | np.isnan(start)
    table.repairs.add(lines[missing], "code for a missing value")
    if missing.all():
        raise InputError(f"{table.path} has no dry-bulb temperatures; use another file")
    table.facts |= {
        "format": "EPW",
        "encoding": encoding,
        "site": str(site["city"]),
        "rows": f"{len(lines):,}",
    }
    table.facts |= {
        "zone": f"UTC{offset / HOUR:+g}, by the LOCATION line",
        "column": "dry bulb",
        "unit": "°C",
    }
    rows = np.flatnonzero(~missing)
    rows = rows[np.argsort(start[rows], kind="stable")]
    return Intervals(start[rows], start[rows] + HOUR / per_hour, values[rows], lines[rows], True), offset
