"""The error of a forecast. It depends on the seed and its name alone, so all parties of a run share it."""

import math
from copy import copy

import numpy as np

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.flexibility.arrays import FloatArray

_MEMORY_H = 3.0  # in which the error's correlation falls to 1/e


class ForecastError:
    """Forecast less truth: a first-order autoregressive series of standard deviation `size`.

    A forecast that `improves` has seen the error of the last period, and takes off what is left of it. So
    only the part that has arisen since remains, which is small for the coming period.
    """

    def __init__(self, name: str, size: float, timeline: Timeline, seed: int, improves: bool) -> None:
        self._name, self._size, self._seed, self._improves = name, size, seed, improves
        self._memory = math.exp(-timeline.step_hours / _MEMORY_H)
        self._series = np.zeros(timeline.span + 1)  # from the period before the first
        if size:
            draws = Draws(seed)
            self._series[1:] = size * draws.normal(name, np.arange(timeline.span))
            self._series[2:] = self._onward(self._series[1], self._series[2:])
            self._series[:1] = self._onward(self._series[1], size * draws.normal(f"{name} before", 0))

    def _onward(self, last: float, shocks: FloatArray) -> FloatArray:
        series = math.sqrt(1 - self._memory**2) * shocks
        for t in range(len(series)):
            last = series[t] = self._memory * last + series[t]
        return series

    def ahead(self, step: int, periods: int) -> FloatArray:
        """Return the error of the forecast that is made at this step."""
        error = self._series[step + 1 : step + 1 + periods]
        if not self._improves:
            return error
        return error - self._series[step] * self._memory ** np.arange(1, len(error) + 1)

    def deviation(self, periods: int) -> float:
        """Return the standard deviation of `ahead` in the last of so many periods."""
        return self._size * math.sqrt(1 - self._improves * self._memory ** (2 * periods))

    def imagined(self, step: int, periods: int, number: int) -> tuple["ForecastError", FloatArray]:
        """Return another way in which it may go on from this step, and by how much the truth then differs."""
        twin, coming = copy(self), slice(step + 1, step + 1 + periods)
        twin._series = self._series.copy()
        shocks = Draws(self._seed).normal(f"{self._name} {step} copy {number}", np.arange(periods))
        twin._series[coming] = self._onward(self._series[step], self._size * shocks)
        return twin, (self._series - twin._series)[1:]
