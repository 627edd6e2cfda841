"""Splitting a total for the first period alone, which needs only each load's range of power in it."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple, Protocol

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray

_MOST_STEPS = 200  # bisection alone would reach the last digit sooner


class Reach(NamedTuple):
    """Totals of power, and two signals beyond which no load moves any more."""

    least: float = 0.0
    wished: float = 0.0
    most: float = 0.0
    lowest_signal: float = 0.0
    highest_signal: float = 0.0

    def joined(self, other: "Reach") -> "Reach":
        return Reach(
            self.least + other.least,
            self.wished + other.wished,
            self.most + other.most,
            min(self.lowest_signal, other.lowest_signal),
            max(self.highest_signal, other.highest_signal),
        )


class Leeway(Protocol):
    """Loads that follow one number, the signal, in the first period. Each can still keep its later limits."""

    def reach(self) -> Reach: ...

    def respond(self, signal: float) -> FloatArray:
        """Return the total power and its slope."""

    def powers(self, signal: float) -> FloatArray: ...


class Intervals:
    """Each load draws wish + weight * signal, cut to its range: (2, N), the least and the most.

    With an `anchor` as for the kernels, sums of power are the same in any order.
    """

    def __init__(self, ranges: FloatArray, wish: FloatArray, weight: FloatArray, anchor: float = 0.0) -> None:
        (self._least, self._most), self._wish, self._weight = ranges, wish, weight
        self._anchor = anchor

    def reach(self) -> Reach:
        return self._reach

    @cached_property
    def _reach(self) -> Reach:
        return Reach(
            self._sum(self._least),
            self._sum(self.powers(0.0)),
            self._sum(self._most),
            float(((self._least - self._wish) / self._weight).min()),
            float(((self._most - self._wish) / self._weight).max()),
        )

    def respond(self, signal: float) -> FloatArray:
        powers = self.powers(signal)
        return np.array([self._sum(powers), self._weight @ ((powers > self._least) & (powers < self._most))])

    def powers(self, signal: float) -> FloatArray:
        return np.minimum(np.maximum(self._wish + self._weight * signal, self._least), self._most)

    def _sum(self, powers: FloatArray) -> float:
        return float(((powers + self._anchor) - self._anchor).sum())


class JointLeeway:
    """Several parts that follow one signal."""

    def __init__(self, parts: Sequence[Leeway]) -> None:
        self.parts = parts

    def reach(self) -> Reach:
        return reduce(Reach.joined, (part.reach() for part in self.parts), Reach())

    def respond(self, signal: float) -> FloatArray:
        return sum((part.respond(signal) for part in self.parts), np.zeros(2))

    def powers(self, signal: float) -> FloatArray:
        return np.concatenate([part.powers(signal) for part in self.parts])


def signal_for(loads: Leeway, reach: Reach, target: float) -> float:
    """Return the signal at which the loads come nearest to the target, by a bracketed Newton's method."""
    if not reach.least < target < reach.most:
        return -np.inf if target <= reach.least else np.inf
    below, above = reach.lowest_signal, reach.highest_signal
    signal, precision = min(max(0.0, below), above), 1e-12 * max(-reach.least, reach.most)
    for _ in range(_MOST_STEPS):
        total, slope = loads.respond(signal).tolist()
        if abs(target - total) <= precision or above - below <= 1e-15 * abs(signal):
            break
        below, above = (signal, above) if total < target else (below, signal)
        slope = float(np.float32(slope))  # few digits, so that it does not depend on the order of its sum
        newton = signal + (target - total) / slope if slope else np.nan
        signal = newton if below < newton < above else (below + above) / 2
    return signal
