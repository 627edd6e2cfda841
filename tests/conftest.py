import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.reuse import reuse_nets

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # The workers, which start later, fill the cores already. BLAS threads would only spin and wait for one.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # imports and Numba's compiler make millions of objects that are no garbage


@pytest.fixture(scope="session", autouse=True)
def _work_done_once():
    with pytest.MonkeyPatch.context() as patch:
        reuse_nets(patch)
        gc.freeze()  # the libraries stay, so no collection need look through them again
        yield
    gc.collect()  # mosaik's failed worlds log their pending tasks, which pytest captures now but not at exit


@pytest.fixture
def real_data():
    """The folder of third-party files beside the checkout, which is no part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("no folder of third-party data beside the checkout")
    return folder
