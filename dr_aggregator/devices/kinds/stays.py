"""Devices that need some energy between an arrival and a departure. On their own they start at once."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_aggregator.devices.fleet import MW, NOISE, Fleet, Settings
from dr_aggregator.devices.kinds.battery import power_to_store, stored_by
from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.threads import Jobs, inlined, kernel, over_loads
from dr_aggregator.flexibility.sets.storage import StorageLoads


@dataclass(frozen=True, eq=False)
class Stays:
    """An entry for each stay, in order of device, with times in hours since the run's start."""

    device: Indices  # its position in the fleet or shard
    number: Indices  # the same in any shard, for its draws
    arrival_h: FloatArray
    departure_h: FloatArray
    need_kwh: FloatArray  # in the device, after losses
    max_power_kw: FloatArray


@inlined
def _covered(start: float, arrival: float, departure: float) -> float:
    return max(min(departure, start + 1.0) - max(arrival, start), 0.0)


@kernel
def _presence(
    jobs: Jobs, arrival: FloatArray, departure: FloatArray, scale: FloatArray, out: FloatArray
) -> None:
    """Write scale times the share of each period that a stay covers; times are in periods from now."""
    starts = np.arange(float(out.shape[1]))
    for _, first, end in jobs:
        for i in range(first, end):
            comes, goes, full = arrival[i], departure[i], scale[i]
            for t in range(len(starts)):
                out[i, t] = full * _covered(starts[t], comes, goes)


