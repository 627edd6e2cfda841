"""What all fleets do alike: offer a set, follow setpoints or their own control, and report."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.policies import Policy, PolicyInput, apply_policy, equitable
from dr_aggregator.devices.ramps import ramp_limited
from dr_aggregator.devices.reading import Reading
from dr_aggregator.devices.settings import Disturbances, FleetSettings
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.interface import LoadSet, Sharing
from dr_aggregator.flexibility.sets.storage import StorageLoads

MW = 1e-3  # in a kW
NOISE = 1e-9  # K or kWh: a miss smaller than this is rounding

Settings = TypeVar("Settings", bound=FleetSettings)


@dataclass(frozen=True, eq=False)
class Surroundings:
    timeline: Timeline
    seed: int = 0
    name: str = ""  # fleets of different names draw different devices
    ambient_c: FloatArray | None = None  # for each of the timeline's periods
    disturbances: Disturbances = field(default_factory=Disturbances)


class Fleet(ABC, Generic[Settings]):
    """Devices of one kind, as arrays. `numbers` picks a shard of the `settings.count` devices.

    Each period, call `offer` (unless the fleet is uncontrolled) and then `advance`. Sets and setpoints are in
    MW, with a row for each of `members`.
    """

    range_kw: FloatArray  # for each device, from its least power to its most
    evolving: tuple[str, ...] = ()  # the kind's own arrays that change from period to period

    def __init__(self, settings: Settings, surroundings: Surroundings, numbers: range | None = None) -> None:
        numbers = range(settings.count) if numbers is None else numbers
        self.settings, self.surroundings = settings, surroundings
        self.timeline, self.disturbances = surroundings.timeline, surroundings.disturbances
        self.numbers = np.arange(numbers.start, numbers.stop)
        self.draws = Draws(surroundings.seed, surroundings.name)
        self.step = 0
        self.power_kw = np.zeros(len(numbers))  # of each device, in the last period
        self.burden_h = np.zeros(len(numbers))
        self._relaxed = 0
        self._loads: StorageLoads | PolytopeLoads | None = None  # as offered for the coming period
        self._held_mw: FloatArray | None = None
        self._spread: dict[str, bool] = {}  # of each parameter that the kind uses
        self._uncertain: list[str] = []  # the parameters whose true values differ from the model's
        self._discomfort = self.parameter("discomfort", spread=False)
        if settings.ramp_limit_kw is not None:
            self._ramp_limit_kw = self.parameter("ramp_limit_kw", spread=False)
        self._create()

    @abstractmethod
    def _create(self) -> None:
        """Draw the devices and their first state."""

    @abstractmethod
    def _flexibility(self) -> tuple[StorageLoads | PolytopeLoads, int]:
        """Return the members' set for the coming horizon, and how many of them had to be relaxed."""

    @abstractmethod
    def preferred_mw(self, periods: int) -> FloatArray:
        """Return what the members would draw on their own from now, by their model: (members, periods)."""

    @abstractmethod
    def _advance(self, setpoints_kw: FloatArray) -> tuple[FloatArray, dict[str, Any]]:
        """Step the physics. A member's setpoint is NaN if it is on its own.

        Returns each device's mean power in kW, and the fields of `Reading` that belong to this kind.
        """

    def members(self) -> Indices:
        """Return the device behind each row of the coming offer."""
        return np.arange(len(self.numbers))

    def _previous_kw(self) -> FloatArray:
        """Return each member's power in the last period, from which it ramps."""
        return self.power_kw[self.members()]

    def _strain_per_kw(self) -> FloatArray:
        return 1 / self.range_kw

    def _stored_after_kwh(self, profiles_kw: FloatArray) -> float:
        """Return `Reading.stored_kwh` once the members have drawn these profiles, by their model."""
        return 0.0

    def periods_to_leave(self) -> int:
        """Return the periods until the last of the devices that are now plugged in is due to leave."""
        return 0

    def unserved_mwh(self) -> float:
        """Return what the devices that have left so far still had to draw, at the meter."""
        return 0.0

    def let_finish(self) -> None:
        """From now on, offer no freedom for the devices that are plugged in: they finish on their own."""

    def needs_fixed_energy(self) -> bool:
        """Return whether `energy_needed_mwh` is the same for all profiles in the set."""
        return False

    def energy_needed_mwh(self, profiles_mw: FloatArray) -> float:
        """Return what the members draw on these profiles, less what their state is worth afterwards."""
        drawn_mwh = float(profiles_mw.sum()) * self.timeline.step_hours
        return drawn_mwh - self._stored_after_kwh(profiles_mw / MW) * MW

    def measure_ambient(self, temperature_c: float) -> None:
        """Take a measured outdoor temperature for the coming period, if it matters to the devices."""

    def parameter(self, name: str, spread: bool = True) -> FloatArray:
        """Return a setting's value for each device."""
        value, self._spread[name] = getattr(self.settings, name), spread
        if isinstance(value, np.ndarray):
            return value[self.numbers]
        if isinstance(value, dict):
            return value["low"] + (value["high"] - value["low"]) * self.draws.uniform(name, self.numbers)
        if not spread:
            return np.full(len(self.numbers), float(value))
        return value * (1 + self.settings.spread * (2 * self.draws.uniform(name, self.numbers) - 1))

    def true_value(self, name: str, model: FloatArray) -> FloatArray:
        """Return what a parameter really is, where the plan assumes `model`."""
        if not (error := self.disturbances.parameter_error):
            return model
        self._uncertain += [name] * (name not in self._uncertain)
        return model * np.exp(error * self.draws.normal(f"true {name}", self.numbers))

    def parameters(self, true: bool = False) -> dict[str, FloatArray]:
        """Return each device's parameters as the plan knows them and, if asked, the `true_` ones beside."""
        names = [name for name in self.settings.per_device() if getattr(self.settings, name) is not None]
        used = {name: self.parameter(name, self._spread[name]) for name in names if name in self._spread}
        uncertain = [name for name in self._uncertain if true and name in used]
        return used | {f"true_{name}": self.true_value(name, used[name]) for name in uncertain}

    def meters(self) -> dict[str, FloatArray]:
        """Return what can be measured of each device between two periods."""
        return {"power_kw": self.power_kw.copy(), "burden_h": self.burden_h.copy()}

    def state(self) -> dict[str, Any]:
        """Return all that has changed since the start. Arrays have a row for each device, or each stay."""
        names = ("power_kw", "burden_h", *self.evolving)
        return {"step": self.step, "arrays": {name: getattr(self, name).copy() for name in names}}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.step, self._loads, self._held_mw, self._relaxed = state["step"], None, None, 0
        for name in ("power_kw", "burden_h", *self.evolving):
            setattr(self, name, state["arrays"][name].copy())

    def offer(self, policy: Policy = equitable) -> tuple[LoadSet, Sharing] | None:
        """Return the set for the coming horizon and how to share within it; None if no device takes part."""
        members = self.members()
        if not len(members):
            return None
        loads, self._relaxed = self._flexibility()
        if self.settings.ramp_limit_kw is not None:
            limit_mw = self._ramp_limit_kw[members] * MW
            loads, widened = ramp_limited(loads, limit_mw, self._previous_kw() * MW if self.step else None)
            self._relaxed = min(self._relaxed + widened, len(members))
        discomfort = self._discomfort * np.square(self._strain_per_kw() / MW)
        sharing = apply_policy(
            policy,
            PolicyInput(
                lambda: self.preferred_mw(self.timeline.horizon),
                self.range_kw[members] * MW,
                self.burden_h[members],
                discomfort[members],
            ),
        )
        self._loads = loads
        return loads, sharing

    def ranges_mw(self) -> FloatArray:
        """After `offer`, return each device's least and most power in the coming period: (2, devices)."""
        members, rows = self.members(), self._row_ranges_mw()
        return np.array([np.bincount(members, end, len(self.numbers)) for end in rows], dtype=np.float64)

    def hold(self, wishes_mw: FloatArray) -> FloatArray:
        """After `offer`, fix each device's setpoint as near to its wish as its limits allow; return those."""
        members, (low, high), (least, most) = self.members(), self._row_ranges_mw(), self.ranges_mw()
        allowed_mw = np.clip(wishes_mw, least, most)
        share = np.divide(allowed_mw - least, most - least, out=np.zeros(len(least)), where=most > least)
        self._held_mw = low + share[members] * (high - low)  # two stays of a device may share a period
        return allowed_mw

    def _row_ranges_mw(self) -> FloatArray:
        return np.empty((2, 0)) if self._loads is None else self._loads.first_ranges

    def advance(self, setpoints_mw: FloatArray | None = None) -> Reading:
        """Run one period. Without setpoints, given or held, the devices follow their own control."""
        setpoints_mw = setpoints_mw if self._held_mw is None else self._held_mw
        members, self._loads, self._held_mw = self.members(), None, None
        alone = np.ones(len(members), np.bool_) if setpoints_mw is None else self._unreached()[members]
        if setpoints_mw is not None and np.shape(setpoints_mw) != members.shape:
            raise InputError(f"there are {np.size(setpoints_mw)} setpoints for {len(members)} loads")
        setpoints_kw = np.where(alone, np.nan, 0.0 if setpoints_mw is None else setpoints_mw / MW)
        deviation_kw = np.where(alone, 0.0, np.abs(setpoints_kw - self.preferred_mw(1)[:, 0] / MW))
        self.burden_h += (
            np.bincount(members, deviation_kw, len(self.numbers)) / self.range_kw * self.timeline.step_hours
        )
        self.power_kw, details = self._advance(setpoints_kw)
        relaxed, self._relaxed = self._relaxed, 0
        self.step += 1
        return Reading(
            loads=len(self.numbers),
            power_mw=float(self.power_kw.sum()) * MW,
            relaxed=relaxed,
            on_their_own=0 if setpoints_mw is None else int(alone.sum()),
            burden_sum_h=float(self.burden_h.sum()),
            burden_squares=float(np.square(self.burden_h).sum()),
            burden_max_h=float(self.burden_h.max()),
            **details,
        )

    def _unreached(self) -> NDArray[np.bool_]:
        day = self.timeline.time(self.step).date()
        chances = {
            f"lost {self.step}": self.disturbances.lost_setpoints,
            f"out {day}": self.disturbances.opt_outs,
        }
        unreached = np.zeros(len(self.numbers), np.bool_)
        for name, chance in chances.items():
            if chance:
                unreached |= self.draws.uniform(name, self.numbers) < chance
        return unreached
