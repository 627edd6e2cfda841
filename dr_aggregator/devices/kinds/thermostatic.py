"""What rooms and hot-water tanks do alike: keep one temperature in a band.

A node of resistance R and capacitance C tends to ambient + R·(gains ± cop·power) with the time constant RC,
discretised exactly. The code works on x, the temperature for a cooler and its negative for a heater, so power
always lowers x.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.fleet import MW, NOISE, Fleet, Settings
from dr_aggregator.devices.kinds.switching import Foresight, Units, overrun_h, run_switching, stacks
from dr_aggregator.devices.kinds.thermal import Forcing, Guard, Rooms, corridors, hold_setpoints, run_steadily
from dr_aggregator.devices.reading import levels
from dr_aggregator.devices.tracking import estimates
from dr_aggregator.devices.tracking.period import stretches_h
from dr_aggregator.flexibility.arrays import BoolArray, FloatArray
from dr_aggregator.flexibility.kernels.threads import Groups, over_loads
from dr_aggregator.flexibility.sets.storage import StorageLoads

_PLAN_SIGMAS = 2.0  # of a period's error in temperature, which a plan keeps from the band's edges
_SWITCH_SIGMAS = 3.0  # of the error in a rate, which a switch allows for; no draw is larger
_MASS_STEP_H = 1 / 12  # for which a second mass is taken to keep its temperature
_NO_FORESIGHT = Foresight(np.empty(0), np.empty(0), np.empty(0), 0.0)


class Influences(NamedTuple):
    """What acts on N devices over D periods, in terms of x. Each has one row or N, and one column or D."""

    ambient: FloatArray  # (D,)
    offset: FloatArray  # on the ambient
    gain_kw: FloatArray | None
    cop_factor: FloatArray  # (D,)

    def on(self, resistance: FloatArray) -> Forcing:
        shift = self.offset if self.gain_kw is None else resistance[:, None] * self.gain_kw + self.offset
        return Forcing(self.ambient, shift, self.cop_factor)


class ThermostaticFleet(Fleet[Settings]):
    """The settings have `rated_power_kw`, `setpoint_c`, `deadband_k` and `initial_c`.

    A kind calls `_start` and then `_build`. Bodies are arrays (3, N) of resistance, capacitance and COP.
    """

    evolving: tuple[str, ...] = ("_x", "_on", "_locked_h", "_owed_kwh")
    _overrides = True  # whether the thermostat takes over from a setpoint at the band's edges
    _mass_ratio = 0.0  # the capacitance of a second mass over the device's own

    @abstractmethod
    def _influences(self, periods: int, true: bool) -> Influences:
        """Return what acts on the devices from now on: as it will be, or as the plan expects it."""

    def _weather_doubts(self, periods: int) -> tuple[float, float]:
        """Return the standard deviations of the plan's ambient and `cop_factor`, so many periods on."""
        return 0.0, 0.0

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

    def _build(self, told: FloatArray, true: FloatArray, uncertain: int) -> None:
        """Take the bodies as the plan is told and as they are. The first `uncertain` rows may differ."""
        self._told, self._true, self.truth = told, true, self._rooms(true)
        self._cramped = 0
        if error := self.disturbances.parameter_error:
            self._estimate = estimates.prior(len(self.numbers), [error * (k < uncertain) for k in range(3)])
            self.evolving += ("_estimate",)
        if self._mass_ratio:
            self._mass_x = self._sign * self.setpoint_c  # it has the mean of the room's past
            self.evolving += ("_mass_x",)
        self._adopt_estimate()

    def _adopt_estimate(self) -> None:
        """Set the bodies and the model that plans use. Only a fleet that tracks uses what it has learnt."""
        learns = self.surroundings.tracking and self.disturbances.parameter_error
        self._planned = self._told * estimates.factors(self._estimate) if learns else self._told
        self.model = self._rooms(self._planned)

    def _rooms(self, bodies: FloatArray) -> Rooms:
        resistance, capacitance, cop = bodies
        lag_h = resistance * capacitance
        retention = np.exp(-self.timeline.step_hours / lag_h)
        return Rooms(
            lag_h, retention, resistance * cop, self.range_kw, self._sign * self.setpoint_c, self.deadband_k
        )

    def _forcing(self, periods: int) -> Forcing:
        return self._influences(periods, true=False).on(self._planned[0])

    @property
    def temperature_c(self) -> FloatArray:
        return self._sign * self._x

    def _seen_x(self, step: int) -> FloatArray:
        if not (noise_k := self.disturbances.temperature_noise_k):
            return self._x
        return self._x + noise_k * self.draws.normal(f"sensor {step}", self.numbers)

    def meters(self, noisy: bool = False) -> dict[str, FloatArray]:
        x = self._seen_x(self.step) if noisy else self._x
        return super().meters(noisy) | {"temperature_c": self._sign * x}

    def parameters(self, true: bool = False) -> dict[str, FloatArray]:
        return super().parameters(true) | {"initial_c": self._initial_c()}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._cramped = 0
        self._adopt_estimate()

    def _take_readings(self) -> None:
        self._x = self._seen_x(self.step)

    def _imagine(self, periods: int, number: int) -> None:
        if self.disturbances.parameter_error:
            normals = np.array([self.draws.normal(f"body {row}", self.numbers) for row in range(3)])
            self._true = self._told * estimates.sampled(self._estimate, normals)
            self.truth = self._rooms(self._true)

    def _strain_per_kw(self) -> FloatArray:
        return self.model.k_per_kw / self.model.lag_h / self.deadband_k  # half-bands an hour

    def _rate(
        self, bodies: FloatArray, acting: Influences, x: FloatArray, power_kw: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return x's rise in K/h in the first period, and its gradient in the bodies' logarithms."""
        resistance, capacitance, cop = bodies
        leak = (acting.ambient[0] + acting.offset[:, 0] - x) / (resistance * capacitance)
        work = cop * acting.cop_factor[0] * power_kw / capacitance
        rate = leak - work + (0.0 if acting.gain_kw is None else acting.gain_kw[:, 0] / capacitance)
        return rate, -np.array([leak, rate, work])

    def _rate_doubts(self, periods: int) -> FloatArray:
        """Return the standard deviation of the plan's rates in K/h, when off and when on: (2, N)."""
        rooms, (ambient_k, cop_factor) = self.model, self._weather_doubts(periods)
        goals_k = ambient_k + np.outer([0.0, cop_factor], rooms.k_per_kw * rooms.rated_kw)
        variances = np.square(goals_k / rooms.lag_h)
        if self.disturbances.parameter_error:
            acting = self._influences(1, true=False)
            for row, power_kw in enumerate((0 * self.range_kw, self.range_kw)):
                gradient = self._rate(self._planned, acting, self.model.target, power_kw)[1]
                variances[row] += estimates.variance(self._estimate, gradient)
        return np.sqrt(variances)

    @property
    def _is_blind(self) -> bool:
        """Whether the units follow a setpoint even out of their band."""
        return not (self._overrides or self.switches)

    def _doubt_k(self) -> FloatArray:
        """A blind unit also goes on with its last setpoint for the delay, at up to its whole rate."""
        rooms, errors = self.model, self.disturbances
        drift_k = self._rate_doubts(1).mean(axis=0) * self.timeline.step_hours
        late_h = self._is_blind * errors.setpoint_delay_minutes / 60
        late_k = late_h * rooms.k_per_kw * rooms.rated_kw / rooms.lag_h
        return _PLAN_SIGMAS * np.hypot(drift_k, errors.temperature_noise_k) + late_k

    def _guard(self) -> Guard:
        if not self.tracking:
            return Guard(0.0, 0.0, *np.zeros((2, len(self.numbers))))
        tick_h = self.switches / 60
        run_h = max(math.ceil(self.disturbances.min_run_minutes), 1) * tick_h
        locked = np.clip(self._locked_h / self.timeline.step_hours, 0.0, 1.0)
        return Guard(run_h, tick_h, self._doubt_k(), np.where(self._on, locked, -locked))

    def _flexibility(self) -> tuple[StorageLoads, int]:
        count, horizon, hours = len(self.numbers), self.timeline.horizon, self.timeline.step_hours
        e_min, e_max = np.empty((count, horizon)), np.empty((count, horizon))
        relaxed, cramped = np.empty((2, count), np.bool_)
        forcing = self._forcing(horizon)
        given = self.model, self._seen_x(self.step), forcing, hours * MW, self._guard()
        over_loads(corridors, count, *given, e_min, e_max, relaxed, cramped)
        self._cramped = int(cramped.sum())
        p_max, scale = self.range_kw[:, None] * MW, None
        if (forcing.cop_factor != 1).any():  # the set is in heat, as the power that makes it at the rated COP
            p_max, scale = p_max * forcing.cop_factor, 1 / forcing.cop_factor
        loads = StorageLoads(
            0.0, p_max, e_min, e_max, self.model.retention, 0.0, hours, power_scale=scale, copy=False
        )
        return loads, int(relaxed.sum())

    def preferred_mw(self, periods: int) -> FloatArray:
        out = np.empty((len(self.numbers), periods))
        over_loads(
            hold_setpoints, len(out), self.model, self._seen_x(self.step), self._forcing(periods), MW, out
        )
        return out

    def _limits_kw(self, start: float) -> FloatArray:
        rooms, forcing, x = self.model, self._forcing(1), self._seen_x(self.step)
        idle, keep = self._idle(forcing, 0), rooms.retention ** (1 - start)
        drift, per_kw = idle + (x - idle) * keep, (1 - keep) * rooms.k_per_kw * forcing.cop_factor[0]
        half_k = rooms.half_band
        if self.tracking and self._is_blind:
            half_k = np.maximum(half_k - self._doubt_k(), 0.0)
        ends_kw = [(drift - rooms.target - edge) / per_kw for edge in (half_k, -half_k)]
        return np.clip(ends_kw, 0.0, rooms.rated_kw) * (1 - start)

    def _stored_after_kwh(self, profiles_kw: FloatArray) -> float:
        rooms, x, periods = self.model, self._x, profiles_kw.shape[1]
        forcing = self._forcing(periods)
        for t, power_kw in enumerate(profiles_kw.T):
            goal = self._idle(forcing, t) - rooms.k_per_kw * forcing.cop_factor[t] * power_kw
            x = rooms.retention * x + (1 - rooms.retention) * goal
        return self._stored_kwh(rooms, x, periods) + self._in_mass_kwh(periods)

    def _in_mass_kwh(self, periods_ahead: int) -> float:
        if not self._mass_ratio:
            return 0.0
        return self._mass_ratio * self._stored_kwh(self.truth, self._mass_x, periods_ahead)

    def _idle(self, forcing: Forcing, period: int) -> FloatArray:
        """Return the x that each device tends to with its power off."""
        shift = forcing.shift[:, min(period, forcing.shift.shape[1] - 1)]
        return forcing.ambient[period] + np.broadcast_to(shift, len(self.numbers))

    @cached_property
    def _stacks(self) -> Groups:
        return stacks(self.numbers, self.sites)

    def _foresee(self) -> Foresight:
        """A minimum run may last into later periods, so the worst of their forecasts counts."""
        periods = 1 + math.ceil(self.disturbances.min_run_minutes / self.timeline.step_minutes)
        periods = min(periods, self.timeline.span - self.step)
        rooms, forcing = self.model, self._forcing(periods)
        idle = np.array([self._idle(forcing, period) for period in range(periods)])
        running = idle - np.outer(forcing.cop_factor, rooms.k_per_kw * rooms.rated_kw)
        off_k, on_k = _SWITCH_SIGMAS * self._rate_doubts(periods) * rooms.lag_h
        stretches = stretches_h(self.disturbances, self.timeline.step_minutes)
        late_h = overrun_h(hours / self._mass_steps(hours) for hours in stretches)
        return Foresight(idle.max(axis=0) + off_k, running.min(axis=0) - on_k, rooms.lag_h, late_h)

    def _mass_steps(self, hours: float) -> int:
        return max(math.ceil(hours / _MASS_STEP_H - 1e-9), 1) if self._mass_ratio else 1

    def _open(self, replanned: bool) -> None:
        self._acting = self._influences(1, true=True)
        self._rooms_now = rooms = self.truth._replace(
            k_per_kw=self.truth.k_per_kw * self._acting.cop_factor[0]
        )
        self._idle_now = self._idle(self._acting.on(self._true[0]), 0)
        if not self.step:  # in proportion to the duty cycle, so that thermostats do not start in step
            duty = (self._idle_now - rooms.target) / rooms.k_per_kw / rooms.rated_kw
            draws = Draws(self.surroundings.seed, self.surroundings.name)  # a copy starts as the fleet does
            self._on = draws.uniform("on", self.numbers) < duty
        self._foresight = self._foresee() if self.tracking and self.switches else _NO_FORESIGHT
        if self.tracking and replanned:  # the plan starts from the temperature, which holds what is owed
            self._owed_kwh[:] = 0.0
        self._rest_h = self.timeline.step_hours
        self.note_correction()
        self._x_before, self._seen_before = self._x.copy(), self._seen_x(self.step).copy()
        self._violation_kh, self._switchings, self._mean_x, self._from_mass = np.zeros((4, len(self.numbers)))

    def note_correction(self) -> None:
        if self.switches:
            self._behind_kwh = np.zeros(len(self._stacks.starts) - 1)

    def draw(self, setpoints_kw: FloatArray, start: float, end: float) -> FloatArray:
        hours, rooms, idle = (end - start) * self.timeline.step_hours, self._rooms_now, self._idle_now
        if not self._mass_ratio:
            return self._run(setpoints_kw, rooms, idle, hours)[0]
        # While the mass keeps its temperature, it acts as a second resistance to a second ambient.
        mass_h, steps = self.disturbances.second_mass_hours, self._mass_steps(hours)
        share = 1 / (1 + rooms.lag_h * self._mass_ratio / mass_h)  # of the conductance that is to outdoors
        rooms = rooms._replace(lag_h=rooms.lag_h * share, k_per_kw=rooms.k_per_kw * share)
        power_kw = np.zeros(len(idle))
        for _ in range(steps):
            drawn_kw, mean_x = self._run(
                setpoints_kw, rooms, share * idle + (1 - share) * self._mass_x, hours / steps
            )
            moved = (mean_x - self._mass_x) * hours / steps / mass_h
            self._mass_x, power_kw = self._mass_x + moved, power_kw + drawn_kw / steps
            self._from_mass -= self._mass_ratio * moved
        return power_kw

    def _run(
        self, setpoints_kw: FloatArray, rooms: Rooms, idle: FloatArray, hours: float
    ) -> tuple[FloatArray, FloatArray]:
        """Step the physics; return each device's mean power and its mean x."""
        (power_kw, violation_kh, switchings), before = np.empty((3, len(idle))), self._x.copy()
        if self.switches:
            rules = self.disturbances.min_run_minutes / 60, self._overrides, self._foresight
            units = Units(self._x, self._on, self._locked_h, self._owed_kwh)
            given = (
                self._stacks,
                rooms,
                idle,
                hours,
                self._rest_h,
                *rules,
                setpoints_kw,
                units,
                self._behind_kwh,
            )
            over_loads(
                run_switching,
                len(self._stacks.starts) - 1,
                *given,
                power_kw,
                violation_kh,
                switchings,
            )
            self._switchings += switchings
        else:
            if self._mass_ratio or hours != self.timeline.step_hours:
                rooms = rooms._replace(retention=np.exp(-hours / rooms.lag_h))
            steady = rooms, idle, hours, self._overrides, setpoints_kw, self._x, self._on
            over_loads(run_steadily, len(idle), *steady, power_kw, violation_kh)
        self._violation_kh, self._rest_h = self._violation_kh + violation_kh, self._rest_h - hours
        mean_x = idle - rooms.k_per_kw * power_kw - (self._x - before) * rooms.lag_h / hours
        self._mean_x += mean_x * (hours / self.timeline.step_hours)
        return power_kw, mean_x

    def _learn(self, trusted: BoolArray | bool = True) -> None:
        """Compare the period's change of temperature with the model's, at the metered power and weather."""
        if not self.disturbances.parameter_error:
            return
        hours, errors = self.timeline.step_hours, self.disturbances
        bodies, power_kw = (
            self._told * estimates.factors(self._estimate),
            self.power_kw * self.meter_factor("mean"),
        )
        rate, gradient = self._rate(bodies, self._acting, self._mean_x, power_kw)
        surprise = (self._seen_x(self.step + 1) - self._seen_before - self._from_mass) / hours - rate
        noise = (
            2 * (errors.temperature_noise_k / hours) ** 2 + (errors.meter_noise * gradient[2]) ** 2 + NOISE
        )
        estimates.learn(self._estimate, gradient * trusted, surprise, noise)
        self._adopt_estimate()

    def _details(self, violation_kh: FloatArray) -> dict[str, Any]:
        """Return the fields of `Reading` for the period that has just been run."""
        cramped, self._cramped = self._cramped, 0
        return levels((self.temperature_c - self.setpoint_c) / self.deadband_k) | {
            "comfort_violation_kh": float(violation_kh[violation_kh > NOISE].sum()),
            "temperature_sum_c": float(self.temperature_c.sum()),
            "stored_kwh": self._stored_kwh(self.truth, self._x, 1) + self._in_mass_kwh(1),
            "switchings": int(self._switchings.sum()) if self.switches else None,
            "cramped": cramped * self._controlled or None,
        }


def stored_kwh(rooms: Rooms, x: FloatArray) -> float:
    """Return the electricity that takes the devices from their targets to x, at their rated COP."""
    return float(((rooms.target - x) * rooms.lag_h / rooms.k_per_kw).sum())
