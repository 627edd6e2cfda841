"""What a pass over the loads costs on Dask workers, and how many bytes travel for it."""

import pickle
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np

from benchmarks.common import DAY, PERIODS, PRICES, Row, require, timed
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


def _passes(loads: object, sharing: object) -> dict[str, tuple[float, object]]:
    responder = loads.responder(sharing)
    return {
        "outer bid": timed(lambda: Aggregation([loads]).outer_bid().b, 5),
        "cheapest profile": timed(lambda: loads.cheapest(PRICES), 5),
        "a pass of disaggregation": timed(lambda: responder.respond(-PRICES / 20), 5),
    }
