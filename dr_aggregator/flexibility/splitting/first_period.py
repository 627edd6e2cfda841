"""Splitting a total for the first period alone, which needs only each load's range of power in it."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.placement import Placement

_MOST_STEPS = 200  # bisection alone would reach the last digit sooner


class Reach(NamedTuple):
    """Totals of power, and two signals beyond which no load moves any more: each (S,), or a site's number."""

    least: Any
    wished: Any
    most: Any
    lowest_signal: Any
    highest_signal: Any

    def joined(self, other: "Reach") -> "Reach":
        return Reach(
            self.least + other.least,
            self.wished + other.wished,
            self.most + other.most,
            np.minimum(self.lowest_signal, other.lowest_signal),
            np.maximum(self.highest_signal, other.highest_signal),
        )


class Leeway(Protocol):
    """Loads that follow their site's signal in the first period, and can still keep their later limits."""

    def reach(self) -> Reach: ...

    def respond(self, signals: FloatArray) -> FloatArray:
        """Return each site's total power and its slope: (S,) -> (2, S)."""

    def powers(self, signals: FloatArray) -> FloatArray: ...


class Intervals:
    """Each load draws wish + weight * signal, cut to its range: (2, N), the least and the most.

    With an `anchor` as for the kernels, sums of power are the same in any order.
    """

    def __init__(
        self,
        ranges: FloatArray,
        wish: FloatArray,
        weight: FloatArray,
        placement: Placement,
        anchor: float = 0.0,
    ) -> None:
        (self._least, self._most), self._wish, self._weight = ranges, wish, weight
        self._placement, self._anchor = placement, anchor

    def reach(self) -> Reach:
        return self._reach

    @cached_property
    def _reach(self) -> Reach:
        return Reach(
            self._sum(self._least),
            self._sum(self.powers(np.zeros(self._placement.site_count))),
            self._sum(self._most),
            -self._placement.greatest((self._wish - self._least) / self._weight),
            self._placement.greatest((self._most - self._wish) / self._weight),
        )

    def respond(self, signals: FloatArray) -> FloatArray:
        powers = self.powers(signals)
        free = (powers > self._least) & (powers < self._most)
        return np.array([self._sum(powers), self._placement.sum(self._weight * free)])

    def powers(self, signals: FloatArray) -> FloatArray:
        wanted = self._wish + self._weight * self._placement.for_loads(signals)
        return np.minimum(np.maximum(wanted, self._least), self._most)

    def _sum(self, powers: FloatArray) -> FloatArray:
        return self._placement.sum((powers + self._anchor) - self._anchor)


class JointLeeway:
    """Several parts that follow the same signals."""

    def __init__(self, parts: Sequence[Leeway], site_count: int) -> None:
        self.parts, self._site_count = parts, site_count

    def reach(self) -> Reach:
        nothing = Reach(*np.zeros((len(Reach._fields), self._site_count)))
        return reduce(Reach.joined, (part.reach() for part in self.parts), nothing)

    def respond(self, signals: FloatArray) -> FloatArray:
        return sum((part.respond(signals) for part in self.parts), np.zeros((2, self._site_count)))

    def powers(self, signals: FloatArray) -> FloatArray:
        return np.concatenate([part.powers(signals) for part in self.parts])


def signals_for(loads: Leeway, reach: Reach, targets: FloatArray) -> FloatArray:
    """Return the signal at which each site comes nearest to its target, by a bracketed Newton's method."""
    searching = (reach.least < targets) & (targets < reach.most)
    signals = np.where(searching, 0.0, np.where(targets <= reach.least, -np.inf, np.inf))
    below, above = reach.lowest_signal, reach.highest_signal
    precision = 1e-12 * np.maximum(-reach.least, reach.most)
    for _ in range(_MOST_STEPS if searching.any() else 0):
        totals, slopes = loads.respond(signals)
        misses = targets - totals
        searching &= (np.abs(misses) > precision) & (above - below > 1e-15 * np.abs(signals))
        if not searching.any():
            break
        below = np.where(searching & (misses > 0), signals, below)
        above = np.where(searching & (misses < 0), signals, above)
        slopes = slopes.astype(np.float32)  # few digits, so that they do not depend on the order of the sums
        newton = signals + misses / np.where(slopes > 0, slopes, np.nan)
        signals = np.where(
            searching, np.where((below < newton) & (newton < above), newton, (below + above) / 2), signals
        )
    return signals
