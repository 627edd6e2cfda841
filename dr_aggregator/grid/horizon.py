"""Conditions applied to a network: the numbers that one OPF needs."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.network import WINDINGS, Network
from dr_aggregator.grid.topology import Topology
from dr_aggregator.grid.units import Element

_CAN_FAIL = ("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "ext_grid")


class Horizon:
    """Demand, topology, and the units' limits and costs. Arrays have a row for each period."""

    def __init__(self, network: Network, conditions: Conditions) -> None:
        self.conditions = conditions
        self._network = network
        units, periods = network.units, conditions.periods
        tables = np.array([unit.element[0] for unit in units])
        self.is_grid = tables == "ext_grid"
        self.must_take = np.array([unit.must_take for unit in units])
        numbers = [(u.min_mw, u.max_mw, u.cost.constant, u.cost.linear, u.cost.quadratic) for u in units]
        by_period = np.repeat(np.transpose(numbers)[:, None], periods, axis=1)
        self.min_mw, self.max_mw, self.constant, self.linear, self.quadratic = by_period

        self.load_mw = np.tile(network.loads.mw, (periods, 1))
        loads = {index: k for k, index in enumerate(network.loads.index)}
        self._apply_profiles("load", conditions.load_mw, loads, self.load_mw)
        self.load_mw *= np.reshape(conditions.load_scale, (-1, 1))
        self.demand_mw = np.tile(network.fixed_mw, (periods, 1))
        np.add.at(self.demand_mw.T, network.loads.node, self.load_mw.T)

        static = tables == "sgen"
        sgens = {units[k].element[1]: int(k) for k in np.flatnonzero(static)}
        self._apply_profiles("sgen", conditions.sgen_mw, sgens, self.max_mw)
        self.max_mw[:, static] *= np.reshape(conditions.renewable_scale, (-1, 1))
        self.min_mw[:, self.must_take] = 0.0
        np.minimum(self.min_mw, self.max_mw, out=self.min_mw)

        self.own_cost = np.ones(len(units), dtype=bool)
        if conditions.price is not None:
            if not self.is_grid.any():
                raise InputError("a price needs an external grid in service, and the net has none")
            self.own_cost = ~self.is_grid
            self.linear[:, self.is_grid] = np.reshape(conditions.price, (-1, 1))
            self.constant[:, self.is_grid] = self.quadratic[:, self.is_grid] = 0.0

        self.running = np.ones((periods, len(units)), dtype=bool)
        self.topologies = self._apply_outages(conditions.outages)
        self.min_mw[~self.running] = self.max_mw[~self.running] = 0.0

    def generation_cost(self, output_mw: FloatArray) -> FloatArray:
        """Return the true cost of an hour in each period, (D,), for outputs of shape (D, units)."""
        cost = self.constant + output_mw * (self.linear + output_mw * self.quadratic)
        for k, unit in enumerate(self._network.units):
            if unit.cost.pieces is not None and self.own_cost[k]:
                intercepts, slopes = unit.cost.pieces
                cost[:, k] += (intercepts + slopes * output_mw[:, k, None]).max(axis=1)
        return (cost * self.running).sum(axis=1)

    def _apply_profiles(
        self, table: str, profiles: Mapping[int, ArrayLike], positions: dict[int, int], power: FloatArray
    ) -> None:
        for index, profile in profiles.items():
            if index in positions:
                power[:, positions[index]] = profile
            elif index not in self._network.net[table].index:
                raise InputError(f"{table}_mw has a profile for {table} {index!r}, which is not in the net")
            elif any(unit.element == (table, index) for unit in self._network.units):
                raise InputError(f"{table} {index} is controllable, so it cannot follow a profile")

    def _apply_outages(self, outages: Mapping[Element, ArrayLike]) -> dict[Topology, np.ndarray]:
        """Stop the units that are out, and return each topology with a mask of the periods it holds in."""
        network = self._network
        out: list[set[int]] = [set() for _ in self.running]
        for element, mask in outages.items():
            if not (isinstance(element, tuple) and len(element) == 2 and element[0] in _CAN_FAIL):
                raise InputError(f"outage of {element!r}: give (table, index), the table among {_CAN_FAIL}")
            table, index = element
            if index not in network.net[table].index:
                raise InputError(f"outage of {table} {index!r}: it is not in the net")
            parts = {(kind, index) for kind in (WINDINGS if table == "trafo3w" else (table,))}
            branches = [k for k, branch in enumerate(network.branches.elements) if branch in parts]
            units = [k for k, unit in enumerate(network.units) if unit.element == element]
            for period in np.flatnonzero(mask):
                out[period].update(branches)
                self.running[period, units] = False
        states = [frozenset(branches) for branches in out]
        return {network.topology(s): np.array([s == t for t in states]) for s in dict.fromkeys(states)}
