"""The operator's side of the negotiation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray, as_profile, as_profiles
from dr_aggregator.grid.opf import Solution, describe
from dr_aggregator.market.offers import Bids, Key, Mixtures
from dr_aggregator.market.results import NegotiationResult, Tables
from dr_aggregator.market.rounds import Answer, Query

DEFAULT_TOLERANCE = 1e-3


@dataclass(eq=False)
class Plan:
    """What the last dispatch leaves for the next. Arrays have a row for each period."""

    output_mw: FloatArray | None = None
    prices: FloatArray | None = None  # (D, aggregators)
    profiles: dict[Key, FloatArray] = field(default_factory=dict)
    draw_mw: FloatArray | None = None  # (D, aggregators); only until the step is settled

    def adopt(self, solution: Solution, profiles: dict[Key, FloatArray]) -> None:
        self.output_mw, self.prices = solution.output_mw, solution.draw_prices
        self.profiles, self.draw_mw = profiles, solution.draw_mw

    def draws(self) -> list[FloatArray]:
        return [] if self.draw_mw is None else list(self.draw_mw.T)

    def advance(self) -> None:
        """Drop the first period and repeat the last."""
        if self.output_mw is not None and self.prices is not None:
            self.output_mw, self.prices = _shifted(self.output_mw), _shifted(self.prices)
        self.profiles = {key: _shifted(profile) for key, profile in self.profiles.items()}
        self.draw_mw = None


def _shifted(values: FloatArray) -> FloatArray:
    return np.concatenate([values[1:], values[-1:]])


class Negotiation:
    """One step's negotiation. Send `queries` and pass the answers to `receive` until there are no more."""

    def __init__(
        self,
        bids: Bids,
        mixtures: Mixtures,
        fixed_mw: FloatArray,
        plan: Plan,
        tables: Tables,
        max_rounds: int,
        tolerance: float,
    ) -> None:
        self._bids, self._mixtures, self._fixed, self._plan, self._tables = (
            bids,
            mixtures,
            fixed_mw,
            plan,
            tables,
        )
        self._max_rounds, self._tolerance = max_rounds, tolerance
        self._names = bids.opf.names
        mixtures.reset(list(bids.blocks))
        self._best = bids.solve()
        self._bound, self.rounds = self._best.bound, 0
        self.queries: dict[Any, Query] = {}
        self._ask(self._best.draw_prices, bids.profiles())

    def receive(self, answers: Mapping[Any, Answer]) -> None:
        for (name, kind), mixture in self._mixtures.blocks.items():
            mixture.add(answers[name].cheapest[kind])
            mixture.add(answers[name].nearest[kind][None])
        self._best = self._mixtures.opf.solve()
        self.rounds += 1
        self.queries = {}
        if self.rounds < self._max_rounds:
            self._ask(self._best.draw_prices, self._bids.profiles())

    def result(self) -> NegotiationResult:
        result = self._tables.result(self._best)
        return NegotiationResult(**vars(result), lower_bound=self._bound, rounds=self.rounds)

    def _ask(self, prices: FloatArray, targets: dict[Key, FloatArray]) -> None:
        for a, name in enumerate(self._names):
            if goals := {kind: goal for (owner, kind), goal in targets.items() if owner == name}:
                self.queries[name] = Query(prices[None, :, a], goals)
