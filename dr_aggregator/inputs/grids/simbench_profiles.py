"""The profiles that come with a SimBench net, for the periods of a run."""

import math
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.alignment import period_edges
from dr_aggregator.inputs.clocks.date_text import DAY, midnights, parse_stamps
from dr_aggregator.inputs.clocks.zones import to_index, utc_offsets, zone_named

_QUARTER_HOUR = 900
_SOURCES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("renewables", "powerplants"),
    "storage": ("storage",),
}


def has_profiles(net: Any) -> bool:
    """Return whether a net carries SimBench's profiles."""
    return "load" in net.get("profiles", {})


def profiles_mw(net: Any, start: datetime, step: timedelta, periods: int) -> dict[str, pd.DataFrame]:
    """Return each period's mean p_mw, (periods, elements), for the tables load, sgen, gen and storage.

    Columns are the net's indices; `scaling` is not applied. Each day takes the nearest date of the profiles'
    year that is the same day of the week, at the same clock time. An element without a profile is constant.
    """
    if not has_profiles(net):
        raise InputError("the grid has no profiles; use a SimBench code, or give a load profile")
    edges = period_edges(start, step, periods)
    grain = math.gcd(_QUARTER_HOUR, round(step.total_seconds()), round(edges[0]))
    moments = np.arange(edges[0], edges[-1], grain)
    own = parse_stamps(net.profiles["load"]["time"].astype(str).to_numpy(dtype=object)).wall("dmy")
    wall = _same_weekday(moments + utc_offsets(moments, start.tzinfo or zone_named("UTC")), own)
    times, first_rows = np.unique(own, return_index=True)
    rows = first_rows[np.searchsorted(times, wall, "right") - 1]
    result = {}
    for table, sources in _SOURCES.items():
        shapes = {name: frame[name] for s in sources for frame in [net.profiles.get(s, ())] for name in frame}
        codes, names = pd.factorize(net[table].get("profile", pd.Series(None, net[table].index)))
        relative = np.ones((periods, len(names) + 1))  # code -1, no profile, takes the last column
        for k, name in enumerate(names):
            if (shape := shapes.get(f"{name}_pload" if table == "load" else name)) is None:
                raise InputError(f"the net has no profile {name!r}, which a {table} names; add it")
            relative[:, k] = shape.to_numpy()[rows].reshape(periods, -1).mean(axis=1)
        result[table] = pd.DataFrame(
            relative[:, codes] * net[table].p_mw.to_numpy(), columns=net[table].index
        )
    return result


def _same_weekday(wall: np.ndarray, own: np.ndarray) -> np.ndarray:
    dates = to_index(wall)
    month, day = dates.month.to_numpy(int), dates.day.to_numpy(int)
    same_date = midnights(int(to_index(own[:1]).year[0]), month, np.ones_like(day)) + (day - 1) * DAY
    moved = same_date + (((wall - same_date) // DAY + 3) % 7 - 3) * DAY + wall % DAY
    return moved + 7 * DAY * ((moved < own[0]).astype(int) - (moved >= own[-1] + _QUARTER_HOUR))
