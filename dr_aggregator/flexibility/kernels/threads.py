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
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Jobs = NDArray[np.int64]  # a row for each chunk: its slot, first load, and end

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
    shares = _shares(loads, 1 if light and loads < _LIGHT_LOADS else numba.get_num_threads())
    others = [_pool().submit(function, share, *arguments) for share in shares[1:]]
    return [function(shares[0], *arguments), *(other.result() for other in others)]


@lru_cache(256)
def _shares(loads: int, threads: int) -> list[Jobs]:
    chunks = chunk_count(loads)
    edges = np.arange(chunks + 1) * loads // chunks
    jobs = np.column_stack([np.arange(chunks), edges[:-1], edges[1:]])
    return np.array_split(jobs, min(threads, chunks))  # not in turns: neighbouring slots share a cache line
