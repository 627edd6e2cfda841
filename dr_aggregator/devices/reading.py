"""What a fleet reports of one period."""

import operator
from typing import Any

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.schema import Model


class Reading(Model):
    """A fleet in one period: sums over its devices, with states taken at the period's end."""

    loads: int = 0
    power_mw: float = 0.0
    stored_kwh: float = 0.0  # electricity that the state is worth; negative for energy still owed
    comfort_violation_kh: float = 0.0
    unserved_kwh: float = 0.0
    relaxed: int = 0  # loads whose set was empty and had to be widened
    on_their_own: int = 0  # loads that missed or ignored their setpoint
    plugged_in: int = 0
    temperature_sum_c: float = 0.0
    level_sum: float = 0.0  # a room's or tank's place in its band, -1 to 1, or a battery's state of charge
    level_min: float = 0.0
    level_max: float = 0.0
    burden_sum_h: float = 0.0
    burden_squares: float = 0.0
    burden_max_h: float = 0.0

    def __add__(self, other: "Reading") -> "Reading":
        extremes: dict[str, Any] = {"level_min": min, "level_max": max, "burden_max_h": max}
        return Reading(
            **{name: extremes.get(name, operator.add)(v, getattr(other, name)) for name, v in self}
        )


def levels(level: FloatArray) -> dict[str, float]:
    return {"level_sum": float(level.sum()), "level_min": float(level.min()), "level_max": float(level.max())}
