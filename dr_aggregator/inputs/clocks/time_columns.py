"""Columns of times: the order of day and month, and the instants that the cells mean."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.date_text import Stamps, is_clock, is_serial, is_stamp
from dr_aggregator.inputs.clocks.zones import abbreviations, file_zone, localise, utc_offsets, zone_of_label
from dr_aggregator.inputs.tables.column_names import says, unit_in
from dr_aggregator.inputs.tables.table import Table

START = r"start\w*|begin\w*|from|von|anfang"
END = r"end|ends|ended|ending|end(?:time|date)\w*|ende|stop\w*|to|until|bis"
TIME = r"\w*date\w*|\w*time\w*|\w*datum|\w*zeit\w*|mtu|period|hour|day|tag|ts|epoch|utc|interval"
ZONE = r"time zone|timezone|tz|zeitzone|utc offset"

_BARE = re.compile(r"\d+([.,]\d+)?")
# Headers that show the order: a spelled-out pattern, ENTSO-E's "MTU", NYISO's "PTID".
_ORDER_HINTS = {"dmy": "(?:dd|tt) mm [yj]+|mtu", "mdy": "mm dd y+|ptid", "ymd": "yy mm dd"}


@dataclass(frozen=True, eq=False)
class Instants:
    """Seconds since 1970 in UTC, NaN where unread. `first` and `last` differ in a repeated hour."""

    first: np.ndarray
    last: np.ndarray
    skipped: np.ndarray  # the clock never showed this time
    off_season: np.ndarray  # the row says winter time in summer, or the reverse
    zone: str


def holds_dates(table: Table, column: int) -> bool:
    """Return whether a column holds dates.

    Bare numbers, such as Unix times, count only under a name that speaks of time and where no column has
    spelled-out dates: 45,000 is a spreadsheet's date, but also a country's load.
    """
    if not table.holds(column, _BARE.fullmatch):
        return table.holds(column, is_stamp)
    name = table.names[column]
    if (
        not says(name, f"{TIME}|{START}|{END}|arrival|departure|column 1")
        or says(name, "id|meter")
        or unit_in(name)
    ):
        return False
    return table.holds(column, lambda cell: is_stamp(cell) or is_serial(cell)) and not any(
        table.holds(k, lambda cell: is_stamp(cell) and not _BARE.fullmatch(cell))
        for k in range(len(table.names))
    )


def lacks_clock(table: Table, column: int) -> bool:
    """Return whether a column of dates gives no time of day."""
    cells = [re.sub(r"[ T]00:00(:00)?$", "", cell) for cell in table.sample(column)]
    return not any(re.search(r"\d:\d|\d{9}|^\d{5}[.,]|\d{4}[ T]+\d\d?[.h]\d|\dT\d", cell) for cell in cells)


def holds_clocks(table: Table, column: int) -> bool:
    """Return whether a column holds times of day. 10.30 counts only under a name that speaks of time."""
    named = says(table.names[column], r"time|\w*zeit|tid|klokke\w*")
    return table.holds(column, lambda cell: is_clock(cell) and (named or ":" in cell) and not is_stamp(cell))


def joined(table: Table, date: int, clock: np.ndarray) -> np.ndarray:
    """Return cells of date and time from a column of dates and cells of times. Without a time, none."""
    codes, dates = pd.factorize(table.text(date))
    days = np.array([re.sub(r"[ T]00:00(:00)?$", "", day) + " " for day in dates], dtype=object)
    return np.where(clock == "", "", days[codes] + clock)


def settle_order(table: Table, columns: list[Stamps], fits: Callable[[str], bool] | None = None) -> str:
    """Return the order of day, month and year. `fits` tells whether the rows make sense in an order."""
    marks = {mark for stamps in columns for mark in "./-" if (stamps.loose == mark).any()}
    if not marks:
        return "dmy"
    order, reason = table.options.get("date_order"), "date_order"
    if not order:
        order, reason = _infer_order(table, columns, marks, fits)
    table.facts["date order"] = f"{order}, by {reason}"
    return order


def _infer_order(
    table: Table, columns: list[Stamps], marks: set[str], fits: Callable[[str], bool] | None
) -> tuple[str, str]:
    short = any(((stamps.loose == "-") & (stamps.date[:, 2] < 100)).any() for stamps in columns)
    walls = {
        order: np.concatenate([stamps.wall(order) for stamps in columns])
        for order in ("dmy", "mdy", "ymd")[: 2 + short]
    }
    readable = np.any([~np.isnan(wall) for wall in walls.values()], axis=0)
    cells = np.concatenate([stamps.cells for stamps in columns])

    def cite(rows: np.ndarray) -> str:
        return f"{cells[rows.argmax()]!r} on line {table.lines[rows.argmax() % len(table.lines)]}"

    possible = [order for order, wall in walls.items() if not np.isnan(wall[readable]).any()]
    remedy = "set date_order='dmy' (day first) or date_order='mdy' (month first)" + short * " or 'ymd'"
    if not possible:
        day_first, month_first = (cite(readable & np.isnan(walls[order])) for order in ("mdy", "dmy"))
        raise InputError(
            f"{table.path}: {day_first} and {month_first} order day and month differently; {remedy}"
        )
    differing = readable & (walls[possible[0]] != walls[possible[-1]])
    if not differing.any():
        return possible[0], "the dates"
    for order in possible:
        if any(says(name, _ORDER_HINTS[order]) for name in table.names):
            return order, "the header"
    if marks == {"."}:
        return "dmy", "the dots"
    if fits and len(fitting := [order for order in possible if fits(order)]) == 1:
        return fitting[0], "the even spacing of the rows"
    raise InputError(
        f"{table.path}: every date is ambiguous between day and month, such as {cite(differing)}; {remedy}"
    )


def instants(
    table: Table, stamps: Stamps, wall: np.ndarray, columns: list[int], zone_column: int | None, home: tzinfo
) -> Instants:
    """Place times by their own offset, else their own abbreviation, a column of zones, or the file's zone."""
    first = wall - stamps.offset
    last, (skipped, off_season) = first.copy(), np.zeros((2, len(wall)), dtype=bool)
    sources = ["the times' own offsets"] if not np.isnan(first).all() else []
    open_rows = np.flatnonzero(np.isnan(first) & ~np.isnan(wall))
    labels = stamps.label[open_rows]
    if zone_column is not None and not table.options.get("file_timezone"):
        labels = np.where(labels == "", table.text(zone_column)[open_rows], labels)
    codes, names = pd.factorize(labels)
    for code, label in enumerate(names):
        rows = open_rows[codes == code]
        if label:
            zone = zone_of_label(label, home, f"{table.path}, line {table.lines[rows[0]]}")
            sources.append(f"{label} where the row says so")
        else:
            zone, reason = file_zone(table, " ".join(table.names[k] for k in columns), home)
            sources.append(f"{zone}, by {reason}")
        first[rows], last[rows], skipped[rows] = localise(wall[rows], zone)
        if label not in ("GMT", "UTC") and label in (own := abbreviations(home)):
            off_season[rows] = utc_offsets(first[rows], home) != own[label]
    return Instants(first, last, skipped, off_season, "; ".join(sources))
