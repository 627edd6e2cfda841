"""A linear program that grows, and is solved again from its last basis."""

import highspy
import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import RunError
from dr_aggregator.flexibility.arrays import FloatArray, Indices

# Strategy 4 is the primal method: new columns leave the last basis feasible.
_OPTIONS = {"output_flag": False, "presolve": "off", "simplex_strategy": 4}


class SmallLP:
    """It maximises. The grid's `Program` would bring Pyomo into every aggregator's process."""

    values: FloatArray
    duals: FloatArray
    objective: float

    def __init__(self) -> None:
        self._highs = highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def add_rows(self, lower: FloatArray, upper: float) -> Indices:
        first, none = self._highs.getNumRow(), np.empty(0, np.int32)
        self._highs.addRows(len(lower), lower, np.full(len(lower), upper), 0, none, none, np.empty(0))
        return first + np.arange(len(lower))

    def add_columns(
        self, gain: float, lower: float, upper: float, rows: Indices, entries: ArrayLike
    ) -> Indices:
        """Add a column for each line of `rows`, (columns, terms), with `entries` in those rows."""
        first, (count, terms) = self._highs.getNumCol(), rows.shape
        self._highs.addCols(
            count,
            *(np.full(count, v) for v in (gain, lower, upper)),
            rows.size,
            np.arange(count, dtype=np.int32) * terms,
            rows.ravel().astype(np.int32),
            np.broadcast_to(entries, rows.shape).ravel(),
        )
        return first + np.arange(count)

    def change(self, columns: Indices, gain: float, lower: float, upper: float | FloatArray) -> None:
        ids, ones = columns.astype(np.int32), np.ones(len(columns))
        self._highs.changeColsCost(len(ids), ids, gain * ones)
        self._highs.changeColsBounds(len(ids), ids, lower * ones, upper * ones)

    def solve(self) -> None:
        highs = self._highs
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RunError(
                f"HiGHS could not size a reserve: {highs.modelStatusToString(highs.getModelStatus())}"
            )
        solution = highs.getSolution()
        self.values, self.duals = np.array(solution.col_value), np.array(solution.row_dual)
        self.objective = highs.getObjectiveValue()
