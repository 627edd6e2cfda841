"""The balance of each island, and the limits of the DC flows.

Flows are linear in the injections, so the LP has no angles. A branch's limit joins it when a solution first
breaks that limit, and stays. Few branches ever bind, which keeps the LP small and its optimum exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.lp.program import Ids, Program, State
from dr_aggregator.grid.lp.soft import NEGLIGIBLE_MW, SoftLimit, SoftLimits, label
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.topology import Topology

_NEW_LIMITS = 8  # for each solve: relieving the worst branches relieves most of the others


class Powers(NamedTuple):
    """The program's columns of power: the units' outputs, and then the sites' draws."""

    ids: Ids  # (D, units + sites)
    nodes: np.ndarray
    signs: FloatArray  # 1 for an output and -1 for a draw


@dataclass(frozen=True, eq=False)
class _Limit:
    """|factors @ injections + offset_mw| <= limit_mw, in the periods in which `topology` holds."""

    soft: SoftLimit
    topology: Topology
    factors: FloatArray
    offset_mw: float
    limit_mw: float


class DcRows:
    def __init__(self, program: Program, soft: SoftLimits, network: Network, powers: Powers) -> None:
        self._program, self._soft, self._network, self._powers = program, soft, network, powers
        self._limits: list[_Limit] = []
        self._watched: dict[Topology, np.ndarray] = {}
        self.flows_mw = np.zeros((1, len(network.branches.elements)))  # as of the last `refine`

    def update(self, horizon: Horizon) -> None:
        self._demand_mw = horizon.demand_mw
        # A state names a topology by the branches in service that are out, so equal ones must be one.
        self._topologies: dict[Topology, np.ndarray] = {}
        for topology, periods in horizon.topologies.items():
            same = self._network.topology(topology.out)
            self._topologies[same] = periods | self._topologies.get(same, False)
        for limit in self._limits:
            self._bound(limit)
        for topology in self._topologies:
            if topology not in self._watched:
                self._add_balances(topology)

    def balances(self) -> Ids:
        """Return the row that balances each node's island in each period: (D, nodes)."""
        rows = np.empty(self._demand_mw.shape, dtype=np.int64)
        for limit in self._limits:
            if limit.soft.kinds[0] == "unserved" and limit.topology in self._topologies:
                periods = self._topologies[limit.topology]
                rows[np.ix_(periods, limit.factors > 0)] = limit.soft.rows[periods, None]
        return rows

    def refine(self) -> bool:
        """Find the flows of the program's values, and add limits that they break; return whether any."""
        powers, branches, before = self._powers, self._network.branches, len(self._limits)
        injections = -self._demand_mw
        np.add.at(injections.T, powers.nodes, (powers.signs * self._program.values(powers.ids)).T)
        self.flows_mw = np.empty((len(injections), len(branches.elements)))
        for topology, periods in self._topologies.items():
            self.flows_mw[periods] = topology.flows(injections[periods])
            peak = np.abs(self.flows_mw[periods]).max(axis=0)
            broken = ((peak > branches.limit_mw + NEGLIGIBLE_MW) & ~self._watched[topology]).nonzero()[0]
            for k in broken[np.argsort(branches.limit_mw[broken] / peak[broken])[:_NEW_LIMITS]]:
                self._watched[topology][k] = True
                bounds = topology.loop_flows[k], branches.limit_mw[k]
                kinds, place = ("overload", "overload"), label(branches.elements[k])
                self._add(topology, topology.shift_factors(k), kinds, place, *bounds)
        return len(self._limits) > before

    def node_prices(self) -> FloatArray:
        duals = self._program.duals(np.array([limit.soft.rows for limit in self._limits]))
        return duals.T @ np.array([limit.factors for limit in self._limits])

    def state(self) -> State:
        return {
            "watched": [{"out": sorted(t.out), "branches": on.copy()} for t, on in self._watched.items()],
            "network_limits": [
                {
                    "soft": self._soft.all.index(limit.soft),
                    "out": sorted(limit.topology.out),
                    "factors": limit.factors.copy(),
                    "mw": [float(limit.offset_mw), float(limit.limit_mw)],
                }
                for limit in self._limits
            ],
        }

    def restore(self, state: State) -> None:
        def topology(entry: State) -> Topology:
            return self._network.topology(frozenset(entry["out"]))

        self._watched = {topology(entry): entry["branches"].copy() for entry in state["watched"]}
        self._limits = [
            _Limit(self._soft.all[entry["soft"]], topology(entry), entry["factors"].copy(), *entry["mw"])
            for entry in state["network_limits"]
        ]

    def _add_balances(self, topology: Topology) -> None:
        self._watched[topology] = np.zeros(len(self._network.branches.elements), dtype=bool)
        for members in topology.members:
            bus = min((bus for bus, node in self._network.nodes.items() if members[node]), default=None)
            place = "an internal bus" if bus is None else f"bus {bus}"
            self._add(topology, members, ("unserved", "surplus"), place, 0.0, 0.0)

    def _add(
        self, topology: Topology, factors: FloatArray, kinds: tuple[str, str], place: str, *bounds: float
    ) -> None:
        powers = self._powers
        soft = self._soft.add_sum(powers.ids, powers.signs * factors[powers.nodes], kinds, place)
        self._limits.append(_Limit(soft, topology, factors, *bounds))
        self._bound(self._limits[-1])

    def _bound(self, limit: _Limit) -> None:
        middle = self._demand_mw @ limit.factors - limit.offset_mw
        reach = np.where(self._topologies.get(limit.topology, False), limit.limit_mw, np.inf)
        self._program.set_row_bounds(limit.soft.rows, middle - reach, middle + reach)
