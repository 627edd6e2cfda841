"""Many linear programs over one polytope, on one warm HiGHS model."""

import highspy
import numpy as np
from numpy.typing import NDArray

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.rows import match_rows, row_sizes

_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal: the last vertex stays feasible when only the cost changes
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
EMPTY = "the polytope is empty: no point meets all of its rows; check their signs and right-hand sides"


def distances(A: FloatArray, b: FloatArray) -> FloatArray:
    """Return the rows' distances from the origin, in rising order, as a guide to the size of {A x <= b}.

    Zeros are left out, those that rounding has disturbed too. There is always at least one.
    """
    found = np.abs(b / row_sizes(A))[np.isfinite(b) & (b != 0) & A.any(axis=1)]
    largest = found.max(where=found < 1e15, initial=0.0)  # anything larger may stand for "no limit"
    return np.sort(found[found > 1e-13 * largest]) if found.size else np.ones(1)


def _power_of_two(sizes: FloatArray | float) -> FloatArray:
    # Scaling by these rounds nothing, so whole-number data gives whole-number answers.
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)


class WarmLP:
    """Maximises over {A x <= b}, with rows, costs and x scaled to about 1 for HiGHS's absolute tolerances."""

    def __init__(self, A: FloatArray, b: FloatArray) -> None:
        if (b == -np.inf).any() or (b[~A.any(axis=1)] < 0).any():
            raise InputError(EMPTY)
        reach = distances(A, b)
        # The lower quartile passes over both a stray tiny number and huge ones that stand for "no limit".
        self._unit = float(_power_of_two(reach[(len(reach) - 1) // 4]))
        sizes = _power_of_two(row_sizes(A))
        self._A, self._b = A / sizes[:, None], b / (sizes * self._unit)
        self._columns = np.arange(A.shape[1], dtype=np.int32)
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        free = np.full(A.shape[1], np.inf)
        self._highs.addVars(len(free), -free, free)
        rows, columns = np.nonzero(self._A)
        starts = np.searchsorted(rows, np.arange(len(b))).astype(np.int32)
        values = self._A[rows, columns]
        self._highs.addRows(
            len(b), np.full(len(b), -np.inf), self._b, len(values), starts, columns.astype(np.int32), values
        )

    def vertex(self, direction: FloatArray) -> FloatArray | None:
        """Return a point, (D,), that goes furthest in this direction, or None if the set has no end there."""
        highs = self._highs
        highs.changeColsCost(len(direction), self._columns, -direction / (np.abs(direction).max() or 1.0))
        highs.run()
        if highs.getModelStatus() != _Status.kOptimal:
            # Any other verdict is confirmed from a cold start with the dual method.
            highs.clearSolver()
            highs.setOptionValue("simplex_strategy", 1)
            highs.run()
            highs.setOptionValue("simplex_strategy", _OPTIONS["simplex_strategy"])
        status = highs.getModelStatus()
        if status == _Status.kOptimal:
            return self._unit * np.array(highs.getSolution().col_value)
        if status == _Status.kUnbounded:
            return None
        if status == _Status.kInfeasible:
            raise InputError(EMPTY)
        raise RunError(f"HiGHS could not maximise over a polytope: {highs.modelStatusToString(status)}")

    def support(self, directions: FloatArray) -> FloatArray:
        """Return the greatest direction @ x for each direction, inf where there is none: (K, D) -> (K,)."""
        values = np.empty(len(directions))
        own = match_rows(directions, self._A)
        reached = np.zeros(len(self._b), dtype=bool)
        touching = np.empty(self._A.shape)
        for k, direction in enumerate(directions):
            # A vertex lies on D or more of the rows, and settles all of those directions at once.
            point = touching[own[k]] if own[k] >= 0 and reached[own[k]] else self.vertex(direction)
            if point is None:
                values[k] = np.inf
                continue
            values[k] = direction @ point
            scaled = point / self._unit
            tight = ~reached & (self._A @ scaled >= self._b - 1e-14 * np.abs(scaled).max())
            touching[tight] = point
            reached |= tight
        return values

    def needed_rows(self) -> NDArray[np.bool_]:
        """Return which rows the set cannot do without. Of equal rows the first is kept."""
        self.vertex(np.zeros(len(self._columns)))
        needed = np.isfinite(self._b)
        for row in np.flatnonzero(needed)[::-1]:
            self._highs.changeRowBounds(row, -np.inf, np.inf)
            point = self.vertex(self._A[row])
            limit = self._b[row]
            if point is None or self._A[row] @ point / self._unit > limit + 1e-9 * (1 + abs(limit)):
                self._highs.changeRowBounds(row, -np.inf, limit)
            else:
                needed[row] = False
        return needed
