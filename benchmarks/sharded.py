"""What a pass over the loads and a whole step cost on Dask workers, and what travels for them."""

import pickle
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import numpy as np

import dr_aggregator as dra
from benchmarks.common import DAY, PERIODS, PRICES, Row, require, timed
from benchmarks.scaling import STEPS, write_scenario
from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds.tcl import TCLFleet, TCLSettings
from dr_aggregator.devices.shards.fleet import ShardedFleet
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.scenario.drivers.cluster import sharding
from dr_aggregator.scenario.model import Dask


def run(scale: float = 1.0) -> Iterator[Row]:
    timeline = Timeline(datetime(2024, 7, 15, 12, tzinfo=UTC), 15, 1, PERIODS)
    with sharding(Dask(workers=2)) as cluster:
        for count in (2, round(200_000 * scale)):  # two loads show the cost of the round trip alone
            given = TCLSettings(count=count), Surroundings(timeline, 1, "tcl", 30 + 4 * DAY)
            here, there = (
                _passes(*f.offer()) for f in (TCLFleet(*given), ShardedFleet(*given, **dict(cluster)))
            )
            for work, (seconds, answer) in there.items():
                expected, found = (getattr(a, "total", a) for a in (here[work][1], answer))
                require(np.allclose(found, expected, rtol=1e-10, atol=0), "shards do not change the result")
                sizes = {"bytes_a_shard": len(pickle.dumps(answer))}
                yield {
                    "work": work,
                    "loads": count,
                    "two_workers_s": seconds,
                    "two_threads_s": here[work][0],
                } | sizes


def steps(scale: float = 1.0) -> Iterator[Row]:
    """A round trip calls every shard of one fleet at once, and waits for them all."""
    loads, call, counts = round(400_000 * scale), ShardedFleet._call_each, Counter()

    def counted(fleet: ShardedFleet, method: str, arguments: list) -> list:
        answers = call(fleet, method, arguments)
        counts.update(
            round_trips=1, kb_a_shard=len(pickle.dumps((arguments, answers))) / 1e3 / len(arguments)
        )
        return answers

    def measured(folder: Path, mode: str, more: str) -> tuple[Counter, float]:
        marks = []

        def mark(*_: int) -> None:
            marks.append(counts + Counter(step_s=time.perf_counter()))

        path = write_scenario(folder, loads, more)
        summary = dra.run_scenario(path, folder / "out", mode=mode, overwrite=True, progress=mark)
        return marks[-1] - marks[0], summary["dispatched_mwh"]

    with patch.object(ShardedFleet, "_call_each", counted), tempfile.TemporaryDirectory() as folder:
        for mode in ("equilibrium", "outer"):
            (here, expected), (there, found) = (
                measured(Path(folder), mode, more) for more in ("", "\n[dask]")
            )
            require(np.isclose(found, expected, rtol=1e-7, atol=0), "shards do not change the result")
            there["in_one_process_s"] = here["step_s"]
            yield {"mode": mode, "loads": loads} | {key: sums / (STEPS - 1) for key, sums in there.items()}


def _passes(loads: object, sharing: object) -> dict[str, tuple[float, object]]:
    responder = loads.responder(sharing)
    return {
        "outer bid": timed(lambda: Aggregation([loads]).outer_bid().b, 5),
        "cheapest profile": timed(lambda: loads.cheapest(PRICES), 5),
        "a pass of disaggregation": timed(lambda: responder.respond(-PRICES / 20), 5),
    }
