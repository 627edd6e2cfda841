"""Compiled physics of units that are on or off, minute by minute, and of the priority stack that runs them.

As in `thermal`, power lowers x.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.devices.kernels.thermal import Rooms, excess
from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.threads import Groups, Jobs, helper, kernel

# A stack ranks the units of one site among this many in a row, so that it never spans two shards.
BLOCK = 1024


class Units(NamedTuple):
    x: FloatArray
    on: NDArray[np.bool_]
    locked_h: FloatArray  # what is left of the minimum run, or of the minimum rest
    owed_kwh: FloatArray  # to the setpoints


class Foresight(NamedTuple):
    """The quickest that a unit's x may rise and fall, as far as it is known: towards these, with that lag."""

    highest: FloatArray
    lowest: FloatArray
    lag_h: FloatArray
    overrun_h: float  # by which a minimum run may be exceeded, where ticks differ in length


def overrun_h(stretches_h: Iterable[float]) -> float:
    """Return `Foresight.overrun_h` for units that are advanced by these times, in any order."""
    ticks_h = [hours / max(1, round(hours * 60)) for hours in stretches_h]
    return 0.0 if math.isclose(min(ticks_h), max(ticks_h)) else max(ticks_h)


def stacks(numbers: Indices, sites: Indices) -> Groups:
    keys = numbers // BLOCK * (sites.max() + 1) + sites
    rows = np.argsort(keys, kind="stable")
    return Groups(rows, np.flatnonzero(np.diff(keys[rows], prepend=-1, append=-1)))


@helper
def _is_bound(x: float, on: bool, low: float, high: float, up: float, down: float, runs: float) -> int:
    """Return 1 if the band needs the unit on, -1 if off, and 0 if either will do.

    `up` and `down` are the most that x moves in a tick, and a switch is for `runs` ticks. Where both ways
    leave the band, it takes the one that leaves it by less.
    """
    too_high = x + up * (runs if on else 1.0) - high
    too_low = low - (x - down * (1.0 if on else runs))
    if max(too_high, too_low) <= 0.0:
        return 0
    return 1 if too_high > too_low else -1


@kernel
def run_switching(
    jobs: Jobs,
    groups: Groups,
    rooms: Rooms,
    idle: FloatArray,
    hours: float,
    rest_h: float,
    min_run_h: float,
    overrides: bool,
    foresight: Foresight,
    setpoints_kw: FloatArray,
    units: Units,
    behind_kwh: FloatArray,
    power_kw: FloatArray,
    violation_kh: FloatArray,
    switchings: FloatArray,
) -> None:
    """Advance each group's rooms by so many hours, in which they tend to `idle` with their power off.

    No unit switches while it is locked, and one whose setpoint is NaN is left to its thermostat.

    Without `foresight`, each other unit is on while it owes energy to its setpoints, unless its thermostat
    `overrides` that at the band's edges. With it they form a priority stack: of those that the band leaves
    free, the furthest behind their setpoints are on, until the group is on course to meet their sum by
    the period's end, which is `rest_h` away. `behind_kwh` is what each group lacks of that sum so far.
    """
    x, on, locked_h, owed_kwh = units
    ticks, stacked = max(1, round(hours * 60)), len(foresight.lag_h) > 0
    tick_h = hours / ticks
    run_h = max(min_run_h, tick_h)
    runs = np.ceil(run_h / tick_h - 1e-6)
    if foresight.overrun_h:
        runs = (min_run_h + foresight.overrun_h) / tick_h
    keep, drift, wanted, ranks = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    wish, free = np.empty(BLOCK, np.bool_), np.empty(BLOCK, np.int64)
    for _, first, end in jobs:
        for group in range(first, end):
            rows, total_kw = groups.rows[groups.starts[group] : groups.starts[group + 1]], 0.0
            for k, i in enumerate(rows):
                keep[k], drift[k] = math.exp(-tick_h / rooms.lag_h[i]), x[i]
                wanted[k] = (
                    -1.0 if np.isnan(setpoints_kw[i]) else min(max(setpoints_kw[i], 0.0), rooms.rated_kw[i])
                )
                total_kw += max(wanted[k], 0.0)
                power_kw[i] = violation_kh[i] = switchings[i] = 0.0
            for tick in range(ticks):
                lacking_kw, count = total_kw + behind_kwh[group] / (rest_h - tick * tick_h), 0
                behind_kwh[group] += total_kw * tick_h
                for k, i in enumerate(rows):
                    rated, alone, is_locked = rooms.rated_kw[i], wanted[k] < 0.0, locked_h[i] >= 1e-9
                    low, high = rooms.target[i] - rooms.half_band[i], rooms.target[i] + rooms.half_band[i]
                    owed_kwh[i] = 0.0 if alone else owed_kwh[i] + wanted[k] * tick_h
                    wish[k] = on[i] if alone or is_locked else owed_kwh[i] > 0.5 * rated * tick_h
                    if is_locked:
                        pass
                    elif stacked and not alone:
                        pace = tick_h / foresight.lag_h[i]
                        up = max(foresight.highest[i] - x[i], 0.0) * pace
                        down = max(x[i] - foresight.lowest[i], 0.0) * pace
                        bound = _is_bound(x[i], on[i], low, high, up, down, runs)
                        wish[k] = bound > 0
                        if bound == 0:
                            behind_h = (owed_kwh[i] + wanted[k] * run_h) / rated
                            free[count], ranks[count] = k, -behind_h
                            count += 1
                    elif alone or overrides:
                        wish[k] = x[i] >= high or (wish[k] and x[i] > low)
                    lacking_kw -= rated * (wish[k] and not alone)
                if count:
                    for k in free[np.argsort(ranks[:count], kind="mergesort")]:
                        if lacking_kw <= 0.5 * rooms.rated_kw[rows[k]]:
                            break
                        wish[k], lacking_kw = True, lacking_kw - rooms.rated_kw[rows[k]]
                for k, i in enumerate(rows):
                    if wish[k] != on[i]:
                        on[i], locked_h[i] = wish[k], min_run_h
                        switchings[i] += 1.0
                    locked_h[i] -= tick_h
                    rated = rooms.rated_kw[i]
                    most_owed = np.inf if stacked else rated * run_h
                    owed_kwh[i] = min(max(owed_kwh[i] - on[i] * rated * tick_h, -most_owed), most_owed)
                    behind_kwh[group] -= (on[i] and wanted[k] >= 0.0) * rated * tick_h
                    goal = idle[i] - on[i] * rooms.k_per_kw[i] * rated
                    x[i], drift[k] = goal + (x[i] - goal) * keep[k], idle[i] + (drift[k] - idle[i]) * keep[k]
                    power_kw[i] += on[i] * rated / ticks
                    low, high = rooms.target[i] - rooms.half_band[i], rooms.target[i] + rooms.half_band[i]
                    violation_kh[i] += excess(x[i], drift[k], low, high) * tick_h
