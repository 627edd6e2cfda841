"""The polytope of one load, for each class of load in Section II-C of Barot and Taylor.

Consumption is positive. A bound is a number or has a value for each period; at least one must have the
latter, which sets D. An infinite bound gives no row.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, as_floats, as_profile
from dr_aggregator.flexibility.sets.polytope import Polytope

_LARGEST = float(np.finfo(float).max)
_TINY = float(np.finfo(float).tiny)
_RULES = {
    "finite": (-_LARGEST, _LARGEST),
    "finite or -inf": (-np.inf, _LARGEST),
    "finite or inf": (-_LARGEST, np.inf),
    "positive": (_TINY, _LARGEST),
    "at least 0": (0.0, _LARGEST),
    "at least 0, or inf": (0.0, np.inf),
    "from 0 to 1": (0.0, 1.0),
    "above 0 and at most 1": (_TINY, 1.0),
}


def _checked(name: str, values: ArrayLike, rule: str) -> FloatArray:
    array = as_floats(name, values)
    least, most = _RULES[rule]
    if len(wrong := np.flatnonzero(~((array >= least) & (array <= most)))):
        place = f"[{wrong[0]}]" if array.ndim else ""
        raise InputError(f"{name}{place} is {array.flat[wrong[0]]}; it must be {rule}")
    return array


def _number(name: str, value: float, rule: str) -> float:
    array = _checked(name, value, rule)
    if array.ndim:
        raise InputError(f"{name} has shape {array.shape}; give one number")
    return float(array)


def _whole(name: str, value: int, least: int, most: float = np.inf) -> int:
    if not (isinstance(value, int | np.integer) and least <= value <= most):
        raise InputError(f"{name} is {value!r}; give a whole number of periods from {least} to {most}")
    return int(value)


def _per_period(**arrays: FloatArray) -> tuple[FloatArray, ...]:
    shapes = {array.shape for array in arrays.values()} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        given = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"the shapes are {given}; give each bound one number or D numbers, and at least one of them D"
        )
    return np.broadcast_arrays(*arrays.values())


def _check_order(name: str, lower: FloatArray, upper: FloatArray) -> None:
    if (crossed := lower > upper).any():
        t = crossed.argmax()
        raise InputError(
            f"in period {t}, {name}_min is {lower[t]}, above {name}_max of {upper[t]}; swap or widen them"
        )


def _rows(*blocks: tuple[FloatArray, ArrayLike]) -> Polytope:
    A = np.vstack([rows for rows, _ in blocks]) + 0.0
    b = np.hstack([limits for _, limits in blocks]) + 0.0
    return Polytope(A[b < np.inf], b[b < np.inf])


def _between(rows: FloatArray, lower: ArrayLike, upper: ArrayLike) -> tuple[FloatArray, FloatArray]:
    return np.vstack([rows, -rows]), np.hstack([upper, np.negative(lower)])


def _decay(retention: float, periods: int) -> FloatArray:
    """Return the paper's Γ: entry (j, i) is what period j keeps of a unit stored in period i."""
    index = np.arange(periods)
    return np.tril((retention**index)[np.abs(index[:, None] - index)])


@dataclass(frozen=True)
class _Storage:
    """p_min <= p <= p_max and least <= keep @ stored(p) <= most."""

    p_min: FloatArray
    p_max: FloatArray
    least: FloatArray
    most: FloatArray
    keep: FloatArray
    gain_in: float
    gain_out: float

    def stored(self, power: FloatArray) -> FloatArray:
        return power * np.where(power > 0, self.gain_in, self.gain_out)


def _storage(
    bounds: tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike],
    retention: float,
    e_start: float,
    step_hours: float,
    efficiencies: tuple[float, float],
) -> _Storage:
    p_min, p_max, e_min, e_max = _per_period(
        p_min=_checked("p_min", bounds[0], "finite or -inf"),
        p_max=_checked("p_max", bounds[1], "finite or inf"),
        e_min=_checked("e_min", bounds[2], "finite or -inf"),
        e_max=_checked("e_max", bounds[3], "finite or inf"),
    )
    _check_order("p", p_min, p_max)
    _check_order("e", e_min, e_max)
    retention = _number("retention", retention, "from 0 to 1")
    decay = _decay(retention, len(p_min))
    left = _number("e_start", e_start, "finite") * retention * decay[:, 0]
    keep = _number("step_hours", step_hours, "positive") * decay
    charge = _number("charge_efficiency", efficiencies[0], "above 0 and at most 1")
    discharge = _number("discharge_efficiency", efficiencies[1], "above 0 and at most 1")
    return _Storage(p_min, p_max, e_min - left, e_max - left, keep, charge, 1 / discharge)


