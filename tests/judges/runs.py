"""Closed-loop runs: a `Case` written as a scenario, and its results folder replayed in `runpp`."""

import json

import numpy as np
import pandapower as pp
import pandas as pd

from tests.judges.replay import replay

OPERATOR_KEYS = ("min_vm_pu", "max_vm_pu", "default_loading_percent")


def write_scenario(folder, case, start, aggregator, source=None, more=""):
    """Write a run of the case's periods, in hours from `start`. Without a `source`, its net is saved."""
    if source is None:
        pp.to_json(case.net, str(folder / "net.json"))

    def by_the_clock(values):
        return np.roll(np.resize(values, 24), pd.Timestamp(start).hour).tolist()

    grid = {"source": source or "net.json", "load_scale": by_the_clock(case.load_scale)}
    grid |= {
        key: by_the_clock(case.options[key]) for key in ("price", "renewable_scale") if key in case.options
    }
    operator = {"network": "ac"} | {key: case.options[key] for key in OPERATOR_KEYS if key in case.options}
    timing = {"timezone": "Europe/Berlin", "hours": case.periods, "step_minutes": 60, "horizon_hours": 16}
    text = "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in (("grid", grid), ("operator", operator), ("simulation", timing))
    )
    text += (
        f'start = {start}\n[weather]\ntemperature_c = 0\n[[aggregator]]\nname = "town"\n{aggregator}\n{more}'
    )
    (folder / "scenario.toml").write_text(text, encoding="utf-8")
    return folder / "scenario.toml"


def table(folder, name, columns, values):
    """Return a result table with a row for each step, or one without columns if the file is missing."""
    times = pd.read_csv(folder / "grid.csv").time
    if not (folder / name).exists():
        return pd.DataFrame(index=range(len(times)))
    rows = pd.read_csv(folder / name).pivot_table(values, "time", columns, "sum")
    return rows.reindex(times).fillna(0.0).reset_index(drop=True)


def replay_folder(case, folder):
    """Replay what each site drew, what the net's units gave, and what was curtailed."""
    generation = {}
    for element, output in table(folder, "units.csv", "element", "output_mw").items():
        name, index = element.split()
        generation[name, int(index)] = output
    slack = table(folder, "slack.csv", ["cause", "element"], "mw")
    for index, available in zip(case.net.sgen.index, case.powers("sgen")[0].T, strict=True):
        if ("curtailment", f"sgen {index}") in slack:
            generation["sgen", index] = available - slack["curtailment", f"sgen {index}"]
    return replay(case, dict(table(folder, "sites.csv", "bus", "realised_mw").items()), generation)
