"""Run one scenario in every mode, on the same draws, and set the results side by side."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

from numba.core import event

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.report.compare import write_comparison
from dr_aggregator.results.comparison import compare_runs
from dr_aggregator.results.summary import write_json
from dr_aggregator.results.tables import prepare_folder
from dr_aggregator.scenario.limits import load_periods
from dr_aggregator.scenario.prepare import Prepared, prepare
from dr_aggregator.scenario.run import Progress, run_prepared

# By folder: the mode, and the form of every bid where it is not the scenario's own.
RUNS = {
    "uncontrolled": ("uncontrolled", None),
    "outer_pooled": ("outer", "pooled"),
    "outer_per_class": ("outer", "per_class"),
    "negotiated": ("negotiated", None),
    "central": ("central", None),
}
# The central LP's time grows faster than its size, so one step is limited as well as the whole run.
CENTRAL_STEP_SIZE = 50_000  # loads × periods
CENTRAL_RUN_SIZE = 2_000_000  # the same, summed over the steps


def compare_modes(
    path: Path, out: Path, overwrite: bool = False, progress: Progress | None = None
) -> dict[str, Any]:
    """Write each run into its folder in `out`, then compare.json, which is returned, and compare.html."""
    prepared = prepare(path, "uncontrolled")
    if (remote := prepared.scenario.remote).loads or remote.aggregator or remote.operator:
        raise InputError(f"{path}: remote: a server ends after one run; remove the addresses to compare")
    reason = why_not_central(prepared)
    left_out = {"central": reason} if reason else {}
    names = [name for name in RUNS if name not in left_out]
    prepare_folder(out, overwrite, ("compare.json", "compare.html"))
    for name in RUNS:
        if name in names or (out / name).is_dir():  # an earlier central run must not pass for this one's
            prepare_folder(out / name, overwrite)

    steps, seconds = prepared.run.timeline.steps, {}
    for number, name in enumerate(names):

        def on_step(done: int, before: int = number * steps) -> None:
            if progress:
                progress(before + done, len(names) * steps)

        try:
            seconds[name] = _timed_run(_variant(prepared, *RUNS[name]), out / name, on_step)
        except RunError as error:
            raise RunError(f"the {name} run: {error}") from None
    comparison = compare_runs(out, seconds, left_out)
    write_json(out / "compare.json", comparison)
    write_comparison(out)
    return comparison


def why_not_central(prepared: Prepared) -> str | None:
    if prepared.scenario.dask:
        return "it needs all loads in one process, and the scenario has [dask]"
    if any(aggregator.margin for aggregator in prepared.scenario.aggregator):
        return "it has no bid to put the scenario's margin on"
    size = load_periods([fleet.settings for fleet in prepared.fleets], prepared.run)
    steps = prepared.run.timeline.steps
    most = min(CENTRAL_STEP_SIZE, CENTRAL_RUN_SIZE // steps)
    if size > most:
        return (
            f"its LP would have {size:,} loads × periods, and over {steps:,} steps a comparison waits for "
            f"at most {most:,}; use fewer loads, or `run --mode central`"
        )
    return None


def _variant(prepared: Prepared, mode: str, bid: str | None) -> Prepared:
    scenario = prepared.scenario
    changes = {
        "simulation": scenario.simulation.model_copy(update={"mode": mode}),
        "aggregator": [entry.model_copy(update={"bid": bid or entry.bid}) for entry in scenario.aggregator],
    }
    return replace(
        prepared,
        scenario=scenario.model_copy(update=changes),
        run=prepared.run.model_copy(update={"mode": mode}),
    )


def _timed_run(prepared: Prepared, out: Path, on_step: Callable[[int], None]) -> float:
    """Return the seconds until the last step, less those in which Numba compiled or loaded kernels."""
    compiling: list[float] = []
    start = end = perf_counter()

    def progress(done: int, _: int) -> None:
        nonlocal end
        end = perf_counter()
        on_step(done)

    with event.install_timer("numba:compiler_lock", compiling.append):
        run_prepared(prepared, out, True, progress)
    return end - start - sum(compiling)
