"""The reference for small fleets: the operator sees every load, and solves one LP over them all."""

from collections.abc import Mapping
from typing import Any

from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.loop.messages import Offer
from dr_aggregator.loop.modes.base import Auction, Clearing, Mode
from dr_aggregator.loop.sites.siting import Siting
from dr_aggregator.market.aggregator import Portfolio, site_sets


class Central(Mode):
    description = "The operator solved one LP over every single load."
    deliverable = sees_every_load = True
    bids_polytopes = False

    def bid(self, portfolio: Portfolio, offers: Mapping[str, Offer]) -> dict[str, Any]:
        return {"offers": dict(offers)}

    def clear(self, auction: Auction) -> Clearing:
        yield from ()
        fleets: dict[Any, dict[str, Aggregation]] = {}
        for name, bid in auction.bids.items():
            siting = Siting(bid.offers, bid.bus, auction.roster.buses[name])
            if offered := list(
                siting.offered(bid.offers, auction.forecast.periods, auction.step_hours).values()
            ):
                sets = (
                    site_sets(offered, siting.count)
                    if siting.count
                    else Aggregation([o.loads for o in offered])
                )
                by_site = auction.roster.by_site({name: sets})
                fleets |= {key: {"all": loads} for key, loads in by_site.items() if loads is not None}
        return auction.market.dispatch_central(auction.forecast, fleets, auction.fixed_mw)
