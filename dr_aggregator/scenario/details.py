"""The tables with which anyone can check a run: its devices, their stays and states, and the whole plans."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dr_aggregator.devices.fleet import Fleet, Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.devices.kinds.stays import SessionFleet
from dr_aggregator.loop.parties import Parties
from dr_aggregator.loop.rows import Rows
from dr_aggregator.results.tables import DEVICE_FILES, append_rows, cut_tables
from dr_aggregator.scenario.prepare import Prepared, PreparedFleet

_AT_ONCE = 100_000  # devices; a fleet on Dask may not fit into this process


def write_devices(prepared: Prepared, folder: Path) -> None:
    """Write devices.csv and stays.csv, if asked, by making the fleets' draws again."""
    if not prepared.scenario.output.devices:
        return
    cut_tables({folder / name: 0 for name in DEVICE_FILES})
    first = [_drawn(prepared, fleet, range(1)).parameters(true=True) for fleet in prepared.fleets]
    blank = dict.fromkeys(name for parameters in first for name in parameters)
    for fleet in prepared.fleets:
        for start in range(0, fleet.settings.count, _AT_ONCE):
            part = _drawn(prepared, fleet, range(start, min(start + _AT_ONCE, fleet.settings.count)))
            head = {"fleet": fleet.name, "device": None, "aggregator": fleet.aggregator}
            columns = {"device": part.numbers} | part.parameters(true=True)
            columns["bus"] = fleet.in_turn[part.numbers % len(fleet.in_turn)]
            append_rows(folder, "devices", _rows(head | {"kind": fleet.settings.kind} | blank, columns))
            if isinstance(part, SessionFleet):
                append_rows(folder, "stays", _rows({"fleet": fleet.name}, part.true_stays()))


def state_rows(prepared: Prepared, parties: Parties, step: int) -> Rows:
    meters = {name: member.party.meters() for name, member in parties.fleets.items()}
    blank = dict.fromkeys(quantity for columns in meters.values() for quantity in columns)
    weather = {} if prepared.ambient_c is None else {"ambient_c": float(prepared.ambient_c[step])}
    for name, columns in meters.items():
        devices = {"device": np.arange(parties.fleets[name].count)}
        yield from _rows({"fleet": name, "device": None} | blank | weather, devices | columns)


def plan_rows(plan: Mapping[str, Mapping[str, np.ndarray]], prepared: Prepared, step: int) -> Rows:
    timeline = prepared.run.timeline
    periods = np.arange(timeline.horizon)
    times = np.array([timeline.time(step + period).isoformat() for period in periods.tolist()])
    for name in sorted(plan):
        buses = prepared.buses[name]
        columns = {"period": np.tile(periods, len(buses)), "period_time": np.tile(times, len(buses))}
        columns |= {key: values.ravel() for key, values in plan[name].items()}
        yield from _rows({"aggregator": name}, columns | {"bus": np.repeat(buses, len(periods))})


def _drawn(prepared: Prepared, fleet: PreparedFleet, numbers: range) -> Fleet:
    run = prepared.run
    return create_fleet(
        fleet.settings, Surroundings(run.timeline, run.seed, fleet.name, None, run.disturbances), numbers
    )


def _rows(common: Mapping[str, Any], columns: Mapping[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield {**common, **dict(zip(columns, values, strict=True))}
