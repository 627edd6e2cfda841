"""How long the command takes to start, the kernels to compile, and the bundled scenario to run."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.common import Row, timed

_KERNELS = """
from benchmarks.common import PRICES, mixed_fleet
fleet = mixed_fleet(4)
fleet.outer_bid(), fleet.disaggregate(fleet.cheapest(PRICES)).profiles
"""


def run(scale: float = 1.0) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: str, repeats: int = 1) -> float:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "capture_output": True, "check": True}
            return timed(lambda: subprocess.run([sys.executable, *arguments], **options), repeats)[0]

        command = "-m", "dr_aggregator"
        yield {"work": "Python alone", "seconds": python("-c", "pass", repeats=3)}
        yield {"work": "--help", "seconds": python(*command, "--help", repeats=3)}
        yield {
            "work": "compiling the kernels, once",
            "seconds": python("-c", _KERNELS) - python("-c", _KERNELS),
        }
        yield {"work": "check", "seconds": python(*command, "check", repeats=2)}
        if scale == 1:
            python(*command, "init", folder)
            python(*command, "run", f"{folder}/scenario.toml", "--out", folder)  # compiles the rest
            yield {
                "work": "the bundled scenario",
                "seconds": python(*command, "run", "--out", f"{folder}/out"),
            }
