"""How the loads behaved around each of the operator's events."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dr_aggregator.results.tables import read_table

WINDOW_HOURS = 2.0

Event = Mapping[str, Any]
Power = NDArray[np.float64]


def windows(event: Event, step_hours: float) -> tuple[slice, slice, slice]:
    """Return the steps of the two hours before the event, those that it touches, and the two hours after."""
    first = math.floor(event["after_hours"] / step_hours + 1e-9)
    end = math.ceil((event["after_hours"] + event["hours"]) / step_hours - 1e-9)
    length = max(round(WINDOW_HOURS / step_hours), 1)
    return slice(max(first - length, 0), first), slice(first, end), slice(end, end + length)


def responses(folder: Path, events: Sequence[Event], step_hours: float) -> list[dict[str, Any]]:
    """Return each event with the power of its aggregator, or of all, before, during and after it.

    The rebound is the power after the event above the mean before it. Windows are cut off at the run's ends,
    and a figure is None if nothing is left of its window.
    """
    series, results = read_table(folder, "timeseries"), []
    for event in events if len(series) else ():
        power_mw = _power_mw(series, event)
        before, during, after = (power_mw[steps] for steps in windows(event, step_hours))
        results.append(
            {
                **event,
                "before_mw": _figure(np.mean, before),
                "during_mw": _figure(np.mean, during),
                "during_peak_mw": _figure(np.max, during),
                "after_peak_mw": _figure(np.max, after),
                **_rebound(after - before.mean() if len(before) else before, step_hours),
            }
        )
    return results


def responses_against(
    folder: Path, baseline: Path, events: Sequence[Event], step_hours: float
) -> list[dict[str, Any]]:
    """Return each event with a run's power set against that of the baseline run in the same steps."""
    series, usual, results = read_table(folder, "timeseries"), read_table(baseline, "timeseries"), []
    for event in events:
        power_mw = _power_mw(series, event)
        extra_mw = power_mw - _power_mw(usual, event)
        before, during, after = windows(event, step_hours)
        results.append(
            {
                **event,
                "ahead_mwh": _figure(np.sum, extra_mw[before] * step_hours),
                "shed_mwh": _figure(np.sum, -extra_mw[during] * step_hours),
                "during_peak_mw": _figure(np.max, power_mw[during]),
                **_rebound(extra_mw[after], step_hours),
            }
        )
    return results


def _power_mw(series: pd.DataFrame, event: Event) -> Power:
    rows = series[series["aggregator"] == event["aggregator"]] if "aggregator" in event else series
    return rows.groupby("time", sort=False)["realised_mw"].sum().to_numpy()


def _rebound(extra_mw: Power, step_hours: float) -> dict[str, float | None]:
    return {
        "rebound_mw": _figure(np.max, extra_mw),
        "rebound_mwh": _figure(np.sum, np.maximum(extra_mw, 0) * step_hours),
    }


def _figure(reduce: Callable[[Power], Any], values: Power) -> float | None:
    return float(reduce(values)) + 0.0 if len(values) else None
