"""The compiled kernels beside HiGHS, beside one pass over memory, and on two threads."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np
from scipy import sparse

import dr_aggregator as dra
from benchmarks.common import (
    PERIODS,
    PRICES,
    Row,
    beside,
    every_load,
    highs_model,
    loads_of,
    mixed_fleet,
    optimum,
    require,
    timed,
    violation_kw,
)


def run(scale: float = 1.0) -> Iterator[Row]:
    warm = mixed_fleet(4)
    warm.disaggregate(warm.cheapest(PRICES) + warm.outer_bid().b[0]).profiles.sum()
    yield from _bid(mixed_fleet(round(10_000 * scale)), sample=max(round(20 * scale), 1))
    fleet = mixed_fleet(round(2_000 * scale))
    yield _cheapest(fleet)
    yield from _disaggregation(fleet)
    for kind in ("tcl", "ev"):
        yield from _projection(kind, round(50_000 * scale))


def _bid(fleet: dra.Aggregation, sample: int) -> Iterator[Row]:
    ours_s, bid = timed(fleet.outer_bid, 5)
    singles = [
        dra.Aggregation(
            [dra.StorageLoads(**{k: a[[i % len(a)]] for k, a in part.arrays().items()}, step_hours=0.25)]
        )
        for part in fleet.parts
        for i in range(sample)
    ]

    def lp_for_each_row_and_load() -> np.ndarray:
        sums = np.zeros(len(bid.b))
        for load in singles:
            lower, upper, dynamics, start, _ = every_load(load)
            highs = highs_model(np.zeros(2 * PERIODS), lower, upper, dynamics, start, start)
            for k, row in enumerate(bid.A):
                highs.changeColsCost(PERIODS, np.arange(PERIODS, dtype=np.int32), -row)
                sums[k] -= optimum(highs) / 1000
        return sums

    sample_s, expected = timed(lp_for_each_row_and_load)
    leaky_loads, retention_sum = fleet.row_hints().leaks[None]
    found = dra.Aggregation(singles).outer_bid([1, retention_sum / leaky_loads]).b
    error = np.abs(found - expected).max() / np.abs(expected).max()
    require(error < 1e-6, "the right-hand sides equal the LPs'")
    work = f"outer bid, {fleet.count:,} loads, {len(bid.b)} rows"
    baseline = f"an LP for each row and load, warm, timed on {len(singles)} loads"
    yield beside(
        work, ours_s, baseline, sample_s * fleet.count / len(singles), f"right-hand sides within {error:.0e}"
    )
    arrays = [array for part in fleet.parts for array in part.arrays().values()]
    yield beside(
        work, ours_s, "NumPy's sum of the same arrays", timed(lambda: [a.sum() for a in arrays], 5)[0], ""
    )


def _cheapest(fleet: dra.Aggregation) -> Row:
    ours_s, profile = timed(lambda: fleet.cheapest(PRICES), 20)
    lower, upper, dynamics, start, total = every_load(fleet)
    lp_s, cost = timed(
        lambda: optimum(highs_model(PRICES @ total, lower, upper, dynamics, start, start)) / 1000
    )
    error = abs(PRICES @ profile / cost - 1)
    require(error < 1e-7, "the cost equals the LP's")
    return beside(
        f"cheapest profile, {fleet.count:,} loads", ours_s, "one LP", lp_s, f"cost within {error:.0e}"
    )


def _near_the_boundary(fleet: dra.Aggregation) -> np.ndarray:
    """Return a deliverable target like a negotiated dispatch: a mixture of answers to similar prices."""
    rng = np.random.default_rng(1)
    return np.mean([fleet.cheapest(PRICES + rng.normal(0, 2, PERIODS)) for _ in range(8)], axis=0)


def _disaggregation(fleet: dra.Aggregation, limit_s: float = 120.0) -> Iterator[Row]:
    target = _near_the_boundary(fleet)
    ours_s, profiles = timed(lambda: fleet.disaggregate(target).profiles, 3)
    error = np.linalg.norm(profiles.sum(axis=0) - target) / np.linalg.norm(target)
    require(
        error < 1e-4 and violation_kw(fleet, profiles) < 1e-9, "the split meets the target within all limits"
    )
    lower, upper, dynamics, start, total = every_load(fleet)
    eye, zeros = sparse.eye_array(PERIODS), np.zeros(2 * PERIODS)
    matrix = sparse.block_array([[dynamics, None, None], [total, eye, -eye]])
    cost, right = np.r_[np.zeros(len(lower)), zeros + 1], np.r_[start, 1000 * target]
    highs = highs_model(cost, np.r_[lower, zeros], np.r_[upper, zeros + np.inf], matrix, right, right)
    highs.setOptionValue("time_limit", limit_s)
    lp_s, _ = timed(highs.run)
    baseline = "one LP of least deviation" + (", stopped unfinished" if lp_s >= limit_s else "")
    require(lp_s >= limit_s or highs.getObjectiveValue() < 1e-3, "the LP finds the target deliverable too")
    yield beside(
        f"disaggregation, {fleet.count:,} loads", ours_s, baseline, lp_s, f"target met to {error:.0e}"
    )


def _projection(kind: str, count: int) -> Iterator[Row]:
    """Set a pass of disaggregation beside the least that it could take: reading its arrays once."""
    loads = loads_of(kind, count)
    reference = loads.middles()
    responder, arrays = loads.responder(dra.Sharing(reference)), [*loads.arrays().values(), reference]
    available = numba.get_num_threads()
    for size, signal in (("moderate", -PRICES / 10), ("large", -3 * PRICES)):
        numba.set_num_threads(1)  # as NumPy's sum
        ours_s, response = timed(partial(responder.respond, signal), 5)
        numba.set_num_threads(available)
        reading_s = timed(lambda: [array.sum() for array in arrays], 5)[0]
        profiles = responder.profiles(signal, PERIODS)
        error = np.abs(profiles.sum(axis=0) - response.total).max() / response.total.max()
        require(error < 1e-9, "profiles within all limits add up to the response")
        work = f"a pass of disaggregation, {count:,} {kind.upper()}s, {size} signal, 1 thread"
        yield beside(
            work, ours_s, "NumPy's sum of the same arrays", reading_s, f"profiles add up to {error:.0e}"
        )


def threading(scale: float = 1.0) -> Iterator[Row]:
    fleet = mixed_fleet(round(50_000 * scale))
    if (available := numba.get_num_threads()) < 2:
        return
    responder, signal = fleet.responder(dra.Sharing()), -PRICES / 20
    for work, call in (
        ("outer bid", lambda: fleet.outer_bid().b),
        ("cheapest profile", lambda: fleet.cheapest(PRICES)),
        ("a pass of disaggregation", lambda: responder.respond(signal).jacobian),
    ):
        runs = []
        for threads in (1, 2) * 20:  # in turns, so that a busy spell of the machine hits both
            numba.set_num_threads(threads)
            runs.append(timed(call))
        numba.set_num_threads(available)
        (one_s, one), (two_s, two) = (min(runs[k::2], key=lambda run: run[0]) for k in (0, 1))
        require(np.array_equal(one, two), "threads do not change the result")
        yield beside(f"{work}, {fleet.count:,} loads, 2 threads", two_s, "1 thread", one_s, "identical")
