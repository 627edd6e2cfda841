"""Split a total among loads, by a signal with one entry for each period.

The target is soft at first. As the softness falls in stages, the total tends to the target, or to the nearest
deliverable profile.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Responder
from dr_aggregator.flexibility.splitting.ascent import Ascent, norm

Support = Callable[[FloatArray], FloatArray]

_MOST_PASSES = 5000
_LEAST_SOFTNESS = 1e-13  # of the sum of weights; below it the signal drowns the references in rounding


@dataclass(frozen=True, eq=False)
class Split:
    """A target shared among loads. Every profile is within its load's limits."""

    total: FloatArray  # (D,): the target if it is deliverable, or else the nearest profile that is
    shortfall: FloatArray  # (D,): target - total
    signal: FloatArray  # (D,): pass it as `start` to split a similar target sooner
    passes: int  # over the loads
    responder: Responder = field(repr=False)

    @cached_property
    def profiles(self) -> FloatArray:
        """Each load's profile, (N, D), in the order given. Computed on first use."""
        return self.responder.profiles(self.signal, len(self.signal))


def split_target(
    responder: Responder, support: Support, target: FloatArray, start: FloatArray, tolerance: float
) -> Split:
    search = _Search(responder, target, start, tolerance)
    search.run(support)
    while responder.commit(search.signal):
        search.sample = responder.sample()
        search.move_to(search.signal)
        search.run(None)  # the narrowed loads no longer have that support
    return search.split()


def split_rolling(
    responder: Responder, support: Support, target: FloatArray, deliverable: bool, insist: bool = False
) -> Split:
    """Split a plan of which only the first period will be applied. Later ones may keep to a relaxation.

    If the plan is known to be deliverable, its later periods only steer the first and need less precision.
    The shortfall is what the split really misses. For a plan out of reach it is within 2% of the least.
    With `insist`, the first period of such a plan is still met, at the expense of the later ones.
    """
    search = _Search(responder, target, np.zeros(len(target)), 1e-3 if deliverable else 1e-4)
    search.patience = 30 if deliverable else np.inf
    search.run(support, blur=0.005)
    if insist or norm(search.shortfall) <= search.allowed():
        search.meet_first_period()  # even a small miss is dear where it overloads a line that is full
    return search.split()


class _Search(Ascent):
    def __init__(self, responder: Responder, target: FloatArray, start: FloatArray, tolerance: float) -> None:
        super().__init__(responder.respond, target, start, responder.sample())
        self._responder, self._tolerance = responder, tolerance
        self.patience = np.inf  # passes, after which ten times the tolerance will do

    def allowed(self) -> float:
        # A target of zero has no size of its own; rounding in the loads' movements then sets the limit.
        rounding = 1e-11 * np.sqrt(self.response.penalty * self._responder.weight_sum)
        return max(self._tolerance * (10 if self.passes > self.patience else 1) * norm(self.target), rounding)

    def run(self, support: Support | None, blur: float = 0.0) -> None:
        """Move the signal until the total meets the target or has stopped approaching it.

        `blur` is the share of a shortfall below which changes in it do not matter.
        """
        weight = self._responder.weight_sum
        softness, settled, stage_began = (1e-3 if self.sample else 1e-2) * weight, None, self.passes
        if size := norm(self.signal):
            softness = max(min(softness, norm(self.shortfall) / size), 1e-4 * weight)
        while (miss := norm(self.shortfall)) > self.allowed():
            if self.passes > _MOST_PASSES:
                warnings.warn(
                    f"disaggregation stopped after {_MOST_PASSES} passes over the loads: every limit holds, "
                    f"but the shortfall of {miss:.3g} may not be the least",
                    stacklevel=4,
                )
                return
            moved = np.inf if settled is None else norm(self.response.total - settled)
            noise = max(self.allowed(), blur * miss)
            enough = max(0.3 * min(miss, moved), min(3 * noise, 0.5 * miss))
            if norm(self.gradient(softness)) > enough and self.step(softness, enough):
                continue
            if softness <= _LEAST_SOFTNESS * weight:
                return
            if moved <= 8 * noise and (
                support is None or self._gap(support) <= max(noise, (0.001 + 20 * blur) * miss)
            ):
                return
            softness /= 10 if self.passes - stage_began <= 1 else 3
            settled, stage_began = self.response.total, self.passes

    def _gap(self, support: Support) -> float:
        """Bound how much nearer a total could be, by a separating plane: uneven weights can feign a stall."""
        direction = self.signal / (norm(self.signal) or 1.0)
        return norm(self.shortfall) - float(direction @ self.target - support(direction)[0])

    def meet_first_period(self) -> None:
        """Meet the target's first period to rounding, by that period's signal alone."""
        first = np.eye(len(self.signal))[0]
        below, above, reach = -np.inf, np.inf, 0.0
        for _ in range(40):
            miss, at = self.shortfall[0], self.signal[0]
            if abs(miss) <= 1e-9 * norm(self.target):
                return
            below, above = (at, above) if miss > 0 else (below, at)
            slope = max(self.response.jacobian[0, 0], 1e-9 * self._responder.weight_sum)
            goal = at + miss / slope
            if np.isinf(above - below):
                # At the edge of the set the slope fades away, so widen the steps until the target is passed.
                limit = 10 * max(reach, 10 * abs(miss) / self._responder.weight_sum)
                reach = min(max(abs(goal - at), 3 * reach), limit)
                goal = at + np.sign(miss) * reach
            elif not below < goal < above:
                goal = (below + above) / 2
            self.move_to(self.signal + first * (goal - at))

    def split(self) -> Split:
        return Split(self.response.total, self.shortfall, self.signal, self.passes, self._responder)
