"""The limits of bus voltages, and how far a voltage is outside them."""

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.flexibility.arrays import FloatArray

MIN_VM_PU, MAX_VM_PU = 0.9, 1.1  # of a bus without limits of its own
_TOLERANCE_PU = 1e-6  # the power flow's accuracy; a generator often holds its bus exactly at a limit


def violation_pu(vm_pu: ArrayLike, low: ArrayLike = MIN_VM_PU, high: ArrayLike = MAX_VM_PU) -> FloatArray:
    """Return each voltage's distance from its limits: 0 within them, and NaN where there is no voltage."""
    distance = np.maximum(np.subtract(low, vm_pu), np.subtract(vm_pu, high))
    return np.where(distance <= _TOLERANCE_PU, 0.0, distance)