class SessionFleet(Fleet[Settings]):
    """Each stay that touches the horizon is one row of the offer."""

    evolving = ("charged_kwh",)

    # For each device; a subclass may replace them in `_stays`.
    charge_efficiency: FloatArray
    discharge_efficiency: FloatArray
    discharge_kw: FloatArray
    depth_kwh: FloatArray  # how far it may discharge below its level on arrival

    @abstractmethod
    def _stays(self) -> Stays: ...

    def _create(self) -> None:
        count = len(self.numbers)
        self.charge_efficiency = self.discharge_efficiency = np.ones(count)
        self.discharge_kw = self.depth_kwh = np.zeros(count)
        self.stays = stays = self._stays()
        self.range_kw = np.full(count, 1e-9)
        np.maximum.at(self.range_kw, stays.device, stays.max_power_kw + self.discharge_kw[stays.device])
        self._true_power_kw = (
            stays.max_power_kw * self.true_value("max_power_kw", np.ones(count))[stays.device]
        )
        self._leaves_h = stays.departure_h
        if chance := self.disturbances.early_departures:
            early = self.draws.uniform("early", stays.number) < chance
            cut = 0.5 * early * self.draws.uniform("how early", stays.number)
            self._leaves_h = stays.departure_h - cut * (stays.departure_h - np.maximum(stays.arrival_h, 0))
        self.charged_kwh = np.zeros(len(stays.device))
        self._finishing: Indices | None = None
        self._found: dict[float, tuple[int, Indices]] = {}  # what `_present` last found, and in which step

    def _daily(
        self, arrival_h: FloatArray, departure_h: FloatArray, need_kwh: FloatArray, power_kw: FloatArray
    ) -> Stays:
        """Return the stays in tables (days, devices); those under way have charged since they began."""
        device, day = np.nonzero(((departure_h > np.maximum(arrival_h, 0)) & (need_kwh > 0)).T)
        arrival_h, power_kw = arrival_h[day, device], power_kw[device]
        done_kwh = np.maximum(-arrival_h, 0) * power_kw * self.charge_efficiency[device]
        number = day * self.settings.count + self.numbers[device]
        need_kwh = np.maximum(need_kwh[day, device] - done_kwh, 0)
        return Stays(device, number, arrival_h, departure_h[day, device], need_kwh, power_kw)

    def _present(self, periods: float) -> Indices:
        """Return the stays that have not ended, and begin within so many periods."""
        step, rows = self._found.get(periods, (-1, np.empty(0, np.int64)))
        if step != self.step:
            now_h, until_h = (at * self.timeline.step_hours for at in (self.step, self.step + periods))
            rows = np.flatnonzero((self._leaves_h > now_h) & (self.stays.arrival_h < until_h))
            self._found[periods] = self.step, rows
        return rows

    def _offered(self) -> Indices:
        return self._present(1e-9 if self.disturbances.unknown_arrivals else self.timeline.horizon)

    def members(self) -> Indices:
        return self.stays.device[self._offered()]

    def _previous_kw(self) -> FloatArray:
        has_begun = self.stays.arrival_h[self._offered()] < self.step * self.timeline.step_hours
        return super()._previous_kw() * has_begun  # a device's power is not that of its next stay

    def _limits(self, rows: Indices, departure_h: FloatArray, limit: FloatArray, periods: int) -> FloatArray:
        out = np.empty((len(rows), periods))
        arrival, departure = (
            h / self.timeline.step_hours - self.step for h in (self.stays.arrival_h[rows], departure_h)
        )
        over_loads(_presence, len(rows), arrival, departure, limit, out, light=True)
        return out

    def _flexibility(self) -> tuple[StorageLoads, int]:
        rows, stays, horizon, hours = (
            self._offered(),
            self.stays,
            self.timeline.horizon,
            self.timeline.step_hours,
        )
        device, power = stays.device[rows], stays.max_power_kw[rows] * MW
        charge, discharge = self.charge_efficiency[device], self.discharge_efficiency[device]
        p_max = self._limits(rows, stays.departure_h[rows], power, horizon)
        start, need = self.charged_kwh[rows] * MW, stays.need_kwh[rows] * MW
        p_min: FloatArray | float = 0.0
        if self.discharge_kw.any():
            p_min = self._limits(rows, stays.departure_h[rows], -self.discharge_kw[device] * MW, horizon)
            # The first period is applied, so it gets the true limit and not the hull's.
            p_max[:, 0] = np.clip((need - start) / (charge * hours), 0, p_max[:, 0])
        if self._finishing is not None:
            alone, own = np.isin(rows, self._finishing)[:, None], self.preferred_mw(horizon)
            p_min, p_max = np.where(alone, own, p_min), np.where(alone, own, p_max)
        # A stay that outlasts the horizon must end it able to finish at full power.
        due = need - charge * power * np.maximum(stays.departure_h[rows] - (self.step + horizon) * hours, 0)
        fullest = start + charge * hours * p_max.sum(axis=1)
        e_min = np.repeat(np.minimum(-self.depth_kwh[device] * MW, start)[:, None], horizon, axis=1)
        e_min[:, -1] = np.clip(due, e_min[:, -1], fullest)
        loads = StorageLoads(
            p_min, p_max, e_min, np.maximum(need, start)[:, None], 1.0, start, hours,
            charge_efficiency=charge, discharge_efficiency=discharge, copy=False,
        )  # fmt: skip
        return loads, int((due > fullest + NOISE * MW).sum())

    def preferred_mw(self, periods: int) -> FloatArray:
        rows, stays = self._offered(), self.stays
        power_kw = stays.max_power_kw[rows]
        left_h = (stays.need_kwh[rows] - self.charged_kwh[rows]) / (
            power_kw * self.charge_efficiency[stays.device[rows]]
        )
        starts_h = np.maximum(stays.arrival_h[rows], self.step * self.timeline.step_hours)
        full_h = np.minimum(stays.departure_h[rows], starts_h + left_h)
        return self._limits(rows, full_h, power_kw * MW, periods)

    def meters(self) -> dict[str, FloatArray]:
        """The departure is the announced one. A device with two stays at once shows the earlier."""
        rows, count, stays = self._present(1e-9), len(self.numbers), self.stays
        device, left_h = stays.device[rows], np.full(count, np.inf)
        np.minimum.at(left_h, device, stays.departure_h[rows] - self.step * self.timeline.step_hours)
        needed_kwh = np.maximum(stays.need_kwh[rows] - self.charged_kwh[rows], 0.0)
        return super().meters() | {
            "plugged_in": np.isfinite(left_h).astype(float),
            "needed_kwh": np.bincount(device, needed_kwh, count).astype(float),
            "hours_left": np.where(np.isfinite(left_h), left_h, 0.0),
        }

    def true_stays(self) -> dict[str, np.ndarray]:
        """Return the stays that the run and its last horizon touch, as announced and as they happen."""
        stays = self.stays
        columns = {
            "device": self.numbers[stays.device],
            **{
                name: getattr(stays, name)
                for name in ("arrival_h", "departure_h", "need_kwh", "max_power_kw")
            },
            "true_departure_h": self._leaves_h,
            "true_max_power_kw": self._true_power_kw,
        }
        rows = stays.arrival_h < self.timeline.periods * self.timeline.step_hours
        return {name: column[rows] for name, column in columns.items()}

    def unserved_mwh(self) -> float:
        gone = self._leaves_h <= self.step * self.timeline.step_hours
        lacking_kwh = np.maximum(self.stays.need_kwh - self.charged_kwh, 0.0)[gone]
        return float((lacking_kwh / self.charge_efficiency[self.stays.device[gone]]).sum()) * MW

    def let_finish(self) -> None:
        self._finishing = self._present(0)

    def needs_fixed_energy(self) -> bool:
        return not self.discharge_kw.any()

    def periods_to_leave(self) -> int:
        last_h = self.stays.departure_h[self._present(0)].max(initial=0.0)
        return max(math.ceil(last_h / self.timeline.step_hours) - self.step, 0)

    def _stored_after_kwh(self, profiles_kw: FloatArray) -> float:
        rows = self._offered()
        device = self.stays.device[rows]
        charge, discharge = self.charge_efficiency[device], self.discharge_efficiency[device]
        gain_kwh = stored_by(profiles_kw.T, charge, discharge).sum(axis=0) * self.timeline.step_hours
        return float(((self.charged_kwh[rows] + gain_kwh - self.stays.need_kwh[rows]) / charge).sum())

    def _advance(self, setpoints_kw: FloatArray) -> tuple[FloatArray, dict[str, Any]]:
        stays, hours = self.stays, self.timeline.step_hours
        wish_kw = np.full(len(stays.device), np.inf)
        wish_kw[self._offered()] = np.where(np.isnan(setpoints_kw), np.inf, setpoints_kw)
        rows = self._present(1)
        device, charged_kwh, need_kwh = stays.device[rows], self.charged_kwh[rows], stays.need_kwh[rows]
        efficiency = self.charge_efficiency[device], self.discharge_efficiency[device]
        share = self._limits(rows, self._leaves_h[rows], np.ones(len(rows)), 1)[:, 0]
        least, most = (
            power_to_store((e - charged_kwh) / hours, *efficiency)
            for e in (-self.depth_kwh[device], need_kwh)
        )
        power_kw = np.clip(wish_kw[rows], least, most)
        power_kw = np.clip(power_kw, -share * self.discharge_kw[device], share * self._true_power_kw[rows])
        self.charged_kwh[rows] += stored_by(power_kw, *efficiency) * hours
        owed_kwh = need_kwh - self.charged_kwh[rows]
        gone = self._leaves_h[rows] <= (self.step + 1) * hours
        return np.bincount(device, power_kw, len(self.numbers)).astype(float), {
            "unserved_kwh": float(owed_kwh[gone & (owed_kwh > NOISE)].sum()),
            "stored_kwh": -float((owed_kwh / efficiency[0])[~gone].sum()),
            "plugged_in": int((~gone).sum()),
        }
