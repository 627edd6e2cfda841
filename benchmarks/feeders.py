"""The dispatch in AC: its speed beside `runpp` and Ipopt, its memory on a large net, and its accuracy."""

import multiprocessing
import re
import tempfile
import time
import tomllib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

import dr_aggregator as dra
from benchmarks.common import Row, beside, peak_gb, require, timed
from tests.judges import cases
from tests.judges.replay import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU, replay
from tests.judges.verdict import SOLVERS, Judge

VILLAGE = Path(__file__).parents[1] / "scenarios" / "village.toml"
CALLS, SAMPLED_CALLS = 1920, 192  # of runpp: 20 days of quarter hours, and how many of them are timed
BIG_STEPS = 3  # the first also builds the OPF, and is given apart


def _village(steps: int, **changes: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Run the village with other values for some keys. Return the seconds until each step, and the end."""
    text = VILLAGE.read_text(encoding="utf-8")
    for key, value in (changes | {"hours": steps / 4}).items():
        text, found = re.subn(rf"\b{key} = [^,\s]+", f"{key} = {value!r}", text)
        require(found, f"the village has a key {key}")
    with tempfile.TemporaryDirectory() as folder:
        (scenario := Path(folder) / "s.toml").write_text(text, encoding="utf-8")
        marks = [time.perf_counter()]
        summary = dra.run_scenario(scenario, folder, progress=lambda *_: marks.append(time.perf_counter()))
        marks.append(time.perf_counter())
    timing = summary["scenario"]["simulation"]
    require(summary["scenario"]["operator"]["network"] == "ac", "the dispatch is in AC")
    require(
        timing["mode"] == "equilibrium" and not summary["unconverged_steps"], "each equilibrium is reached"
    )
    require((summary["steps"], timing["horizon_hours"]) == (steps, 24), "every step plans 96 periods")
    require(summary["ev_unserved_kwh"] < 1e-3, "every vehicle is served")
    return summary, np.array(marks[1:]) - marks[0]


def _limits(summary: dict[str, Any]) -> str:
    loading, excess_pu = summary["max_ac_loading_percent"], summary["max_voltage_violation_pu"]
    holds = loading <= 100 + LOADING_TOLERANCE_PERCENT and excess_pu <= VOLTAGE_TOLERANCE_PU
    verdict = "within" if holds else "OUTSIDE"
    return f"{verdict} the limits: {loading:.1f}% loading, {summary['min_vm_pu']:.4f} pu"


def village(scale: float = 1.0) -> Iterator[Row]:
    steps, sampled = max(round(96 * scale), 2), max(round(SAMPLED_CALLS * scale), 2)
    _village(2)  # compiles the kernels
    summary, marks = _village(steps)
    net = dra.read_grid(tomllib.loads(VILLAGE.read_text(encoding="utf-8"))["grid"]["source"])
    call_s = {}
    for numba in (True, False):
        pp.runpp(net, numba=numba)
        call_s[numba] = timed(lambda n=numba: [pp.runpp(net, numba=n) for _ in range(sampled)])[0] / sampled
    numba, calls = min(call_s, key=call_s.__getitem__), round(CALLS * steps / 96)
    baseline = f"{calls:,} calls of runpp(numba={numba}), timed on {sampled}"
    for work, seconds in (
        (f"{steps} steps of {summary['loads']} loads, from reading the net to the report", marks[-1]),
        ("the steps alone, at the mean of all but the first", (marks[-2] - marks[0]) * steps / (steps - 1)),
    ):
        yield beside(work, seconds, baseline, calls * call_s[numba], _limits(summary))


def ac_opf(scale: float = 1.0) -> Iterator[Row]:
    """Ipopt's time leaves out building its problem, and ours leaves out nothing but compiling."""
    loads = max(2 * round(500 * scale), 64)
    case = cases.case33bw_everywhere(loads=loads, step_hours=0.25 if scale == 1 else 1.0)
    cases.case33bw().solve(dra.solve_equilibrium)
    ours_s, ours = timed(lambda: case.solve(dra.solve_equilibrium))
    judge = Judge(case, tolerance=1e-6)
    found = replay(case, ours.dispatch, ours.generation)
    require(ours.converged and found.holds, "the equilibrium is reached, and holds in runpp")
    require(found.under_pu.drop(columns=0).max(axis=None) > -VOLTAGE_TOLERANCE_PU, "a voltage limit binds")
    check = f"{judge.share(found.cost):.2%} of its saving, {found.excess_pu:.0e} pu outside the limits"
    work = f"AC equilibrium, {loads:,} loads, case33bw × {case.periods} periods"
    yield beside(work, ours_s, "the full AC OPF in Ipopt", judge.best.solve_s, check)


def big_net(scale: float = 1.0) -> Iterator[Row]:
    """In a fresh process, so that the peak of memory is this run's."""
    source = "1-MVLV-rural-all-0-sw" if scale == 1 else "1-LV-rural3--0-sw"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool.submit(_big_net, source, round(10_000 * scale)).result()


def _big_net(source: str, loads: int) -> Row:
    summary, marks = _village(BIG_STEPS, source=source, count=loads // 2)
    require(summary["loads"] == loads, "every load takes part")
    return {
        "net": source,
        "loads": loads,
        "to_first_step_s": marks[0],
        "step_s": (marks[-2] - marks[0]) / (BIG_STEPS - 1),
        "report_s": marks[-1] - marks[-2],
        "rounds": summary["mean_rounds"],
        "peak_gb": peak_gb(),
        "check": _limits(summary),
    }


def accuracy(scale: float = 1.0) -> Iterator[Row]:
    """For each case, how far `runpp` finds a dispatch outside the limits, and its share of Ipopt's saving.

    The first row, "no limits", is Ipopt's dispatch if it ignores them.
    """
    for name in list(cases.CASES)[: None if scale == 1 else 1]:
        judge = Judge(case := cases.CASES[name]())
        replays = {"no limits": judge.unlimited()}
        for solver, solve in SOLVERS.items():
            result = case.solve(solve)
            replays[solver] = replay(case, result.dispatch, result.generation)
        for solver, found in replays.items():
            yield {
                "case": name,
                "buses": len(case.net.bus),
                "solver": solver,
                "excess_pu": round(found.excess_pu, 6),
                "excess_loading_percent": round(found.excess_percent, 3),
                "share_of_saving": f"{judge.share(found.cost):.2%}" if solver in SOLVERS else "",
            }
