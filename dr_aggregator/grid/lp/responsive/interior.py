"""An interior-point method for a QP in which some rows respond to their own multipliers.

Hundreds of sites that answer prices couple the rows densely. PIQP factorises such a block entry by entry,
where LAPACK is some thirty times as fast, and it would need a root of the coupling besides.
"""

from collections.abc import Callable
from time import monotonic

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from dr_aggregator.errors import RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.lp.program import OUT_OF_TIME, Arrays
from dr_aggregator.grid.lp.quadratic import Optimum, StalledError

Solve = Callable[[FloatArray], FloatArray]

_MOST_ITERATIONS, _PATIENCE = 100, 6
_PRECISE, _ENOUGH = 1e-10, 1e-6
_LEAST_CURVATURE = 1e-9  # keeps a column without bounds from dividing by 0
_FEW_ROWS, _FEW_ENTRIES = 100, 60_000  # up to which dense arrays are quicker


def minimise_responding(lp: Arrays, curvature: FloatArray, response: FloatArray, deadline: float) -> Optimum:
    """Minimise the LP's cost plus curvature @ x**2 / 2, where `response` @ duals adds to the first rows.

    `response` is positive semi-definite. Values and costs should be of moderate size.
    """
    ranged = np.flatnonzero(lp.row_lower != lp.row_upper)
    matrix = sparse.hstack([lp.matrix, -sparse.eye_array(len(lp.row_lower), format="csc")[:, ranged]], "csr")
    lower, upper = np.append(lp.lower, lp.row_lower[ranged]), np.append(lp.upper, lp.row_upper[ranged])
    cost, curvature = (np.pad(values, (0, len(ranged))) for values in (lp.cost, curvature))
    target = np.where(lp.row_lower == lp.row_upper, lp.row_lower, 0.0)
    normal = _NormalEquations(matrix, response)

    # Each finite bound has a gap and a multiplier. `sides` is +1 for a lower one and -1 for an upper one.
    low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    at, sides = np.append(low, high), np.repeat([1.0, -1.0], [len(low), len(high)])
    inset = np.minimum((upper - lower) / 2, 1.0)
    x, duals = np.clip(0.0, lower + inset, upper - inset), np.zeros(len(target))
    gaps = sides * (x[at] - np.append(lower[low], upper[high]))
    forces = np.maximum(sides * cost[at], 0.0) + 1 / np.maximum(gaps, 1.0)

    def gathered(values: FloatArray) -> FloatArray:
        return np.bincount(at, values, len(x)).astype(float, copy=False)

    best, least_error, idle = Optimum(x, duals), np.inf, 0
    for _ in range(_MOST_ITERATIONS):
        if monotonic() > deadline:
            raise RunError(OUT_OF_TIME)
        missing = target - normal.matrix @ x - normal.responded(duals)
        slope = cost + curvature * x - normal.transposed @ duals
        products, unbalanced = gaps * forces, np.abs(slope - gathered(sides * forces)) / (1 + np.abs(cost))
        error = max(np.abs(missing).max(initial=0.0), unbalanced.max(initial=0.0), products.max(initial=0.0))
        idle = 0 if error < least_error else idle + 1
        if error < least_error:
            best, least_error = Optimum(x, duals), error
        if error < _PRECISE or not error < np.inf or (idle > _PATIENCE and least_error < _ENOUGH):
            break
        ease = 1 / np.maximum(curvature + gathered(forces / gaps), _LEAST_CURVATURE)
        solve, aim = normal.factorised(ease), np.zeros(len(at))
        for corrects in (False, True):  # Mehrotra's predictor and corrector
            pull = gathered(sides * aim / gaps) - slope
            d_duals = solve(missing - normal.matrix @ (ease * pull))
            d_x = ease * (pull + normal.transposed @ d_duals)
            d_gaps = sides * d_x[at]
            d_forces = (aim - forces * d_gaps) / gaps - forces
            worst = -min((d_gaps / gaps).min(initial=0.0), (d_forces / forces).min(initial=0.0))
            step = 1 / max(worst / (0.995 if corrects else 1.0), 1.0)
            if not corrects and len(at):
                left = (gaps + step * d_gaps) @ (forces + step * d_forces) / products.sum()
                aim = max(left**3 * products.mean(), _PRECISE / 100) - step * d_gaps * d_forces
        x, duals = x + step * d_x, duals + step * d_duals
        gaps, forces = gaps + step * d_gaps, forces + step * d_forces
    if least_error > _ENOUGH:
        raise StalledError(f"the OPF of the responding loads was solved only to {least_error:.1g}")
    return Optimum(np.clip(best.values, lower, upper)[: len(lp.cost)], best.duals)


class _NormalEquations:
    """Systems in matrix @ diag(ease) @ matrix.T + response. Rows that do not respond are eliminated first."""

    def __init__(self, matrix: sparse.csr_array, response: FloatArray) -> None:
        rows, columns = matrix.shape
        self._response = response
        self._dense = rows if rows - len(response) <= _FEW_ROWS else len(response)
        small = self._dense == rows and rows * columns <= _FEW_ENTRIES
        self.matrix = matrix.toarray() if small else matrix
        self.transposed = self.matrix.T if small else sparse.csr_array(matrix.T)

    def responded(self, duals: FloatArray) -> FloatArray:
        moved = np.zeros(len(duals))
        moved[: len(self._response)] = self._response @ duals[: len(self._response)]
        return moved

    def factorised(self, ease: FloatArray) -> Solve:
        matrix, dense, size = self.matrix, self._dense, len(self._response)
        if isinstance(matrix, np.ndarray):
            square = (matrix * ease) @ self.transposed
        else:
            eased = sparse.csr_array(
                (matrix.data * ease[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
            )
            whole = eased @ self.transposed
            square = (whole if dense == matrix.shape[0] else whole[:dense, :dense]).toarray()
        square[:size, :size] += self._response
        if dense == matrix.shape[0]:
            return _cholesky(square)
        rest, across = whole[dense:, dense:], whole[:dense, dense:]
        rest = sparse.csc_array(rest + sparse.diags_array(1e-13 * rest.diagonal() + 1e-30))
        inner = splu(rest, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        through = inner.solve(across.T.toarray())
        outer = _cholesky(square - across @ through)

        def solve(right: FloatArray) -> FloatArray:
            partial = inner.solve(right[dense:])
            first = outer(right[:dense] - across @ partial)
            return np.append(first, partial - through @ first)

        return solve


def _cholesky(square: FloatArray) -> Solve:
    """Rows that depend on each other make the matrix singular at the optimum, so its diagonal is raised."""
    if not len(square):
        return lambda right: right
    diagonal = np.abs(square.diagonal()) + 1e-30
    for share in (1e-15, 1e-12, 1e-9, 1e-6, 1e-3):
        np.fill_diagonal(square, diagonal * (1 + share))
        root, failed = lapack.dpotrf(square.T, clean=False)
        if not failed:
            return lambda right: lapack.dpotrs(root, right)[0]
    raise StalledError("the OPF of the responding loads has lost its precision")
