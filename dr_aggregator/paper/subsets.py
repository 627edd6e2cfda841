"""Exact volumes of sums of ideal storage loads, from their supports along subsets of the periods.

Limits on single periods and on running totals make a generalized polymatroid. A sum of those is one too, so
the greatest and least energy over each subset of the periods describe it exactly, and each of its faces is a
product of smaller ones. That gives its volume in about 4**D steps without a single vertex.
"""

from functools import cache

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray


def subset_directions(periods: int) -> FloatArray:
    """Return a direction for each subset of D + 1 elements, the last of which stands for minus the total."""
    members = (np.arange(2 ** (periods + 1))[:, None] >> np.arange(periods + 1)) & 1
    return (members[:, :-1] - members[:, -1:]).astype(np.float64)


def subset_volumes(supports: FloatArray) -> FloatArray:
    """Return the volumes, (N,), of generalized polymatroids from their supports along `subset_directions`."""
    most = np.ascontiguousarray(supports.T)

    @cache
    def volume(full: int, free: int) -> FloatArray:
        """The face on which `full` and `full | free` take their most, in the elements of `free`."""
        size = free.bit_count()
        if size == 1:
            return np.ones(len(supports))
        even_share = (most[full | free] - most[full]) / size
        total, part = np.zeros(len(supports)), free
        while part := (part - 1) & free:
            height = most[full | part] - most[full] - part.bit_count() * even_share
            total += height * volume(full, part) * volume(full | part, free ^ part)
        return total / (size - 1)

    volumes = volume(0, len(most) - 1)
    volume.cache_clear()  # the closure refers to itself, and would hold its memory until the next collection
    return volumes
