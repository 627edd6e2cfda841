"""The Dask cluster that a scenario asks for."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from types import ModuleType
from typing import Any

import numba

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.loads import Sharding
from dr_aggregator.scenario.model import Dask


@contextmanager
def sharding(dask: Dask | None) -> Iterator[Sharding | None]:
    """Connect to the scheduler, or start a local cluster on loopback that ends with the run."""
    if dask is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError("[dask] needs the extra: install the package with pip install '.[dask]'") from None
    with ExitStack() as stack:
        address = dask.scheduler
        if not address:
            stack.enter_context(_main_script_hidden())
            with _ctrl_c_held():
                address = stack.enter_context(_local_cluster(dask.workers))
        patience_s = min(dask.timeout_s, 60)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=patience_s))
            client.wait_for_workers(1, timeout=patience_s)
        except (OSError, ValueError) as error:
            raise RunError(f"dask.scheduler: no worker answers through {dask.scheduler}: {error}") from None
        yield Sharding(client=client, shards=dask.shards or len(client.nthreads()), timeout_s=dask.timeout_s)


def _local_cluster(workers: int) -> Any:
    import distributed

    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
        env={"NUMBA_NUM_THREADS": str(max(numba.get_num_threads() // workers, 1))},
    )


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Processes started in this block never see Ctrl-C. It is for the run, which then ends them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """A spawned worker would first run the user's script again, and with it the whole scenario."""
    main, stand_in = sys.modules["__main__"], ModuleType("__main__")

    def forwarded(name: str) -> Any:
        if name == "__file__":
            raise AttributeError(name)
        return getattr(main, name)

    vars(stand_in)["__getattr__"] = forwarded
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main
