"""A measured input, such as the outdoor temperature: one value for each period, from one source."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

from dr_aggregator.errors import RunError


class Measurement:
    """An event-based source sends only now and then. Its last value holds, as a persistent one would."""

    def __init__(self, label: str, attribute: str) -> None:
        self._label, self.attribute = label, attribute
        self._source: str | None = None
        self._value: float | None = None
        self._has_held = False

    def at_start(self, step: int, period: str, arrived: Mapping[str, Any]) -> float | None:
        """Return the period's value, or None if no source has sent one yet."""
        is_first = self._source is None
        if (value := self._read(period, arrived)) is not None:
            self._value = value
            if is_first and step:
                self._warn(period, "came for the first time; the earlier periods ran without it")
        elif not (is_first or self._has_held):
            self._has_held = True
            self._warn(
                period, f"did not come; its last value, now {self._value:g}, holds whenever it does not"
            )
        return self._value

    def later(self, period: str, arrived: Mapping[str, Any]) -> None:
        if self._read(period, arrived) not in (None, self._value):
            raise RunError(
                f"{self._about(period)} came after the period was planned; send it at the period's start, "
                "over a connection that is not weak"
            )

    def _read(self, period: str, arrived: Mapping[str, Any]) -> float | None:
        if len(sources := {*arrived, *filter(None, [self._source])}) > 1:
            raise RunError(
                f"{self._label}, {period}: {self.attribute} comes from {' and '.join(sorted(sources))}; "
                "connect one source only"
            )
        for source, value in arrived.items():
            self._source = source
            if value is None:
                raise RunError(
                    f"{self._about(period)} has no value; a persistent source gives one from time 0 on and "
                    "at every step, and needs World(cache=False) if the run has lazy_stepping=False"
                )
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise RunError(f"{self._about(period)} is {value!r:.40}; it must be a finite number")
            return float(value)
        return None

    def _about(self, period: str) -> str:
        return f"{self._label}, {period}: {self.attribute} from {self._source}"

    def _warn(self, period: str, text: str) -> None:
        warnings.warn(f"{self._about(period)} {text}", stacklevel=2)
