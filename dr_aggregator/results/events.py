"""How the loads behaved around each of the operator's events."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dr_aggregator.results.tables import read_table

WINDOW_HOURS = 2.0


def responses(folder: Path, events: Sequence[Mapping[str, Any]], step_hours: float) -> list[dict[str, Any]]:
    """Return each event with the power of its aggregator, or of all, before, during and after it.

    The rebound is measured in the two hours after the event, over the mean of the two hours before it.
    A figure is None if the run does not cover its window.
    """
    series, results = read_table(folder, "timeseries"), []
    for event in events if len(series) else ():
        rows = series[series["aggregator"] == event["aggregator"]] if "aggregator" in event else series
        power_mw = rows.groupby("time", sort=False)["realised_mw"].sum().to_numpy()
        first = int(np.floor(event["after_hours"] / step_hours + 1e-9))
        end = int(np.ceil((event["after_hours"] + event["hours"]) / step_hours - 1e-9))
        window = max(round(WINDOW_HOURS / step_hours), 1)
        before, during, after = (
            power_mw[max(first - window, 0) : first],
            power_mw[first:end],
            power_mw[end : end + window],
        )
        rebound = after - before.mean() if len(before) and len(after) else None
        results.append(
            {
                **event,
                "before_mw": float(before.mean()) if len(before) else None,
                "during_mw": float(during.mean()) if len(during) else None,
                "during_peak_mw": float(during.max()) if len(during) else None,
                "rebound_mw": None if rebound is None else float(rebound.max()),
                "rebound_mwh": None if rebound is None else float(np.maximum(rebound, 0).sum() * step_hours),
            }
        )
    return results
