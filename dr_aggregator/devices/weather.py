"""The outdoor temperature: as it is, and as a plan expects it."""

import warnings
from copy import copy

import numpy as np

from dr_aggregator.devices.forecasts import ForecastError
from dr_aggregator.devices.timeline import Timeline, through
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray

COLDEST_C, HOTTEST_C = -90.0, 60.0  # beyond any outdoor temperature on record


class Weather:
    def __init__(
        self, timeline: Timeline, given_c: FloatArray | None, seed: int, error_k: float, improves: bool
    ) -> None:
        self._given_c = np.full(timeline.span, np.nan) if given_c is None else given_c
        self.error = ForecastError("weather", error_k, timeline, seed, improves)
        self._imagined_k: FloatArray | None = None
        self._measured_c: float | None = None
        if given_c is not None:
            _warn_if_unearthly(given_c)

    def measure(self, temperature_c: float) -> None:
        """Take this in place of the given value of the present period."""
        _warn_if_unearthly(np.array(temperature_c))
        self._measured_c = temperature_c

    def truth_c(self, step: int, periods: int) -> FloatArray:
        ambient_c = self._given_c[step : step + periods]
        if self._measured_c is not None:
            ambient_c = through(self._measured_c, ambient_c)
        if np.isnan(ambient_c[0]):
            raise InputError("TCLs need the outdoor temperature: give ambient_c, or connect T_ambient[°C]")
        return ambient_c if self._imagined_k is None else ambient_c + self._imagined_k[step : step + periods]

    def forecast_c(self, step: int, periods: int) -> FloatArray:
        return self.truth_c(step, periods) + self.error.ahead(step, periods)

    def imagined(self, step: int, periods: int, number: int) -> "Weather":
        """Return another weather of which the forecast at this step would be the same."""
        twin = copy(self)
        twin.error, twin._imagined_k = self.error.imagined(step, periods, number)
        return twin


def _warn_if_unearthly(ambient_c: FloatArray) -> None:
    if ambient_c.min() < COLDEST_C or ambient_c.max() > HOTTEST_C:
        warnings.warn(
            f"the outdoor temperature is outside {COLDEST_C:g} to {HOTTEST_C:g} °C; "
            "give it in °C, not in K or °F",
            stacklevel=1,
        )
