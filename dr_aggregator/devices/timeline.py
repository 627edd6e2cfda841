"""The periods of a run."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray

# In steps. Long steps make a sequel of several days cheap; short ones would make every series very long.
_SHORTEST_SEQUEL, _LONGEST_SEQUEL = 96, 672


@dataclass(frozen=True)
class Timeline:
    """`steps` periods of equal length from a zone-aware start, each planned `horizon` periods ahead."""

    start: datetime
    step_minutes: float
    steps: int
    horizon: int

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def periods(self) -> int:
        """How many periods the run and its last horizon cover."""
        return self.steps + self.horizon - 1

    @property
    def sequel(self) -> int:
        """How many steps may follow the run while its end state is valued."""
        return min(max(math.ceil(24 / self.step_hours), _SHORTEST_SEQUEL), _LONGEST_SEQUEL)

    @property
    def span(self) -> int:
        """How many periods the run, its sequel and one more plan cover."""
        return self.steps + self.sequel + self.horizon

    def time(self, step: float) -> datetime:
        elapsed = timedelta(minutes=step * self.step_minutes)
        return (self.start.astimezone(UTC) + elapsed).astimezone(self.start.tzinfo)

    def series(self, name: str, values: FloatArray) -> FloatArray:
        """Return a value for each period of `span`, from one number or from a list that covers `periods`.

        A list that ends sooner goes on by repeating its last day or, if it is shorter, its last value.
        """
        if values.ndim > 1 or (values.ndim and len(values) < self.periods):
            raise InputError(
                f"{name} has shape {values.shape}; give one number, or {self.periods}: one for each period "
                "of the run and of its last horizon"
            )
        if not values.ndim:
            return np.full(self.span, values)
        day = max(round(24 / self.step_hours), 1)
        cycle = values[-day:] if len(values) >= day else values[-1:]
        return np.append(values[: self.span], np.resize(cycle, max(self.span - len(values), 0)))

    def days(self) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Return local noon in hours since the start, and whether it is a weekday, for each day.

        The days run from the one before the start until two days after the last horizon. Clock times are
        counted from noon because clocks change at night.
        """
        count = math.ceil(self.periods * self.step_hours / 24) + 3
        dates = [self.start.date() + timedelta(days=day - 1) for day in range(count)]
        noons = [datetime.combine(date, time(12), self.start.tzinfo).timestamp() for date in dates]
        return (np.array(noons) - self.start.timestamp()) / 3600, np.array([d.weekday() < 5 for d in dates])


def through(measured: float, expected: FloatArray) -> FloatArray:
    """Return the forecast shifted to start at the measurement; where there is none (NaN), hold that."""
    return measured + np.nan_to_num(expected - expected[0])
