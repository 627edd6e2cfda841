"""Seeded rolling runs in which optima tie, and in which limits, topologies and classes come and go."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.grid.network import Network
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.rounds import answer_query
from tests.grid.nets import fresh
from tests.market.cases import thermal_loads, vehicles

MODES = ("dispatch", "negotiate", "central", "settle")
BUSES = {"north": 7, "south": 29}


@cache
def network(costs):
    """case30 with a spare line, and its own quadratic costs, equal linear ones, or some piecewise ones."""
    net = fresh(pn.case30)
    net.line.loc[99] = net.line.loc[0]
    net.line.loc[99, "in_service"] = False
    if costs != "quadratic":
        net.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 3.0, 0.0
    if costs == "piecewise":
        net.poly_cost = net.poly_cost[net.poly_cost.et != "gen"]
        for gen in net.gen.index:
            pp.create_pwl_cost(net, gen, "gen", [[0, 15, 2.0], [15, 80, 3.0]])
    return Network(net)


@dataclass(frozen=True)
class Run:
    mode: str  # one of MODES, or "mixed" for any of them in each step
    costs: str = "tied"
    ramp: float | None = None
    periods: int = 8
    seed: int = 0
    network: str = "dc"

    def operator(self):
        settings = OpfSettings(24 / self.periods, self.ramp, network=self.network)
        return Operator(network(self.costs), BUSES, self.periods, settings)

    def step(self, operator, step):
        """Take one step, and return every number that came out of it, as bytes."""
        rng = np.random.default_rng([self.seed, step])
        conditions, fleets = self._conditions(rng), self._fleets(rng)
        mode = rng.choice(MODES) if self.mode == "mixed" else self.mode
        plan = None
        if mode == "dispatch":
            plan = operator.dispatch(conditions, _bids(fleets))
        elif mode == "central":
            plan = operator.dispatch_central(conditions, fleets)
        elif mode == "negotiate":
            talks = operator.negotiate(conditions, _bids(fleets), max_rounds=4)
            while talks.queries:
                talks.receive({name: answer_query(q, fleets[name]) for name, q in talks.queries.items()})
            plan = talks.result()
        realised = {name: rng.uniform(0, 2) + (plan.dispatch[name][0] if plan else 0) for name in BUSES}
        known = conditions.window(0, int(rng.choice([1, self.periods])))
        settled = operator.settle(known, realised, ac_check=False)
        return [exactly(vars(result)) for result in (plan, settled.dc) if result]

    def _conditions(self, rng):
        def sometimes(value, otherwise):
            return np.where(rng.random(self.periods) < 0.4 * (rng.random() < 0.6), value, otherwise)

        return Conditions(
            rng.uniform(0.7, 1.3, self.periods),
            price=rng.choice([2.0, 3.0], self.periods) if rng.random() < 0.3 else None,
            import_limit_mw=sometimes(20.0, np.inf),
            outages={element: sometimes(1, 0) for element in (("line", 6), ("line", 99), ("gen", 1))},
            caps_mw={"north": sometimes(1.0, np.inf)},
        )

    def _fleets(self, rng):
        kinds = {"tcl": thermal_loads, "ev": vehicles}
        return {
            name: {k: make(rng, 3, self.periods, 6.0)[0] for k, make in kinds.items() if rng.random() < 0.8}
            for name in BUSES
        }


def _bids(fleets):
    return {n: {k: dra.Aggregation([f]).outer_bid() for k, f in fs.items()} for n, fs in fleets.items()}


def exactly(value):
    """Return plain data or a result in a form that is equal only if every bit is."""
    if isinstance(value, dict):
        return {key: exactly(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [exactly(entry) for entry in value]
    if isinstance(value, np.ndarray | pd.DataFrame | float):
        return np.asarray(value).tobytes()
    return value
