"""summary.json: the totals of a run, computed from its tables."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.results.tables import read_table, write_text
from dr_aggregator.results.voltages import voltage_figures

FORMAT_VERSION = 1


def blank_summary(planned_steps: int, step_hours: float, steps: int = 0) -> dict[str, Any]:
    """Return a summary without totals."""
    return {
        "format_version": FORMAT_VERSION,
        "status": "complete" if steps == planned_steps else "incomplete",
        "steps": steps,
        "planned_steps": planned_steps,
        "step_hours": step_hours,
    }


def summarise(folder: Path, planned_steps: int, step_hours: float) -> dict[str, Any]:
    """Return the totals over the steps that were recorded in full."""
    grid = read_table(folder, "grid")
    summary = blank_summary(planned_steps, step_hours, len(grid))
    if grid.empty:
        return summary
    series, fleets = (
        t[t["time"].isin(grid["time"])] for t in (read_table(folder, n) for n in ("timeseries", "fleets"))
    )
    last = fleets[fleets["time"] == grid["time"].iloc[-1]]
    miss_mw = (series["dispatch_mw"] - series["realised_mw"]).abs()
    is_ev, tcls = fleets["kind"] == "ev", fleets[fleets["kind"] == "tcl"]
    mismatch_mw = grid.get("mismatch_mw", pd.Series([np.nan]))  # earlier releases have no such column
    totals = {
        "loads": last["loads"].sum(),
        "cost": grid["cost"].sum(),
        "slack_cost": grid["slack_cost"].sum(),
        "promised_cost": grid["promised_cost"].sum(),
        "dispatched_mwh": series["dispatch_mw"].sum() * step_hours,
        "realised_mwh": series["realised_mw"].sum() * step_hours,
        "undelivered_mwh": miss_mw.sum() * step_hours,
        "undeliverable_share": _ratio(series["plan_shortfall_mwh"].sum(), series["plan_mwh"].sum()),
        "tracking_error_mw": np.sqrt((miss_mw**2).mean()),
        "peak_mw": series.groupby("time")["realised_mw"].sum().max(),
        "system_peak_mw": grid["generation_mw"].max(),
        "stored_mwh": last["stored_kwh"].sum() / 1000,
        "comfort_violation_kh": fleets["comfort_violation_kh"].sum(),
        "mean_temperature_c": _ratio((tcls["temperature_c"] * tcls["loads"]).sum(), tcls["loads"].sum()),
        "ev_unserved_kwh": fleets["unserved_kwh"][is_ev].sum(),
        "other_unserved_kwh": fleets["unserved_kwh"][~is_ev].sum(),
        "relaxed_load_steps": fleets["relaxed"].sum(),
        "fallback_load_steps": fleets["on_their_own"].sum(),
        "lost_bids": series["bid_lost"].sum(),
        "bid_rows": series.groupby("time")["bid_rows"].sum().max(),
        "mean_rounds": grid["rounds"].mean(),
        "mean_gap": grid["gap"].mean(),
        "max_gap": grid["gap"].max(),
        "unconverged_steps": (mismatch_mw > 0).sum(),
        "max_mismatch_mw": mismatch_mw.max(),
        "slack_mwh": grid["slack_mw"].sum() * step_hours,
        "ac_not_converged": (grid["ac_converged"] == 0).sum(),
        "min_vm_pu": grid["min_vm_pu"].min(),
        "max_vm_pu": grid["max_vm_pu"].max(),
        "max_dc_loading_percent": grid["max_dc_loading_percent"].max(),
        "max_ac_loading_percent": grid["max_ac_loading_percent"].max(),
    }
    summary |= {name: _plain(value) for name, value in totals.items()} | voltage_figures(folder, grid)
    return summary | {"burden": {kind: _burden(rows) for kind, rows in last.groupby("kind")}}


def _burden(rows: pd.DataFrame) -> dict[str, Any]:
    loads = rows["loads"].sum()
    mean = (rows["burden_mean_h"] * rows["loads"]).sum() / loads if loads else 0.0
    square = (rows["burden_rms_h"] ** 2 * rows["loads"]).sum() / loads if loads else 0.0
    # Jain's index: 1 when all bore the same, 1 / N when one bore it all.
    values = {"mean_h": mean, "max_h": rows["burden_max_h"].max(), "evenness": _ratio(mean**2, square)}
    return {name: _plain(value) for name, value in values.items()}


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else np.nan


def _plain(value: Any) -> float | int | None:
    return None if pd.isna(value) else np.asarray(value).item()


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))
