"""How an air-to-water heat pump's COP follows the weather, and the houses that `preset` names."""

from typing import Any

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray

RATED_OUTDOOR_C, RATED_FLOW_C = 7.0, 35.0  # the point A7/W35, at which data sheets give the COP
TYPICAL_COP = 4.6  # at that point: between those of hplib's two generic air-to-water units

_APPROACH_K = 5.0  # the refrigerant is this much colder than the air, and warmer than the water
# A compressor does best at one lift. The bell around it is as wide as suits hplib's generic units.
_BEST_LIFT_K, _BELL_K = 30.0, 45.0
_LEAST_LIFT_K = 15.0  # a compressor needs some difference in pressure, however mild the day

_HOUSE = {
    "heating": True,
    "cop": TYPICAL_COP,
    "capacitance_kwh_per_k": 6.9,
    "internal_gains_kw": 0.45,
    "setpoint_c": 20.0,
    "deadband_k": 1.0,
}
# Detached houses of 150 m², built in 1970 and in 2010. docs/households.md gives each number's source.
PRESETS: dict[str, dict[str, Any]] = {
    "old_house": _HOUSE | {"resistance_k_per_kw": 2.45, "flow_temperature_c": 50.0, "rated_power_kw": 9.0},
    "new_house": _HOUSE | {"resistance_k_per_kw": 5.5, "flow_temperature_c": 35.0, "rated_power_kw": 2.2},
}


def cop_factor(outdoor_c: FloatArray, flow_c: float) -> FloatArray:
    """Return the COP as a share of that at A7/W35. A typical unit never does worse than a heating rod."""
    return np.maximum(_shape(outdoor_c, flow_c) / _shape(RATED_OUTDOOR_C, RATED_FLOW_C), 1 / TYPICAL_COP)


def _shape(outdoor_c: FloatArray | float, flow_c: float) -> FloatArray:
    lift_k = np.maximum(flow_c - outdoor_c, _LEAST_LIFT_K)
    carnot = (flow_c + _APPROACH_K + 273.15) / (lift_k + 2 * _APPROACH_K)
    return carnot * np.exp(-np.square((lift_k - _BEST_LIFT_K) / _BELL_K))
