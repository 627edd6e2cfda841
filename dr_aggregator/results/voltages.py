"""Voltages outside their limits: the worst bus of each step, and the figures of a whole run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.voltages import MAX_VM_PU, MIN_VM_PU, violation_pu

_COLUMNS = ("voltage_violation_pu", "violating_bus", "violating_vm_pu", "violated_limit_pu")


def worst_bus(
    buses: Sequence[int | None],
    vm_pu: FloatArray,
    low: FloatArray | None = None,
    high: FloatArray | None = None,
) -> dict[str, Any]:
    """Return grid.csv's columns on the bus that is farthest outside its limits, by default 0.9 and 1.1."""
    low = np.full(len(buses), MIN_VM_PU) if low is None else low
    high = np.full(len(buses), MAX_VM_PU) if high is None else high
    distance = violation_pu(vm_pu, low, high)
    if not (largest := float(np.fmax.reduce(distance, initial=np.nan))) > 0:
        return dict.fromkeys(_COLUMNS) | {"voltage_violation_pu": largest}
    k = int(np.nanargmax(distance))
    limit = low[k] if vm_pu[k] < low[k] else high[k]
    return dict(zip(_COLUMNS, (largest, buses[k], float(vm_pu[k]), float(limit)), strict=True))


def with_violations(grid: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of grid.csv. Those of an older folder, whose limits are unknown, get the default's."""
    if "voltage_violation_pu" in grid:
        return grid
    extremes = grid[["min_vm_pu", "max_vm_pu"]].to_numpy(dtype=float)
    return grid.assign(**pd.DataFrame([worst_bus([None, None], pair) for pair in extremes], grid.index))


def voltage_figures(folder: Path, grid: pd.DataFrame) -> dict[str, Any]:
    """Return the summary's keys on voltage limits, from `with_violations`."""
    distance, worst = grid["voltage_violation_pu"], None
    if steps := int((distance > 0).sum()):
        row = grid.loc[distance.idxmax()]
        time, vm_pu = row["time"], float(row["violating_vm_pu"])
        bus = _bus_with(folder, time, vm_pu) if pd.isna(row["violating_bus"]) else int(row["violating_bus"])
        worst = {"bus": bus, "time": time, "vm_pu": vm_pu, "limit_pu": float(row["violated_limit_pu"])}
    return {
        "voltage_violation_steps": steps if distance.notna().any() else None,
        "max_voltage_violation_pu": float(distance.max()) if distance.notna().any() else None,
        "worst_voltage": worst,
    }


def _bus_with(folder: Path, time: str, vm_pu: float) -> int | None:
    """Look the bus up in buses.csv. The table can be huge, so it is read in parts."""
    if (path := folder / "buses.csv").is_file():
        with pd.read_csv(path, chunksize=500_000, float_precision="round_trip") as parts:
            for part in parts:
                if len(found := part["bus"][(part["time"] == time) & (part["vm_pu"] == vm_pu)]):
                    return int(found.iloc[0])
    return None
