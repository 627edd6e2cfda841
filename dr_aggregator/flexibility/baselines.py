"""Bids from the literature for lossless loads with finite energy limits, to measure tangent rows against.

Each describes the fleet as one store with the mean retention α. A load with retention a is seen as its
deviation z from the middle of its energy limits, |z| <= c, driven by its power's deviation u from the
baseline that follows that middle. The same u takes a store with retention α to y, and the gap w = y - z obeys
w[t] = α w[t-1] + (α - a) z[t-1]. The three bids differ in how they bound it.
"""

from dataclasses import dataclass

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.classes import storage_polytope
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads


@dataclass(frozen=True, eq=False)
class _Deviations:
    baseline: FloatArray  # (N, D)
    u_min: FloatArray  # (N, D)
    u_max: FloatArray  # (N, D)
    half_width: FloatArray  # (N, D): c
    start: FloatArray  # (N,): z[-1]
    retention: FloatArray  # (N,): a
    step_hours: float

    @property
    def alpha(self) -> float:
        # The mean of equal numbers can round away from them.
        return float(np.clip(self.retention.mean(), self.retention.min(), self.retention.max()))

    def store(
        self, u_min: FloatArray, u_max: FloatArray, y_min: FloatArray, y_max: FloatArray, start: float
    ) -> Polytope:
        """Return the store with these limits on the total deviation, in terms of the total power."""
        deviation = storage_polytope(u_min, u_max, y_min, y_max, self.alpha, start, self.step_hours)
        return Polytope(deviation.A, deviation.b + deviation.A @ self.baseline.sum(axis=0))


def _deviations(loads: StorageLoads) -> _Deviations:
    if not isinstance(loads, StorageLoads):
        raise InputError(
            f"a generalized battery is made from one StorageLoads, not from {type(loads).__name__}"
        )
    given, shape = loads.arrays(), (loads.count, loads.periods)
    p_min, p_max, e_min, e_max = (
        np.broadcast_to(given[name], shape) for name in ("p_min", "p_max", "e_min", "e_max")
    )
    lossy = given["charge_efficiency"] * given["discharge_efficiency"] < 1
    if (unfit := lossy | np.isinf(e_max - e_min).any(axis=1)).any():
        raise InputError(
            f"load {unfit.argmax()} has losses or an infinite energy limit, which a generalized battery "
            "cannot describe; use Aggregation.outer_bid"
        )
    middle, retention = (e_min + e_max) / 2, given["retention"]
    before = np.column_stack([middle[:, 0], middle[:, :-1]])
    baseline = (middle - retention[:, None] * before) / loads.step_hours
    start = given["e_start"] - middle[:, 0]
    return _Deviations(
        baseline, p_min - baseline, p_max - baseline, (e_max - e_min) / 2, start, retention, loads.step_hours
    )


def _gap_factor(mismatch: FloatArray, leak: FloatArray | float) -> FloatArray:
    """Return 1 + mismatch / leak, where no mismatch needs no leak."""
    with np.errstate(divide="ignore"):
        return 1 + np.divide(mismatch, leak, out=np.zeros(len(mismatch)), where=mismatch > 0)


def necessary_battery(loads: StorageLoads) -> Polytope:
    """Return the necessary generalized battery of Hao et al., which contains the exact sum.

    It bounds the gap for all time, so each load adds the capacity c * (1 + |α - a| / (1 - α)). The battery
    starts at the sum of the loads' deviations.
    """
    d = _deviations(loads)
    widest = np.maximum(d.half_width.max(axis=1), np.abs(d.start))
    capacity = np.array(widest @ _gap_factor(np.abs(d.alpha - d.retention), 1 - d.alpha))
    return d.store(d.u_min.sum(axis=0), d.u_max.sum(axis=0), -capacity, capacity, d.start.sum())


def sufficient_battery(loads: StorageLoads) -> Polytope:
    """Return a sufficient generalized battery of Hao et al., which lies inside the exact sum.

    Each load takes a fixed share of the battery's power, in proportion to the capacity that it can add: the
    room that its start leaves it on the tighter side, divided by 1 + |α - a| / (1 - a).
    """
    d = _deviations(loads)
    room = d.half_width.min(axis=1) - d.retention * np.abs(d.start)
    if (unfit := (room < 0) | (d.u_min > 0).any(axis=1) | (d.u_max < 0).any(axis=1)).any():
        raise InputError(
            f"load {unfit.argmax()} starts outside its narrowest energy limits or cannot hold their middle, "
            "so the fleet has no sufficient battery; leave that load out"
        )
    added = room / _gap_factor(np.abs(d.alpha - d.retention), 1 - d.retention)
    capacity, taking = np.array(added.sum()), added > 0
    if not capacity:
        return d.store(np.zeros(loads.periods), np.zeros(loads.periods), capacity, capacity, 0.0)
    shares = added[taking, None] / capacity
    u_min, u_max = (d.u_min[taking] / shares).max(axis=0), (d.u_max[taking] / shares).min(axis=0)
    return d.store(u_min, u_max, -capacity, capacity, 0.0)


def mean_retention_bid(loads: StorageLoads) -> Polytope:
    """Return the mean-dissipation approximation of Barot and Taylor, which contains the exact sum.

    Each load becomes one with retention α, its energy limits widened by the largest gap that can have built
    up by each period. All then have the same rows, and their right-hand sides are added.
    """
    d = _deviations(loads)
    mismatch = d.alpha - d.retention
    known = (mismatch @ d.start) * d.alpha ** np.arange(loads.periods)
    unknown = np.zeros(loads.periods)
    for t in range(1, loads.periods):
        unknown[t] = d.alpha * unknown[t - 1] + np.abs(mismatch) @ d.half_width[:, t - 1]
    reach = d.half_width.sum(axis=0) + unknown
    return d.store(d.u_min.sum(axis=0), d.u_max.sum(axis=0), known - reach, known + reach, d.start.sum())
