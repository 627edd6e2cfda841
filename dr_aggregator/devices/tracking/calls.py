"""A fleet's part in a reserve: it rehearses a call on copies of itself, and follows one that is made.

In a call each device keeps to the profile that it got at the start, so that copies can do just the same.
"""

import numpy as np

from dr_aggregator.devices.fleet import MW, Fleet
from dr_aggregator.devices.reading import Reading
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Direction


class Calls:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._rehearsed: dict[str, FloatArray] = {}

    def rehearse(self, direction: Direction, profiles_mw: FloatArray, copies: int) -> FloatArray:
        """Return what each copy draws in kW, (copies, H), on these profiles in the offer: (members, H)."""
        fleet, periods = self._fleet, profiles_mw.shape[1]
        if len(profiles_mw) != len(fleet.members()) or not 0 < periods <= fleet.timeline.horizon:
            raise InputError(
                f"give profiles_mw for {len(fleet.members())} loads, and at most for the horizon"
            )
        call_kw = np.full((fleet.entry_count + 1, periods), np.nan)
        call_kw[fleet.entries()] = fleet.setpoints_for(profiles_mw) / MW
        self._rehearsed[direction] = call_kw[:-1]  # without those that are only expected
        drawn_kw = np.empty((copies, periods))
        for number in range(copies):
            twin = fleet.imagined(periods, number, self._rehearsed[direction])
            for period in range(periods):
                _follow(twin, direction, period)
                drawn_kw[number, period] = twin.by_site(twin.power_kw).sum()
        return drawn_kw

    def follow(self, direction: Direction, period: int) -> Reading:
        """Run a period of the call. In the first, it is the one that has just been rehearsed."""
        if not period:
            self._fleet.call_kw, self._rehearsed = self._rehearsed.get(direction, np.empty((0, 0))), {}
        if period >= self._fleet.call_kw.shape[1]:
            raise InputError(f"period {period} of this call has not been rehearsed")
        return _follow(self._fleet, direction, period)


def _follow(fleet: Fleet, direction: Direction, period: int) -> Reading:
    """A device that has no profile, for it has come since, does what it can. None leaves its limits."""
    setpoints_kw = np.append(fleet.call_kw[:, period], 0.0)[fleet.entries()]
    unplanned = np.isnan(setpoints_kw)
    if (room_kw := fleet.room_kw(0.0)) is None:
        setpoints_kw[unplanned] = fleet.preferred_mw(1)[unplanned, 0] / MW
    else:
        setpoints_kw[unplanned] = 0.0 if direction == "shed" else np.inf
        setpoints_kw = np.clip(setpoints_kw, *room_kw)
    return fleet.advance(setpoints_kw * MW, replanned=False)
