"""One aggregator on a small net at a given price, stepped without mosaik."""

import json
from contextlib import contextmanager
from unittest import mock

import pandas as pd

import dr_aggregator as dra

PRICES = [60, 40, 110, 90, 30, 120, 70, 50] * 6  # for each half hour of the day
ROOMS = {"kind": "tcl", "count": 12, "deadband_k": 1}
CARS = {"kind": "ev", "count": 20, "departure_hour": 23.5}
BATTERIES = {"kind": "battery", "count": 4}
MIXED = [ROOMS, CARS, BATTERIES]
DISTURBED = {
    "weather_error_k": 1,
    "parameter_error": 0.1,
    "unknown_arrivals": True,
    "early_departures": 0.3,
    "opt_outs": 0.1,
    "switching": True,
    "lost_setpoints": 0.05,
}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(v)}" for key, v in value.items() if v is not None) + "}"
    return "[" + ", ".join(map(_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def write(folder, fleets, *reserves, mode="outer", hours=3, tracking=True, town=None, timing=None, **tables):
    timing = {"hours": hours, "step_minutes": 30, "horizon_hours": 3, "seed": 1, "mode": mode} | (
        timing or {}
    )
    tables = {
        "simulation": {"start": "2024-07-11T17:00:00", "timezone": "Europe/Berlin"} | timing,
        "grid": {"source": "case33bw", "price": PRICES},
        "weather": {"temperature_c": 32},
        "operator": {"ac_check": False},
        "aggregator": [{"name": "town", "bus": 3, "tracking": tracking, "fleet": fleets} | (town or {})],
        "reserve": [{"aggregator": "town", "call_chance": 1} | reserve for reserve in reserves],
        "output": {"plans": True, "devices": True},
    } | tables
    folder.mkdir(exist_ok=True)
    path = folder / "town.toml"
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in tables.items()), encoding="utf-8")
    return path


@contextmanager
def recorded(path):
    """Yield a simulation that writes its tables to `out` beside the file, but not the slow report."""
    with (
        mock.patch("dr_aggregator.scenario.folder.write_report"),
        dra.Simulation(path, path.parent / "out") as it,
    ):
        yield it


def finish(simulation):
    steps = []
    while not simulation.done:
        steps.append(simulation.step())
    return steps


def read(out):
    return {path.stem: pd.read_csv(path) for path in out.glob("*.csv")}


def run(folder, *arguments, **keys):
    """Return the result tables by name."""
    with recorded(write(folder, *arguments, **keys)) as simulation:
        finish(simulation)
    return read(folder / "out")


def missed_mw(table):
    return (table["realised_mw"] - table["dispatch_mw"]).abs().sum()
