"""Thermostatically controlled loads that cool or heat.

A room of resistance R and capacitance C tends to ambient ∓ R·cop·power with the time constant RC, discretised
exactly. The code works on x, the temperature for a cooler and its negative for a heater, so power always
lowers x.
"""

from typing import Any, Literal

import numpy as np

from dr_aggregator.devices.fleet import MW, NOISE, Fleet
from dr_aggregator.devices.kinds.thermal import Rooms, corridors, hold_setpoints, run_period
from dr_aggregator.devices.reading import levels
from dr_aggregator.devices.settings import FleetSettings, Positive, Real
from dr_aggregator.devices.weather import Weather
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.threads import over_loads
from dr_aggregator.flexibility.sets.storage import StorageLoads


class TCLSettings(FleetSettings):
    """The defaults are the paper's. `deadband_k` is half the width of the band."""

    kind: Literal["tcl"] = "tcl"
    heating: bool = False
    rated_power_kw: Positive = 5.6
    resistance_k_per_kw: Positive = 2.0
    capacitance_kwh_per_k: Positive = 2.0
    cop: Positive = 2.5
    setpoint_c: Real = 22.5
    deadband_k: Positive = 0.3
    initial_c: Real | None = None
    thermostat: bool = True  # whether it overrides a setpoint at the edges of the band


class TCLFleet(Fleet[TCLSettings]):
    evolving = ("_x", "_on", "_locked_h", "_owed_kwh")

    def _create(self) -> None:
        self._sign = -1.0 if self.settings.heating else 1.0
        self.range_kw = self.parameter("rated_power_kw")
        self.setpoint_c, self.deadband_k = self.parameter("setpoint_c"), self.parameter("deadband_k")
        physics = {
            name: self.parameter(name) for name in ("resistance_k_per_kw", "capacitance_kwh_per_k", "cop")
        }
        self.model = self._rooms(*physics.values())
        self.truth = self._rooms(*(self.true_value(name, value) for name, value in physics.items()))
        self._x = self._sign * self._initial_c()

        around = self.surroundings
        self._weather = Weather(
            self.timeline, around.ambient_c, around.seed, self.disturbances.weather_error_k
        )
        self._on = np.zeros(len(self.numbers), np.bool_)
        self._locked_h, self._owed_kwh = np.zeros((2, len(self.numbers)))

    def _initial_c(self) -> FloatArray:
        if self.settings.initial_c is not None:
            return self.parameter("initial_c", spread=False)
        return self.setpoint_c + self.deadband_k * (2 * self.draws.uniform("initial", self.numbers) - 1)

    def _rooms(self, resistance: FloatArray, capacitance: FloatArray, cop: FloatArray) -> Rooms:
        lag_h = resistance * capacitance
        retention = np.exp(-self.timeline.step_hours / lag_h)
        return Rooms(
            lag_h, retention, resistance * cop, self.range_kw, self._sign * self.setpoint_c, self.deadband_k
        )

    @property
    def temperature_c(self) -> FloatArray:
        return self._sign * self._x

    def meters(self) -> dict[str, FloatArray]:
        return super().meters() | {"temperature_c": self.temperature_c}

    def parameters(self, true: bool = False) -> dict[str, FloatArray]:
        return super().parameters(true) | {
            "initial_c": self._initial_c(),
            "heating": np.full(len(self.numbers), float(self.settings.heating)),
        }

    def measure_ambient(self, temperature_c: float) -> None:
        self._weather.measure(temperature_c)

    def _forecast(self, periods: int) -> FloatArray:
        return self._sign * self._weather.forecast_c(self.step, periods)

    def _strain_per_kw(self) -> FloatArray:
        return self.model.k_per_kw / self.model.lag_h / self.deadband_k  # half-bands an hour

    def _flexibility(self) -> tuple[StorageLoads, int]:
        count, horizon, hours = len(self.numbers), self.timeline.horizon, self.timeline.step_hours
        e_min, e_max, relaxed = (
            np.empty((count, horizon)),
            np.empty((count, horizon)),
            np.empty(count, np.bool_),
        )
        ambient = self._forecast(horizon)
        over_loads(corridors, count, self.model, self._x, ambient, hours * MW, e_min, e_max, relaxed)
        p_max = self.range_kw[:, None] * MW
        return StorageLoads(0.0, p_max, e_min, e_max, self.model.retention, 0.0, hours, copy=False), int(
            relaxed.sum()
        )

    def preferred_mw(self, periods: int) -> FloatArray:
        out = np.empty((len(self.numbers), periods))
        over_loads(hold_setpoints, len(out), self.model, self._x, self._forecast(periods), MW, out)
        return out

    def _stored_after_kwh(self, profiles_kw: FloatArray) -> float:
        rooms, x = self.model, self._x
        for ambient, power_kw in zip(self._forecast(profiles_kw.shape[1]), profiles_kw.T, strict=True):
            x = rooms.retention * x + (1 - rooms.retention) * (ambient - rooms.k_per_kw * power_kw)
        return _stored_kwh(rooms, x)

    def _advance(self, setpoints_kw: FloatArray) -> tuple[FloatArray, dict[str, Any]]:
        rooms, ambient = self.truth, self._sign * float(self._weather.truth_c(self.step, 1)[0])
        if not self.step:  # in proportion to the duty cycle, so that thermostats do not start in step
            self._on = (
                self.draws.uniform("on", self.numbers)
                < (ambient - rooms.target) / rooms.k_per_kw / rooms.rated_kw
            )
        min_run_h = self.disturbances.min_run_minutes / 60 if self.disturbances.switching else -1.0
        power_kw, violation_kh = np.empty((2, len(self.numbers)))
        state = self._x, self._on, self._locked_h, self._owed_kwh
        conditions = ambient, self.timeline.step_hours, min_run_h, self.settings.thermostat
        over_loads(
            run_period, len(power_kw), rooms, *conditions, setpoints_kw, *state, power_kw, violation_kh
        )
        return power_kw, levels((self.temperature_c - self.setpoint_c) / self.deadband_k) | {
            "comfort_violation_kh": float(violation_kh[violation_kh > NOISE].sum()),
            "temperature_sum_c": float(self.temperature_c.sum()),
            "stored_kwh": _stored_kwh(rooms, self._x),
        }


def _stored_kwh(rooms: Rooms, x: FloatArray) -> float:
    return float(((rooms.target - x) * rooms.lag_h / rooms.k_per_kw).sum())
