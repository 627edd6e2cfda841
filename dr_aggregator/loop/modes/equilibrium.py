"""Prices at which the grid serves just what the loads choose to draw. The last answer is the setpoints."""

from typing import Any

import numpy as np

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray, as_profile
from dr_aggregator.loop import messages
from dr_aggregator.loop.messages import Answer, Query
from dr_aggregator.loop.modes.base import Auction, Clearing, Mode
from dr_aggregator.loop.modes.negotiated import Negotiated
from dr_aggregator.market.aggregator import Portfolio
from dr_aggregator.market.price_takers import DEFAULT_ROUNDS, Demand, Question

_NOISE = 1e-4  # of the steepest slope: more than rounding leaves in a sum over many loads


class Equilibrium(Mode):
    description = (
        "The operator sought the prices at which the grid serves just what the loads choose to draw."
    )
    deliverable = True
    rounds = DEFAULT_ROUNDS

    def clear(self, auction: Auction) -> Clearing:
        talks = auction.market.equilibrate(
            auction.forecast, auction.polytopes(), auction.fixed_mw, max_rounds=auction.max_rounds
        )
        heard: Any = None
        while True:
            try:
                questions = talks.send(heard)
            except StopIteration as cleared:
                return cleared.value
            answers = yield {
                name: Query.send(prices=prices[None], wants=None if wants == "cheapest" else wants)
                for name, (prices, wants) in questions.items()
            }
            heard = {}
            for name, question in questions.items():
                try:
                    heard[name] = _understood(answers.get(name), question)
                except InputError as error:
                    raise RunError(f"unusable Answer message from {auction.senders[name]}: {error}") from None

    def answer(self, portfolio: Portfolio, prices: FloatArray, wants: str | None) -> Any:
        if len(prices) != 1:
            raise InputError(f"it has {len(prices)} rows of prices, and the equilibrium mode takes one")
        if wants is None:
            return Negotiated().answer(portfolio, prices, wants)
        demand = portfolio.demand(prices[0], rough=wants == "estimate")
        return Answer.send(profiles={}, demand=messages.Demand.model_construct(**vars(demand)))


def _understood(answer: Answer | None, question: Question) -> Demand | FloatArray:
    periods = len(question.prices)
    if question.wants == "cheapest":
        if not (answer and answer.profiles):
            raise InputError("the query wants each class's cheapest total in profiles")
        return np.sum(answer.first_totals(periods), axis=0)
    if not (answer and answer.demand):
        raise InputError("the query wants a demand; run every simulator in the equilibrium mode")
    demand = Demand(**dict(answer.demand))
    as_profile("total_mw", demand.total_mw, periods)
    if demand.estimated and question.wants != "estimate":
        raise InputError("it is an estimate, and the query wants the demand of all loads")
    slopes, noise = demand.slopes, _NOISE * demand.steepest
    if (
        slopes.shape != (periods, periods)
        or np.abs(slopes - slopes.T).max() > noise
        or np.linalg.eigvalsh(slopes)[0] < -noise
    ):
        raise InputError(f"slopes must be a symmetric, positive semi-definite {periods} × {periods} matrix")
    return demand
