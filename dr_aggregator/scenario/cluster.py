"""The Dask cluster that a scenario asks for."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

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
        address = dask.scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=dask.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
                env={"NUMBA_NUM_THREADS": str(max(numba.get_num_threads() // dask.workers, 1))},
            )
        )
        patience_s = min(dask.timeout_s, 60)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=patience_s))
            client.wait_for_workers(1, timeout=patience_s)
        except (OSError, ValueError) as error:
            raise RunError(f"dask.scheduler: no worker answers through {dask.scheduler}: {error}") from None
        yield Sharding(client=client, shards=dask.shards or len(client.nthreads()), timeout_s=dask.timeout_s)
