"""The OPF with loads that respond to prices, as a QP with the units' true costs."""

from collections.abc import Sequence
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
    """At prices p, each of an aggregator's sites draws `total_mw − (slopes + damping) @ (p − prices)`.

    The aggregator may also mix in other profiles.
    """

    sites: list[int]  # their positions in the OPF
    prices: FloatArray  # (S, D)
    total_mw: FloatArray  # (S, D)
    slopes: FloatArray  # (S, D, D), positive semi-definite
    damping: FloatArray  # (S, D), positive: a diagonal
    others_mw: FloatArray  # (K, S, D)
    regrets: FloatArray  # (K,): what each of the others costs it more at `prices`, in currency/h

    def fall_mw(self, steps: FloatArray) -> FloatArray:
        """Return by how much the draws fall if the prices rise by `steps`, (S, D)."""
        return (self.slopes @ steps[..., None])[..., 0] + self.damping * steps

    def gain(self, prices: FloatArray) -> float:
        """Return what it gains at other prices by moving along the curve, in currency/h."""
        step = prices - self.prices
        by_mixing = np.tensordot(self.total_mw - self.others_mw, step, 2) - self.regrets
        return float(np.vdot(step, self.fall_mw(step)) / 2 + by_mixing.max(initial=0.0))


def solve_responsive(opf: Opf, curves: Sequence[DemandCurve]) -> Solution:
    """Return the optimum of an OPF without chords, in which these aggregators respond."""
    deadline = opf.deadline()
    opf.within_limits(lambda: _solve(opf, curves, deadline))
    return opf.solution()


def _root(slopes: FloatArray, damping: FloatArray) -> FloatArray:
    rounding = max(-np.linalg.eigvalsh(slopes)[0], 0.0)  # of a sum of semi-definite matrices
    return np.linalg.cholesky(slopes + np.diag(rounding + damping))


def _solve(opf: Opf, curves: Sequence[DemandCurve], deadline: float) -> None:
    """Add columns v with slopes = L Lᵀ, which move the draw by L v at a cost of |v|² / 2.

    Each curve's own prices are taken out of the costs, so that the solver finds the change in them.
    """
    program = opf.program
    lp = program.arrays()
    rows, columns = lp.matrix.shape
    curvature, shift = np.zeros(columns), np.zeros(rows)
    unlimited = opf.horizon.max_mw - opf.horizon.min_mw >= UNLIMITED_MW / 2
    trading = _AGAINST_TRADE * unlimited * (unlimited.sum(axis=1, keepdims=True) > 1)
    curvature[program.column_positions(opf.output_ids)] = 2 * opf.horizon.quadratic + trading
    # The outer LP has shown that no unit goes that far, and such a bound would cost the QP its last digits.
    lp.lower[lp.lower <= -UNLIMITED_MW], lp.upper[lp.upper >= UNLIMITED_MW] = -np.inf, np.inf
    links = [program.row_positions(opf.links[:, curve.sites].T).ravel() for curve in curves]
    moves, mixes, added = [], [], [(lp.cost, lp.lower, lp.upper, curvature)]
    for at, curve in zip(links, curves, strict=True):
        count, size = len(curve.regrets), len(at)
        lp.row_lower[at] = lp.row_upper[at] = lp.row_lower[at] + curve.total_mw.ravel()
        shift[at] = curve.prices.ravel()
        roots = sparse.block_diag(list(map(_root, curve.slopes, curve.damping)))
        moves.append(-sparse.hstack([roots, (curve.others_mw - curve.total_mw).reshape(count, size).T]))
        mixes.append(np.append(np.zeros(size), np.ones(count))[None])
        free = np.full(size, np.inf)
        added.append((np.zeros(size), -free, free, np.ones(size)))
        added.append((curve.regrets, np.zeros(count), np.full(count, np.inf), np.zeros(count)))
    cost, lower, upper, curvature = map(np.concatenate, zip(*added, strict=True))
    cost[:columns] -= shift @ lp.matrix
    matrix = lp.matrix
    if curves:
        into_links = sparse.eye_array(rows, format="csc")[:, np.concatenate(links)]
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
