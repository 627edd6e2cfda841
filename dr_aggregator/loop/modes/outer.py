"""The paper's mode: one OPF on the outer bids."""

from dr_aggregator.loop.modes.base import Auction, Clearing, Mode


class Outer(Mode):
    description = "The operator dispatched on outer bids, which may promise more than the loads can deliver."

    def clear(self, auction: Auction) -> Clearing:
        yield from ()
        return auction.market.dispatch(auction.forecast, auction.polytopes(), auction.fixed_mw)
