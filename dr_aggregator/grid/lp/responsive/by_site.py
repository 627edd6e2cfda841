"""The QP for a few sites, with a column for each of them and each period."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.flow.model import summing
from dr_aggregator.grid.lp.ac.bending import Bend
from dr_aggregator.grid.lp.opf import Opf
from dr_aggregator.grid.lp.program import Arrays
from dr_aggregator.grid.lp.quadratic import Optimum, minimise
from dr_aggregator.grid.lp.responsive.curves import DemandCurve


def _root(slopes: FloatArray, damping: FloatArray) -> FloatArray:
    rounding = max(-np.linalg.eigvalsh(slopes)[0], 0.0)  # of a sum of semi-definite matrices
    return np.linalg.cholesky(slopes + np.diag(rounding + damping))


def solve_by_site(
    opf: Opf,
    lp: Arrays,
    curvature: FloatArray,
    curves: Sequence[DemandCurve],
    bend: Bend | None,
    deadline: float,
) -> Optimum:
    """Add columns v with slopes = L Lᵀ, which move the draw by L v at a cost of |v|² / 2.

    Each curve's own prices are taken out of the costs, so that the solver finds the change in them.
    """
    program = opf.program
    rows, columns = lp.matrix.shape
    shift = np.zeros(rows)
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
    hessian = sparse.diags_array(curvature)
    if bend:
        along = bend.matrix() @ summing(program.column_positions(opf.draw_ids).ravel(), len(cost))
        hessian = hessian + along.T @ sparse.diags_array(bend.stiffness) @ along
        cost -= (bend.stiffness * (bend.matrix() @ bend.draw_mw.ravel())) @ along
    found = minimise(Arrays(cost, lower, upper, row_lower, row_upper, matrix), hessian, deadline)
    return Optimum(found.values[:columns], found.duals[:rows] + shift)
