"""`dr-aggregator run`."""

import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from dr_aggregator.cli.terminal import OutFolder, Overwrite, ScenarioPath, print_table, progress_bar

# Shown only when they are not zero.
_WARNINGS = {
    "other_unserved_kwh": "kWh unserved at deferrable loads",
    "relaxed_load_steps": "times that a load's set was empty and was widened",
    "fallback_load_steps": "times that a load ran on its own control",
    "lost_bids": "lost bids",
    "slack_mwh": "MWh of priced slack: a limit could not be kept (see slack.csv)",
    "ac_not_converged": "steps in which the AC power flow did not converge",
    "repaired_rows": "rows of input skipped or repaired (listed in summary.json)",
}


def run(
    scenario: ScenarioPath = None,
    out: OutFolder = Path("results"),
    mode: Annotated[str | None, typer.Option(help="outer, negotiated, uncontrolled or central.")] = None,
    processes: Annotated[
        bool, typer.Option("--processes", help="Run loads, aggregators and operator in a process each.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario; write summary.json, timeseries.csv and report.html."""
    try:
        with progress_bar("steps") as progress:
            from dr_aggregator.scenario.run import run_scenario

            summary = run_scenario(
                scenario, out, mode=mode, processes=processes, overwrite=overwrite, progress=progress
            )
    except KeyboardInterrupt as interrupt:
        typer.echo(f"error: {str(interrupt) or 'interrupted'}; the run is incomplete", err=True)
        raise typer.Exit(128 + getattr(interrupt, "number", signal.SIGINT)) from None
    mode = summary["scenario"]["simulation"]["mode"]
    typer.echo(f"{summary['steps']} steps, {summary['loads']:,} loads, {mode} mode")
    print_table(_lines(summary))
    typer.echo(f"Report: {out / 'report.html'}")


def _lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "cost", f"{summary['cost']:,.2f}"
    for name in ("dispatched", "realised", "undelivered"):
        yield name, f"{summary[f'{name}_mwh']:,.3f} MWh"
    yield "comfort violation", f"{summary['comfort_violation_kh']:,.3f} K·h"
    yield "unserved EV energy", f"{summary['ev_unserved_kwh']:,.3f} kWh"
    for key, meaning in _WARNINGS.items():
        if value := summary[key]:
            yield "note", f"{value:,} {meaning}" if isinstance(value, int) else f"{value:,.3g} {meaning}"
