"""What tracking delivers and costs, and whether reserves keep their promise."""

import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import dr_aggregator as dra
from benchmarks.common import Row
from tests.judges.delivery import ALL, MORE, SWITCHING, TARIFF, calls, compared, smard, town

# Each seed has a day and a start hour of its own.
DAYS = {11: "06-04T00", 12: "06-29T06", 13: "07-18T12", 14: "08-07T18", 15: "09-03T09"}
FEEDER = {
    "net": "case33bw",
    "place": 'buses = "loads"',
}  # in DC it has no limit, so the ideal saving is the same
CASES = {
    "switching": (SWITCHING, False, {}),
    "switching, tracking": (SWITCHING, True, {}),
    "switching, tracking, 32 buses": (SWITCHING, True, FEEDER),
    "all": (ALL, False, {}),
    "all, tracking": (ALL, True, {}),
    "all, tracking, 32 buses": (ALL, True, FEEDER),
    "all and more, tracking": (MORE, True, {}),
}


def tracking(prices: str | None, scale: float = 1.0) -> Iterator[Row]:
    rows, price = [], smard(Path(prices).resolve()) if prices else TARIFF
    for seed, day in DAYS.items():
        keys = {
            "start": f"2024-{day}:00:00",
            "price": price,
            "count": round(500 * scale),
            "mode": "equilibrium",
        }
        with TemporaryDirectory() as folder:
            ideal = compared(Path(folder), "", seed, **keys)["saving"]
            for name, (disturbances, tracks, place) in CASES.items():
                run = compared(Path(folder), disturbances, seed, tracks, **keys | place)
                rows.append({"case": name, "share_of_ideal": run.pop("saving") / ideal} | run)
    for name, runs in pd.DataFrame(rows).groupby("case", sort=False):
        worst = {"most_undelivered": runs["undelivered"].max(), "least_share": runs["share_of_ideal"].min()}
        yield {"case": name} | runs.drop(columns="case").mean().to_dict() | worst


def step(scale: float = 1.0) -> Iterator[Row]:
    reserve = '[[reserve]]\naggregator = "town"\ndirection = "absorb"\ncall_chance = 0'
    for name, disturbances, count, hours, keys in (
        ("switching", SWITCHING, 500, 12, {}),
        ("switching, outer", SWITCHING, 500, 12, {"mode": "outer"}),
        ("all", ALL, 500, 12, {}),
        ("all, 32 buses", ALL, 500, 6, FEEDER),
        ("switching", SWITCHING, 100_000, 1.5, {"net": "case118"}),
        ("all", ALL, 100_000, 1.5, {"net": "case118"}),
        ("all, and a reserve", ALL, 500, 6, {"more": reserve}),
    ):
        keys = {"mode": "equilibrium", "start": "2024-07-15T17:00:00", "hours": hours} | keys
        keys["count"] = round(count * scale)
        plain_s = _step_s(disturbances, False, keys | {"more": ""})
        tracked_s = _step_s(disturbances, True, keys)
        yield {"case": name, "loads": 2 * keys["count"], "plain_s": plain_s, "tracked_s": tracked_s} | {
            "ratio": tracked_s / plain_s
        }


def _step_s(disturbances: str, tracks: bool, keys: Row) -> float:
    """Return the mean time of a step, without the first two, which load kernels."""
    with (
        TemporaryDirectory() as folder,
        dra.Simulation(town(Path(folder), disturbances, 1, tracks, **keys)) as sim,
    ):
        ends = []
        while not sim.done:
            sim.step()
            ends.append(time.perf_counter())
    return (ends[-1] - ends[1]) / (len(ends) - 2)


def reserves(prices: str | None, scale: float = 1.0) -> Iterator[Row]:
    price = smard(Path(prices).resolve()) if prices else TARIFF
    for number, (direction, minutes, hours, count) in enumerate(
        (("shed", 60, 96, 500), ("absorb", 15, 48, 100))
    ):
        for probability in (0.7, 0.9, 0.97):
            seeds = itertools.count(1000 * (number + 1) + round(100 * probability) * 10)
            keys = {"minutes": minutes, "hours": hours, "count": count, "price": price, "mode": "equilibrium"}
            with TemporaryDirectory() as folder:
                rows = calls(
                    Path(folder), ALL, seeds, probability, direction, least=round(500 * scale), **keys
                )
            yield {
                "direction": direction,
                "step_minutes": minutes,
                "promised": probability,
                "calls": len(rows),
                "met": rows["met"].mean(),
                "offered_mw": rows["offered_mw"].mean(),
                "delivered_mw": rows["delivered_mw"].mean(),
            }
