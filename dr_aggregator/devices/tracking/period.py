"""One period of a fleet. It runs in slots, between which the meters are read and setpoints corrected.

Time is a share of the period, and energy is the mean power in kW that it makes over the whole period.
"""

from typing import TYPE_CHECKING

import numpy as np

from dr_aggregator.devices.settings import Disturbances
from dr_aggregator.flexibility.arrays import FloatArray

if TYPE_CHECKING:
    from dr_aggregator.devices.fleet import Fleet

_MOST_SLOTS = 3  # the first shows who follows, the second makes up for it, and the third for the second


def slot_count(disturbances: Disturbances, step_minutes: float) -> int:
    """Return the slots of a tracked period. Each is a minute or more, and twice the setpoints' delay."""
    shortest = max(2 * disturbances.setpoint_delay_minutes, 1.0)
    return min(max(int(step_minutes / shortest), 1), _MOST_SLOTS) if disturbances.reach_loads else 1


def stretches_h(disturbances: Disturbances, step_minutes: float) -> list[float]:
    """Return the times for which `Fleet.draw` may be called, in a period that is corrected or is not."""
    delay, slot = disturbances.setpoint_delay_minutes, step_minutes / slot_count(disturbances, step_minutes)
    return [minutes / 60 for minutes in (delay, slot - delay, step_minutes - delay) if minutes]


class Period:
    """Both arrays have an entry for each of the fleet's members: its part of the dispatch, and what it is
    told for that, which is NaN if it is on its own."""

    def __init__(self, fleet: "Fleet", dispatch_kw: FloatArray, setpoints_kw: FloatArray, slots: int) -> None:
        self._fleet, self._members, self._slots, self._slot = fleet, fleet.members(), slots, 0
        self._setpoints_kw = self._left_kw = setpoints_kw
        self._dispatch_kw, self.alone = dispatch_kw, np.isnan(setpoints_kw)
        self._delay = fleet.disturbances.setpoint_delay_minutes / fleet.timeline.step_minutes
        self.drawn_kw, self._metered_kw, self._unasked_kw = np.zeros((3, len(fleet.numbers)))
        self._down_kw = self._up_kw = np.zeros(len(setpoints_kw))

    def finish(self) -> None:
        while self._slot < self._slots:
            self.run_slot()

    def correct(self, shares: FloatArray) -> None:
        """After `progress`, move each member by its site's share of its room: -1 is all the way down."""
        share = shares[self._fleet.sites[self._members]]
        self._left_kw = self._left_kw + share * np.where(share > 0, self._up_kw, self._down_kw)
        self._fleet.note_correction()

    def run_slot(self) -> None:
        fleet, start, end = self._fleet, self._slot / self._slots, (self._slot + 1) / self._slots
        self._unasked_kw[:] = 0.0
        if self._delay:
            self._run(np.where(self.alone, np.nan, fleet.asked_kw[self._members]), start, start + self._delay)
        start += self._delay
        power_kw = self._power_kw(start)
        self._run(power_kw, start, end)
        if self._delay:
            there = self._by_device(fleet.presence(start, end)) > 0
            fleet.asked_kw = np.where(there, self._by_device(power_kw), np.nan)
        self._slot += 1

    def _power_kw(self, start: float) -> FloatArray:
        """With tracking, the delay is known, and the setpoint makes up for it within the device's limits.

        After a delay of over half the period it does not, for each setpoint would swing wider than the last.
        """
        fleet, makes_up = self._fleet, self._fleet.tracking and self._delay <= 0.5
        energy_kw, since = (self._left_kw, start) if makes_up else (self._setpoints_kw, 0.0)
        power_kw = _per(energy_kw, fleet.presence(since, 1.0))
        if fleet.tracking and self._delay and (room_kw := fleet.room_kw(start)) is not None:
            return np.clip(power_kw, *_per(room_kw, fleet.presence(start, 1.0)))
        return power_kw

    def _run(self, power_kw: FloatArray, start: float, end: float) -> None:
        fleet, length = self._fleet, end - start
        asked_kw = power_kw * fleet.presence(start, end)
        drawn_kw = fleet.draw(asked_kw / length, start, end) * length
        self.drawn_kw += drawn_kw
        if fleet.tracking:
            follows = ~np.isnan(asked_kw)
            asked_kw = np.where(follows, asked_kw, 0.0)
            self._left_kw = self._left_kw - asked_kw
            metered_kw = drawn_kw * fleet.meter_factor(f"power {start}")
            self._metered_kw += metered_kw
            if fleet.switches:  # a unit of the stack is on or off, whatever it is asked
                self._unasked_kw += np.where(follows, 0.0, metered_kw)
            else:
                self._unasked_kw += metered_kw - self._by_device(asked_kw)

    def progress(self) -> FloatArray:
        """Return each site's expected excess over its dispatch, and how far it can fall and rise: (3, S).

        What was drawn unasked in the last slot is expected to go on, and cars to keep arriving evenly.
        """
        fleet, start = self._fleet, self._slot / self._slots
        rest = 1 - start
        if (room_kw := fleet.room_kw(start)) is not None:
            self._left_kw = np.clip(self._left_kw, *room_kw)
            in_time = 1 - self._delay / rest
            self._down_kw, self._up_kw = (
                np.nan_to_num(np.abs(self._left_kw - kw)) * in_time for kw in room_kw
            )
        arriving_kw = self._dispatch_kw * (rest**2 + rest / self._slots)
        coming_kw = (
            np.nan_to_num(np.where(fleet.entries() < 0, arriving_kw, self._left_kw)) - self._dispatch_kw
        )
        excess_kw = self._metered_kw + self._unasked_kw * rest * self._slots + self._by_device(coming_kw)
        rooms_kw = (self._by_device(kw) for kw in (self._down_kw, self._up_kw))
        return np.array([fleet.by_site(kw) for kw in (excess_kw, *rooms_kw)])

    def _by_device(self, values: FloatArray | float) -> FloatArray:
        weights = np.broadcast_to(values, len(self._members))
        return np.bincount(self._members, weights, len(self.drawn_kw)).astype(np.float64, copy=False)


def _per(energy_kw: FloatArray, present: FloatArray | float) -> FloatArray:
    return energy_kw / np.where(present > 0, present, np.inf)
