"""The profiles that come with a SimBench net, for the periods of a run."""

import math
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.units import column
from dr_aggregator.inputs.clocks.alignment import period_edges
from dr_aggregator.inputs.clocks.date_text import DAY, midnights, parse_stamps
from dr_aggregator.inputs.clocks.zones import to_index, utc_offsets, zone_named

_QUARTER_HOUR, _HOUR = 900, 3600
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
    rows = _rows(net, start, step, periods)
    return {table: _means(net, table, "p_mw", rows) for table in _SOURCES}


def operator_profiles(
    net: Any, start: datetime, step: timedelta, periods: int
) -> dict[str, dict[str, FloatArray]]:
    """Return the operator's `load_mw`, `load_mvar` and so on, as SimBench's `get_absolute_values` has them.

    `scaling` is applied. Loads and generators that the net's owner has handed to the OPF are left out.
    """
    rows, series = _rows(net, start, step, periods), {}
    for table in _SOURCES:
        frame = net[table]
        follows = _names(net, table).notna().to_numpy() & ~_is_dispatched(net, table)
        fields = {"p_mw": follows}
        if table == "load":  # one without a reactive profile keeps its power factor
            reactive = [
                name.removesuffix("_qload") for name in _shapes(net, table) if name.endswith("_qload")
            ]
            fields["q_mvar"] = follows & _names(net, table).isin(reactive).to_numpy()
        elif table == "sgen":
            fields["q_mvar"] = follows & (column(frame, "q_mvar", 0.0) != 0)
        for field, chosen in fields.items():
            values = _means(net, table, field, rows).to_numpy() * column(frame, "scaling", 1.0)
            indices = map(str, frame.index[chosen])
            series[f"{table}_{field[2:]}"] = dict(zip(indices, values.T[chosen], strict=True))
    return series


def ignore_profiles(net: Any) -> None:
    """Take the profiles' names off the elements, so that nothing warns of their not being used."""
    for table in (*_SOURCES, "ext_grid"):
        net[table] = net[table].drop(columns="profile", errors="ignore")


def _is_dispatched(net: Any, table: str) -> np.ndarray:
    frame = net[table]
    if table != "gen":
        return (column(frame, "controllable", 0.0) != 0) & (table in ("load", "storage"))
    # pandapower makes every gen controllable by default, so only a cost shows that it is meant.
    priced = [index for rows in (net.poly_cost, net.pwl_cost) for index in rows.element[rows.et == table]]
    controllable = column(frame, "controllable", 1.0) != 0
    return (frame.index.isin(priced) & controllable) | (column(frame, "slack", 0.0) != 0)


def _names(net: Any, table: str) -> pd.Series:
    return net[table].get("profile", pd.Series(None, net[table].index, dtype=object))


def _shapes(net: Any, table: str) -> dict[str, pd.Series]:
    frames = (net.profiles[source] for source in _SOURCES[table] if source in net.profiles)
    return {name: frame[name] for frame in frames for name in frame}


def _rows(net: Any, start: datetime, step: timedelta, periods: int) -> np.ndarray:
    """Return the rows of the profiles that hold in equal parts of each period, (periods, parts)."""
    if not has_profiles(net):
        raise InputError("the grid has no profiles; use a SimBench code, or give a load profile")
    edges, zone = period_edges(start, step, periods), start.tzinfo or zone_named("UTC")
    grain = math.gcd(_QUARTER_HOUR, round(step.total_seconds()), round(edges[0]))
    moments = np.arange(edges[0], edges[-1], grain)
    offsets = utc_offsets(moments, zone)
    own = parse_stamps(net.profiles["load"]["time"].astype(str).to_numpy(dtype=object)).wall("dmy")
    order = np.argsort(own, kind="stable")
    # The hour that the clocks repeat in autumn is in the profiles twice.
    last = np.searchsorted(own[order], _same_weekday(moments + offsets, own), "right") - 1
    first = np.searchsorted(own[order], own[order][last])
    repeated = utc_offsets(moments - _HOUR, zone) > offsets
    return order[np.where(repeated, last, first)].reshape(periods, -1)


def _means(net: Any, table: str, field: str, rows: np.ndarray) -> pd.DataFrame:
    shapes, (codes, names) = _shapes(net, table), pd.factorize(_names(net, table))
    relative = np.ones((len(rows), len(names) + 1))  # code -1, no profile, takes the last column
    for k, name in enumerate(names if table == "load" or field == "p_mw" else ()):
        key = f"{name}_{field[0]}load" if table == "load" else name
        if key in shapes:
            relative[:, k] = shapes[key].to_numpy(dtype=float)[rows].mean(axis=1)
        elif field == "p_mw":
            raise InputError(f"the net has no profile {name!r}, which a {table} names; add it")
        if not np.isfinite(relative[:, k]).all():
            raise InputError(f"the net's profile {key!r} has a gap during the run; fill it")
    return pd.DataFrame(relative[:, codes] * column(net[table], field, 0.0), columns=net[table].index)


def _same_weekday(wall: np.ndarray, own: np.ndarray) -> np.ndarray:
    dates = to_index(wall)
    month, day = dates.month.to_numpy(int), dates.day.to_numpy(int)
    same_date = midnights(int(to_index(own[:1]).year[0]), month, np.ones_like(day)) + (day - 1) * DAY
    moved = same_date + (((wall - same_date) // DAY + 3) % 7 - 3) * DAY + wall % DAY
    return moved + 7 * DAY * ((moved < own[0]).astype(int) - (moved >= own[-1] + _QUARTER_HOUR))
