"""The elements of a net whose power the OPF chooses, with their limits and costs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray

Element = tuple[str, int]  # a pandapower table and an index in it

# Stands in for a missing limit, so that an LP is bounded before any branch limit has been added to it.
UNLIMITED_MW = 1e6
_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")  # what pandapower lets a cost row name


@dataclass(frozen=True, eq=False)
class Cost:
    """The cost of an hour at output p: constant + linear p + quadratic p² + max(intercepts + slopes p)."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    pieces: FloatArray | None = None  # (2, K): intercepts and slopes

    @property
    def first_slope(self) -> float:
        return self.linear if self.pieces is None else float(self.pieces[1].min())


@dataclass(frozen=True, eq=False)
class Unit:
    """One source of power. A controllable load or a charging storage has a negative output."""

    element: Element
    node: int
    min_mw: float
    max_mw: float
    cost: Cost
    must_take: bool = False  # a static generator that is curtailed only at a penalty
    energies_mwh: tuple[float, float, float] | None = None  # of a storage: the least, the first and the most


class UnitArrays:
    """The units side by side, so that no step has to loop over them. The arrays are read-only."""

    def __init__(self, units: tuple[Unit, ...]) -> None:
        self.positions = {unit.element: k for k, unit in enumerate(units)}
        self.pieces = {k: unit.cost.pieces for k, unit in enumerate(units) if unit.cost.pieces is not None}
        tables = np.array([unit.element[0] for unit in units])
        self.is_grid, self.is_static = tables == "ext_grid", tables == "sgen"
        self.must_take = np.array([unit.must_take for unit in units])
        rows = [(u.min_mw, u.max_mw, u.cost.constant, u.cost.linear, u.cost.quadratic) for u in units]
        self.numbers = np.transpose(rows)
        self.nodes = np.array([unit.node for unit in units], dtype=int)
        self.holds_voltage = self.is_grid | (tables == "gen")
        self.storages = np.flatnonzero(tables == "storage")
        self.energies_mwh = np.reshape([units[k].energies_mwh for k in self.storages], (-1, 3)).T
        for array in (self.is_grid, self.is_static, self.must_take, self.numbers):
            array.setflags(write=False)
        self.max_mw = self.numbers[1]


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that are in service."""
    return table[column(table, "in_service", 1.0) != 0]


def column(table: pd.DataFrame, name: str, default: float = np.nan) -> FloatArray:
    """Return a column as floats, with `default` wherever it, or a value in it, is missing."""
    if name not in table:
        return np.full(len(table), default)
    values = table[name].to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def set_points(net: Any, table: str) -> FloatArray:
    """Return p_mw × scaling for every row of a table."""
    power = column(net[table], "p_mw") * column(net[table], "scaling", 1.0)
    broken = ~np.isfinite(power) & net[table].in_service.to_numpy(dtype=bool)
    if broken.any():
        raise InputError(f"{table} {net[table].index[broken][0]}: p_mw × scaling is not finite; mend either")
    return np.nan_to_num(power)


def read_units(net: Any, nodes: dict[int, int], islands: np.ndarray) -> tuple[Unit, ...]:
    """Return the units in service at supplied buses. `nodes` maps buses to nodes, `islands` labels those."""
    costs = _read_costs(net)
    units = []
    for table in ("ext_grid", "gen", "sgen", "load"):
        frame = net[table]
        grid = table == "ext_grid"
        # pandapower's `controllable` on an external grid is about its voltage.
        free = np.ones(len(frame)) if grid else column(frame, "controllable", table == "gen")
        power = np.full(len(frame), np.inf) if grid else set_points(net, table)
        lowest, highest = column(frame, "min_p_mw"), column(frame, "max_p_mw")
        is_slack = column(frame, "slack", 0.0)
        for row, (index, bus, on) in enumerate(zip(frame.index, frame.bus, frame.in_service, strict=True)):
            if not on or bus not in nodes or (table == "load" and not free[row]):
                continue
            element, node = (table, int(index)), nodes[bus]
            cost = costs.get(element, Cost(linear=float(not costs and table in ("ext_grid", "gen"))))
            if not free[row] and table == "sgen":
                units.append(Unit(element, node, min(power[row], 0.0), power[row], Cost(), must_take=True))
            elif not free[row]:
                units.append(Unit(element, node, power[row], power[row], cost))
            else:
                unlimited = is_slack[row] or (table == "gen" and element in costs)
                high = (np.inf if unlimited else power[row]) if np.isnan(highest[row]) else highest[row]
                low = (-np.inf if grid else min(high, 0.0)) if np.isnan(lowest[row]) else lowest[row]
                if low > high:
                    raise InputError(f"{table} {index}: min_p_mw {low:g} is above its maximum, {high:g} MW")
                if table == "load":
                    low, high = -high, -low
                low, high = max(low, -UNLIMITED_MW), high if grid else min(high, UNLIMITED_MW)
                units.append(Unit(element, node, low, high, cost))
    return _one_unlimited_buyer([*units, *_read_storages(net, nodes, costs)], islands)


def _read_storages(net: Any, nodes: dict[int, int], costs: dict[Element, Cost]) -> Iterator[Unit]:
    rows = in_service(net.storage)
    rows = rows[(column(rows, "controllable", 0.0) != 0) & rows.bus.isin(nodes)]
    defaults = {
        "min_p_mw": np.nan,
        "max_p_mw": np.nan,
        "min_e_mwh": 0.0,
        "max_e_mwh": np.nan,
        "soc_percent": np.nan,
    }
    try:
        numbers = np.transpose([column(rows, field, default) for field, default in defaults.items()])
    except (TypeError, ValueError):
        raise InputError(f"storage: give numbers in {', '.join(defaults)}") from None
    for index, bus, own in zip(rows.index, rows.bus, numbers, strict=True):
        name, (low, high, least, most, percent) = f"storage {index} is controllable, but its", own.tolist()
        if not np.isfinite(own).all():
            field = list(defaults)[np.isfinite(own).argmin()]
            raise InputError(
                f"{name} {field} is missing; give it, or set controllable=False to hold it at p_mw"
            )
        if not low <= 0 <= high:
            raise InputError(
                f"{name} power cannot be 0; give a min_p_mw of 0 or less, and a max_p_mw of 0 or more"
            )
        if not least - 1e-12 <= (first := percent / 100 * most) <= most:
            raise InputError(
                f"{name} soc_percent of {percent:g} is not from min_e_mwh to max_e_mwh; mend one of them"
            )
        element = "storage", int(index)
        yield Unit(
            element, nodes[bus], -high, -low, costs.get(element, Cost()), energies_mwh=(least, first, most)
        )


def _one_unlimited_buyer(units: list[Unit], islands: np.ndarray) -> tuple[Unit, ...]:
    """Let only the cheapest external grid of an island export without limit, which rules out wheeling."""
    buyers = [u for u in units if u.element[0] == "ext_grid" and u.min_mw <= -UNLIMITED_MW]
    cheapest: dict[int, Unit] = {}
    for unit in sorted(buyers, key=lambda unit: unit.cost.first_slope):
        cheapest.setdefault(islands[unit.node], unit)
    barred = set(buyers) - set(cheapest.values())
    return tuple(replace(u, min_mw=min(u.max_mw, 0.0)) if u in barred else u for u in units)


def _read_costs(net: Any) -> dict[Element, Cost]:
    """Return the cost of active power for each element that has one, as a function of its output."""
    _check_cost_rows(net)
    costs: dict[Element, Cost] = {}
    names = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
    polynomials = np.column_stack([column(net.poly_cost, name, 0.0) for name in names])
    piecewise = net.pwl_cost[net.pwl_cost.power_type == "p"]
    for frame, read, data in (
        (net.poly_cost, _polynomial, polynomials),
        (piecewise, _piecewise, piecewise.points),
    ):
        for table, index, numbers in zip(frame.et, frame.element, data, strict=True):
            if (table, int(index)) in costs:
                raise InputError(f"{table} {index} has two rows in poly_cost and pwl_cost; keep one")
            costs[table, int(index)] = read(
                f"{table} {index}", numbers, -1.0 if table in ("load", "storage") else 1.0
            )
    return costs


def _check_cost_rows(net: Any) -> None:
    """A row that is dropped would leave the unit that it was meant for to run free."""
    for name in ("poly_cost", "pwl_cost"):
        rows = net[name]
        for row, table, index in zip(rows.index, rows.et, rows.element, strict=True):
            if table not in _PRICED:
                raise InputError(f"{name} row {row}: et is {table!r}; give one of {', '.join(_PRICED)}")
            if index not in net[table].index:
                raise InputError(
                    f"{name} row {row} is for {table} {index}, which is not in the net; correct its et and "
                    "element, or drop the row"
                )
    for row, kind in net.pwl_cost.power_type.items():
        if kind not in ("p", "q"):
            raise InputError(f"pwl_cost row {row}: power_type is {kind!r}; give 'p' or 'q'")


def _polynomial(name: str, coefficients: FloatArray, sign: float) -> Cost:
    constant, linear, quadratic = coefficients
    if not np.isfinite(coefficients).all():
        raise InputError(f"{name}: a coefficient in poly_cost is infinite; give finite numbers")
    if quadratic < 0:
        raise InputError(f"{name}: its cost is not convex; cp2_eur_per_mw2 must not be negative")
    return Cost(constant, sign * linear, quadratic)


def _piecewise(name: str, points: Any, sign: float) -> Cost:
    try:
        starts, ends, slopes = np.array(points, dtype=float).T
        sound = np.isfinite([starts, ends, slopes]).all() and (ends >= starts).all()
        sound = sound and np.allclose(starts[1:], ends[:-1])
    except (TypeError, ValueError, IndexError):
        sound = False
    if not sound:
        raise InputError(f"{name}: its pwl_cost points must be adjoining [from MW, to MW, price] segments")
    if (np.diff(slopes) < -1e-9 * np.abs(slopes[1:])).any():
        raise InputError(f"{name}: its piecewise cost is not convex; the segments' prices must not fall")
    # As in pandapower, the first segment's line passes through the origin.
    intercepts = np.concatenate([[0.0], np.cumsum(-np.diff(slopes) * starts[1:])])
    return Cost(pieces=np.array([intercepts, sign * slopes]))
