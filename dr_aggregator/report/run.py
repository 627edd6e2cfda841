"""report.html: one run at a glance."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dr_aggregator.loop.modes import MODES
from dr_aggregator.report import run_figures, text
from dr_aggregator.report.charts import Clock
from dr_aggregator.report.notices import notices
from dr_aggregator.report.page import render_page
from dr_aggregator.report.text import number, percent
from dr_aggregator.results.events import windows
from dr_aggregator.results.summary import read_json, summarise
from dr_aggregator.results.tables import peak_loadings, read_table, write_text
from dr_aggregator.results.voltages import voltage_figures

_MOST_ROWS = 50
_MOST_BRANCHES = 5
_LONGEST_SCENARIO = 100_000  # characters; a scenario may list a value for each device


def write_report(folder: Path) -> None:
    """Write report.html from the summary and tables in this folder, and from nothing else."""
    summary = read_json(folder / "summary.json")
    if "cost" not in summary:  # a run that was killed has no totals yet
        summary |= summarise(folder, summary["planned_steps"], summary["step_hours"])
    scenario = summary.get("scenario", {})  # a recorder in a user's own world knows none
    mode = MODES.get(scenario.get("simulation", {}).get("mode"))
    grid = read_table(folder, "grid")
    if len(grid) and "voltage_violation_steps" not in summary:
        summary |= voltage_figures(folder, grid)
    slack = _recorded(folder, "slack", grid)
    # A program that steps a run may command loads in any mode.
    controlled = not mode or mode.controls or summary.get("undeliverable_share") is not None
    controlled = controlled or bool(summary.get("undelivered_mwh")) or any(_controllers(scenario))
    resolved = json.dumps(scenario, indent=2, ensure_ascii=False)
    page = render_page(
        "report/templates/run.html",
        text=text,
        summary=summary,
        scenario=scenario,
        resolved=resolved if len(resolved) <= _LONGEST_SCENARIO else "It is long; see summary.json.",
        mode=_who_decided(scenario, mode.description if mode else ""),
        notices=list(notices(summary, slack)),
        run=_results(folder, summary, grid, controlled) if len(grid) else None,
    )
    write_text(folder / "report.html", page)


def _controllers(scenario: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [entry for entry in scenario.get("aggregator", []) if entry.get("controller")]


def _who_decided(scenario: Mapping[str, Any], by_mode: str) -> str:
    if not (entries := _controllers(scenario)):
        return by_mode
    names = "; ".join(f"{entry['controller']} for “{entry['name']}”" for entry in entries[:_MOST_ROWS])
    mode = scenario["simulation"]["mode"]
    return f"Controllers decided: {names}. What they left open went by the {mode} mode."


def _recorded(folder: Path, table: str, grid: pd.DataFrame) -> pd.DataFrame:
    """Return a table without the rows of a step that was interrupted."""
    rows = read_table(folder, table)
    return rows[rows["time"].isin(grid.get("time", []))] if len(rows) else rows


def _results(folder: Path, summary: dict[str, Any], grid: pd.DataFrame, controlled: bool) -> dict[str, Any]:
    series, fleets = _recorded(folder, "timeseries", grid), _recorded(folder, "fleets", grid)
    clock = Clock(grid["time"].tolist(), summary)
    branches = peak_loadings(folder).astype(float)
    return {
        "clock": clock,
        "controlled": controlled,
        "headline": list(_headline(summary, series, controlled)),
        "aggregators": _aggregators(series, fleets, summary["step_hours"]).head(_MOST_ROWS).itertuples(),
        "more_aggregators": max(series["aggregator"].nunique() - _MOST_ROWS, 0),
        "events": [
            (event, windows(event, summary["step_hours"])[1])
            for event in summary.get("events", [])[:_MOST_ROWS]
        ],
        "branches": list(branches.loc[branches.max(axis=1).nlargest(_MOST_BRANCHES).index].itertuples()),
        "dispatch": list(run_figures.dispatch(clock, series, controlled)),
        "prices": list(run_figures.prices(clock, series)),
        "loads": list(run_figures.loads(clock, fleets, run_figures.largest(series))),
        "network": list(run_figures.network(clock, grid, summary)),
        "negotiation": list(run_figures.negotiation(clock, grid)),
        "burden": list(run_figures.burden(clock, fleets)) if controlled else [],
    }


def _headline(
    summary: Mapping[str, Any], series: pd.DataFrame, controlled: bool
) -> Iterator[tuple[str, ...]]:
    """Yield a label, a value, its unit and a note."""
    penalty = f", {number(summary['slack_cost'])} of it penalty" if summary["slack_cost"] else ""
    yield "Cost", number(summary["cost"]), "", f"of the whole grid{penalty}"
    yield "Energy drawn", number(summary["realised_mwh"]), "MWh", f"peak {number(summary['peak_mw'])} MW"
    if controlled:
        dispatched_mwh = series["dispatch_mw"].abs().sum() * summary["step_hours"]
        note = (
            f"{percent(summary['undelivered_mwh'] / dispatched_mwh)} of the dispatch"
            if dispatched_mwh
            else ""
        )
        yield "Undelivered", number(summary["undelivered_mwh"]), "MWh", note
    if "tcl" in summary["burden"]:
        note = f"mean room {number(summary['mean_temperature_c'], 1)} °C"
        yield "Comfort violation", number(summary["comfort_violation_kh"]), "K·h", note
    if "ev" in summary["burden"]:
        yield "EVs unserved", number(summary["ev_unserved_kwh"]), "kWh", "at departure"
    if (loading := summary["max_dc_loading_percent"]) is not None:
        ac = summary["max_ac_loading_percent"]
        yield "Highest loading", number(loading, 1), "% DC", "" if ac is None else f"{number(ac, 1)}% in AC"


def _aggregators(series: pd.DataFrame, fleets: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """Return each aggregator's totals, the largest first."""
    miss_mw = (series["dispatch_mw"] - series["realised_mw"]).abs()
    rows = series.assign(miss_mw=miss_mw, square=miss_mw**2).groupby("aggregator")
    loads, planned_mwh = fleets.groupby("aggregator"), rows["plan_mwh"].sum()
    totals = {
        "loads": fleets[fleets["time"] == fleets["time"].iloc[-1]].groupby("aggregator")["loads"].sum(),
        "realised_mwh": rows["realised_mw"].sum() * step_hours,
        "undelivered_mwh": rows["miss_mw"].sum() * step_hours,
        "tracking_error_mw": rows["square"].mean() ** 0.5,
        "undeliverable_share": rows["plan_shortfall_mwh"].sum() / planned_mwh.where(planned_mwh > 0),
        "comfort_violation_kh": loads["comfort_violation_kh"].sum(),
        "unserved_kwh": loads["unserved_kwh"].sum(),
    }
    return pd.DataFrame(totals).sort_values("realised_mwh", key=abs, ascending=False, kind="stable")
