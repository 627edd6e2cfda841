"""Prices and load profiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.alignment import MAX_GAP_HOURS, check_cover, held_means, period_edges
from dr_aggregator.inputs.clocks.date_text import HOUR
from dr_aggregator.inputs.clocks.row_spans import find_time_columns, row_times
from dr_aggregator.inputs.clocks.step_function import (
    Intervals,
    describe,
    number_columns,
    select_rows,
    to_intervals,
)
from dr_aggregator.inputs.clocks.zones import to_index, zone_named
from dr_aggregator.inputs.record import Reading
from dr_aggregator.inputs.tables.column_names import Unit, given_unit, says, unit_in
from dr_aggregator.inputs.tables.table import FileOptions, Table, read_table


@dataclass(frozen=True, eq=False)
class LoadedSeries:
    """Values in the file's own `unit`, which is None if nothing states one."""

    rows: Intervals
    name: str
    unit: Unit | None
    zone: tzinfo
    max_gap_hours: float
    reading: Reading

    def align(self, start: datetime, step: timedelta, periods: int) -> np.ndarray:
        """Return each period's mean, (periods,): prices per MWh, energy and power in MW, others as they are.

        A value holds for its own interval and over a short gap after it. A longer gap is an InputError.
        """
        edges = period_edges(start, step, periods)
        check_cover(self.reading.path, self.rows, edges, self.max_gap_hours, start.tzinfo)
        values = self.rows.values * (self.unit.factor if self.unit else 1.0)
        if self.unit and self.unit.kind == "energy":
            values = values * HOUR / (self.rows.end - self.rows.start)
        return held_means(self.rows.start, values, edges)


def read_series(
    path: str | Path,
    timezone: str | tzinfo,
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    *,
    time_column: str | None = None,
    stamps: str | None = None,
    **options: Unpack[FileOptions],
) -> pd.Series:
    """Return a file's values, in its own unit, by the start of their intervals in `timezone`.

    `column` chooses among several columns of numbers, and `where` among the rows of a long table, as in
    {"Name": "WEST"}. Rows without a value are left out. `.attrs` holds "unit" and "repairs".
    """
    loaded = load_series(path, timezone, column, where, time_column=time_column, stamps=stamps, **options)
    index = to_index(loaded.rows.start, loaded.zone).rename("time")
    series = pd.Series(loaded.rows.values, index=index, name=loaded.name)
    series.attrs["unit"] = loaded.unit.label if loaded.unit else None
    loaded.reading.attach(series)
    return series


def load_series(
    path: str | Path,
    timezone: str | tzinfo,
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    *,
    unit: str | None = None,
    time_column: str | None = None,
    stamps: str | None = None,
    max_gap_hours: float = MAX_GAP_HOURS,
    **options: Unpack[FileOptions],
) -> LoadedSeries:
    """Read a file as `read_series` does. `unit`, such as "ct/kWh" or "kW", replaces the header's."""
    home, table = zone_named(timezone), read_table(path, options)
    taken = select_rows(table, where)
    time_columns = find_time_columns(table, time_column)
    chosen = (
        _only_column(table, taken + time_columns.used) if column is None else table.find(column, "column")
    )
    name = table.names[chosen]
    found = (
        given_unit(table.path, "unit", unit, "price", "energy", "power")
        if unit
        else _stated_unit(table, name)
    )
    times = row_times(table, time_columns, home, stamps)
    rows = to_intervals(table, times, table.numbers(chosen), [*time_columns.used, chosen], home)
    table.facts["column"] = repr(name)
    table.facts["unit"] = "none stated; values are used as they are"
    if found:
        target = {"price": "per MWh", "energy": "as MW over each interval", "power": "in MW"}[found.kind]
        table.facts["unit"] = f"{found.label}; used {target}"
    describe(table, rows, home, max_gap_hours)
    return LoadedSeries(rows, name, found, home, max_gap_hours, table.reading())


def _stated_unit(table: Table, name: str) -> Unit | None:
    """Return the unit in the column's name, or else in a column of units or the title."""
    if own := unit_in(name):
        return own
    units = set(map(unit_in, table.units()))
    if len(units) > 1:
        raise InputError(f"{table.path} mixes units, {sorted(table.units())}; choose rows with `where`")
    if not units:  # a title's "500 kW" need not be a unit, but its "ct/kWh" is
        units = {
            unit for row in table.preamble for unit in map(unit_in, row) if unit and unit.kind == "price"
        }
    return units.pop() if len(units) == 1 else None


def _only_column(table: Table, taken: list[int]) -> int:
    found = number_columns(table, taken)
    if any(says(table.names[k], "lb?mp") for k in found):  # a nodal price comes with its own components
        found = [k for k in found if not says(table.names[k], r"loss|losses|congestion")] or found
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{table.path} has several columns of numbers; set `column` to one of {table.quoted(found)}"
        )
    raise InputError(
        f"{table.path} has no column of plain numbers among {table.quoted(range(len(table.names)))}; "
        "units belong in the header"
    )
