"""The outdoor temperature: as it is, and as a plan expects it."""

import warnings

import numpy as np

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.timeline import Timeline, through
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray

COLDEST_C, HOTTEST_C = -90.0, 60.0  # beyond any outdoor temperature on record


class Weather:
    """The forecast's error depends on the seed alone, so all fleets of a run share it."""

    def __init__(self, timeline: Timeline, given_c: FloatArray | None, seed: int, error_k: float) -> None:
        self._given_c = np.full(timeline.span, np.nan) if given_c is None else given_c
        self._error_k = error_k * Draws(seed).drift("weather", timeline.span, timeline.step_hours)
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
        return ambient_c

    def forecast_c(self, step: int, periods: int) -> FloatArray:
        return self.truth_c(step, periods) + self._error_k[step : step + periods]


def _warn_if_unearthly(ambient_c: FloatArray) -> None:
    if ambient_c.min() < COLDEST_C or ambient_c.max() > HOTTEST_C:
        warnings.warn(
            f"the outdoor temperature is outside {COLDEST_C:g} to {HOTTEST_C:g} °C; "
            "give it in °C, not in K or °F",
            stacklevel=1,
        )
