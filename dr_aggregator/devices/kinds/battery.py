"""Stationary batteries with leakage and losses. On their own they stay idle."""

from typing import Any, Literal

import numpy as np

from dr_aggregator.devices.fleet import MW, Fleet
from dr_aggregator.devices.reading import levels
from dr_aggregator.devices.settings import Efficiency, FleetSettings, Fraction, Positive
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.storage import StorageLoads


class BatterySettings(FleetSettings):
    kind: Literal["battery"] = "battery"
    capacity_kwh: Positive = 13.5
    max_power_kw: Positive = 5.0
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    leakage_per_h: Fraction = 0.0
    initial_soc: Fraction = 0.5
    min_soc: Fraction = 0.0


def power_to_store(change_kw: FloatArray, charge: FloatArray, discharge: FloatArray) -> FloatArray:
    """Return the power at the meter that changes the stored energy at this rate."""
    return np.where(change_kw > 0, change_kw / charge, change_kw * discharge)


def stored_by(power_kw: FloatArray, charge: FloatArray, discharge: FloatArray) -> FloatArray:
    return np.where(power_kw > 0, power_kw * charge, power_kw / discharge)


class BatteryFleet(Fleet[BatterySettings]):
    evolving = ("soc",)

    def _create(self) -> None:
        self.capacity_kwh, self.max_power_kw = self.parameter("capacity_kwh"), self.parameter("max_power_kw")
        self.range_kw = 2 * self.max_power_kw
        self._true_capacity_kwh = self.true_value("capacity_kwh", self.capacity_kwh)
        self._true_power_kw = self.true_value("max_power_kw", self.max_power_kw)
        self._efficiency = [
            self.parameter(f"{way}_efficiency", spread=False) for way in ("charge", "discharge")
        ]
        self._retention = (1 - self.parameter("leakage_per_h", spread=False)) ** self.timeline.step_hours
        self.soc, self._min_soc = (
            self.parameter("initial_soc", spread=False),
            self.parameter("min_soc", spread=False),
        )
        self._end_soc = np.maximum(self.soc, self._min_soc)

    def meters(self) -> dict[str, FloatArray]:
        return super().meters() | {"soc": self.soc.copy()}

    def _allowed_kw(self, wish_kw: FloatArray, capacity_kwh: FloatArray, most_kw: FloatArray) -> FloatArray:
        """Return the power nearest to the wish that keeps the state of charge within its limits."""
        least, most = (
            power_to_store(
                (soc - self._retention * self.soc) * capacity_kwh / self.timeline.step_hours,
                *self._efficiency,
            )
            for soc in (self._min_soc, 1.0)
        )
        return np.clip(np.clip(wish_kw, least, most), -most_kw, most_kw)

    def _flexibility(self) -> tuple[StorageLoads, int]:
        horizon, hours, (charge, discharge) = (
            self.timeline.horizon,
            self.timeline.step_hours,
            self._efficiency,
        )
        floor_soc = np.empty((len(self.numbers), horizon))
        fullest = self.soc
        for t in range(horizon):
            fullest = np.minimum(
                self._retention * fullest + hours * charge * self.max_power_kw / self.capacity_kwh, 1
            )
            floor_soc[:, t] = np.minimum(self._min_soc, fullest)
        relaxed = int((floor_soc.min(axis=1) < self._min_soc - 1e-9).sum())
        floor_soc[:, -1] = np.minimum(self._end_soc, fullest)
        limit = self.max_power_kw[:, None] * MW
        # The first period is applied, so it gets the true limit and not the hull's.
        p_max = np.repeat(limit, horizon, axis=1)
        p_max[:, 0] = self._allowed_kw(self.max_power_kw, self.capacity_kwh, self.max_power_kw) * MW
        capacity = self.capacity_kwh * MW
        floor_soc *= capacity[:, None]
        loads = StorageLoads(
            -limit, p_max, floor_soc, capacity[:, None], self._retention, self.soc * capacity, hours,
            charge_efficiency=charge, discharge_efficiency=discharge, copy=False,
        )  # fmt: skip
        return loads, relaxed

    def preferred_mw(self, periods: int) -> FloatArray:
        return np.zeros((len(self.numbers), periods))

    def _stored_after_kwh(self, profiles_kw: FloatArray) -> float:
        energy_kwh = self.soc * self.capacity_kwh
        for power_kw in profiles_kw.T:
            gain_kwh = stored_by(power_kw, *self._efficiency) * self.timeline.step_hours
            energy_kwh = self._retention * energy_kwh + gain_kwh
        return float((energy_kwh / self._efficiency[0]).sum())

    def _advance(self, setpoints_kw: FloatArray) -> tuple[FloatArray, dict[str, Any]]:
        capacity_kwh = self._true_capacity_kwh
        power_kw = self._allowed_kw(np.nan_to_num(setpoints_kw), capacity_kwh, self._true_power_kw)
        gain_kwh = stored_by(power_kw, *self._efficiency) * self.timeline.step_hours
        self.soc = self._retention * self.soc + gain_kwh / capacity_kwh
        return power_kw, levels(self.soc) | {
            "stored_kwh": float((self.soc * capacity_kwh / self._efficiency[0]).sum())
        }
