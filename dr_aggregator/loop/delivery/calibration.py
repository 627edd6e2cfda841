"""From what copies of a fleet deliver to an offer that is met with a given probability."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.delivery.forms import MOST_COPIES

_FEWEST_COPIES = 19
_DOUBT = 0.5  # the copies' bias before any call, in standard deviations of what they deliver
_REMEMBERED_CALLS = 200  # beyond them the correction stops settling, so that it can follow the seasons
_LARGEST_SHIFT = 6.0


def copies_for(probability: float) -> int:
    """The real fleet falls below the k-th least of M copies with the chance k / (M + 1), and k must be 1."""
    needed = math.ceil(1 / max(min(probability, 1 - probability), 1e-9) - 1e-9) - 1
    return min(max(needed, _FEWEST_COPIES), MOST_COPIES)


@dataclass
class Calibration:
    """`shift` is by how many standard deviations the calls so far have shown the copies to be too hopeful."""

    probability: float
    shift: float = 0.0
    calls: int = 0

    def offer(self, delivered: FloatArray) -> float:
        """Return the quantile; beyond the outermost copies, by the tails of a normal distribution."""
        if not np.ptp(delivered):
            return float(delivered[0])
        ranked, wanted = np.sort(delivered), -ndtri(self.probability) - self.shift
        chances = np.arange(1, len(ranked) + 1) / (len(ranked) + 1)
        beyond = wanted - np.clip(wanted, *ndtri(chances[[0, -1]]))
        return float(np.interp(ndtr(wanted), chances, ranked) + beyond * ranked.std(ddof=1))

    def learn(self, met: bool) -> None:
        """Take a Robbins-Monro step, of the size that a Bayesian update of the shift would have."""
        p, self.calls = self.probability, min(self.calls + 1, _REMEMBERED_CALLS)
        slope = math.exp(-(ndtri(p) ** 2) / 2) / math.sqrt(2 * math.pi)
        step = slope / (p * (1 - p) / _DOUBT**2 + self.calls * slope**2)
        self.shift = min(max(self.shift + step * (p - met), -_LARGEST_SHIFT), _LARGEST_SHIFT)
