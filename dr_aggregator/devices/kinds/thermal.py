"""Compiled physics of rooms and tanks. Power lowers x: the temperature or, for a heater, its negative."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.batch import read_rows, read_values, take_run, write_rows, write_values
from dr_aggregator.flexibility.kernels.lanes import WIDTH, Lanes, new_table, spread, where
from dr_aggregator.flexibility.kernels.threads import Jobs, helper, inlined, kernel

_ROUNDING_K = 1e-10  # a plan that rides the edge of the band passes it by less


class Rooms(NamedTuple):
    lag_h: FloatArray  # RC
    retention: FloatArray  # exp(-step / RC)
    k_per_kw: FloatArray  # R * cop
    rated_kw: FloatArray
    target: FloatArray
    half_band: FloatArray


class Forcing(NamedTuple):
    """What acts on N rooms over D periods. With its power off, a room's x tends to ambient + shift."""

    ambient: FloatArray  # (D,)
    shift: FloatArray  # (1 or N, 1 or D): the kelvins that gains or hot-water use add
    cop_factor: FloatArray  # (D,): multiplies every room's COP


@inlined
def _read_rooms(rooms: Rooms, batch: Indices) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the retention, the target, and the kelvins that a kW and full power take off in a period."""
    alpha = read_values(rooms.retention, batch)
    per_kw = (1.0 - alpha) * read_values(rooms.k_per_kw, batch)
    return alpha, read_values(rooms.target, batch), per_kw, per_kw * read_values(rooms.rated_kw, batch)


@kernel
def corridors(
    jobs: Jobs,
    rooms: Rooms,
    x: FloatArray,
    forcing: Forcing,
    energy_per_kw: float,
    e_min: FloatArray,
    e_max: FloatArray,
    relaxed: NDArray[np.bool_],
) -> None:
    """Write the bounds on stored energy that keep each room in its band, and at its target at the end.

    Where full power cannot hold the band, the band gives way as little as it must, and the load is `relaxed`.
    Where the room drifts out on the other side with the power off, the band follows the drift.
    Energy is counted at a `cop_factor` of 1.
    """
    ambient, cop_factor = forcing.ambient, forcing.cop_factor
    bounds, shift, batch = new_table(2, len(ambient)), new_table(1, len(ambient)), np.empty(WIDTH, np.int64)
    for _, first, end in jobs:
        for at in range(first, end, WIDTH):
            take_run(at, end, batch)
            read_rows(forcing.shift, batch, shift, 0)
            alpha, target, per_kw, rated = _read_rooms(rooms, batch)
            half, energy_per_k = read_values(rooms.half_band, batch), energy_per_kw / per_kw
            free = lowest = held = read_values(x, batch)
            worst = spread(-np.inf)
            for t in range(len(ambient)):
                push, full = (1.0 - alpha) * (shift[0, t] + ambient[t]), rated * cop_factor[t]
                free = alpha * free + push
                drift = alpha * held + push
                held = min(max(target, drift - full), drift)
                drift = alpha * lowest + push
                lowest = min(max(target - half, drift - full), drift)
                worst = max(worst, lowest)
                bounds[0, t] = (free - max(target + half, lowest)) * energy_per_k
                bounds[1, t] = (free - lowest) * energy_per_k
            bounds[0, len(ambient) - 1] = (free - max(held, target)) * energy_per_k
            write_rows(bounds, 0, batch, e_min)
            write_rows(bounds, 1, batch, e_max)
            write_values(where(worst > target + half + 1e-9, 1.0, 0.0), batch, relaxed)


@kernel
def hold_setpoints(
    jobs: Jobs, rooms: Rooms, x: FloatArray, forcing: Forcing, unit: float, out: FloatArray
) -> None:
    """Write the power, in kW times `unit`, that brings each room to its target and keeps it there."""
    ambient, cop_factor = forcing.ambient, forcing.cop_factor
    power, shift, batch = new_table(1, len(ambient)), new_table(1, len(ambient)), np.empty(WIDTH, np.int64)
    for _, first, end in jobs:
        for at in range(first, end, WIDTH):
            take_run(at, end, batch)
            read_rows(forcing.shift, batch, shift, 0)
            alpha, target, per_kw, rated = _read_rooms(rooms, batch)
            held, power_per_k = read_values(x, batch), unit / per_kw
            for t in range(len(ambient)):
                drift = alpha * held + (1.0 - alpha) * (shift[0, t] + ambient[t])
                held = min(max(target, drift - rated * cop_factor[t]), drift)
                power[0, t] = (drift - held) * power_per_k * (1.0 / cop_factor[t])
            write_rows(power, 0, batch, out)


@helper
def _excess(x: float, without_power: float, low: float, high: float) -> float:
    """Return the kelvins outside the band; on the far side, only those that the power caused."""
    return max(x - high, min(low, without_power) - x, 0.0)


@helper
def _within_band(power: float, drift: float, per_kw: float, low: float, high: float, rated: float) -> float:
    """Return the steady power nearest to `power` that ends the period in the band, or as near as it can."""
    end = drift - per_kw * power
    if low - _ROUNDING_K <= end <= high + _ROUNDING_K:
        return power
    return min(max((drift - min(max(end, low), high)) / per_kw, 0.0), rated)


@helper
def _thermostat(
    x: float, on: bool, idle: float, running: float, lag_h: float, low: float, high: float, hours: float
) -> tuple[float, bool, float]:
    """Switch exactly at the band's edges; return x, the switch and the hours of running."""
    run_h = 0.0
    while hours > 0.0:
        on = x >= high or (on and x > low)
        goal, edge = (running, low) if on else (idle, high)
        reaches = goal < edge if on else goal > edge
        span = lag_h * math.log((x - goal) / (edge - goal)) if reaches else np.inf
        if span >= hours:
            return goal + (x - goal) * math.exp(-hours / lag_h), on, run_h + on * hours
        x, hours, run_h = edge, hours - span, run_h + on * span
    return x, on, run_h


