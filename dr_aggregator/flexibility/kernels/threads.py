"""Compilation and threading of kernels that loop over loads.

Loads are cut into chunks that depend on their number alone, each chunk sums into a slot of its own, and the
slots are added in order. So results are identical on any number of threads. The threads are Python's, running
kernels that release the GIL: unlike Numba's own pools they are safe under Dask and quick to compile.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Jobs = NDArray[np.int64]  # a row for each chunk: its slot, first load, and end

_CHUNK_LOADS = 128
_MOST_CHUNKS = 32


def kernel(function: Function) -> Function:
    compiled: Function = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    return compiled


def inlined(function: Function) -> Function:
    """Compile a helper of kernels, which never meets a NaN: min and max are then single instructions."""
    options = {"error_model": "numpy", "fastmath": {"nnan", "nsz"}, "forceinline": True}
    compiled: Function = numba.njit(cache=True, **options)(function)
    return compiled


def chunk_count(loads: int) -> int:
    chunks = min(-(-loads // _CHUNK_LOADS), _MOST_CHUNKS)
    return 1 if chunks <= 1 else chunks + chunks % 2


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="dr-aggregator")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def over_loads(function: Callable[..., None], loads: int, *arguments: Any) -> None:
    """Call `function(jobs, *arguments)` on each thread, with its share of the chunks."""
    chunks = chunk_count(loads)
    edges = np.arange(chunks + 1) * loads // chunks
    jobs = np.column_stack([np.arange(chunks), edges[:-1], edges[1:]])
    threads = min(numba.get_num_threads(), chunks)
    shares = np.array_split(jobs, threads)  # not in turns: neighbouring slots share a cache line
    others = [_pool().submit(function, share, *arguments) for share in shares[1:]]
    function(shares[0], *arguments)
    for other in others:
        other.result()
