"""Loads that each answer prices for themselves: the aggregator's side of an equilibrium.

At prices p, load i draws the profile x in its set that minimises

    p @ x + reluctance * |x - preferred|**2 / (2 * range),

which is a `Responder`'s projection for the signal -p / reluctance, with the ranges as weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import LoadSet, Respond, Response, Sharing, profiles_held_back

DEFAULT_RELUCTANCE = 5.0  # currency/MWh
# Beyond these, the loads' own profiles would drown in rounding, or the prices would.
LEAST_RELUCTANCE, MOST_RELUCTANCE = 1e-6, 1e9
DEFAULT_ROUNDS = 60  # a dozen is usual; a handful of loads behind a limit that cannot be held take dozens

_WORTH_ESTIMATING = 2_000_000  # loads × periods; with fewer, a pass takes no longer than the operator's QP


class Question(NamedTuple):
    """It wants a `Demand`, for which an estimate may do, or the cheapest total without any reluctance."""

    prices: FloatArray  # (D,)
    wants: Literal["demand", "estimate", "cheapest"]


@dataclass(frozen=True, eq=False)
class Demand:
    """The answer to one price series. Everything in it is a sum over the loads."""

    total_mw: FloatArray  # (D,)
    slopes: FloatArray  # (D, D): the fall in the total for each currency/MWh by which a price rises
    steepest: float  # what no slope can exceed at any prices
    reluctance_cost: float  # currency/h, summed over the periods
    estimated: bool = False  # from a sample of the loads, and so not to be dispatched


class Reluctant(NamedTuple):
    loads: LoadSet
    sharing: Sharing  # only its reference counts
    reluctance: float


class PriceTakers:
    """With a `margin`, that share of each load keeps to what it would draw at prices of zero."""

    def __init__(self, parts: Sequence[Reluctant], periods: int, margin: float = 0.0) -> None:
        self._responders = [part.loads.responder(Sharing(part.sharing.reference)) for part in parts]
        self._reluctances = [part.reluctance for part in parts]
        self._periods, self._margin = periods, margin
        self._large = sum(part.loads.count for part in parts) * periods >= _WORTH_ESTIMATING

    def demand(self, prices: FloatArray, rough: bool = False) -> Demand:
        """If the answer may be `rough`, a large fleet estimates it."""
        estimated = rough and self._large and any(self._samples)
        total = Response(np.zeros(self._periods), np.zeros((self._periods, self._periods)), 0.0)
        steepest = 0.0
        for k, (responder, reluctance) in enumerate(zip(self._responders, self._reluctances, strict=True)):
            part = ((estimated and self._samples[k]) or responder.respond)(-prices / reluctance)
            total += Response(part.total, part.jacobian / reluctance, part.penalty * reluctance)
            steepest += responder.weight_sum / reluctance
        free = 1 - self._margin
        total_mw = self._margin * self._at_rest_mw + free * total.total if self._margin else total.total
        return Demand(total_mw, free * total.jacobian, free * steepest, free * total.penalty, estimated)

    def profiles(self, prices: FloatArray, periods: int) -> list[FloatArray]:
        """Return the first periods of each part's loads, all of them physical."""
        return [
            profiles_held_back(responder, -prices / reluctance, periods, self._margin)
            for responder, reluctance in zip(self._responders, self._reluctances, strict=True)
        ]

    def commit(self, prices: FloatArray) -> bool:
        """Narrow the lossy loads whose answer would burn energy; return whether there were any."""
        pairs = zip(self._responders, self._reluctances, strict=True)
        vars(self).pop("_samples", None)
        return sum(responder.commit(-prices / reluctance) for responder, reluctance in pairs) > 0

    @cached_property
    def _samples(self) -> list[Respond | None]:
        return [responder.sample() for responder in self._responders]

    @cached_property
    def _at_rest_mw(self) -> FloatArray:
        rest = np.zeros(self._periods)
        return sum((responder.respond(rest).total for responder in self._responders), rest)
