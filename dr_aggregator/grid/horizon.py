"""Conditions applied to a network: the numbers that one OPF needs."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid import unmodelled
from dr_aggregator.grid.conditions import PROFILES, Conditions
from dr_aggregator.grid.network import WINDINGS, Loads, Network
from dr_aggregator.grid.topology import Topology
from dr_aggregator.grid.units import UNLIMITED_MW, Element

_CAN_FAIL = ("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "ext_grid")

# For each field of profiles: which of them apply, and to which of the network's loads, storages or units.
Placement = dict[str, tuple[np.ndarray, np.ndarray]]
# All windows of a run's conditions have one placement, so it is found, checked and warned of once.
_PLACED: WeakKeyDictionary[Conditions, tuple[Network, Placement]] = WeakKeyDictionary()


class Horizon:
    """Demand, topology, and the units' limits and costs. Arrays have a row for each period."""

    def __init__(self, network: Network, conditions: Conditions, warns: bool = True) -> None:
        self.conditions = conditions
        self._network, self._placement = network, _placement(network, conditions, warns)
        units, periods = network.unit_arrays, conditions.periods
        self.is_grid, self.must_take = units.is_grid, units.must_take
        by_period = np.repeat(units.numbers[:, None], periods, axis=1)
        self.min_mw, self.max_mw, self.constant, self.linear, self.quadratic = by_period

        self.load_mw = self._power("load_mw", network.loads)
        self.load_mw *= np.reshape(conditions.load_scale, (-1, 1))
        self.storage_mw = self._power("storage_mw", network.storages)
        self.demand_mw = network.fixed_mw + self._by_node(network.loads, self.load_mw)
        if network.storages.index:
            self.demand_mw += self._by_node(network.storages, self.storage_mw)

        self.apply("sgen_mw", self.max_mw)
        self.apply("gen_mw", self.max_mw)
        self.apply("gen_mw", self.min_mw)
        self.max_mw[:, units.is_static] *= np.reshape(conditions.renewable_scale, (-1, 1))
        self.min_mw[:, self.must_take] = 0.0
        np.minimum(self.min_mw, self.max_mw, out=self.min_mw)

        self.own_cost = np.ones(len(self.is_grid), dtype=bool)
        if conditions.price is not None:
            if not self.is_grid.any():
                raise InputError("a price needs an external grid in service, and the net has none")
            self.own_cost = ~self.is_grid
            self.linear[:, self.is_grid] = np.reshape(conditions.price, (-1, 1))
            self.constant[:, self.is_grid] = self.quadratic[:, self.is_grid] = 0.0

        self.running = np.ones(self.min_mw.shape, dtype=bool)
        self.topologies = self._apply_outages(conditions.outages)

    def in_ac(self) -> "Horizon":
        """Leave the units only the freedom that an AC power flow gives them, and return this horizon.

        Static generators and storages stop in an island where nothing holds the voltage. The flow decides how
        external grids without costs share an island, so the first one stands for them all.
        """
        network, nodes = self._network, self._network.unit_arrays.nodes
        if not (self.conditions.outages or network.unpriced_grids):
            return self
        for topology, periods in self.topologies.items():
            island = topology.islands[nodes]
            for t in np.flatnonzero(periods):
                slack = network.slack_units(topology.islands, self.running[t])
                self.running[t] &= np.isin(island, island[slack])
                for number in np.unique(island[slack & self.is_grid]):
                    grids = np.flatnonzero(slack & self.is_grid & (island == number))
                    bounds = max(self.min_mw[t, grids].sum(), -UNLIMITED_MW), self.max_mw[t, grids].sum()
                    self.min_mw[t, grids] = self.max_mw[t, grids] = 0.0
                    self.min_mw[t, grids[0]], self.max_mw[t, grids[0]] = bounds
        self.min_mw[~self.running] = self.max_mw[~self.running] = 0.0
        return self

    def generation_cost(self, output_mw: FloatArray) -> FloatArray:
        """Return the true cost of an hour in each period, (D,), for outputs of shape (D, units)."""
        cost = self.constant + output_mw * (self.linear + output_mw * self.quadratic)
        for k, (intercepts, slopes) in self._network.unit_arrays.pieces.items():
            if self.own_cost[k]:
                cost[:, k] += (intercepts + slopes * output_mw[:, k, None]).max(axis=1)
        return (cost * self.running).sum(axis=1)

    def apply(self, name: str, values: FloatArray) -> FloatArray:
        """Write the profiles of a field of the conditions into `values`, (D, loads, storages or units)."""
        if name in self._placement:
            profiles, positions = self._placement[name]
            values[:, positions] = getattr(self.conditions, name).table[:, profiles]
        return values

    def _power(self, name: str, loads: Loads) -> FloatArray:
        return self.apply(name, np.repeat(loads.mw[None], self.conditions.periods, axis=0))

    def _by_node(self, loads: Loads, power_mw: FloatArray) -> FloatArray:
        periods, size = len(power_mw), self._network.size
        cells = loads.node + size * np.arange(periods)[:, None]
        sums = np.bincount(cells.ravel(), power_mw.ravel(), periods * size)
        return sums.astype(float, copy=False).reshape(periods, size)

    def _apply_outages(self, outages: Mapping[Element, ArrayLike]) -> dict[Topology, np.ndarray]:
        """Stop the units that are out, and return each topology with a mask of the periods it holds in."""
        network = self._network
        if not outages:
            return {network.topology(frozenset()): np.ones(len(self.running), dtype=bool)}
        out: list[set[int]] = [set() for _ in self.running]
        for element, mask in outages.items():
            if not (isinstance(element, tuple) and len(element) == 2 and element[0] in _CAN_FAIL):
                raise InputError(f"outage of {element!r}: give (table, index), the table among {_CAN_FAIL}")
            table, index = element
            periods, kinds = np.flatnonzero(mask), WINDINGS if table == "trafo3w" else (table,)
            if (kinds[0], index) in network.branch_positions:
                for period in periods:
                    out[period].update(network.branch_positions[kind, index] for kind in kinds)
            elif element in network.unit_arrays.positions:
                self.running[periods, network.unit_arrays.positions[element]] = False
            elif index not in network.net[table].index:
                raise InputError(f"outage of {table} {index!r}: it is not in the net")
        self.min_mw[~self.running] = self.max_mw[~self.running] = 0.0
        states = [frozenset(branches) for branches in out]
        return {network.topology(s): np.array([s == t for t in states]) for s in dict.fromkeys(states)}


