"""Newton's method on the dual of a split, with Levenberg-Marquardt damping.

The split minimises the sharing's penalty plus |total - target|**2 / (2 * softness). Its dual is smooth and
concave in the signal, and one pass over the loads gives its value, gradient and Hessian.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Response
from dr_aggregator.flexibility.splitting.lock_step import Asking, Respond

_MOST_TRIALS = 60  # of one step; each is so much shorter than the last that by then only rounding is left
_MOST_REHEARSALS = 15  # passes over the sample for one step; more would fit its own kinks, not the fleet's
_REHEARSED_SHARE = 0.1  # of the gradient; the sample's error leaves more than that anyway

# A step's gain is the dual's rise over what its slope promised. An exact Newton step gains 0.5.
_GOOD_GAIN, _POOR_GAIN = 0.6, 0.3
_FADING = 0.3  # of the damping is left after a step that it held back
# The shares of a Jacobian that join the damping. Even a good step may leave a kink only just behind.
_AFTER_FAILURE, _AFTER_POOR_STEP, _AFTER_GOOD_STEP = 0.3, 0.2, 0.01
_SURPRISE_KEPT = 0.5  # of the curvature that a step met unforeseen: the next may meet only a part of it
_RIDGE_FADING = 0.5  # is left after any other step, or the ridge would keep a zigzag going


def norm(vector: FloatArray) -> float:
    return float(np.linalg.norm(vector))


def solve(jacobian: FloatArray, ridge: float, right: FloatArray) -> FloatArray:
    """Solve (jacobian + ridge * I) @ x = right, with a ridge that rounding cannot swallow."""
    matrix = jacobian.copy()
    matrix.flat[:: len(matrix) + 1] += ridge + 1e-14 * jacobian.diagonal().max()
    return np.asarray(np.linalg.solve(matrix, right), np.float64)


class _Damping:
    """Curvature met nearby. Where most loads sit at a limit, the Jacobian is blind to the kinks ahead."""

    def __init__(self, periods: int) -> None:
        self.matrix = np.zeros((periods, periods))
        self.ridge = 0.0  # shortens a step in every direction

    def fade(self) -> None:
        self.matrix *= _FADING
        self.ridge *= _FADING

    def add_secant(self, old: Response, new: Response, move: FloatArray, slope: float) -> None:
        """Keep the curvature of the kinks that a move jumped over, which show in neither end's Jacobian."""
        surprise = new.total - old.total - old.jacobian @ move
        if (curvature := surprise @ move) > 1e-3 * slope:  # less did not hold the move up
            self.matrix += _SURPRISE_KEPT / curvature * np.outer(surprise, surprise)


class Ascent:
    """A signal and the loads' response to it, from the first `move_to` on.

    `sample`, a cheap estimate of `respond`, saves passes.
    """

    def __init__(self, respond: Respond, target: FloatArray, sample: Respond | None) -> None:
        self._respond, self.target, self.sample = respond, target, sample
        self._damping, self._sample_damping = _Damping(len(target)), _Damping(len(target))
        self.passes = 0

    def move_to(self, signal: FloatArray) -> Asking[None]:
        self.signal, self.response = signal, (yield from self._pass(signal))

    @property
    def shortfall(self) -> FloatArray:
        return self.target - self.response.total

    def gradient(self, softness: float) -> FloatArray:
        return self.shortfall - softness * self.signal

    def step(self, softness: float, enough: float) -> Asking[bool]:
        """Take a step, damped until the dual rises; return False if rounding prevents that.

        A gradient of size `enough` would satisfy the caller.
        """
        old, gradient, damping = self.response, self.gradient(softness), self._damping
        move = np.zeros(len(gradient))
        if self.sample:
            move = yield from self._rehearsed(self.sample, softness, enough)
        rehearsed = bool(gradient @ move > 0)
        for _ in range(_MOST_TRIALS):
            if not rehearsed:
                move = solve(old.jacobian + damping.matrix, softness + damping.ridge, gradient)
            slope = float(gradient @ move)
            if not slope > 0 or norm(move) <= 1e-14 * norm(self.signal):
                break
            signal = self.signal + move
            new = yield from self._pass(signal)
            end_slope = (self.target - new.total - softness * signal) @ move
            rise = new.penalty - old.penalty - self.signal @ (new.total - old.total)
            rise += end_slope + 0.5 * softness * (move @ move)
            # By concavity the rise is at least the slope at the end, which rounding disturbs far less.
            gain = float(max(rise, end_slope)) / slope
            if gain <= _GOOD_GAIN and not rehearsed:
                damping.add_secant(old, new, move, slope)
            if end_slope >= 0 or gain >= 1e-4:
                self._learn(gain, rehearsed)
                self.signal, self.response = signal, new
                return True
            share = float(np.clip((rise - end_slope) / (slope - end_slope), 0.1, 0.6))  # the tangents meet
            damping.matrix += _AFTER_FAILURE * new.jacobian
            damping.ridge = (softness + damping.ridge) / share - softness
            move = share * move
        return False

    def _learn(self, gain: float, rehearsed: bool) -> None:
        """Adapt the damping to a step that is about to be taken."""
        if rehearsed or gain > _GOOD_GAIN:
            self._damping.fade()
        else:
            self._damping.ridge *= _RIDGE_FADING
        if not rehearsed:
            share = _AFTER_POOR_STEP if gain < _POOR_GAIN else _AFTER_GOOD_STEP
            self._damping.matrix += share * self.response.jacobian

    def _rehearsed(self, sample: Respond, softness: float, enough: float) -> Asking[FloatArray]:
        """Return the step that solves the problem for the sample, corrected to agree with all loads here.

        The kinks that stall Newton's method lie where periods tie, so a sample meets much the same ones.
        """
        here, estimate, damping = self.signal, (yield from sample(self.signal)), self._damping
        bias = self.response.total - estimate.total
        values, vectors = np.linalg.eigh(self.response.jacobian - estimate.jacobian)
        unsampled = (vectors * np.maximum(values, 0)) @ vectors.T
        missed = unsampled + damping.matrix + damping.ridge * np.eye(len(here))
        damping.matrix += unsampled  # the next signal may only just miss those kinks

        def corrected(signal: FloatArray) -> Asking[Response]:
            pull = missed @ (signal - here)
            sampled = estimate if signal is here else (yield from sample(signal))
            return sampled + Response(bias + pull, missed, 0.5 * (signal + here) @ pull)

        rehearsal = Ascent(corrected, self.target, None)
        yield from rehearsal.move_to(here)
        rehearsal._damping = self._sample_damping
        goal = max(0.3 * enough, _REHEARSED_SHARE * norm(self.gradient(softness)))
        while rehearsal.passes < _MOST_REHEARSALS and (yield from rehearsal.step(softness, goal)):
            if norm(rehearsal.gradient(softness)) <= goal:
                break
        return rehearsal.signal - here

    def _pass(self, signal: FloatArray) -> Asking[Response]:
        self.passes += 1
        return self._respond(signal)
