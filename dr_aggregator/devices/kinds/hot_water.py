"""When households use hot water. Litres are counted at the tap, after mixing."""

from collections.abc import Iterator, Sequence
from copy import copy
from datetime import date, datetime, time, timedelta

import numpy as np

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.flexibility.arrays import FloatArray, Indices

# An invented day, in percent for each hour from midnight, with peaks in the morning and the evening.
USUAL_PATTERN = (1, 0, 0, 0, 0, 2, 8, 12, 9, 6, 4, 4, 4, 4, 3, 3, 3, 5, 7, 8, 7, 5, 3, 2)
_TAPPINGS = np.array([0.25, 0.25, 0.125, 0.125, 0.0625, 0.0625, 0.0625, 0.0625])  # two showers, and the rest
_SIGMA = 0.3  # of the lognormal factor on each tapping


class DailyUse:
    """Each household's litres a day, over a pattern whose values divide the day evenly by the local clock.

    A day's draws depend on its date and the device alone: not on the shard, the start or the step.
    """

    def __init__(
        self,
        timeline: Timeline,
        litres: FloatArray,
        pattern: Sequence[float],
        draws: Draws,
        numbers: Indices,
    ) -> None:
        self._timeline, self._litres, self._draws, self._numbers = timeline, litres, draws, numbers
        self._hours = np.linspace(0, 24, len(pattern) + 1)
        self._used = np.cumsum([0, *pattern]) / np.sum(pattern)  # the day's share until each of `_hours`
        self._tappings: dict[date, tuple[Indices, FloatArray]] = {}

    def drawn_by(self, draws: Draws | None) -> "DailyUse":
        """Return a copy with other draws or, without any, with the same."""
        twin = copy(self)
        twin._draws, twin._tappings = (draws, {}) if draws else (self._draws, dict(self._tappings))
        return twin

    def expected_l(self, step: int, periods: int) -> FloatArray:
        """Return the litres of the pattern itself: (devices, periods)."""
        edges_h = (step + np.arange(periods + 1)) * self._timeline.step_hours
        used = sum(
            np.interp(edges_h - at_h, self._hours, self._used) for _, at_h in self._days(step, periods)
        )
        return np.outer(self._litres, np.diff(used))

    def drawn_l(self, step: int, periods: int) -> FloatArray:
        """Return the litres of the tappings that fall into each period: (devices, periods)."""
        out, days = np.zeros((len(self._litres), periods)), dict(self._days(step, periods))
        self._tappings = {day: drawn for day, drawn in self._tappings.items() if day >= min(days)}
        for day, midnight_h in days.items():
            if day not in self._tappings:
                self._tappings[day] = self._draw(day, midnight_h)
            for period, litres in zip(*self._tappings[day], strict=True):
                devices = np.flatnonzero((period >= step) & (period < step + periods))
                out[devices, period[devices] - step] += litres[devices]
        return out

    def _draw(self, day: date, midnight_h: float) -> tuple[Indices, FloatArray]:
        """Return the period and the litres of a day's tappings: (tappings, devices)."""
        names = [f"{day} {tapping}" for tapping in range(len(_TAPPINGS))]
        when = np.array([self._draws.uniform(f"tapping time {name}", self._numbers) for name in names])
        size = np.array([self._draws.normal(f"tapping size {name}", self._numbers) for name in names])
        period = (midnight_h + np.interp(when, self._used, self._hours)) // self._timeline.step_hours
        factor = np.exp(_SIGMA * size - _SIGMA**2 / 2)  # of mean 1
        return period.astype(np.int64), np.outer(_TAPPINGS, self._litres) * factor

    def _days(self, step: int, periods: int) -> Iterator[tuple[date, float]]:
        """Yield the days that may touch these periods, with their midnight in hours since the run's start.

        Midnight is counted back from noon, so a day on which the clocks change keeps all its litres.
        """
        timeline, change = self._timeline, timedelta(hours=2)  # the most by which clocks change
        first, last = (timeline.time(step) - change).date(), (timeline.time(step + periods) + change).date()
        for day in map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1)):
            noon = datetime.combine(day, time(12), timeline.start.tzinfo)
            yield day, (noon.timestamp() - timeline.start.timestamp()) / 3600 - 12
