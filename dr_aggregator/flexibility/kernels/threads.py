"""Compilation and threading of kernels that loop over loads.

Loads are cut into chunks that depend on their number alone, each chunk sums into a slot of its own, and the
slots are added in order. So results are identical on any number of threads. The threads are Python's, running
kernels that release the GIL: unlike Numba's own pools they are safe under Dask and quick to compile.
"""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray, Indices

Function = TypeVar("Function", bound=Callable[..., Any])
Jobs = NDArray[np.int64]  # a row for each chunk: its slot, first load, and end
SiteJobs = NDArray[np.int64]  # the same and then the place of its site among those asked; see `Work`

_CHUNK_LOADS = 128
_MOST_CHUNKS = 32
_LIGHT_LOADS = 2000  # for fewer, waking a thread takes longer than half of a light kernel's work
_NO_CACHE = "kernels are compiled anew in each run; to keep them, set NUMBA_CACHE_DIR to a writable folder"


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(_NO_CACHE, stacklevel=1)


def _compiled(function: Function, **options: Any) -> Function:
    compiled: Function
    try:
        compiled = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # neither the installation nor the home folder can be written
        _warn_of_no_cache()
        compiled = numba.njit(error_model="numpy", **options)(function)
    return compiled


def kernel(function: Function) -> Function:
    return _compiled(function, nogil=True, no_cfunc_wrapper=True)


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels may call: to save compile time, it has no entry for Python."""
    compiled: Any = _compiled(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)
    # Numba would compile it anew for each constant that it is given, such as the number of a row.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return compiled


def inlined(function: Function) -> Function:
    """Compile a helper of kernels, which never meets a NaN: min and max are then single instructions."""
    return helper(function, fastmath={"nnan", "nsz"}, forceinline=True)


def chunk_count(loads: int) -> int:
    chunks = min(-(-loads // _CHUNK_LOADS), _MOST_CHUNKS)
    return 1 if chunks <= 1 else chunks + chunks % 2


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="dr-aggregator")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def over_loads(function: Callable[..., Any], loads: int, *arguments: Any, light: bool = False) -> list[Any]:
    """Call `function(jobs, *arguments)` on each thread, with its share of the chunks; return the results.

    A `light` kernel makes one simple pass over each load's periods.
    """
    return _run(function, _shares(loads, _threads(loads, light)), arguments)


def _threads(loads: int, light: bool) -> int:
    return 1 if light and loads < _LIGHT_LOADS else numba.get_num_threads()


def _run(function: Callable[..., Any], shares: list[Jobs], arguments: tuple[Any, ...]) -> list[Any]:
    others = [_pool().submit(function, share, *arguments) for share in shares[1:]]
    return [function(shares[0], *arguments), *(other.result() for other in others)]


@lru_cache(256)
def _shares(loads: int, threads: int) -> list[Jobs]:
    chunks = chunk_count(loads)
    edges = np.arange(chunks + 1) * loads // chunks
    jobs = np.column_stack([np.arange(chunks), edges[:-1], edges[1:]])
    return np.array_split(jobs, min(threads, chunks))  # not in turns: neighbouring slots share a cache line


class Groups(NamedTuple):
    """Loads in the order of their sites: those of site s are rows[starts[s] : starts[s + 1]]."""

    rows: Indices
    starts: Indices

    def work(self, at: Indices, light: bool = False) -> "Work":
        """Return the work on the loads of the sites `at`."""
        spans = self.starts[at].tobytes(), self.starts[at + 1].tobytes()
        return Work(self.rows, *_site_shares(*spans, _threads(len(self.rows), light)))


class Work(NamedTuple):
    """Chunks that are also cut where the site changes. Each site has at least one, which may be empty."""

    rows: Indices
    shares: list[SiteJobs]
    first_slots: Indices  # of each site
    slots: int

    def run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call `function(jobs, rows, *arguments)` on each thread; return the results."""
        return _run(function, self.shares, (self.rows, *arguments))

    def zeros(self, *shape: int) -> FloatArray:
        return np.zeros((self.slots, *shape))

    def by_site(self, sums: FloatArray) -> FloatArray:
        """Add up the slots of each site."""
        return sums if len(sums) == len(self.first_slots) else np.add.reduceat(sums, self.first_slots)


@lru_cache(64)
def _site_shares(starts: bytes, stops: bytes, threads: int) -> tuple[list[SiteJobs], Indices, int]:
    first_rows = np.frombuffer(starts, np.int64)
    sizes = np.frombuffer(stops, np.int64) - first_rows
    ends, loads = np.cumsum(sizes), int(sizes.sum())
    chunks = chunk_count(loads)
    cuts = np.arange(1, chunks) * loads // chunks
    edges = np.concatenate([ends - sizes, cuts])
    places = np.concatenate([np.arange(len(sizes)), ends.searchsorted(cuts, "right")])
    order = np.lexsort((edges, places))
    edges, places = np.append(edges[order], loads), places[order]
    shift = (first_rows - (ends - sizes))[places]
    jobs = np.column_stack([np.arange(len(places)), edges[:-1] + shift, edges[1:] + shift, places])
    threads = min(threads, chunks)
    at_cuts = np.flatnonzero(order >= len(sizes))
    shares = np.split(jobs, at_cuts[np.arange(1, threads) * chunks // threads - 1])
    return shares, np.flatnonzero(order < len(sizes)), len(jobs)
