"""The aggregator's side of one horizon: bid for the loads on offer, then split the dispatch among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dr_aggregator.flexibility.aggregation import Aggregation, JointResponder
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.bids.margin import WithMargin
from dr_aggregator.flexibility.bids.tangent import tangent_bid
from dr_aggregator.flexibility.sets.interface import Biddable, BidRows, LoadSet, Sharing
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.splitting.disaggregation import Support, split_rolling, split_target
from dr_aggregator.schema import Model

_WHOLE_TOLERANCE = 1e-4  # of a plan's size; the last digit would take most of the passes


class Bidding(Model):
    bid: Literal["per_class", "pooled"] = "per_class"
    margin: float = Field(0.0, ge=0, le=1)
    retentions: list[Annotated[float, Field(ge=0, le=1)]] | None = None
    window_step: int | None = Field(None, ge=1)


class Offered(NamedTuple):
    kind: str
    loads: LoadSet
    sharing: Sharing


@dataclass(frozen=True, eq=False)
class Allocation:
    setpoints_mw: list[FloatArray]  # for each offer: the first period of each of its loads
    shortfall_mw: FloatArray  # (D,): the dispatch less the total of the split


class Portfolio:
    """The offers of one horizon, in MW."""

    def __init__(self, offers: Sequence[Offered], bidding: Bidding) -> None:
        self._offers, self._bidding = offers, bidding
        members: dict[str, list[Offered]] = {}
        for offer in offers:
            members.setdefault("pooled" if bidding.bid == "pooled" else offer.kind, []).append(offer)
        self.classes = {kind: self._held_back(members[kind]) for kind in sorted(members)}

    def _held_back(self, offers: Sequence[Offered]) -> Biddable:
        loads = Aggregation([offer.loads for offer in offers])
        if not self._bidding.margin:
            return loads
        at_rest = loads.responder([offer.sharing for offer in offers]).respond(np.zeros(loads.periods))
        return WithMargin(loads, at_rest.total, self._bidding.margin)

    def bids(self) -> dict[str, Polytope]:
        rows = self._bidding.retentions, self._bidding.window_step
        return {kind: tangent_bid(loads, *rows) for kind, loads in self.classes.items()}

    def boxes(self) -> list[FloatArray]:
        """Return the right-hand sides with which each class's bid would begin: those of I and -I."""
        return [loads.row_support(BidRows(loads.periods, ())) for loads in self.classes.values()]

    def allocate(self, dispatch_mw: FloatArray, deliverable: bool = False) -> Allocation:
        """Split the dispatch over all classes at once, and their full sets: one may make up for another."""
        if not self._offers:
            return Allocation([], dispatch_mw)
        responder, support = self._joined()
        split = split_rolling(responder, support, dispatch_mw, deliverable)
        return Allocation([part.profiles(split.signal, 1)[:, 0] for part in responder.parts], split.shortfall)

    def split_whole(self, dispatch_mw: FloatArray) -> list[FloatArray]:
        """Return, for each offer, its loads' profiles over the whole horizon, all of them physical."""
        if not self._offers:
            return []
        responder, support = self._joined()
        split = split_target(responder, support, dispatch_mw, np.zeros(len(dispatch_mw)), _WHOLE_TOLERANCE)
        return [part.profiles(split.signal, len(dispatch_mw)) for part in responder.parts]

    def _joined(self) -> tuple[JointResponder, Support]:
        fleet = Aggregation([offer.loads for offer in self._offers])
        return fleet.responder([offer.sharing for offer in self._offers]), fleet.support
