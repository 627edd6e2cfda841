"""When devices come and go: as it will be, and as an aggregator that knows their habits expects it."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr, ndtri

from dr_aggregator.devices.draws import TAIL, Draws
from dr_aggregator.flexibility.arrays import FloatArray, Indices


@dataclass(frozen=True, eq=False)
class Stays:
    """An entry for each stay, in order of device, with times in hours since the run's start."""

    device: Indices  # its position in the fleet or shard
    number: Indices  # the same in any shard, for its draws
    arrival_h: FloatArray
    departure_h: FloatArray
    need_kwh: FloatArray  # in the device, after losses
    max_power_kw: FloatArray

    def at(self, rows: Indices) -> "Stays":
        return Stays(*(getattr(self, field.name)[rows] for field in fields(self)))

    def joined(self, other: "Stays") -> "Stays":
        return Stays(*(np.append(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


def leaving_h(stays: Stays, chance: float, now_h: float, draws: Draws) -> FloatArray:
    """Return when the stays really end, given that they have not by now. With `chance`, it is early."""
    if not chance:
        return stays.departure_h
    length_h = stays.departure_h - np.maximum(stays.arrival_h, 0)
    ahead = np.clip(2 * (stays.departure_h - now_h) / length_h, 0, 1)  # of the second half, where it may end
    early = draws.uniform("early", stays.number) * (1 - chance + chance * ahead) < chance * ahead
    return stays.departure_h - 0.5 * ahead * early * draws.uniform("how early", stays.number) * length_h


@dataclass(frozen=True, eq=False)
class Habits:
    """Typical stays, whose arrival is normal about `usual.arrival_h`, and cut off as the draws are.

    Of `begins_h` it is only ever asked whether it has passed, which a meter shows.
    """

    usual: Stays
    deviation_h: float
    begins_h: FloatArray

    def to_come(self, now_h: float, until_h: float) -> Stays:
        """Return the usual stays that have not begun, and may before `until_h`."""
        earliest_h = self.usual.arrival_h + ndtri(TAIL) * self.deviation_h
        return self.usual.at(np.flatnonzero((self.begins_h > now_h + 1e-9) & (earliest_h < until_h)))

    def drawn(self, usual: Stays, after_h: float, draws: Draws) -> Stays:
        """Return these stays with an arrival that is drawn from what remains of its distribution."""
        if not self.deviation_h:
            return usual
        passed = self._passed(usual, after_h)
        quantile = passed + (1 - TAIL - passed) * draws.uniform("likely arrival", usual.number)
        arrival_h = np.maximum(usual.arrival_h + self.deviation_h * ndtri(quantile), after_h)
        return replace(
            usual, arrival_h=arrival_h, departure_h=np.maximum(usual.departure_h, arrival_h + 1e-3)
        )

    def hours_present(self, usual: Stays, now_h: float, until_h: float) -> FloatArray:
        """Return the expected time until then for which each of these stays will have begun."""
        if not self.deviation_h:
            return np.zeros(len(usual.device))  # `drawn` has the arrival itself
        before, middle, after = (self._passed(usual, h) for h in (now_h, (now_h + until_h) / 2, until_h))
        mean = (4 * (middle - before) + after - before) / 6  # Simpson's rule
        return (until_h - now_h) * mean / np.maximum(1 - TAIL - before, 1e-12)

    def _passed(self, usual: Stays, time_h: float) -> FloatArray:
        return np.clip(ndtr((time_h - usual.arrival_h) / self.deviation_h), TAIL, 1 - TAIL)
