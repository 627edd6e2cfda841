"""Result folders written from a few numbers, so that arithmetic can check what is computed from them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd

from dr_aggregator.results.comparison import Valuation, compare_runs
from dr_aggregator.results.end_state import EndState
from dr_aggregator.results.events import responses
from dr_aggregator.results.summary import read_json, summarise, write_json
from dr_aggregator.results.tables import append_rows, read_table

SERIES = {
    **{"dispatch_mw": 1.0, "realised_mw": 1.0, "price": 50.0, "realised_price": 50.0, "bus": 4},
    **{"bid_min_mw": 0.0, "bid_max_mw": 3.0, "bid_rows": 8, "bid_lost": 0},
    **{"plan_mwh": 4.0, "plan_shortfall_mwh": 0.0},
}
FLEET = {
    **{"kind": "tcl", "loads": 10, "power_mw": 1.0, "stored_kwh": 0.0, "comfort_violation_kh": 0.0},
    **{"unserved_kwh": 0.0, "relaxed": 0, "on_their_own": 0, "plugged_in": 0, "temperature_c": 22.0},
    **{"level_min": -0.5, "level_mean": 0.0, "level_max": 0.5},
    **{"burden_mean_h": 1.0, "burden_rms_h": 1.0, "burden_max_h": 1.0},
}
GRID = {
    **{"cost": 100.0, "slack_cost": 0.0, "promised_cost": 100.0, "rounds": None, "gap": None},
    **{"generation_mw": 10.0, "losses_mw": 0.1, "slack_mw": 0.0, "ac_converged": 1},
    **{"min_vm_pu": 0.97, "max_vm_pu": 1.0, "max_dc_loading_percent": 80.0, "max_ac_loading_percent": 85.0},
}
RESERVE = {
    **{"aggregator": "north", "offered_mw": 0.4, "called": 0, "delivered_mw": None, "met": None},
    **{"direction": "shed", "hours": 0.5, "probability": 0.9, "price": None},
}


def calls(met, missed, steps):
    """Return the columns of a reserve whose first offers are called and met, and the next missed."""
    rest = steps - met - missed
    return {
        "called": [1] * (met + missed) + [0] * rest,
        "delivered_mw": [0.4] * met + [0.1] * missed + [None] * rest,
        "met": [1] * met + [0] * missed + [None] * rest,
    }


def write_run(
    folder,
    steps,
    series=None,
    fleets=None,
    grid=None,
    *,
    step_hours=0.5,
    start="2024-07-15T04:00",
    zone="America/New_York",
    events=(),
    mode="outer",
    disturbances=None,
    entries=None,
    reserves=(),
    slack=(),
    **more,
):
    """`series` maps aggregators to columns; each of `fleets` has columns too: a value, or one a step.

    Each of `slack` is a step, a cause, an element, MW, a price and pu. `reserves` are like `fleets`, and
    `entries` maps aggregators to their keys in the scenario.
    """
    folder.mkdir(parents=True, exist_ok=True)
    series, first = series or {"north": {}}, datetime.fromisoformat(start).replace(tzinfo=UTC)
    times = [
        (first + timedelta(hours=step_hours * s)).astimezone(ZoneInfo(zone)).isoformat() for s in range(steps)
    ]
    tables = {
        "timeseries": [{"aggregator": name} | SERIES | columns for name, columns in series.items()],
        "fleets": [{"aggregator": name} | FLEET | fleet for name in series for fleet in fleets or [{}]],
        "reserves": [RESERVE | reserve for reserve in reserves],
        "grid": [GRID | (grid or {})],
    }
    for table, parts in tables.items():
        rows = (
            {"time": time} | {key: v[step] if isinstance(v, list) else v for key, v in part.items()}
            for step, time in enumerate(times)
            for part in parts
        )
        append_rows(folder, table, rows)
    keys = "time", "cause", "element", "mw", "price", "pu"
    append_rows(folder, "slack", (dict(zip(keys, (times[s], *row), strict=True)) for s, *row in slack))
    simulation = {
        "mode": mode,
        "timezone": zone,
        "seed": 1,
        "step_minutes": 60 * step_hours,
        "horizon_hours": 2,
    }
    scenario = {"simulation": simulation, "grid": {"source": "case9"}, "event": list(events)}
    scenario["operator"] = {"ac_check": True}
    entry = {"policy": "equitable", "fleet": [{"kind": (FLEET | each)["kind"]} for each in fleets or [{}]]}
    scenario["aggregator"] = [{"name": name} | entry | (entries or {}).get(name, {}) for name in series]
    summary = summarise(folder, steps, step_hours) | {
        "events": responses(folder, events, step_hours),
        "repaired_rows": 0,
        "grid_warnings": [],
        "expectations": [],
        "inputs": {},
        "scenario": scenario | {"disturbances": disturbances or {}},
        "versions": {},
    }
    write_json(folder / "summary.json", summary | more)
    return summary | more


def compare_folders(folder, ends, prices=(50,)):
    """`ends` has, for each run in the folder, the fields of its end state that are not zero."""
    scenario = read_json(folder / "negotiated" / "summary.json")["scenario"]
    names = read_table(folder / "negotiated", "timeseries")["aggregator"].unique()
    nothing = dict.fromkeys(("drawn_mwh", "owed_mwh"), dict.fromkeys(names, 0.0))
    by_step = pd.DataFrame(dict.fromkeys(names, prices))
    valuations = {name: Valuation(EndState(**nothing | end), by_step, 0.0, 1.0) for name, end in ends.items()}
    return compare_runs(folder, valuations, {}, scenario) | {"repeated_series": {}}
