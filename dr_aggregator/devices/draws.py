"""Random numbers that are a function of the seed, a name and the device's number.

So a device gets the same draws in every mode and in any shard, and one disturbance never shifts another's
draws.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from dr_aggregator.flexibility.arrays import FloatArray

TAIL = 0.00135  # of a normal distribution, beyond three standard deviations


@dataclass(frozen=True)
class Draws:
    seed: int
    stream: str = ""

    def uniform(self, name: str, numbers: ArrayLike) -> FloatArray:
        """Return a value in (0, 1) for each whole number, by the SplitMix64 generator."""
        key = hashlib.blake2b(repr((self.seed, self.stream, name)).encode(), digest_size=8).digest()
        bits = np.atleast_1d(numbers).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits += np.uint64(int.from_bytes(key, "little"))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
        return ((bits >> np.uint64(12)) + 0.5) / 2.0**52

    def normal(self, name: str, numbers: ArrayLike) -> FloatArray:
        """Return standard normal values, cut off at three standard deviations."""
        return ndtri(TAIL + (1 - 2 * TAIL) * self.uniform(name, numbers))