@kernel
def run_period(
    jobs: Jobs,
    rooms: Rooms,
    idle: FloatArray,
    hours: float,
    min_run_h: float,
    overrides: bool,
    setpoints_kw: FloatArray,
    x: FloatArray,
    on: NDArray[np.bool_],
    locked_h: FloatArray,
    owed_kwh: FloatArray,
    power_kw: FloatArray,
    violation_kh: FloatArray,
) -> None:
    """Advance each room by one period, in which it tends to `idle` with its power off.

    A setpoint of NaN leaves it to its thermostat.
    With `min_run_h` < 0 a setpoint is drawn as steady power. Otherwise the unit is on or off, minute by
    minute: on while it owes energy to its setpoints, unless the minimum run time says otherwise. If it
    `overrides`, the thermostat takes over from a setpoint that would take the room out of its band.
    """
    ticks = max(1, round(hours * 60))
    tick_h = hours / ticks
    for _, first, end in jobs:
        for i in range(first, end):
            ambient, rated, alone = idle[i], rooms.rated_kw[i], np.isnan(setpoints_kw[i])
            low, high = rooms.target[i] - rooms.half_band[i], rooms.target[i] + rooms.half_band[i]
            running = ambient - rooms.k_per_kw[i] * rated
            wanted = 0.0 if alone else min(max(setpoints_kw[i], 0.0), rated)
            if min_run_h < 0.0:
                drift = ambient + (x[i] - ambient) * rooms.retention[i]
                if alone:
                    x[i], on[i], run_h = _thermostat(
                        x[i], on[i], ambient, running, rooms.lag_h[i], low, high, hours
                    )
                    power_kw[i] = rated * run_h / hours
                    drift = min(drift, x[i])  # an ideal thermostat never overshoots
                else:
                    per_kw = (1.0 - rooms.retention[i]) * rooms.k_per_kw[i]
                    if overrides:
                        wanted = _within_band(wanted, drift, per_kw, low, high, rated)
                    x[i] = drift - per_kw * wanted
                    power_kw[i], on[i] = wanted, wanted > 0.5 * rated
                violation_kh[i] = _excess(x[i], drift, low, high) * hours
                continue
            keep, most_owed = math.exp(-tick_h / rooms.lag_h[i]), rated * max(min_run_h, tick_h)
            power_kw[i] = violation_kh[i] = 0.0
            drift = x[i]
            for _ in range(ticks):
                owed = 0.0 if alone else owed_kwh[i] + wanted * tick_h
                wish = on[i] if alone else owed > 0.5 * rated * tick_h
                if alone or overrides:
                    wish = x[i] >= high or (wish and x[i] > low)
                if wish != on[i] and locked_h[i] < 1e-9:
                    on[i], locked_h[i] = wish, min_run_h
                locked_h[i] -= tick_h
                owed_kwh[i] = min(max(owed - on[i] * rated * tick_h, -most_owed), most_owed)
                goal = running if on[i] else ambient
                x[i], drift = goal + (x[i] - goal) * keep, ambient + (drift - ambient) * keep
                power_kw[i] += on[i] * rated / ticks
                violation_kh[i] += _excess(x[i], drift, low, high) * tick_h
