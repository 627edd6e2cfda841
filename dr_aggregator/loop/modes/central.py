"""The reference for small fleets: the operator sees every load, and solves one LP over them all."""

from collections.abc import Mapping
from typing import Any

from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.loop.messages import Offer
from dr_aggregator.loop.modes.base import Auction, Clearing, Mode
from dr_aggregator.market.aggregator import Portfolio


class Central(Mode):
    description = "The operator solved one LP over every single load."
    deliverable = sees_every_load = True

    def bid(self, portfolio: Portfolio, offers: Mapping[str, Offer]) -> dict[str, Any]:
        return {"offers": dict(offers)}

    def clear(self, auction: Auction) -> Clearing:
        yield from ()
        periods, fleets = auction.forecast.periods, {}
        for name, bid in auction.bids.items():
            made = (offer.sets(sender, periods, auction.step_hours) for sender, offer in bid.offers.items())
            if parts := [sets[0] for sets in made if sets]:
                fleets[name] = {"all": Aggregation(parts)}
        return auction.market.dispatch_central(auction.forecast, fleets, auction.fixed_mw)
