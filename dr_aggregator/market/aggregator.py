"""The aggregator's side of one horizon: bid for the loads on offer, then split the dispatch among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dr_aggregator.flexibility.aggregation import Aggregation, JointResponder
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.bids.margin import WithMargin
from dr_aggregator.flexibility.bids.tangent import tangent_bid
from dr_aggregator.flexibility.sets.interface import Biddable, BidRows, LoadSet, Sharing
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.splitting.disaggregation import Split, Support, split_rolling, split_target
from dr_aggregator.flexibility.splitting.first_period import JointLeeway, Reach, signal_for
from dr_aggregator.market.price_takers import (
    DEFAULT_RELUCTANCE,
    LEAST_RELUCTANCE,
    MOST_RELUCTANCE,
    Demand,
    PriceTakers,
    Reluctant,
)
from dr_aggregator.schema import Model

_WHOLE_TOLERANCE = 1e-4  # of a plan's size; the last digit would take most of the passes
_SAME = 1e-9  # of a dispatch's peak: more than the rounding on its way through the operator

Reluctance = Annotated[float, Field(ge=LEAST_RELUCTANCE, le=MOST_RELUCTANCE)]


class Bidding(Model):
    bid: Literal["per_class", "pooled"] = "per_class"
    margin: float = Field(0.0, ge=0, le=1)
    retentions: list[Annotated[float, Field(ge=0, le=1)]] | None = None
    window_step: int | None = Field(None, ge=1)
    reluctance: Reluctance | None = None


class Offered(NamedTuple):
    kind: str
    loads: LoadSet
    sharing: Sharing
    reluctance: float | None = None  # in place of the aggregator's


@dataclass(frozen=True, eq=False)
class Allocation:
    setpoints_mw: list[FloatArray]  # for each offer: the first period of each of its loads
    total_mw: FloatArray  # of the split, for each period of the dispatch
    shortfall_mw: FloatArray  # the dispatch less that total


class Portfolio:
    """The offers of one horizon, in MW."""

    def __init__(self, offers: Sequence[Offered], bidding: Bidding) -> None:
        self._offers, self._bidding = offers, bidding
        self._takers: PriceTakers | None = None
        self._answered: list[tuple[FloatArray, FloatArray]] = []  # prices, and the loads' total at them

    @cached_property
    def classes(self) -> dict[str, Biddable]:
        members: dict[str, list[Offered]] = {}
        for offer in self._offers:
            members.setdefault("pooled" if self._bidding.bid == "pooled" else offer.kind, []).append(offer)
        return {kind: self._held_back(members[kind]) for kind in sorted(members)}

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

    def demand(self, prices: FloatArray, rough: bool = False, reluctance: float | None = None) -> Demand:
        """Return what the loads draw at these prices. The first call's `reluctance` replaces theirs."""
        if self._takers is None:
            usual = self._bidding.reluctance or DEFAULT_RELUCTANCE
            parts = [
                Reluctant(offer.loads, offer.sharing, reluctance or offer.reluctance or usual)
                for offer in self._offers
            ]
            self._takers = PriceTakers(parts, len(prices), self._bidding.margin)
        demand = self._takers.demand(prices, rough)
        if not demand.estimated:
            self._answered.append((prices, demand.total_mw))
        return demand

    def allocate(self, dispatch_mw: FloatArray, deliverable: bool = False) -> Allocation:
        """Split the dispatch over all classes at once, and their full sets: one may make up for another.

        A dispatch that is one of the answers of `demand` needs no search.
        """
        for prices, total_mw in reversed(self._answered):
            if self._takers and np.abs(total_mw - dispatch_mw).max() <= _SAME * np.abs(dispatch_mw).max():
                setpoints_mw = [profiles[:, 0] for profiles in self._takers.profiles(prices, 1)]
                return Allocation(setpoints_mw, total_mw, dispatch_mw - total_mw)
        if not self._offers:
            return Allocation([], np.zeros(len(dispatch_mw)), dispatch_mw)
        responder, support = self._joined()
        split = split_rolling(responder, support, dispatch_mw, deliverable)
        return _allocation(responder, split, dispatch_mw)

    def reach(self) -> Reach:
        """Return what the loads can draw in the first period, whatever the margin."""
        return self._leeway[1]

    def obey(self, dispatch_mw: FloatArray) -> Allocation:
        """Meet a dispatch's first period as nearly as can be. Later ones, if given, only steer who moves."""
        leeway, reach = self._leeway
        if len(dispatch_mw) == 1 or not self._offers:
            signal = signal_for(leeway, reach, dispatch_mw[0])
            total_mw = np.clip(dispatch_mw, reach.least, reach.most)
            return Allocation(
                [part.powers(signal) for part in leeway.parts], total_mw, dispatch_mw - total_mw
            )
        # A period far out of range would drown the others in the search's relative precision.
        box = sum(offer.loads.row_support(BidRows(len(dispatch_mw), ())) for offer in self._offers)
        most, negated_least = np.reshape(box, (2, -1))
        target = np.clip(dispatch_mw, -negated_least, most)
        target[0] = min(max(dispatch_mw[0], reach.least), reach.most)
        responder, support = self._joined()
        split = split_rolling(responder, support, target, deliverable=False, insist=True)
        return _allocation(responder, split, dispatch_mw)

    @cached_property
    def _leeway(self) -> tuple[JointLeeway, Reach]:
        leeway = JointLeeway([offer.loads.leeway(offer.sharing) for offer in self._offers])
        return leeway, leeway.reach()

    def split_whole(self, dispatch_mw: FloatArray | None) -> list[FloatArray]:
        """Return, for each offer, its loads' profiles over the whole horizon, all of them physical.

        Without a dispatch they are those nearest to the sharing's reference.
        """
        if not self._offers:
            return []
        responder, support = self._joined()
        signal = np.zeros(self._offers[0].loads.periods)
        if dispatch_mw is not None:
            signal = split_target(responder, support, dispatch_mw, signal, _WHOLE_TOLERANCE).signal
        return [part.profiles(signal, len(signal)) for part in responder.parts]

    def _joined(self) -> tuple[JointResponder, Support]:
        fleet = Aggregation([offer.loads for offer in self._offers])
        return fleet.responder([offer.sharing for offer in self._offers]), fleet.support


def _allocation(responder: JointResponder, split: Split, dispatch_mw: FloatArray) -> Allocation:
    setpoints_mw = [part.profiles(split.signal, 1)[:, 0] for part in responder.parts]
    return Allocation(setpoints_mw, split.total, dispatch_mw - split.total)
