"""Which load is at which site."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import BoolArray, FloatArray, Indices
from dr_aggregator.flexibility.kernels.threads import Groups

ONLY_SITE: Indices = np.zeros(1, np.int64)


def as_sites(sites: ArrayLike | None, loads: int, site_count: int) -> Indices:
    """Return the site of each load, checked. None is site 0 for all."""
    array = np.zeros(loads, np.int64) if sites is None else np.asarray(sites)
    if array.shape != (loads,) or (loads and array.dtype.kind not in "iu"):
        raise InputError(
            f"the sites are {array.dtype} of shape {array.shape}; give {loads} whole numbers, one a load"
        )
    if len(wrong := np.flatnonzero((array < 0) | (array >= site_count))):
        raise InputError(
            f"load {wrong[0]} is at site {array[wrong[0]]}; give a position from 0 to {site_count - 1}"
        )
    return array.astype(np.int64, copy=False)


class Placement:
    """`loads` loads on `site_count` sites. One site takes no pass over the loads, and no memory."""

    def __init__(self, loads: int, sites: ArrayLike | None = None, site_count: int = 1) -> None:
        self.loads, self.site_count = loads, site_count
        alone = sites is None and site_count == 1
        self.sites = np.broadcast_to(ONLY_SITE, loads) if alone else as_sites(sites, loads, site_count)

    @cached_property
    def counts(self) -> Indices:
        if self.site_count == 1:
            return np.array([self.loads])
        return np.bincount(self.sites, minlength=self.site_count)

    def sum(self, values: FloatArray | BoolArray) -> FloatArray:
        """Add up a value for each load by site."""
        if self.site_count == 1:
            return np.array([values.sum()], np.float64)
        return np.bincount(self.sites, values, self.site_count).astype(np.float64, copy=False)

    def greatest(self, values: FloatArray) -> FloatArray:
        """Return the greatest value at each site, or 0 if that is more."""
        if self.site_count == 1:
            return np.array([values.max(initial=0.0)])
        out = np.zeros(self.site_count)
        np.maximum.at(out, self.sites, values)
        return out

    def for_loads(self, values: np.ndarray) -> np.ndarray:
        """Return each load's entry of a value for each site, or the one that broadcasts to all."""
        return values if self.site_count == 1 else values[self.sites]

    def grouped(self, rows: Indices) -> Groups:
        """Sort some of the loads by site, and keep their order within a site."""
        if self.site_count == 1:
            return Groups(rows, np.array([0, len(rows)]))
        sites = self.sites[rows]
        # NumPy sorts numbers of up to 16 bits by radix.
        order = np.argsort(sites.astype(np.min_scalar_type(self.site_count)), kind="stable")
        return Groups(rows[order], np.append(0, np.cumsum(np.bincount(sites, minlength=self.site_count))))

    @cached_property
    def groups(self) -> Groups:
        return self.grouped(np.arange(self.loads))

    def rows(self, site: int) -> Indices:
        rows, starts = self.groups
        return rows[starts[site] : starts[site + 1]]
