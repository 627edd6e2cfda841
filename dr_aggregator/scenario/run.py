"""Run a scenario and write its result files."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.grid.ac import voltage_limits
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.unmodelled import GridWarning
from dr_aggregator.loop.recorder import begin_summary
from dr_aggregator.report.run import write_report
from dr_aggregator.results.events import responses
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import prepare_folder
from dr_aggregator.scenario.model import BUNDLED
from dr_aggregator.scenario.prepare import Prepared, prepare
from dr_aggregator.scenario.world import OnStep, simulate

_PACKAGES = "dr-aggregator", "mosaik", "mosaik-api-v3", "pandapower", "pyomo", "highspy", "numpy", "numba"

Progress = Callable[[int, int], None]


def run_scenario(
    path: str | Path | None = None,
    out: str | Path = "results",
    *,
    mode: str | None = None,
    processes: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a scenario file, by default the bundled one, write its results into `out`, and return the summary.

    `processes` puts the loads, the aggregators and the operator each in a process of their own.
    `progress(done, steps)` is called after each step. Bad input raises `InputError`. A run that fails
    raises `RunError`, and leaves the steps done and a summary that says so. Ctrl-C and SIGTERM leave the
    same, and raise `KeyboardInterrupt`. Each of the summary's `grid_warnings` is also a Python warning.
    """
    prepared = prepare(BUNDLED if path is None else Path(path), mode)
    for sentence in prepared.grid_warnings:
        warnings.warn(sentence, GridWarning, stacklevel=2)
    return run_prepared(prepared, Path(out), overwrite, progress, processes=processes)


def run_prepared(
    prepared: Prepared, out: Path, overwrite: bool, progress: Progress | None, *, processes: bool = False
) -> dict[str, Any]:
    if processes and prepared.scenario.dask:
        raise InputError("[dask] needs the loads and the aggregator in this process; run without --processes")
    steps = prepared.run.timeline.steps
    prepare_folder(out, overwrite)
    begin_summary(out, prepared.run.timeline)
    try:
        _simulate(prepared, out, lambda done: progress(done, steps) if progress else None, processes)
    except BaseException as error:
        with suppress(RunError):  # if the folder has become unwritable too, the first cause matters more
            _conclude(prepared, out, str(error) or type(error).__name__)
        raise
    return _conclude(prepared, out, None)


def _simulate(prepared: Prepared, out: Path, on_step: OnStep, processes: bool) -> None:
    try:
        simulate(prepared, out, on_step, processes)
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"the run failed with {type(error).__name__}: {error}") from error


def _voltage_limits(network: Network) -> dict[str, list[float]]:
    """Return the distinct limits of the supplied buses, without those of a bus pinned to one voltage."""
    low, high = voltage_limits(network.net)[:, network.net.bus.index.isin(list(network.nodes))]
    shown = (low < high) | (low >= high).all()
    return {"min": sorted(set(low[shown].tolist())), "max": sorted(set(high[shown].tolist()))}


def _conclude(prepared: Prepared, out: Path, failure: str | None) -> dict[str, Any]:
    timeline, scenario = prepared.run.timeline, prepared.resolved()
    summary = summarise(out, timeline.steps, timeline.step_hours)
    if failure is not None:
        summary |= {"status": "incomplete", "failure": failure}
    summary |= {
        "grid_warnings": prepared.grid_warnings,
        "voltage_limits_pu": _voltage_limits(prepared.network),
        "events": responses(out, scenario["event"], timeline.step_hours),
        "repaired_rows": sum(reading.repairs["line"].nunique() for reading in prepared.readings.values()),
        "inputs": {
            key: {"file": reading.path, "facts": reading.facts, "repairs": reading.repairs.to_dict("records")}
            for key, reading in prepared.readings.items()
        },
        "scenario": scenario,
        "versions": {package: version(package) for package in _PACKAGES},
    }
    write_json(out / "summary.json", summary)
    write_report(out)
    return summary
