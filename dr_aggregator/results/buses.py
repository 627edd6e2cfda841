"""buses.csv, condensed for the report. The table can be huge, so it is read in parts."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

_ROWS_AT_ONCE = 500_000


class BusHistory(NamedTuple):
    vm_pu: pd.DataFrame  # by bus, its `min` and `max` over the run
    prices: pd.DataFrame  # (buses, points): the mean over a point's steps


def bus_history(folder: Path, times: pd.Index, stride: int) -> BusHistory | None:
    """Read the steps at `times`, of which `stride` make a point. Without the table, return None."""
    if not (path := folder / "buses.csv").is_file():
        return None
    voltages, prices = [], []
    with pd.read_csv(path, chunksize=_ROWS_AT_ONCE, low_memory=False) as parts:
        for part in parts:
            steps = times.get_indexer(part["time"])
            rows = part[steps >= 0].reindex(columns=["bus", "price", "vm_pu"]).astype(float)
            rows = rows.assign(point=steps[steps >= 0] // stride).astype({"bus": int})
            voltages.append(rows.groupby("bus")["vm_pu"].agg(["min", "max"]))
            prices.append(rows.groupby(["bus", "point"])["price"].agg(["sum", "count"]))
    sums = pd.concat(prices).groupby(["bus", "point"]).sum()
    return BusHistory(
        pd.concat(voltages).groupby("bus").agg({"min": "min", "max": "max"}),
        (sums["sum"] / sums["count"]).unstack().reindex(columns=range(-(-len(times) // stride))),
    )
