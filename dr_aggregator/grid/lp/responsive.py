"""The OPF with loads that respond to prices, as a QP with the units' true costs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.lp.opf import Opf
from dr_aggregator.grid.lp.program import Arrays
from dr_aggregator.grid.lp.quadratic import minimise
from dr_aggregator.grid.lp.solution import Solution
from dr_aggregator.grid.units import UNLIMITED_MW

# currency/MW²h. An interior point lies midway between tied optima, where two units without limits and with
# the same cost would trade half a million MW.
_AGAINST_TRADE = 1e-10


@dataclass(frozen=True, eq=False)
class DemandCurve:
    """An aggregator draws `total_mw − slopes @ (p − prices)` at prices p, and may mix in other profiles."""

    prices: FloatArray  # (D,)
    total_mw: FloatArray  # (D,)
    slopes: FloatArray  # (D, D), positive definite
    others_mw: FloatArray  # (K, D)
    regrets: FloatArray  # (K,): what each of the others costs it more at `prices`, in currency/h

    def gain(self, prices: FloatArray) -> float:
        """Return what it gains at other prices by moving along the curve, in currency/h."""
        step = prices - self.prices
        by_mixing = (self.total_mw - self.others_mw) @ step - self.regrets
        return float(step @ self.slopes @ step / 2 + by_mixing.max(initial=0.0))


def solve_responsive(opf: Opf, curves: Mapping[int, DemandCurve]) -> Solution:
    """Return the optimum of an OPF without chords, in which the aggregators at these positions respond."""
    deadline = opf.deadline()
    opf.within_limits(lambda: _solve(opf, curves, deadline))
    return opf.solution()


def _solve(opf: Opf, curves: Mapping[int, DemandCurve], deadline: float) -> None:
    """Add columns v with slopes = L Lᵀ, which move the draw by L v at a cost of |v|² / 2.

    Each curve's own prices are taken out of the costs, so that the solver finds the change in them.
    """
    program = opf.program
    lp = program.arrays()
    (rows, columns), periods = lp.matrix.shape, opf.periods
    curvature, shift = np.zeros(columns), np.zeros(rows)
    unlimited = opf.horizon.max_mw - opf.horizon.min_mw >= UNLIMITED_MW / 2
    trading = _AGAINST_TRADE * unlimited * (unlimited.sum(axis=1, keepdims=True) > 1)
    curvature[program.column_positions(opf.output_ids)] = 2 * opf.horizon.quadratic + trading
    # The outer LP has shown that no unit goes that far, and such a bound would cost the QP its last digits.
    lp.lower[lp.lower <= -UNLIMITED_MW], lp.upper[lp.upper >= UNLIMITED_MW] = -np.inf, np.inf
    links = program.row_positions(opf.links[:, list(curves)].T)
    moves, mixes, added = [], [], [(lp.cost, lp.lower, lp.upper, curvature)]
    for at, curve in zip(links, curves.values(), strict=True):
        count = len(curve.regrets)
        lp.row_lower[at] = lp.row_upper[at] = lp.row_lower[at] + curve.total_mw
        shift[at] = curve.prices
        moves.append(-np.hstack([np.linalg.cholesky(curve.slopes), (curve.others_mw - curve.total_mw).T]))
        mixes.append(np.append(np.zeros(periods), np.ones(count))[None])
        free = np.full(periods, np.inf)
        added.append((np.zeros(periods), -free, free, np.ones(periods)))
        added.append((curve.regrets, np.zeros(count), np.full(count, np.inf), np.zeros(count)))
    cost, lower, upper, curvature = map(np.concatenate, zip(*added, strict=True))
    cost[:columns] -= shift @ lp.matrix
    matrix = lp.matrix
    if curves:
        into_links = sparse.eye_array(rows, format="csc")[:, links.ravel()]
        matrix = sparse.block_array(
            [[matrix, into_links @ sparse.block_diag(moves)], [None, sparse.block_diag(mixes)]], format="csc"
        )
        matrix.eliminate_zeros()
    row_lower = np.append(lp.row_lower, np.full(len(curves), -np.inf))
    row_upper = np.append(lp.row_upper, np.ones(len(curves)))
    found = minimise(
        Arrays(cost, lower, upper, row_lower, row_upper, matrix), sparse.diags_array(curvature), deadline
    )
    program.adopt(found.values[:columns], found.duals[:rows] + shift)
