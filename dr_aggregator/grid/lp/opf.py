"""The multi-period DC OPF, built once and updated for each horizon.

Flows are linear in the injections, so the LP has no angles. A branch's limit joins it when a solution first
breaks that limit, and stays. Few branches ever bind, which keeps the LP small and its optimum exact.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, as_floats
from dr_aggregator.grid.conditions import OpfSettings
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.lp.costs import Costs
from dr_aggregator.grid.lp.program import Ids, Program, State
from dr_aggregator.grid.lp.solution import Slack, Solution
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.topology import Topology
from dr_aggregator.grid.units import UNLIMITED_MW

NEGLIGIBLE_MW = 1e-7
_NEW_LIMITS = 8  # for each solve: relieving the worst branches relieves most of the others
_MAX_REFINEMENTS = 40


@dataclass(frozen=True, eq=False)
class _SoftLimit:
    """One row for each period, with columns that relax its lower and its upper bound at a price."""

    rows: Ids
    relief: Ids  # (D, 2)
    kinds: tuple[str, str]
    element: str
    price: float

    def state(self) -> State:
        return vars(self) | {"rows": self.rows.copy(), "relief": self.relief.copy(), "kinds": [*self.kinds]}

    @classmethod
    def restored(cls, state: State) -> "_SoftLimit":
        rows, relief = state["rows"].copy(), state["relief"].copy()
        return cls(rows, relief, tuple(state["kinds"]), state["element"], state["price"])


@dataclass(frozen=True, eq=False)
class _NetworkLimit:
    """|factors @ injections + offset_mw| <= limit_mw, in the periods in which `topology` holds."""

    soft: _SoftLimit
    topology: Topology
    factors: FloatArray
    offset_mw: float
    limit_mw: float


class Opf:
    """The grid's side of the LP, for aggregators at `buses` (name -> bus).

    Row `links[t, a]` says that aggregator a draws its fixed profile plus whatever columns others add to the
    row with a negative sign: a bid's variables, or a mixture of answers. Without `chords` the LP leaves out
    the quadratic terms of the units' costs, for a solver that takes them as they are.
    """

    def __init__(
        self,
        network: Network,
        buses: Mapping[Any, int],
        periods: int,
        settings: OpfSettings,
        chords: bool = True,
    ) -> None:
        self.network, self.periods, self.names = network, periods, list(buses)
        self._settings, self.step_hours = settings, settings.step_hours
        self._unit_nodes = np.array([unit.node for unit in network.units], dtype=int)
        self._draw_nodes = np.array([network.node_of(b, describe(n)) for n, b in buses.items()], dtype=int)
        self._ramps = ramp_limits(network, settings)

        self.program = Program()
        self.block = block = self.program.new_block()
        times, aggregators = range(periods), range(len(buses))
        block.output = pyo.Var(times, range(len(network.units)))
        block.draw = pyo.Var(times, aggregators)
        block.link = pyo.Constraint(times, aggregators, rule=lambda b, t, a: b.draw[t, a] == 0)
        self.program.compile(block)
        self.output_ids: Ids = block.output.ids.reshape(periods, -1)
        self.draw_ids: Ids = block.draw.ids.reshape(periods, len(buses))
        self.links: Ids = block.link.ids.reshape(periods, len(buses))
        self._costs = Costs(self.program, block.output, network.units, periods, chords)
        self.chord_ids = self._costs.chord_ids

        self._soft: list[_SoftLimit] = []
        self._network_limits: list[_NetworkLimit] = []
        self._watched: dict[Topology, np.ndarray] = {}
        self._event_limits: dict[tuple[str, str], _SoftLimit] = {}
        self._ramp_rows = {k: self._add_ramp(k) for k in self._ramps}

    def update(
        self,
        horizon: Horizon,
        fixed_mw: FloatArray,
        previous_mw: FloatArray | None = None,
        guess_mw: FloatArray | None = None,
    ) -> None:
        """Set a horizon's data.

        `fixed_mw`, (D, aggregators), is drawn besides the bids. `previous_mw`, (units,), is where ramps
        start, NaN for a unit that may start anywhere. `guess_mw`, (D, units), only speeds up the solve.
        """
        self._check(horizon)
        self.horizon = horizon
        program, conditions = self.program, horizon.conditions
        program.restart()
        # A state names a topology by the branches in service that are out, so equal ones must be one.
        self._topologies: dict[Topology, np.ndarray] = {}
        for topology, periods in horizon.topologies.items():
            same = self.network.topology(topology.out)
            self._topologies[same] = periods | self._topologies.get(same, False)
        program.set_bounds(self.output_ids, horizon.min_mw, horizon.max_mw)
        curtailment = self._settings.slack_prices.curtailment
        program.set_costs(self.output_ids, horizon.linear - curtailment * horizon.must_take)
        self._costs.update(horizon, guess_mw)
        program.set_row_bounds(self.links, fixed_mw, fixed_mw)
        for limit in self._network_limits:
            self._bound_network_limit(limit)
        for topology in self._topologies:
            if topology not in self._watched:
                self._add_balances(topology)

        for k, rows in self._ramp_rows.items():
            origin = np.zeros(self.periods)
            origin[0] = np.nan if previous_mw is None else previous_mw[k]
            # A unit trips, and comes back, at any speed.
            held = horizon.running[:, k] & np.append(np.isfinite(origin[0]), horizon.running[:-1, k])
            reach = np.where(held, self._ramps[k], np.inf)
            program.set_row_bounds(rows, np.nan_to_num(origin) - reach, np.nan_to_num(origin) + reach)

        grids = np.flatnonzero(horizon.is_grid).tolist()
        self._set_event("import_limit", "ext_grid", self.block.output, grids, conditions.import_limit_mw)
        for a, name in enumerate(self.names):
            self._set_event("cap", describe(name), self.block.draw, [a], conditions.caps_mw.get(name, np.inf))

    def centre_costs(self, output_mw: FloatArray) -> None:
        """Resolve the quadratic costs most finely around these outputs, (D, units)."""
        self._costs.refine(output_mw)

    def solve(self, tolerance: float = 0.0) -> Solution:
        """Return the optimum. Quadratic costs are refined until cost − bound <= tolerance, or fully."""
        deadline, refinements = self.deadline(), 0
        while True:
            self.within_limits(lambda: self.program.solve(deadline))
            output = self.program.values(self.output_ids)
            error = self.step_hours * self._costs.duality_gap(output)
            refinements += 1
            if refinements > _MAX_REFINEMENTS or not self._costs.refine(output) or error < tolerance:
                return self.solution(error)

    def deadline(self) -> float:
        return monotonic() + (self._settings.time_limit_s or np.inf)

    def within_limits(self, solve: Callable[[], None]) -> None:
        """Call `solve`, which leaves its values in the program, until they break no limit that is missing."""
        while True:
            solve()
            self._flows_mw = self._flows(*map(self.program.values, (self.output_ids, self.draw_ids)))
            if not self._add_broken_limits(self._flows_mw):
                return

    def solution(self, error: float = 0.0) -> Solution:
        """After `within_limits`, return the program's values, which are at most `error` above the optimum."""
        hours, output = self.step_hours, self.program.values(self.output_ids)
        self._refuse_unbounded(output)
        slack = self._slack(output)
        costs = self.horizon.generation_cost(output)
        for entry in slack:
            costs[entry.period] += entry.mw * entry.price
        duals = self.program.duals(np.array([limit.soft.rows for limit in self._network_limits]))
        return Solution(
            period_costs=hours * costs,
            bound=hours * costs.sum() - error,
            output_mw=output,
            draw_mw=self.program.values(self.draw_ids),
            draw_prices=self.program.duals(self.links),
            node_prices=duals.T @ np.array([limit.factors for limit in self._network_limits]),
            flows_mw=self._flows_mw,
            slack=slack,
        )

    def state(self) -> State:
        """Return what the next `update` builds on: the LP, and the limits that have joined it."""
        position = {soft: k for k, soft in enumerate(self._soft)}
        return {
            "program": self.program.state(),
            "soft": [soft.state() for soft in self._soft],
            "events": [position[soft] for soft in self._event_limits.values()],
            "watched": [{"out": sorted(t.out), "branches": on.copy()} for t, on in self._watched.items()],
            "network_limits": [
                {
                    "soft": position[limit.soft],
                    "out": sorted(limit.topology.out),
                    "factors": limit.factors.copy(),
                    "mw": [float(limit.offset_mw), float(limit.limit_mw)],
                }
                for limit in self._network_limits
            ],
        }

    def restore(self, state: State) -> None:
        """Take the `state` of an OPF made with the same arguments. Call `update` next."""

        def topology(entry: State) -> Topology:
            return self.network.topology(frozenset(entry["out"]))

        self.program.restore(state["program"])
        self._soft = soft = [_SoftLimit.restored(entry) for entry in state["soft"]]
        self._event_limits = {(soft[k].kinds[0], soft[k].element): soft[k] for k in state["events"]}
        self._watched = {topology(entry): entry["branches"].copy() for entry in state["watched"]}
        self._network_limits = [
            _NetworkLimit(soft[entry["soft"]], topology(entry), entry["factors"].copy(), *entry["mw"])
            for entry in state["network_limits"]
        ]

    def _check(self, horizon: Horizon) -> None:
        conditions = horizon.conditions
        if conditions.periods != self.periods:
            raise InputError(f"the conditions cover {conditions.periods} periods, the OPF {self.periods}")
        for name in conditions.caps_mw:
            if name not in self.names:
                raise InputError(f"caps_mw names {name!r}, which is not among the aggregators {self.names}")
        dearest = np.abs(horizon.linear * (horizon.max_mw > horizon.min_mw)).max(axis=0)
        if dearest.max() >= self._settings.slack_prices.imbalance:
            table, index = self.network.units[dearest.argmax()].element
            raise InputError(
                f"{table} {index} costs {dearest.max():g} a MWh, no less than an imbalance does; "
                "raise slack_prices to suit the currency"
            )

    def _add_soft_limit(self, terms: list[Any], kinds: tuple[str, str], element: str) -> _SoftLimit:
        """Add a row for each period's expression in `terms`. The caller sets its bounds."""
        times = range(self.periods)
        block = self.program.new_block()
        block.relief = pyo.Var(times, range(2), within=pyo.NonNegativeReals)
        block.limit = pyo.Constraint(times, rule=lambda b, t: terms[t] + b.relief[t, 0] - b.relief[t, 1] == 0)
        self.program.compile(block)
        priced_as = "imbalance" if kinds[0] == "unserved" else kinds[0]
        price = float(getattr(self._settings.slack_prices, priced_as))
        self.program.set_costs(block.relief.ids, price)
        self._soft.append(_SoftLimit(block.limit.ids, block.relief.ids.reshape(-1, 2), kinds, element, price))
        return self._soft[-1]

    def _add_ramp(self, k: int) -> Ids:
        output = self.block.output
        changes = [output[0, k]] + [output[t, k] - output[t - 1, k] for t in range(1, self.periods)]
        return self._add_soft_limit(changes, ("ramp", "ramp"), _label(self.network.units[k].element)).rows

    def _set_event(self, kind: str, element: str, power: Any, summed: list[int], limit: ArrayLike) -> None:
        if (kind, element) not in self._event_limits:
            if not np.isfinite(limit).any():
                return
            if not summed:
                raise InputError("an import limit needs an external grid in service, and the net has none")
            totals = [pyo.quicksum(power[t, k] for k in summed) for t in range(self.periods)]
            self._event_limits[kind, element] = self._add_soft_limit(totals, (kind, kind), element)
        self.program.set_row_bounds(self._event_limits[kind, element].rows, -np.inf, limit)

    def _injections(self, factors: FloatArray) -> list[Any]:
        """Return, for each period, the expression of factors @ (output − draw) over the nodes."""
        sides = (
            (self.block.output, factors[self._unit_nodes]),
            (self.block.draw, -factors[self._draw_nodes]),
        )
        terms = [(power, k, f) for power, side in sides for k, f in enumerate(side.tolist()) if f]
        return [pyo.quicksum(f * power[t, k] for power, k, f in terms) for t in range(self.periods)]

    def _add_balances(self, topology: Topology) -> None:
        self._watched[topology] = np.zeros(len(self.network.branches.elements), dtype=bool)
        for members in topology.members:
            bus = min((bus for bus, node in self.network.nodes.items() if members[node]), default=None)
            place = "an internal bus" if bus is None else f"bus {bus}"
            soft = self._add_soft_limit(self._injections(members), ("unserved", "surplus"), place)
            self._network_limits.append(_NetworkLimit(soft, topology, members, 0.0, 0.0))
            self._bound_network_limit(self._network_limits[-1])

    def _add_broken_limits(self, flows: FloatArray) -> bool:
        branches, before = self.network.branches, len(self._network_limits)
        for topology, periods in self._topologies.items():
            peak = np.abs(flows[periods]).max(axis=0)
            broken = ((peak > branches.limit_mw + NEGLIGIBLE_MW) & ~self._watched[topology]).nonzero()[0]
            for k in broken[np.argsort(branches.limit_mw[broken] / peak[broken])[:_NEW_LIMITS]]:
                self._watched[topology][k] = True
                factors, place = topology.shift_factors(k), _label(branches.elements[k])
                soft = self._add_soft_limit(self._injections(factors), ("overload", "overload"), place)
                limit = _NetworkLimit(soft, topology, factors, topology.loop_flows[k], branches.limit_mw[k])
                self._network_limits.append(limit)
                self._bound_network_limit(limit)
        return len(self._network_limits) > before

    def _bound_network_limit(self, limit: _NetworkLimit) -> None:
        middle = self.horizon.demand_mw @ limit.factors - limit.offset_mw
        reach = np.where(self._topologies.get(limit.topology, False), limit.limit_mw, np.inf)
        self.program.set_row_bounds(limit.soft.rows, middle - reach, middle + reach)

    def _flows(self, output: FloatArray, draw: FloatArray) -> FloatArray:
        injections = -self.horizon.demand_mw
        np.add.at(injections.T, self._unit_nodes, output.T)
        np.subtract.at(injections.T, self._draw_nodes, draw.T)
        flows = np.empty((self.periods, len(self.network.branches.elements)))
        for topology, periods in self._topologies.items():
            flows[periods] = topology.flows(injections[periods])
        return flows

    def _slack(self, output: FloatArray) -> tuple[Slack, ...]:
        found = []
        relief = self.program.values(np.array([soft.relief for soft in self._soft]))
        for k, t, side in _where_above_zero(relief):
            soft = self._soft[k]
            found.append(Slack(t, soft.kinds[side], soft.element, float(relief[k, t, side]), soft.price))
        spilt = np.where(self.horizon.must_take, self.horizon.max_mw - output, 0.0)
        price = self._settings.slack_prices.curtailment
        for t, k in _where_above_zero(spilt):
            place = _label(self.network.units[k].element)
            found.append(Slack(t, "curtailment", place, float(spilt[t, k]), price))
        return tuple(sorted(found, key=lambda slack: slack.period))

    def _refuse_unbounded(self, output: FloatArray) -> None:
        peak = np.abs(output).max(axis=0)
        if peak.max() >= UNLIMITED_MW * (1 - 1e-9):
            raise InputError(
                f"{_label(self.network.units[peak.argmax()].element)} trades without bound "
                f"({UNLIMITED_MW:g} MW); give the generators and external grids min_p_mw and max_p_mw"
            )


