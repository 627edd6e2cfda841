"""What the projections of all forms share: the loads' wishes, and the sums that they answer with."""

from typing import NamedTuple

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.chain import addend
from dr_aggregator.flexibility.kernels.lanes import Lanes, Mask, Table, lane_sum, spread, where
from dr_aggregator.flexibility.kernels.threads import inlined

# The first rows of a projection's scratch table, which has a column for each period.
REFERENCE, POWER, TOTAL, DIAGONAL = range(4)


class Wishes(NamedTuple):
    """Load i wishes for the profile reference[i] + weight[i] * signal."""

    reference: FloatArray  # (1 or N, 1 or D)
    weight: FloatArray
    signal: FloatArray
    weight_anchor: float
    penalty_anchor: float


@inlined
def add_powers(work: Table, counts: Mask, weight: Lanes, anchor: float, penalty_anchor: float) -> float:
    """Add work[POWER] to work[TOTAL] in the lanes that count, and return the sum of their penalties."""
    squares = spread(0.0)
    for t in range(work.cells.shape[1]):
        work[TOTAL, t] += where(counts, addend(work[POWER, t], anchor), 0.0)
        deviation = work[POWER, t] - work[REFERENCE, t]
        squares += deviation * deviation
    return lane_sum(where(counts, addend(squares / (2.0 * weight), penalty_anchor), 0.0))
