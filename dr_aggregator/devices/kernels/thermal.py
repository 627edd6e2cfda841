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


class Guard(NamedTuple):
    """What a plan allows for, so that on/off units can follow it without leaving their band."""

    run_h: float  # the shortest run or rest
    tick_h: float  # the time between two chances to switch
    doubt_k: FloatArray  # kept from both edges, for what the model does not know
    locked: FloatArray  # the share of the first period for which a unit must stay on or, if negative, off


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
    guard: Guard,
    e_min: FloatArray,
    e_max: FloatArray,
    relaxed: NDArray[np.bool_],
    cramped: NDArray[np.bool_],
) -> None:
    """Write the bounds on stored energy that keep each room in its band, and at its target at the end.

    Where full power cannot hold the band, the band gives way as little as it must, and the load is `relaxed`.
    Where the room drifts out on the other side with the power off, the band follows the drift.
    Energy is counted at a `cop_factor` of 1.

    In its shortest cycle a unit swings by a minimum run at the faster of its two rates, so its mean is half
    of that from the edge. It may have to end the slower phase a tick early. Both, and the guard's doubt,
    come off each edge. Where nothing is left in the first period, the load is `cramped`.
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
            worst, doubt = spread(-np.inf), read_values(guard.doubt_k, batch)
            locked = read_values(guard.locked, batch)
            per_lag = 1.0 / read_values(rooms.lag_h, batch)
            for t in range(len(ambient)):
                push, full = (1.0 - alpha) * (shift[0, t] + ambient[t]), rated * cop_factor[t]
                rise = max(shift[0, t] + ambient[t] - target, 0.0)  # the rates, times the lag
                fall = max(full / (1.0 - alpha) - rise, 0.0)
                ripple = (0.5 * guard.run_h * max(rise, fall) + guard.tick_h * min(rise, fall)) * per_lag
                room = max(half - ripple - doubt, 0.0)
                least = spread(0.0)
                if t == 0:
                    least, full = max(locked, 0.0) * full, full + min(locked, 0.0) * full
                    write_values(where(room > 0.0, 0.0, 1.0), batch, cramped)
                upper = where(
                    rise > half, room, max(half - doubt, 0.0)
                )  # else no run is needed to stay below
                free = alpha * free + push
                drift = alpha * held + push
                held = min(max(target, drift - full), drift - least)
                drift = alpha * lowest + push
                lowest = min(max(target - room, drift - full), drift - least)
                worst = max(worst, lowest)
                highest = max(target + upper, lowest)
                bounds[0, t] = (
                    free - where(least > 0.0, min(highest, drift - least), highest)
                ) * energy_per_k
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
def excess(x: float, without_power: float, low: float, high: float) -> float:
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
def run_steadily(
    jobs: Jobs,
    rooms: Rooms,
    idle: FloatArray,
    hours: float,
    overrides: bool,
    setpoints_kw: FloatArray,
    x: FloatArray,
    on: NDArray[np.bool_],
    power_kw: FloatArray,
    violation_kh: FloatArray,
) -> None:
    """Advance each room by so many hours, for which `rooms.retention` is; it tends to `idle` without power.

    A setpoint is drawn as steady power, and one of NaN leaves the room to its thermostat. If that
    `overrides`, it takes over from a setpoint that would take the room out of its band.
    """
    for _, first, end in jobs:
        for i in range(first, end):
            ambient, rated = idle[i], rooms.rated_kw[i]
            low, high = rooms.target[i] - rooms.half_band[i], rooms.target[i] + rooms.half_band[i]
            drift = ambient + (x[i] - ambient) * rooms.retention[i]
            if np.isnan(setpoints_kw[i]):
                running = ambient - rooms.k_per_kw[i] * rated
                x[i], on[i], run_h = _thermostat(
                    x[i], on[i], ambient, running, rooms.lag_h[i], low, high, hours
                )
                power_kw[i] = rated * run_h / hours
                drift = min(drift, x[i])  # an ideal thermostat never overshoots
            else:
                wanted = min(max(setpoints_kw[i], 0.0), rated)
                per_kw = (1.0 - rooms.retention[i]) * rooms.k_per_kw[i]
                if overrides:
                    wanted = _within_band(wanted, drift, per_kw, low, high, rated)
                x[i] = drift - per_kw * wanted
                power_kw[i], on[i] = wanted, wanted > 0.5 * rated
            violation_kh[i] = excess(x[i], drift, low, high) * hours
