"""Rows of constraint matrices, compared up to positive scaling."""

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray

_SAME = 1e-13  # between rows whose largest entry is 1: room for rounding, and no more


def row_sizes(rows: FloatArray) -> FloatArray:
    """Return the largest magnitude in each row, or 1 for a row of zeros."""
    sizes = np.abs(rows).max(axis=1, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def last_periods(rows: FloatArray) -> NDArray[np.intp]:
    """Return the last period in which each row has an entry."""
    return rows.shape[1] - 1 - (rows[:, ::-1] != 0).argmax(axis=1)


def match_rows(a: FloatArray, b: FloatArray) -> NDArray[np.intp]:
    """Return, for each row of a, the first row of b that is a positive multiple of it, or -1."""
    first = np.full(len(a), len(b))
    if len(a) and len(b):
        a, b = a / row_sizes(a)[:, None], b / row_sizes(b)[:, None]
        # Equal rows have nearly equal keys, so only neighbours in the order of keys need comparing.
        # Rounding the rows and hashing them would part two that straddle a rounding boundary.
        mix = np.sin(np.arange(1.0, a.shape[1] + 1) ** 2)
        wanted, keys = a @ mix, b @ mix
        order = np.argsort(keys)
        reach = 2 * _SAME * len(mix)
        place = np.searchsorted(keys[order], wanted - reach)
        stop = np.searchsorted(keys[order], wanted + reach, side="right")
        while (open_rows := np.flatnonzero(place < stop)).size:
            other = order[place[open_rows]]
            same = np.abs(a[open_rows] - b[other]).max(axis=1) <= _SAME
            first[open_rows[same]] = np.minimum(first[open_rows[same]], other[same])
            place += 1
    return np.where(first < len(b), first, -1)


def unique_rows(rows: FloatArray) -> FloatArray:
    """Return the first appearance of each non-zero row, in order and with its first scaling."""
    return rows[(match_rows(rows, rows) == np.arange(len(rows))) & rows.any(axis=1)]


def common_rows(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the distinct rows of a, (K, D), that b has too."""
    return unique_rows(a[match_rows(a, b) >= 0])


def rows_not_in(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the distinct rows of a, (K, D), that b lacks."""
    return unique_rows(a[match_rows(a, b) < 0])
