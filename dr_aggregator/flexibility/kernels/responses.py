"""What the projections of all forms share: the loads' wishes, and the sums that they answer with."""

from typing import NamedTuple

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.batch import read_rows
from dr_aggregator.flexibility.kernels.chain import Chains, addend
from dr_aggregator.flexibility.kernels.lanes import Lanes, Mask, Table, lane_sum, spread, where
from dr_aggregator.flexibility.kernels.threads import SiteJobs, inlined, kernel

# The first rows of a projection's scratch table, which has a column for each period.
REFERENCE, POWER, TOTAL, DIAGONAL = range(4)


class Wishes(NamedTuple):
    """Load i wishes that p be reference[i] / power_scale + weight[i] * the signal of its site."""

    reference: FloatArray  # (1 or N, 1 or D)
    weight: FloatArray
    signals: FloatArray  # (sites asked, D)
    weight_anchor: float
    penalty_anchor: float


class Sums(NamedTuple):
    """Where a projection adds its answers."""

    totals: FloatArray  # (slots, D)
    penalties: FloatArray  # (slots,)
    jacobians: FloatArray  # (sites asked, D, D), of which it fills the upper halves; or empty, if unwanted
    profiles: FloatArray  # (N, any): the first periods of each load's p


@inlined
def jacobian_of(place: int, jobs: SiteJobs, sums: Sums, own: FloatArray) -> FloatArray:
    """Return where a site's Jacobian goes. Another thread may share the first site, so that goes to `own`."""
    return own if place == jobs[0, 3] or len(sums.jacobians) == 0 else sums.jacobians[place]


@inlined
def read_reference(wishes: Wishes, chains: Chains, batch: Indices, work: Table) -> None:
    read_rows(wishes.reference, batch, work, REFERENCE)
    for t in range(chains.periods):
        if chains.power_scale[t] != 1.0:
            work[REFERENCE, t] /= chains.power_scale[t]


@inlined
def add_powers(work: Table, counts: Mask, weight: Lanes, chains: Chains, penalty_anchor: float) -> float:
    """Add what the lanes that count draw for work[POWER] to work[TOTAL]; return their penalties' sum."""
    squares = spread(0.0)
    for t in range(chains.periods):
        work[TOTAL, t] += where(counts, addend(work[POWER, t] * chains.power_scale[t], chains.anchor), 0.0)
        deviation = work[POWER, t] - work[REFERENCE, t]
        squares += deviation * deviation
    return lane_sum(where(counts, addend(squares / (2.0 * weight), penalty_anchor), 0.0))


@kernel
def mirror(matrices: FloatArray) -> None:
    """Copy each matrix's upper half to its lower, which is zero."""
    for matrix in matrices:
        for row in range(len(matrix)):
            if matrix[row, row] != 0.0 or np.any(matrix[row, row:]):
                for column in range(np.uint64(row + 1), np.uint64(len(matrix))):
                    matrix[column, row] = matrix[row, column]


@kernel
def add_divided(out: FloatArray, places: Indices, terms: FloatArray, divisor: float) -> None:
    """Add the matrices terms / divisor to out[places], in one pass that skips the rows of zeros."""
    for k in range(len(places)):
        for row in range(terms.shape[1]):
            found, source, target = False, terms[k, row], out[places[k], row]
            for column in range(len(source)):
                found |= source[column] != 0.0
            if found:
                for column in range(len(source)):
                    target[column] += source[column] / divisor
