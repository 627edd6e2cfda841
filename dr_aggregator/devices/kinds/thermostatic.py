"""What rooms and hot-water tanks do alike: keep one temperature in a band.

A node of resistance R and capacitance C tends to ambient + R·(gains ± cop·power) with the time constant RC,
discretised exactly. The code works on x, the temperature for a cooler and its negative for a heater, so power
always lowers x.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from dr_aggregator.devices.fleet import MW, NOISE, Fleet, Settings
from dr_aggregator.devices.kinds.thermal import Forcing, Rooms, corridors, hold_setpoints, run_period
from dr_aggregator.devices.reading import levels
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.threads import over_loads
from dr_aggregator.flexibility.sets.storage import StorageLoads


class ThermostaticFleet(Fleet[Settings]):
    """The settings have `rated_power_kw`, `setpoint_c`, `deadband_k` and `initial_c`."""

    evolving: tuple[str, ...] = ("_x", "_on", "_locked_h", "_owed_kwh")

    # Set by the kind, after `_start`: the devices as the plan knows them, and as they are.
    model: Rooms
    truth: Rooms

    @abstractmethod
    def _forcing(self, periods: int, true: bool) -> Forcing:
        """Return what acts on the devices from now on: as it will be, or as the plan expects it."""

    @abstractmethod
    def _stored_kwh(self, rooms: Rooms, x: FloatArray, periods_ahead: int) -> float:
        """Return the electricity that this state is worth, once so many periods have passed."""

    def _start(self, heating: bool, spread_band: bool) -> None:
        self._sign = -1.0 if heating else 1.0
        self.range_kw = self.parameter("rated_power_kw")
        self.setpoint_c = self.parameter("setpoint_c", spread_band)
        self.deadband_k = self.parameter("deadband_k", spread_band)
        self._x = self._sign * self._initial_c()
        self._on = np.zeros(len(self.numbers), np.bool_)
        self._locked_h, self._owed_kwh = np.zeros((2, len(self.numbers)))

    def _initial_c(self) -> FloatArray:
        if dict(self.settings)["initial_c"] is not None:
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
        return super().parameters(true) | {"initial_c": self._initial_c()}

    def _strain_per_kw(self) -> FloatArray:
        return self.model.k_per_kw / self.model.lag_h / self.deadband_k  # half-bands an hour

    def _flexibility(self) -> tuple[StorageLoads, int]:
        count, horizon, hours = len(self.numbers), self.timeline.horizon, self.timeline.step_hours
        e_min, e_max, relaxed = (
            np.empty((count, horizon)),
            np.empty((count, horizon)),
            np.empty(count, np.bool_),
        )
        forcing = self._forcing(horizon, true=False)
        over_loads(corridors, count, self.model, self._x, forcing, hours * MW, e_min, e_max, relaxed)
        p_max, scale = self.range_kw[:, None] * MW, None
        if (forcing.cop_factor != 1).any():  # the set is in heat, as the power that makes it at the rated COP
            p_max, scale = p_max * forcing.cop_factor, 1 / forcing.cop_factor
        loads = StorageLoads(
            0.0, p_max, e_min, e_max, self.model.retention, 0.0, hours, power_scale=scale, copy=False
        )
        return loads, int(relaxed.sum())

    def preferred_mw(self, periods: int) -> FloatArray:
        out = np.empty((len(self.numbers), periods))
        over_loads(hold_setpoints, len(out), self.model, self._x, self._forcing(periods, true=False), MW, out)
        return out

    def _stored_after_kwh(self, profiles_kw: FloatArray) -> float:
        rooms, x, periods = self.model, self._x, profiles_kw.shape[1]
        forcing = self._forcing(periods, true=False)
        for t, power_kw in enumerate(profiles_kw.T):
            goal = self._idle(forcing, t) - rooms.k_per_kw * forcing.cop_factor[t] * power_kw
            x = rooms.retention * x + (1 - rooms.retention) * goal
        return self._stored_kwh(rooms, x, periods)

    def _idle(self, forcing: Forcing, period: int) -> FloatArray:
        """Return the x that each device tends to with its power off."""
        shift = forcing.shift[:, min(period, forcing.shift.shape[1] - 1)]
        return forcing.ambient[period] + np.broadcast_to(shift, len(self.numbers))

    def _run(
        self, setpoints_kw: FloatArray, forcing: Forcing, thermostat: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Step the physics; return each device's power, and its kelvin-hours outside the band."""
        rooms = self.truth._replace(k_per_kw=self.truth.k_per_kw * forcing.cop_factor[0])
        idle = self._idle(forcing, 0)
        if not self.step:  # in proportion to the duty cycle, so that thermostats do not start in step
            duty = (idle - rooms.target) / rooms.k_per_kw / rooms.rated_kw
            self._on = self.draws.uniform("on", self.numbers) < duty
        min_run_h = self.disturbances.min_run_minutes / 60 if self.disturbances.switching else -1.0
        power_kw, violation_kh = np.empty((2, len(self.numbers)))
        state = self._x, self._on, self._locked_h, self._owed_kwh
        conditions = idle, self.timeline.step_hours, min_run_h, thermostat
        over_loads(
            run_period, len(power_kw), rooms, *conditions, setpoints_kw, *state, power_kw, violation_kh
        )
        return power_kw, violation_kh

    def _details(self, violation_kh: FloatArray) -> dict[str, Any]:
        """Return the fields of `Reading` for the period that has just been run."""
        return levels((self.temperature_c - self.setpoint_c) / self.deadband_k) | {
            "comfort_violation_kh": float(violation_kh[violation_kh > NOISE].sum()),
            "temperature_sum_c": float(self.temperature_c.sum()),
            "stored_kwh": self._stored_kwh(self.truth, self._x, 1),
        }


def stored_kwh(rooms: Rooms, x: FloatArray) -> float:
    """Return the electricity that takes the devices from their targets to x, at their rated COP."""
    return float(((rooms.target - x) * rooms.lag_h / rooms.k_per_kw).sum())
