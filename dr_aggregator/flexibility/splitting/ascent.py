"""Newton's method on the dual of a split.

The split minimises the sharing's penalty plus |total - target|**2 / (2 * softness). Its dual is smooth and
concave in the signal, and one pass over the loads gives its value, gradient and Hessian.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Respond, Response

_MOST_REHEARSALS = 60  # passes over the sample, for one step


def norm(vector: FloatArray) -> float:
    return float(np.linalg.norm(vector))


class Ascent:
    """A signal and the loads' response to it. `sample`, a cheap estimate of `respond`, saves passes."""

    def __init__(
        self, respond: Respond, target: FloatArray, signal: FloatArray, sample: Respond | None
    ) -> None:
        self._respond, self.target, self.sample = respond, target, sample
        self._damping = np.zeros((len(target), len(target)))
        self.passes = 0
        self.move_to(signal)

    def move_to(self, signal: FloatArray) -> None:
        self.signal, self.response = signal, self._pass(signal)

    @property
    def shortfall(self) -> FloatArray:
        return self.target - self.response.total

    def gradient(self, softness: float) -> FloatArray:
        return self.shortfall - softness * self.signal

    def step(self, softness: float, enough: float) -> bool:
        """Take a step, shortened until the dual rises; return False if rounding prevents that.

        A gradient of size `enough` would satisfy the caller.
        """
        old, gradient = self.response, self.gradient(softness)
        direction = self._rehearsed(self.sample, softness, enough) if self.sample else np.zeros(len(gradient))
        if gradient @ direction <= 0:
            hessian = old.jacobian + self._damping
            ridge = softness + 1e-14 * hessian.diagonal().max()
            direction = np.linalg.solve(hessian + ridge * np.eye(len(gradient)), gradient)
        slope, square, length = gradient @ direction, direction @ direction, 1.0
        while slope > 0 and length > 1e-20 and length * np.sqrt(square) > 1e-14 * norm(self.signal):
            signal = self.signal + length * direction
            new = self._pass(signal)
            end_slope = (self.target - new.total - softness * signal) @ direction
            rise = new.penalty - old.penalty - self.signal @ (new.total - old.total)
            rise += length * (end_slope + 0.5 * softness * length * square)
            if end_slope >= 0 or rise >= 1e-4 * length * slope:
                self.signal, self.response = signal, new
                self._damping *= 0.5 if rise < 0.75 * length * slope else 0.25
                return True
            # Near the boundary most loads sit at a limit, where the Jacobian is blind to the kinks ahead.
            # Keep the curvature that this step ran into, and each period's unforeseen change.
            surprise = (new.total - old.total) / length - old.jacobian @ direction
            stiffness = np.maximum(surprise * direction, 0) / (direction**2 + 1e-3 * square / len(direction))
            self._damping += 0.3 * new.jacobian + 0.5 * np.diag(stiffness)
            tangents_meet = (rise - end_slope * length) / (slope - end_slope)
            length = float(np.clip(tangents_meet, 0.02 * length, 0.6 * length))
        return False

    def _rehearsed(self, sample: Respond, softness: float, enough: float) -> FloatArray:
        """Return the step that solves the problem for the sample, corrected to agree with all loads here.

        The kinks that stall Newton's method lie where periods tie, so a sample meets much the same ones.
        """
        here, estimate = self.signal, sample(self.signal)
        bias = self.response.total - estimate.total
        values, vectors = np.linalg.eigh(self.response.jacobian - estimate.jacobian)
        missed = (vectors * np.maximum(values, 0)) @ vectors.T + self._damping

        def corrected(signal: FloatArray) -> Response:
            pull = missed @ (signal - here)
            return sample(signal) + Response(bias + pull, missed, 0.5 * (signal + here) @ pull)

        rehearsal = Ascent(corrected, self.target, here, None)
        goal = max(0.3 * enough, 0.03 * norm(self.gradient(softness)))
        while rehearsal.passes < _MOST_REHEARSALS and norm(rehearsal.gradient(softness)) > goal:
            if not rehearsal.step(softness, goal):
                break
        return rehearsal.signal - here

    def _pass(self, signal: FloatArray) -> Response:
        self.passes += 1
        return self._respond(signal)