def storage_polytope(
    p_min: ArrayLike,
    p_max: ArrayLike,
    e_min: ArrayLike,
    e_max: ArrayLike,
    retention: float = 1.0,
    e_start: float = 0.0,
    step_hours: float = 1.0,
    *,
    charge_efficiency: float = 1.0,
    discharge_efficiency: float = 1.0,
    around: ArrayLike | None = None,
) -> Polytope:
    """Return a storage-like load in net power, with the arguments of `StorageLoads` for one load.

    The set is exact without losses, or if each period allows one direction only. Otherwise the true set is
    not convex and this is an inner approximation: every profile in it keeps the energy within its limits
    without charging and discharging at once. It reckons with the worst loss in each period, so it can leave
    out idling, or be empty. `around`, a profile (D,) that the load can follow, prevents that: the power
    against that profile's direction is narrowed just enough for the polytope to contain it.
    """
    efficiencies = charge_efficiency, discharge_efficiency
    load = _storage((p_min, p_max, e_min, e_max), retention, e_start, step_hours, efficiencies)
    lo, hi = load.p_min, load.p_max
    identity = np.eye(len(lo))
    profile = None if around is None else _followed(load, as_profile("around", around, len(lo)))
    if load.gain_in == load.gain_out:
        return _rows(_between(identity, lo, hi), _between(load.keep, load.least, load.most))
    if not np.isfinite([lo, hi]).all():
        raise InputError("a load with losses needs a finite p_min and p_max")
    discharging = hi <= 0
    if profile is not None:
        lo, hi = _narrowed(load, profile)
        discharging |= profile < 0
    # What is stored is concave in the power: either gain bounds it from above, and the chord from below.
    top = load.keep * np.where(discharging, load.gain_out, load.gain_in)
    bottom, floor = _floor_rows(load, lo, hi)
    return _rows(_between(identity, lo, hi), (top, load.most), (-bottom, -floor))


