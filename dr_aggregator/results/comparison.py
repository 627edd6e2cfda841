"""compare.json: runs of one scenario in several modes, with their costs made comparable.

A run that ends with warm rooms, empty batteries or uncharged cars has put off part of its bill. So each run
is charged, at one price, for the energy by which it falls short of the uncontrolled run.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dr_aggregator.results.events import responses_against
from dr_aggregator.results.summary import read_json
from dr_aggregator.results.tables import read_table

FORMAT_VERSION = 1
BASELINE = "uncontrolled"

_COPIED = (
    *("cost", "slack_cost", "slack_mwh", "realised_mwh", "peak_mw", "system_peak_mw"),
    *("comfort_violation_kh", "mean_temperature_c", "ev_unserved_kwh", "other_unserved_kwh"),
    *("mean_rounds", "mean_gap", "max_gap", "max_ac_loading_percent", "ac_not_converged"),
)
_OF_A_DISPATCH = "promised_cost", "undelivered_mwh", "undeliverable_share"

Summary = dict[str, Any]


def compare_runs(folder: Path, seconds: Mapping[str, float], left_out: Mapping[str, str]) -> dict[str, Any]:
    """Compare the complete runs in the sub-folders that `seconds` names, of which one is the baseline."""
    summaries = {name: read_json(folder / name / "summary.json") for name in seconds}
    base, price = summaries[BASELINE], _end_state_price(folder / BASELINE, summaries[BASELINE])
    events, step_hours = base["scenario"]["event"], base["step_hours"]
    runs = {
        name: {
            **{key: summary[key] for key in _COPIED},
            **{key: None if name == BASELINE else summary[key] for key in _OF_A_DISPATCH},
            **_savings(summary, base, price),
            "bid_rows": summary["bid_rows"] or None,
            "seconds": round(seconds[name], 2),
            "events": responses_against(folder / name, folder / BASELINE, events, step_hours),
        }
        for name, summary in summaries.items()
    }
    reference = "central" if "central" in runs else "negotiated"
    whole = runs[reference]["saving"]
    # Below the solvers' accuracy, a share of the saving would be a ratio of rounding errors.
    measurable = whole > 1e-6 * abs(base["cost"])
    for run in runs.values():
        run["saving_share"] = run["saving"] / whole if measurable else None
    return {
        "format_version": FORMAT_VERSION,
        **{key: base[key] for key in ("steps", "step_hours", "loads")},
        "end_state_price": price,
        "reference": reference,
        "runs": runs,
        "left_out": dict(left_out),
        **{key: base[key] for key in ("repaired_rows", "versions")},
        "scenario": summaries["negotiated"]["scenario"],  # the only run that keeps the scenario's own bids
    }


def _end_state_price(baseline: Path, summary: Summary) -> dict[str, Any]:
    """Return a typical price of energy in the baseline run, and its extremes, untouched by slack prices."""
    grid, series = read_table(baseline, "grid"), read_table(baseline, "timeseries")
    prices = series["realised_price"][series["time"].isin(grid["time"][grid["slack_mw"] == 0])].dropna()
    if len(prices):
        low, value, high = (float(price) for price in prices.quantile([0, 0.5, 1]))
        return {"value": value, "low": low, "high": high, "basis": "median_price"}
    generated_mwh = float(grid["generation_mw"].sum()) * summary["step_hours"]
    value = (summary["cost"] - summary["slack_cost"]) / generated_mwh if generated_mwh > 0 else 0.0
    return {"value": value, "low": None, "high": None, "basis": "mean_generation_cost"}


def _owed_mwh(summary: Summary) -> float:
    return (summary["ev_unserved_kwh"] + summary["other_unserved_kwh"]) / 1000 - summary["stored_mwh"]


def _savings(run: Summary, base: Summary, price: Mapping[str, Any]) -> dict[str, Any]:
    deferred_mwh = _owed_mwh(run) - _owed_mwh(base)
    unadjusted, correction = base["cost"] - run["cost"], deferred_mwh * price["value"]
    slack = base["slack_cost"] - run["slack_cost"]
    # The dispatch is charged for the energy that the loads needed beyond it, and so ends where the run did.
    beyond_mwh = run["realised_mwh"] - run["dispatched_mwh"]
    promised = base["cost"] - run["promised_cost"] - correction - beyond_mwh * price["value"]
    # A plan for a wrongly forecast demand is the cost of another day, which would swamp the loads' part.
    comparable = run is not base and not run["scenario"]["disturbances"]["load_error"]
    extremes = [price[end] for end in ("low", "high") if price[end] is not None]
    return {
        "deferred_mwh": deferred_mwh,
        "adjusted_cost": run["cost"] + correction,
        "saving": unadjusted - correction,
        "saving_generation": unadjusted - slack,
        "saving_slack": slack,
        "saving_end_state": 0.0 - correction,
        "saving_range": sorted(unadjusted - deferred_mwh * extreme for extreme in extremes) or None,
        "promised_saving": promised if comparable else None,
    }