def ramp_limits(network: Network, settings: OpfSettings) -> dict[int, float]:
    """Return the greatest change from one period to the next, in MW, by the unit's position."""
    given = settings.ramp_mw_per_h
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        given = {unit.element: given for unit in network.units if unit.element[0] == "gen"}
    positions = {unit.element: k for k, unit in enumerate(network.units)}
    for element, limit in given.items():
        if element not in positions:
            raise InputError(f"ramp_mw_per_h: {element!r} is not the (table, index) of a unit in service")
        if np.ndim(limit) or not as_floats("ramp_mw_per_h", limit) >= 0:
            raise InputError(f"ramp_mw_per_h of {_label(element)} is {limit!r}; give a number, 0 or more")
    return {positions[element]: limit * settings.step_hours for element, limit in given.items()}


def describe(name: Hashable) -> str:
    """Return how messages name an aggregator. Those of a one-off study are known by their bus."""
    return f'aggregator "{name}"' if isinstance(name, str) else f"the aggregator at bus {name}"


def _where_above_zero(mw: FloatArray) -> Iterator[tuple[int, ...]]:
    return zip(*(axis.tolist() for axis in (mw > NEGLIGIBLE_MW).nonzero()), strict=True)


def _label(element: tuple[str, int]) -> str:
    return f"{element[0]} {element[1]}"
