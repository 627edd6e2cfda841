"""Stationary batteries with leakage and losses. On their own they stay idle."""

from typing import Any, Literal, NamedTuple

import numpy as np

from dr_aggregator.devices.fleet import MW, NOISE, Fleet
from dr_aggregator.devices.reading import levels
from dr_aggregator.devices.settings import Efficiency, FleetSettings, Fraction, Positive
from dr_aggregator.devices.tracking import estimates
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


class _Cells(NamedTuple):
    soc: FloatArray
    capacity_kwh: FloatArray
    power_kw: FloatArray


class BatteryFleet(Fleet[BatterySettings]):
    evolving: tuple[str, ...] = ("soc",)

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
        if error := self.disturbances.parameter_error:
            self._estimate, self._shown = (
                estimates.prior(len(self.soc), [error]),
                np.zeros((len(self.soc), 2)),
            )
            self.evolving += ("_estimate", "_shown")

    def meters(self, noisy: bool = False) -> dict[str, FloatArray]:
        return super().meters(noisy) | {"soc": self._seen_soc(self.step) if noisy else self.soc.copy()}

    def _seen_soc(self, step: int) -> FloatArray:
        if not (noise := self.disturbances.meter_noise):
            return self.soc.copy()
        return np.clip(self.soc + noise * self.draws.normal(f"meter soc {step}", self.numbers), 0.0, 1.0)

    def _known(self) -> _Cells:
        """Return the batteries as the plan sees them."""
        cells = _Cells(self._seen_soc(self.step), self.capacity_kwh, self.max_power_kw)
        if not (self.tracking and self.disturbances.parameter_error):
            return cells
        capacity_kwh = self.capacity_kwh * estimates.factors(self._estimate)[0]
        return _Cells(cells.soc, capacity_kwh, self.max_power_kw * estimates.power_factor(self._shown))

    def _take_readings(self) -> None:
        self.soc = self._seen_soc(self.step)

    def _imagine(self, periods: int, number: int) -> None:
        if error := self.disturbances.parameter_error:
            capacity, power = (self.draws.normal(name, self.numbers) for name in ("capacity", "power"))
            self._true_capacity_kwh = self.capacity_kwh * estimates.sampled(self._estimate, capacity[None])[0]
            self._true_power_kw = self.max_power_kw * estimates.power_factor(
                self._shown, np.exp(error * power)
            )

    def _range_kw(self, cells: _Cells, start: float, end: float) -> FloatArray:
        """Return the least and the most power between these times that keep the state of charge's limits."""
        kept, hours = self._kept(start) * cells.soc, (end - start) * self.timeline.step_hours
        ends = [
            power_to_store((soc - kept) * cells.capacity_kwh / hours, *self._efficiency)
            for soc in (self._min_soc, 1.0)
        ]
        return np.clip(ends, -cells.power_kw, cells.power_kw)

    def _kept(self, start: float) -> FloatArray | float:
        """The whole period's leakage comes at its start."""
        return 1.0 if start else self._retention

    def _limits_kw(self, start: float) -> FloatArray:
        return self._range_kw(self._known(), start, 1.0) * (1 - start)

    def _flexibility(self) -> tuple[StorageLoads, int]:
        horizon, hours, (charge, discharge) = (
            self.timeline.horizon,
            self.timeline.step_hours,
            self._efficiency,
        )
        soc, capacity_kwh, power_kw = cells = self._known()
        floor_soc, fullest = np.empty((len(self.numbers), horizon)), soc
        for t in range(horizon):
            fullest = np.minimum(self._retention * fullest + hours * charge * power_kw / capacity_kwh, 1)
            floor_soc[:, t] = np.minimum(self._min_soc, fullest)
        relaxed = int((floor_soc.min(axis=1) < self._min_soc - 1e-9).sum())
        floor_soc[:, -1] = np.minimum(self._end_soc, fullest)
        limit = power_kw[:, None] * MW
        # The first period is applied, so it gets the true limit and not the hull's.
        p_max = np.repeat(limit, horizon, axis=1)
        p_max[:, 0] = self._range_kw(cells, 0.0, 1.0)[1] * MW
        capacity = capacity_kwh * MW
        floor_soc *= capacity[:, None]
        loads = StorageLoads(
            -limit, p_max, floor_soc, capacity[:, None], self._retention, soc * capacity, hours,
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

    def _open(self, replanned: bool) -> None:
        self._soc_before, self._gain_kwh = self._seen_soc(self.step), np.zeros(len(self.soc))

    def draw(self, setpoints_kw: FloatArray, start: float, end: float) -> FloatArray:
        cells, wish_kw = (
            _Cells(self.soc, self._true_capacity_kwh, self._true_power_kw),
            np.nan_to_num(setpoints_kw),
        )
        power_kw = np.clip(wish_kw, *self._range_kw(cells, start, end))
        gain_kwh = stored_by(power_kw, *self._efficiency) * (end - start) * self.timeline.step_hours
        self.soc = self._kept(start) * self.soc + gain_kwh / cells.capacity_kwh
        if self.disturbances.parameter_error:
            self._gain_kwh += gain_kwh
            drawn = np.abs(power_kw)
            held_back = (drawn == cells.power_kw) & (np.abs(wish_kw) > drawn + NOISE)
            estimates.note_power(self._shown, self.members(), drawn / self.max_power_kw, held_back)
        return power_kw

    def _close(self) -> dict[str, Any]:
        if self.disturbances.parameter_error:
            rise = self._gain_kwh / (self.capacity_kwh * estimates.factors(self._estimate)[0])
            surprise = self._seen_soc(self.step + 1) - self._retention * self._soc_before - rise
            noise = self.disturbances.meter_noise**2 * (2 + rise**2) + NOISE
            estimates.learn(self._estimate, -rise[None], surprise, noise)
        return levels(self.soc) | {
            "stored_kwh": float((self.soc * self._true_capacity_kwh / self._efficiency[0]).sum())
        }