def _placement(network: Network, conditions: Conditions, warns: bool) -> Placement:
    known = _PLACED.get(conditions.whole)
    if known is None or known[0] is not network:
        given = {name: profiles for name in PROFILES if (profiles := getattr(conditions, name))}
        known = network, {name: _place(network, name, profiles) for name, profiles in given.items()}
        _PLACED[conditions.whole] = known
        unmodelled.warn(network.net, unmodelled.under_conditions(network, conditions) if warns else ())
    return known[1]


def _place(network: Network, name: str, profiles: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray]:
    table, units = name.partition("_")[0], network.unit_arrays.positions
    if loads := {"load": network.loads, "storage": network.storages}.get(table):
        positions = {index: k for k, index in enumerate(loads.index)}
    else:
        positions = {index: k for (kind, index), k in units.items() if kind == table}
    pairs = []
    for number, index in enumerate(profiles):
        if index in positions:
            pairs.append((number, positions[index]))
        elif index not in network.net[table].index:
            raise InputError(f"{name} has a profile for {table} {index!r}, which is not in the net")
        elif (table, index) in units:
            raise InputError(f"{table} {index} is controllable, so it cannot follow a profile")
    numbers, places = np.array(pairs, dtype=int).reshape(-1, 2).T
    return numbers, places
