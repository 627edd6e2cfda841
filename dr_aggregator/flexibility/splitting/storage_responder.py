"""How storage-like loads follow a signal."""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, frozen
from dr_aggregator.flexibility.kernels import budget, lossy_projection, projection, reach
from dr_aggregator.flexibility.kernels.batch import Indices
from dr_aggregator.flexibility.kernels.chain import BUDGET, LINEAR, LOSSY, Chains, anchor_for
from dr_aggregator.flexibility.kernels.responses import Wishes
from dr_aggregator.flexibility.kernels.threads import chunk_count, over_loads
from dr_aggregator.flexibility.sets.interface import Respond, Response

_KERNELS = {BUDGET: budget.respond, LINEAR: projection.respond, LOSSY: lossy_projection.respond}


class StorageResponder:
    """`extent` holds the sums that set the scale of a response: of loads, of weights and of penalties.

    `forms` has the loads of each form that occurs, and `first_ranges` is that of `StorageLoads`.
    """

    def __init__(
        self,
        chains: Chains,
        reference: FloatArray,
        weight: FloatArray,
        widths: FloatArray,
        relaxed: bool,
        forms: dict[int, Indices],
        first_ranges: FloatArray,
    ) -> None:
        self._chains, self._reference, self._weight = chains, frozen(reference), frozen(weight)
        self._forms = forms
        self._first_ranges: FloatArray | None = first_ranges  # unknown once `commit` has narrowed the loads
        self._latest: tuple[FloatArray, FloatArray] | None = None  # a signal, and the first period's powers
        self._commits_left = 3 if relaxed else 0
        self.join(np.array([len(weight), weight.sum(), chains.periods * (widths**2 / weight).sum()]), 0)

    def join(self, extent: FloatArray, first: int) -> None:
        """Answer as a shard of a whole of this extent, in which our loads begin at `first`."""
        self.extent, self._first = extent, first
        # Few digits, so that it does not depend on the order of the sum.
        mantissa, exponent = np.frexp(extent[1])
        self.weight_sum = float(np.ldexp(round(256 * mantissa) / 256, exponent))

    def respond(self, signal: FloatArray) -> Response:
        powers = np.empty((len(self._weight), 1))
        response = self._respond(self._chains, self._forms, signal, powers)
        self._latest = np.array(signal), powers
        return response

    def _respond(
        self,
        chains: Chains,
        forms: dict[int, Indices],
        signal: FloatArray,
        out: FloatArray,
        scale: float = 1.0,
    ) -> Response:
        anchors = anchor_for(self.extent[1]), anchor_for(self.extent[2])
        wishes = Wishes(self._reference, self._weight, frozen(np.asarray(signal, np.float64)), *anchors)
        total, upper, penalty = np.zeros(len(signal)), np.zeros((len(signal), len(signal))), 0.0
        for form, rows in forms.items():
            slots = chunk_count(len(rows))
            totals, penalties = np.zeros((slots, len(signal))), np.zeros(slots)
            # The Jacobian's terms are bounded by the weights, so their sum is exact and needs no slots.
            upper += sum(over_loads(_KERNELS[form], len(rows), rows, chains, wishes, totals, penalties, out))
            total, penalty = total + totals.sum(axis=0), penalty + penalties.sum()
        return Response(scale * total, scale * (upper + np.triu(upper, 1).T), float(scale * penalty))

    def sample(self) -> Respond | None:
        # Fewer loads than this lack too many of the fleet's kinks, and a larger share saves too little.
        least_loads, least_share, most_share = 400, 0.004, 0.25
        share = least_share + least_loads / max(self.extent[0], 1)
        if share > most_share:
            return None
        scale = 2.0 ** np.floor(-np.log2(share))  # scales without rounding
        # The golden ratio spreads the sample evenly, and falls into step with no pattern in the loads.
        forms = {
            form: rows[(self._first + rows) * 0.6180339887498949 % 1 < 1 / scale]
            for form, rows in self._forms.items()
        }
        chains, nothing = self._chains, np.empty((0, 0))
        return lambda signal: self._respond(chains, forms, signal, nothing, scale)

    def commit(self, signal: FloatArray) -> bool:
        """Fix the direction in each period of the loads that would overfill: the hull is then exact."""
        if not self._commits_left:
            return False
        self._commits_left -= 1
        c = self._chains
        powers, cuts = self._follow(signal, c.periods)
        overfills = cuts > 1e-8 * (c.p_max.max(axis=1) - c.p_min.min(axis=1))
        chosen = overfills[:, None] | (self._commits_left == 0)  # the last chance takes every load
        chosen = chosen & (c.charge_efficiency * c.discharge_efficiency < 1)[:, None]
        if not chosen.any():
            return False
        # An idle load keeps the direction in which it would move if it could.
        charging = np.where(powers != 0, powers, self._reference + self._weight[:, None] * signal) > 0
        idle = np.clip(0.0, c.p_min, c.p_max)
        self._chains = c._replace(
            p_min=frozen(np.where(chosen & charging, idle, c.p_min)),
            p_max=frozen(np.where(chosen & ~charging, idle, c.p_max)),
        )
        self._first_ranges = self._latest = None
        return True

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        latest, ranges = self._latest, self._first_ranges
        if periods == 1 and latest and ranges is not None and np.array_equal(signal, latest[0]):
            return np.clip(latest[1], ranges[0, :, None], ranges[1, :, None])
        return self._follow(signal, periods)[0]

    def _follow(self, signal: FloatArray, periods: int) -> tuple[FloatArray, FloatArray]:
        """Return the start of each response, cut to what the true state allows, and the largest cut."""
        count = len(self._weight)
        powers, cuts = np.empty((count, periods)), np.empty(count)
        self._respond(self._chains, self._forms, signal, powers)
        over_loads(reach.follow, count, self._chains, powers, cuts, light=True)
        return powers, cuts
