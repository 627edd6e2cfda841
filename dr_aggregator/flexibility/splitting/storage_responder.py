"""How storage-like loads follow a signal."""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, frozen
from dr_aggregator.flexibility.kernels import projection
from dr_aggregator.flexibility.kernels.chain import Chains, anchor_for
from dr_aggregator.flexibility.kernels.threads import chunk_count, over_loads
from dr_aggregator.flexibility.sets.interface import Respond, Response


class StorageResponder:
    """`extent` holds the sums that set the scale of a response: of loads, of weights and of penalties."""

    def __init__(
        self, chains: Chains, reference: FloatArray, weight: FloatArray, widths: FloatArray, relaxed: bool
    ) -> None:
        self._chains, self._reference, self._weight = chains, frozen(reference), frozen(weight)
        self._commits_left = 3 if relaxed else 0
        self.join(np.array([len(weight), weight.sum(), chains.periods * (widths**2 / weight).sum()]), 0)

    def join(self, extent: FloatArray, first: int) -> None:
        """Answer as a shard of a whole of this extent, in which our loads begin at `first`."""
        self.extent, self._first = extent, first
        # Few digits, so that it does not depend on the order of the sum.
        mantissa, exponent = np.frexp(extent[1])
        self.weight_sum = float(np.ldexp(round(256 * mantissa) / 256, exponent))

    def respond(self, signal: FloatArray) -> Response:
        return self._respond(self._chains, self._reference, self._weight, signal, 1.0)

    def _respond(
        self, chains: Chains, reference: FloatArray, weight: FloatArray, signal: FloatArray, scale: float
    ) -> Response:
        shape = chunk_count(len(weight)), len(signal), len(signal)
        sums = np.zeros(shape[:2]), np.zeros(shape), np.zeros(shape[0])
        anchors = anchor_for(self.extent[1]), anchor_for(self.extent[2])
        over_loads(projection.respond, len(weight), chains, reference, weight, signal, *anchors, *sums)
        total, upper, penalty = (scale * slots.sum(axis=0) for slots in sums)
        return Response(total, upper + np.triu(upper, 1).T, float(penalty))

    def sample(self) -> Respond | None:
        scale = 2.0 ** np.floor(
            np.log2(1 / (0.004 + 100 / max(self.extent[0], 1)))
        )  # scales without rounding
        if scale < 32:
            return None
        # The golden ratio spreads the sample evenly, and falls into step with no pattern in the loads.
        count = len(self._weight)
        rows = np.flatnonzero((self._first + np.arange(count)) * 0.6180339887498949 % 1 < 1 / scale)

        def pick(array: FloatArray) -> FloatArray:
            return frozen(array[rows]) if len(array) == count else array

        chains = Chains._make(pick(v) if isinstance(v, np.ndarray) else v for v in self._chains)
        reference, weight = pick(self._reference), pick(self._weight)
        return lambda signal: self._respond(chains, reference, weight, signal, scale)

    def commit(self, signal: FloatArray) -> bool:
        """Fix the direction in each period of the loads that would overfill: the hull is then exact."""
        if not self._commits_left:
            return False
        self._commits_left -= 1
        c = self._chains
        _, cuts, charging = self._follow(signal, 0, c.periods)
        overfills = cuts > 1e-8 * (c.p_max.max(axis=1) - c.p_min.min(axis=1))
        chosen = overfills[:, None] | (self._commits_left == 0)  # the last chance takes every load
        chosen = chosen & (c.charge_efficiency * c.discharge_efficiency < 1)[:, None]
        if not chosen.any():
            return False
        idle = np.clip(0.0, c.p_min, c.p_max)
        self._chains = c._replace(
            p_min=frozen(np.where(chosen & charging, idle, c.p_min)),
            p_max=frozen(np.where(chosen & ~charging, idle, c.p_max)),
        )
        return True

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        return self._follow(signal, periods, 0)[0]

    def _follow(
        self, signal: FloatArray, periods: int, signs: int
    ) -> tuple[FloatArray, FloatArray, np.ndarray]:
        count = len(self._weight)
        out = np.empty((count, periods)), np.empty(count), np.empty((count, signs), np.bool_)
        over_loads(projection.profiles, count, self._chains, self._reference, self._weight, signal, *out)
        return out
