"""Run a scenario and write its result files."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dr_aggregator.errors import RunError
from dr_aggregator.report.run import write_report
from dr_aggregator.results.events import responses
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import prepare_folder
from dr_aggregator.scenario.model import BUNDLED
from dr_aggregator.scenario.prepare import Prepared, prepare
from dr_aggregator.scenario.world import simulate

_PACKAGES = "dr-aggregator", "mosaik", "mosaik-api-v3", "pandapower", "pyomo", "highspy", "numpy", "numba"

Progress = Callable[[int, int], None]


def run_scenario(
    path: str | Path | None = None,
    out: str | Path = "results",
    *,
    mode: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a scenario file, by default the bundled one, write its results into `out`, and return the summary.

    `progress(done, steps)` is called after each step. Bad input raises `InputError`. A run that fails raises
    `RunError`, and leaves the steps done and a summary that says so.
    """
    return run_prepared(
        prepare(BUNDLED if path is None else Path(path), mode), Path(out), overwrite, progress
    )


def run_prepared(prepared: Prepared, out: Path, overwrite: bool, progress: Progress | None) -> dict[str, Any]:
    steps = prepared.run.timeline.steps
    prepare_folder(out, overwrite)
    try:
        simulate(prepared, out, progress and (lambda done: progress(done, steps)))
    except BaseException as error:
        _conclude(prepared, out, str(error) or type(error).__name__)
        raise
    summary = _conclude(prepared, out, None)
    if summary["status"] != "complete":
        raise RunError(f"the run stopped after {summary['steps']} of {steps} steps")
    return summary


def _conclude(prepared: Prepared, out: Path, failure: str | None) -> dict[str, Any]:
    timeline, scenario = prepared.run.timeline, prepared.resolved()
    summary = summarise(out, timeline.steps, timeline.step_hours)
    if failure is not None:
        summary |= {"status": "incomplete", "failure": failure}
    summary |= {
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
    if summary["steps"]:
        write_report(out)
    return summary