def _floor_rows(load: _Storage, lo: FloatArray, hi: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return rows @ p >= floor: the chord for earlier periods, and each possible gain for the last."""
    both = (lo < 0) & (hi > 0)
    own = np.where(hi > 0, load.gain_in, load.gain_out)
    slope = np.divide(load.stored(hi) - load.stored(lo), hi - lo, out=own.copy(), where=both)
    earlier, step = np.tril(load.keep, -1), np.diag(np.diag(load.keep))
    floor = load.least - earlier @ (load.stored(lo) - slope * lo)
    rows = [earlier * slope + step * own, (earlier * slope + step * load.gain_out)[both]]
    return np.vstack(rows), np.concatenate([floor, floor[both]])


def _followed(load: _Storage, profile: FloatArray) -> FloatArray:
    """Return the profile, having checked that the load can follow it."""
    limits = np.abs([load.p_min, load.p_max, profile])
    room = 1e-9 * limits.max(where=np.isfinite(limits), initial=0.0)
    energy, energy_room = load.keep @ load.stored(profile), room * load.keep.sum(axis=1)
    outside = (profile < load.p_min - room) | (profile > load.p_max + room)
    outside |= (energy < load.least - energy_room) | (energy > load.most + energy_room)
    if outside.any():
        raise InputError(f"`around` breaks a limit in period {outside.argmax()}; give a feasible profile")
    return profile


def _narrowed(load: _Storage, profile: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the widest power limits, scaled by one factor, whose chords leave the profile feasible."""
    lo, hi, energy = load.p_min, load.p_max, load.keep @ load.stored(profile)

    def limits(share: float) -> tuple[FloatArray, FloatArray]:
        return np.where((profile >= 0) & (lo < 0), share * lo, lo), np.where(
            (profile < 0) & (hi > 0), share * hi, hi
        )

    def fits(share: float) -> bool:
        low, high = limits(share)
        chord = np.divide(low * high, high - low, out=np.zeros(len(lo)), where=(low < 0) & (high > 0))
        unused = 1 - np.divide(
            profile, np.where(profile < 0, low, high), out=np.ones(len(lo)), where=chord < 0
        )
        lost = (load.gain_in - load.gain_out) * chord * unused
        return bool((np.tril(load.keep, -1) @ lost <= np.maximum(energy - load.least, 0)).all())

    if fits(1.0):
        return lo, hi
    share = 0.0
    for halving in range(1, 13):
        if fits(share + 0.5**halving):
            share += 0.5**halving
    return limits(share)


def storage_in_out_polytope(
    p_min: ArrayLike,
    p_max: ArrayLike,
    e_min: ArrayLike,
    e_max: ArrayLike,
    retention: float = 1.0,
    e_start: float = 0.0,
    step_hours: float = 1.0,
    *,
    charge_efficiency: float = 1.0,
    discharge_efficiency: float = 1.0,
) -> Polytope:
    """Return a storage-like load in the paper's 2D variables: x_in >= 0 for each period, then x_out <= 0.

    Net power is x_in + x_out. This is a relaxation: it lets the load charge and discharge at once.
    """
    efficiencies = charge_efficiency, discharge_efficiency
    load = _storage((p_min, p_max, e_min, e_max), retention, e_start, step_hours, efficiencies)
    lower, upper = (np.concatenate([np.maximum(p, 0), np.minimum(p, 0)]) for p in (load.p_min, load.p_max))
    energy = np.hstack([load.gain_in * load.keep, load.gain_out * load.keep])
    return _rows(_between(np.eye(len(lower)), lower, upper), _between(energy, load.least, load.most))


def tcl_polytope(
    ambient_c: ArrayLike,
    *,
    resistance_k_per_kw: float,
    capacitance_kwh_per_k: float,
    rated_power_kw: float,
    cop: float,
    setpoint_c: float,
    deadband_k: float,
    start_c: float,
    step_hours: float = 1.0,
    heating: bool = False,
) -> Polytope:
    """Return the mean powers, in kW, that end each period within setpoint_c ± deadband_k. Exact.

    The room tends to ambient_c, (D,), ∓ resistance * cop * power with the time constant resistance *
    capacitance.
    """
    (ambient,) = _per_period(ambient_c=_checked("ambient_c", ambient_c, "finite"))
    resistance = _number("resistance_k_per_kw", resistance_k_per_kw, "positive")
    lag_hours = resistance * _number("capacitance_kwh_per_k", capacitance_kwh_per_k, "positive")
    leak = -np.expm1(-_number("step_hours", step_hours, "positive") / lag_hours)
    decay = _decay(1 - leak, len(ambient))
    unpowered = (1 - leak) * decay[:, 0] * _number("start_c", start_c, "finite") + leak * decay @ ambient
    excess = (unpowered - _number("setpoint_c", setpoint_c, "finite")) * (-1 if heating else 1)
    kwh_per_k = step_hours / (leak * resistance * _number("cop", cop, "positive"))
    band = _number("deadband_k", deadband_k, "at least 0")
    rated = _number("rated_power_kw", rated_power_kw, "at least 0")
    return storage_polytope(
        0, rated, (excess - band) * kwh_per_k, (excess + band) * kwh_per_k, 1 - leak, 0, step_hours
    )


def deferrable_polytope(p_max: ArrayLike, energy: float, step_hours: float = 1.0) -> Polytope:
    """Return a load that must take exactly `energy`. p_max, (D,), is 0 before arrival and after departure."""
    (most,) = _per_period(p_max=_checked("p_max", p_max, "at least 0, or inf"))
    hours = np.ones((1, len(most))) * _number("step_hours", step_hours, "positive")
    needed = _number("energy", energy, "at least 0")
    if energy > (reach := step_hours * most.sum()) * (1 + 1e-12):
        raise InputError(f"energy is {energy}, but p_max delivers {reach} at most; change either")
    return _rows(_between(np.eye(len(most)), np.zeros(len(most)), most), _between(hours, needed, needed))


def power_polytope(p_min: ArrayLike, p_max: ArrayLike) -> Polytope:
    """Return a load that has power limits only."""
    return storage_polytope(p_min, p_max, -np.inf, np.inf)


def relaxed_block_polytope(
    power: float, duration: int, periods: int, *, earliest: int = 0, deadline: int | None = None
) -> Polytope:
    """Return the convex hull of running once at `power` for `duration` periods in range(earliest, deadline).

    This is a relaxation. Only its vertices are profiles that the load can follow; the rest are mixtures of
    starts.
    """
    periods = _whole("periods", periods, 1)
    deadline = periods if deadline is None else _whole("deadline", deadline, 1, periods)
    earliest = _whole("earliest", earliest, 0, deadline - 1)
    duration = _whole("duration", duration, 1, deadline - earliest)
    power = _number("power", power, "positive")
    index = np.arange(periods)
    age = index[:, None] - index
    # The power that starts in period s is x[s] - x[s-1] + what started `duration` earlier and now stops.
    starts = np.tril(age % duration == 0) * 1.0 - np.tril((age - 1) % duration == 0, -1)
    too_late = starts[deadline - duration + 1 : deadline]
    total = power * duration
    return _rows(
        _between(np.eye(periods), np.zeros(periods), power * ((index >= earliest) & (index < deadline))),
        _between(np.ones((1, periods)), total, total),
        *[(rows, np.zeros(len(rows))) for rows in (-starts[earliest:deadline], too_late) if duration > 1],
    )


def with_ramp_limit(
    polytope: Polytope, limit: ArrayLike, previous: float | None = None, *, in_out: bool = False
) -> Polytope:
    """Return the polytope with |x[t] - x[t-1]| <= limit[t] added; `limit` is a number or has shape (D,).

    `previous` is the power before the first period, which is otherwise free. `in_out=True` limits the net
    power of a `storage_in_out_polytope`.
    """
    if in_out and polytope.periods % 2:
        raise InputError(f"the polytope has {polytope.periods} variables; in_out needs two for each period")
    periods = polytope.periods // 2 if in_out else polytope.periods
    steps, start = _per_period(
        limit=_checked("limit", limit, "at least 0, or inf"), horizon=np.zeros(periods)
    )
    before = np.concatenate(
        [[0.0 if previous is None else _number("previous", previous, "finite")], start[1:]]
    )
    change = np.tile(np.eye(periods) - np.eye(periods, k=-1), 2 if in_out else 1)
    first = 1 if previous is None else 0
    ramps = _rows(_between(change[first:], (before - steps)[first:], (before + steps)[first:]))
    return Polytope(np.vstack([polytope.A, ramps.A]), np.concatenate([polytope.b, ramps.b]))
