"""Split a total among loads by Newton's method on a signal with one entry for each period.

The split minimises the sharing's penalty plus |total - target|**2 / (2 * softness). Its dual is smooth and
concave in the signal, and one pass over the loads gives its value, gradient and Hessian. As the softness falls
the total tends to the target, or to the nearest deliverable profile.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dr_aggregator.errors import RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets import Responder, Response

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


class _Search:
    def __init__(
        self, responder: Responder, target: FloatArray, signal: FloatArray, tolerance: float
    ) -> None:
        self.responder, self.target, self.signal, self.tolerance = responder, target, signal, tolerance
        self.passes = 0
        self.damping = np.zeros((len(target), len(target)))
        self.response = self.respond(signal)

    def respond(self, signal: FloatArray) -> Response:
        self.passes += 1
        if self.passes > _MOST_PASSES:
            raise RunError(
                f"disaggregation did not converge in {_MOST_PASSES} passes over the loads; "
                "use sharing weights that differ less, or a larger tolerance"
            )
        return self.responder.respond(signal)

    def run(self, support: Support | None) -> None:
        """Move the signal until the total meets the target or has stopped approaching it."""
        weight = self.responder.weight_sum
        softness, settled, stage_began = 1e-2 * weight, None, self.passes
        if size := _norm(self.signal):
            softness = max(min(softness, _norm(self.target - self.response.total) / size), 1e-4 * weight)
        while (miss := _norm(self.target - self.response.total)) > self.allowed():
            gradient = self.target - self.response.total - softness * self.signal
            moved = np.inf if settled is None else _norm(self.response.total - settled)
            enough = max(0.3 * min(miss, moved), min(3 * self.allowed(), 0.5 * miss))
            if _norm(gradient) > enough and self.step(gradient, softness):
                continue
            if softness <= _LEAST_SOFTNESS * weight:
                return
            if moved <= 8 * self.allowed() and (support is None or self.is_nearest(support, miss)):
                return
            softness /= 10 if self.passes - stage_began <= 1 else 3
            settled, stage_began = self.response.total, self.passes

    def meet_first_period(self) -> None:
        """Meet the target's first period to rounding, by that period's signal alone."""
        first = np.eye(len(self.signal))[0]
        below, above, boldness = -np.inf, np.inf, 1.0
        for _ in range(12):
            miss, at = self.target[0] - self.response.total[0], self.signal[0]
            if abs(miss) <= 1e-9 * _norm(self.target):
                return
            below, above = (at, above) if miss > 0 else (below, at)
            slope = max(self.response.jacobian[0, 0], 1e-6 * self.responder.weight_sum)
            goal = at + boldness * miss / slope
            if np.isinf(above - below):
                boldness *= 3  # at the edge of the set the slope fades away, and overshooting costs nothing
            else:
                boldness, goal = 1.0, at + miss / slope
            goal = goal if below < goal < above else (below + above) / 2
            self.signal = self.signal + first * (goal - at)
            self.response = self.respond(self.signal)

    def split(self) -> Split:
        total = self.response.total
        return Split(total, self.target - total, self.signal, self.passes, self.responder)

    def allowed(self) -> float:
        # A target of zero has no size of its own; rounding in the loads' movements then sets the limit.
        rounding = 1e-11 * np.sqrt(self.response.penalty * self.responder.weight_sum)
        return max(self.tolerance * _norm(self.target), rounding)

    def is_nearest(self, support: Support, miss: float) -> bool:
        """Check by a separating plane that the total has not merely stalled, as it can with uneven weights."""
        direction = self.signal / (_norm(self.signal) or 1.0)
        return bool(
            miss - (direction @ self.target - support(direction)[0]) <= max(self.allowed(), 0.01 * miss)
        )

    def step(self, gradient: FloatArray, softness: float) -> bool:
        """Take a Newton step, shortened until the dual rises; return False if rounding prevents that."""
        old = self.response
        hessian = old.jacobian + self.damping
        ridge = softness + 1e-14 * hessian.diagonal().max()
        direction = np.linalg.solve(hessian + ridge * np.eye(len(gradient)), gradient)
        slope, square, length = gradient @ direction, direction @ direction, 1.0
        while slope > 0 and length * np.sqrt(square) > 1e-14 * _norm(self.signal):
            signal = self.signal + length * direction
            new = self.respond(signal)
            end_slope = (self.target - new.total - softness * signal) @ direction
            rise = new.penalty - old.penalty - self.signal @ (new.total - old.total)
            rise += length * (end_slope + 0.5 * softness * length * square)
            if (
                end_slope >= 0
                or rise >= 1e-4 * length * slope
                or _norm(self.target - new.total) <= self.allowed()
            ):
                self.signal, self.response = signal, new
                self.damping *= 0.5 if rise < 0.75 * length * slope else 0.25
                return True
            # Near the boundary most loads sit at a limit, where the Jacobian is blind to the kinks ahead.
            # Keep the curvature that this step ran into, and each period's unforeseen change.
            surprise = (new.total - old.total) / length - old.jacobian @ direction
            stiffness = np.maximum(surprise * direction, 0) / (direction**2 + 1e-3 * square / len(direction))
            self.damping += 0.3 * new.jacobian + 0.5 * np.diag(stiffness)
            tangents_meet = (rise - end_slope * length) / (slope - end_slope)
            length = float(np.clip(tangents_meet, 0.02 * length, 0.6 * length))
        return False


def _norm(vector: FloatArray) -> float:
    return float(np.linalg.norm(vector))


def split_target(
    responder: Responder, support: Support, target: FloatArray, start: FloatArray, tolerance: float
) -> Split:
    search = _Search(responder, target, start, tolerance)
    search.run(support)
    while responder.commit(search.signal):
        search.response = search.respond(search.signal)
        search.run(None)  # the narrowed loads no longer have that support
    return search.split()


def split_rolling(responder: Responder, support: Support, target: FloatArray, deliverable: bool) -> Split:
    """Split a plan of which only the first period will be applied. Later ones may keep to a set's relaxation.

    If the plan is known to be deliverable, its later periods only steer the first and need less precision.
    A plan that is met to that precision has no shortfall.
    """
    search = _Search(responder, target, np.zeros(len(target)), 1e-3 if deliverable else 1e-4)
    search.run(support)
    if _norm(target - search.response.total) > search.allowed():
        return search.split()
    search.meet_first_period()  # even a small miss is dear where it overloads a line that the plan has filled
    return replace(search.split(), shortfall=np.zeros(len(target)))
