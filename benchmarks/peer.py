"""Aggregate, optimise and disaggregate beside PyFlexAD 0.0.3, which runs in an environment of its own."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dr_aggregator as dra
from benchmarks.common import (
    PERIODS,
    PRICES,
    Row,
    beside,
    every_load,
    full_arrays,
    highs_model,
    loads_of,
    optimum,
    require,
    timed,
    violation_kw,
)


def run(python: str, scale: float = 1.0) -> Iterator[Row]:
    half, ideal = (
        round(500 * scale),
        {"charge_efficiency": 1.0, "discharge_efficiency": 1.0},
    )  # as PyFlexAD's are
    parts = [loads_of("battery", half, **ideal), loads_of("ev", half, **ideal)]
    fleet = dra.Aggregation(parts)

    def ours() -> np.ndarray:
        total = dra.Aggregation([dra.StorageLoads(**part.arrays(), step_hours=0.25) for part in parts])
        total.outer_bid()
        return total.disaggregate(total.cheapest(PRICES)).profiles

    ours_s, profiles = timed(ours, 3)
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "given.npz"), Path(folder, "answer.npz")
        np.savez(given, prices=PRICES, **full_arrays(fleet))
        subprocess.run([python, Path(__file__).with_name("peer_worker.py"), given, answer], check=True)
        with np.load(answer) as theirs:
            theirs_s, their_profiles = float(theirs["seconds"]), theirs["profiles"] / 1000
    require(violation_kw(fleet, profiles) < 1e-9, "our profiles are feasible")
    require(violation_kw(fleet, their_profiles) < 1e-6, "PyFlexAD's profiles are feasible")
    lower, upper, dynamics, start, total = every_load(fleet)
    best = optimum(highs_model(PRICES @ total, lower, upper, dynamics, start, start)) / 1000
    at_once = PRICES @ parts[1].cheapest(np.arange(PERIODS))  # idle batteries, and EVs that charge on arrival
    shares = [(at_once - PRICES @ p.sum(axis=0)) / (at_once - best) for p in (profiles, their_profiles)]
    work = f"aggregate, optimise and disaggregate {fleet.count:,} batteries and EVs"
    check = f"of one LP's saving, ours reaches {shares[0]:.2%} and PyFlexAD {shares[1]:.1%}"
    yield beside(work, ours_s, "PyFlexAD, IABVG-JIT with D² vertices", theirs_s, check)
