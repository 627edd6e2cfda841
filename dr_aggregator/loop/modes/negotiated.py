"""Column generation: the operator asks for cheapest profiles, and dispatches a mixture of the answers."""

from typing import Any

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.messages import Answer, Query
from dr_aggregator.loop.modes.base import Auction, Clearing, Mode
from dr_aggregator.market import rounds
from dr_aggregator.market.aggregator import Portfolio


class Negotiated(Mode):
    description = "The operator negotiated dispatches that the loads, as modelled, can deliver."
    deliverable = True

    def __init__(self, tolerance: float | None = None, rounds_allowed: int = 1) -> None:
        """Both arguments can only make it stricter than the run's own settings."""
        self._options = {} if tolerance is None else {"tolerance": tolerance}
        self._rounds_allowed = rounds_allowed

    def clear(self, auction: Auction) -> Clearing:
        most = max(auction.max_rounds, self._rounds_allowed)
        talks = auction.market.negotiate(
            auction.forecast, auction.polytopes(), auction.fixed_mw, max_rounds=most, **self._options
        )
        while talks.queries:
            answers = yield {name: Query.send(prices=query.prices) for name, query in talks.queries.items()}
            try:
                talks.receive({name: rounds.Answer(answer.profiles) for name, answer in answers.items()})
            except InputError as error:
                raise RunError(f"unusable Answer message: {error}") from None
        return talks.result()

    def answer(self, portfolio: Portfolio, prices: FloatArray, wants: str | None) -> Any:
        return Answer.send(profiles=rounds.answer_query(rounds.Query(prices), portfolio.classes).profiles)
