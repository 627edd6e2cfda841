"""A linear program that is stated in Pyomo blocks and lives in HiGHS.

Each block is compiled once. After that its bounds and costs change by whole arrays, and HiGHS starts from
its last basis; Pyomo's own persistent interface would update them one coefficient at a time.

Where optima tie, HiGHS's choice also depends on scaling, weights and random numbers that it keeps from
earlier solves and does not give out. `restart` drops those, so that `state` is all that the future hangs on.
"""

from time import monotonic
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike, NDArray
from pyomo.repn import generate_standard_repn
from scipy import sparse

from dr_aggregator.errors import RunError
from dr_aggregator.flexibility.arrays import FloatArray

Ids = NDArray[np.int64]  # names of columns or rows, which stay valid when others are removed
State = dict[str, Any]  # only dicts with str keys, lists, numeric arrays, str, numbers, bool and None

OUT_OF_TIME = "the OPF reached its time limit; raise time_limit_s or shorten the horizon"

_Status = highspy.HighsModelStatus
_LP_ARRAYS = ("col_cost_", "col_lower_", "col_upper_", "row_lower_", "row_upper_")
_MATRIX_ARRAYS = {"start_": np.int32, "index_": np.int32, "value_": np.float64}
_BASIS_ARRAYS = ("col_status", "row_status")
_BASIS_STATUSES = {status.value: status for status in highspy.HighsBasisStatus.__members__.values()}


class InfeasibleError(RunError):
    """The LP has no solution."""


class Arrays(NamedTuple):
    """Minimise cost @ x, with lower <= x <= upper and row_lower <= matrix @ x <= row_upper."""

    cost: FloatArray
    lower: FloatArray
    upper: FloatArray
    row_lower: FloatArray
    row_upper: FloatArray
    matrix: sparse.csc_array


class Program:
    """Minimise cost @ x within bounds on the columns x and on the rows of a matrix times x."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        # The serial simplex method is deterministic and leaves a basis for the next solve.
        self._highs.setOptionValue("solver", "simplex")
        self._highs.setOptionValue("primal_feasibility_tolerance", 1e-8)
        # Exact steepest-edge weights cost more to set up after each change than they save.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self._columns: Ids = np.empty(0, dtype=np.int64)
        self._rows: Ids = np.empty(0, dtype=np.int64)
        self._next_id, self._has_basis = 0, False
        self._values = self._duals = np.empty(0)

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self._columns)

    def new_block(self) -> Any:
        """Return an empty Pyomo block, to be filled and then compiled. The program does not keep it."""
        return pyo.Block(concrete=True)

    def compile(self, block: Any) -> None:
        """Pass a block to HiGHS, and give each of its variables and constraints a flat array `.ids`."""
        for variable in block.component_objects(pyo.Var):
            bounds = np.array([entry.bounds for entry in variable.values()], dtype=float).reshape(-1, 2)
            variable.ids = self.add_columns(*_open_ended(bounds))
            variable.id_at = dict(zip(variable.keys(), variable.ids.tolist(), strict=True))
        for constraint in block.component_objects(pyo.Constraint):
            columns, coefficients, starts, limits, constants = [], [], [0], [], []
            for row in constraint.values():
                lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
                terms = generate_standard_repn(body, quadratic=False)
                columns += [v.parent_component().id_at[v.index()] for v in terms.linear_vars]
                coefficients += terms.linear_coefs
                starts.append(len(columns))
                limits.append((lower, upper))
                constants.append(terms.constant)
            bounds = np.array(limits, dtype=float).reshape(-1, 2) - np.reshape(constants, (-1, 1))
            used, positions = np.unique(np.array(columns, dtype=np.int64), return_inverse=True)
            matrix = sparse.csr_array((coefficients, positions, starts), shape=(len(limits), len(used)))
            constraint.ids = self.add_rows(*_open_ended(bounds), matrix, used)

    def add_columns(
        self, lower: FloatArray, upper: FloatArray, matrix: Any = None, rows: Ids | None = None
    ) -> Ids:
        """Add columns of no cost, with the entries `matrix`, (rows, new columns), in existing rows."""
        count = len(lower)
        entries = sparse.csc_array((0, count) if matrix is None else matrix, dtype=float)
        at = entries.indices if rows is None else _find(self._rows, rows)[entries.indices]
        _check(
            self._highs.addCols(
                count, np.zeros(count), lower, upper, entries.nnz, entries.indptr[:-1], at, entries.data
            )
        )
        ids = self._new_ids(count)
        self._columns = np.concatenate([self._columns, ids])
        return ids

    def add_rows(self, lower: FloatArray, upper: FloatArray, matrix: Any, columns: Ids) -> Ids:
        """Add the rows lower <= matrix @ x[columns] <= upper."""
        entries = sparse.csr_array(matrix, dtype=float)
        at = _find(self._columns, columns)[entries.indices]
        starts = entries.indptr[:-1]
        _check(self._highs.addRows(len(lower), lower, upper, entries.nnz, starts, at, entries.data))
        ids = self._new_ids(len(lower))
        self._rows = np.concatenate([self._rows, ids])
        return ids

    def remove(self, columns: ArrayLike = (), rows: ArrayLike = ()) -> None:
        at = np.sort(_find(self._columns, columns))
        _check(self._highs.deleteCols(len(at), at))
        self._columns = np.delete(self._columns, at)
        at = np.sort(_find(self._rows, rows))
        _check(self._highs.deleteRows(len(at), at))
        self._rows = np.delete(self._rows, at)

    def set_costs(self, columns: Ids, costs: ArrayLike) -> None:
        _check(self._highs.changeColsCost(columns.size, _find(self._columns, columns), _flat(costs, columns)))

    def set_bounds(self, columns: Ids, lower: ArrayLike, upper: ArrayLike) -> None:
        at = _find(self._columns, columns)
        _check(self._highs.changeColsBounds(len(at), at, _flat(lower, columns), _flat(upper, columns)))

    def set_row_bounds(self, rows: Ids, lower: ArrayLike, upper: ArrayLike) -> None:
        at = _find(self._rows, rows)
        _check(self._highs.changeRowsBounds(len(at), at, _flat(lower, rows), _flat(upper, rows)))

    def set_entries(self, rows: Ids, columns: Ids, values: FloatArray) -> None:
        """Change the matrix at each (row, column). The basis stays."""
        places = _find(self._rows, rows).tolist(), _find(self._columns, columns).tolist()
        for row, column, value in zip(*places, values.tolist(), strict=True):
            _check(self._highs.changeCoeff(row, column, value))

    def forget_basis(self) -> None:
        self._highs.clearSolver()
        self._has_basis = False

    def restart(self) -> None:
        """Make HiGHS forget all but the LP and its basis. A second restart changes nothing."""
        lp, basis = self._highs.getLp(), self._highs.getBasis()
        if self._has_basis and not basis.valid:
            # Removals have left part of a basis, which still beats a cold start. HiGHS completes an "alien"
            # one, but gathers history as it does so.
            basis.alien = True
            self._load(lp, basis)
            basis = self._highs.getBasis()
        self._load(lp, basis)

    def scale_now(self) -> None:
        """Have HiGHS scale the LP as it stands, not at the next solve. It does so to check an alien basis."""
        if self._has_basis:
            basis = self._highs.getBasis()
            basis.alien = True
            _check(self._highs.setBasis(basis))

    def state(self) -> State:
        """Restart, and return all that is left."""
        self.restart()
        lp, basis = self._highs.getLp(), self._highs.getBasis()
        parts = _BASIS_ARRAYS if self._has_basis else ()
        return {
            "columns": self._columns.copy(),
            "rows": self._rows.copy(),
            "next_id": self._next_id,
            "lp": {name: np.array(getattr(lp, name), dtype=float) for name in _LP_ARRAYS},
            "matrix": {name: np.array(getattr(lp.a_matrix_, name), t) for name, t in _MATRIX_ARRAYS.items()},
            "basis": {name: np.fromiter(map(int, getattr(basis, name)), np.int8) for name in parts},
        }

    def restore(self, state: State) -> None:
        self._columns, self._rows = state["columns"].copy(), state["rows"].copy()
        self._next_id, self._has_basis = state["next_id"], bool(state["basis"])
        lp, basis = highspy.HighsLp(), highspy.HighsBasis()
        lp.num_col_, lp.num_row_ = len(self._columns), len(self._rows)
        for target, arrays in ((lp, state["lp"]), (lp.a_matrix_, state["matrix"])):
            for name, values in arrays.items():
                setattr(target, name, values.tolist())
        for name, codes in state["basis"].items():
            setattr(basis, name, [_BASIS_STATUSES[code] for code in codes.tolist()])
        basis.valid, basis.alien, basis.was_alien = True, False, False
        self._load(lp, basis)

    def solve(self, deadline: float) -> None:
        """Solve to optimality before time.monotonic() reaches `deadline`, or raise RunError."""
        self._values = self._duals = np.empty(0)
        status = self._run(deadline)
        if status == _Status.kUnknown and self._has_basis and self._highs.getBasis().valid:
            self.restart()  # HiGHS has stalled near the optimum, from where a cold start is a long way back
            status = self._run(deadline)
        if status not in (_Status.kOptimal, _Status.kTimeLimit):
            self.forget_basis()  # an old basis can be too ill-conditioned to go on from
            status = self._run(deadline)
        self._has_basis = status == _Status.kOptimal
        if status == _Status.kTimeLimit:
            raise RunError(OUT_OF_TIME)
        if status != _Status.kOptimal:
            error = InfeasibleError if status == _Status.kInfeasible else RunError
            raise error(f"HiGHS did not solve the OPF: {self._highs.modelStatusToString(status)}")
        solution = self._highs.getSolution()
        self._values, self._duals = _floats(solution.col_value), _floats(solution.row_dual)

    def arrays(self) -> Arrays:
        """Return the LP as it stands, for another solver."""
        return self.part(self._columns, self._rows)

    def all_but(self, columns: Ids, rows: Ids) -> tuple[Ids, Ids]:
        """Return the other columns and the other rows, in rising order."""
        return (
            np.delete(self._columns, self.column_positions(columns)),
            np.delete(self._rows, self.row_positions(rows)),
        )

    def part(self, columns: Ids, rows: Ids) -> Arrays:
        """Return the LP in these columns and rows alone, in a time that the others hardly add to."""
        at, row_at = _find(self._columns, columns), _find(self._rows, rows)
        _, _, cost, lower, upper, count = self._highs.getCols(len(at), at)
        _, starts, indices, entries = self._highs.getColsEntries(len(at), at)
        _, _, row_lower, row_upper, _ = self._highs.getRows(len(row_at), row_at)
        shape = len(self._rows), len(at)
        matrix = sparse.csc_array((entries[:count], indices[:count], np.append(starts, count)), shape=shape)
        return Arrays(cost, lower, upper, row_lower, row_upper, matrix[row_at])

    def column_positions(self, columns: Ids) -> Ids:
        """Return where these are in `arrays`."""
        return self._columns.searchsorted(columns)

    def row_positions(self, rows: Ids) -> Ids:
        return self._rows.searchsorted(rows)

    def adopt(self, values: FloatArray, duals: FloatArray) -> None:
        """Take a solution of `arrays`. It is 0 in the columns and rows that have been added since."""
        self._values = np.pad(values, (0, self.size - len(values)))
        self._duals = np.pad(duals, (0, len(self._rows) - len(duals)))

    def solved(self) -> tuple[FloatArray, FloatArray]:
        """Return the last solution, as `adopt` takes it."""
        return self._values.copy(), self._duals.copy()

    def set_values(self, columns: Ids, values: FloatArray) -> None:
        self._values[self.column_positions(columns)] = values

    def values(self, columns: Ids) -> FloatArray:
        return self._values[self.column_positions(columns)]

    def duals(self, rows: Ids) -> FloatArray:
        """Return the rise of the objective for each unit by which the rows' bounds rise."""
        return self._duals[self.row_positions(rows)]

    def _load(self, lp: Any, basis: Any) -> None:
        _check(self._highs.passModel(lp))
        if self._has_basis:
            _check(self._highs.setBasis(basis))

    def _run(self, deadline: float) -> Any:
        remaining = deadline - monotonic()
        if remaining <= 0:
            return _Status.kTimeLimit
        # HiGHS counts its limit against the time of all its runs together.
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + remaining)
        self._highs.run()
        return self._highs.getModelStatus()

    def _new_ids(self, count: int) -> Ids:
        self._next_id += count
        return np.arange(self._next_id - count, self._next_id)


def _find(present: Ids, ids: ArrayLike) -> NDArray[np.int32]:
    return present.searchsorted(ids).ravel().astype(np.int32)


def _floats(values: list[float]) -> FloatArray:
    return np.fromiter(values, float, len(values))  # np.array would first go through them for their type


def _flat(values: ArrayLike, ids: Ids) -> FloatArray:
    flat = np.empty(ids.shape)
    flat[...] = values
    return flat.ravel()


def _open_ended(bounds: FloatArray) -> tuple[FloatArray, FloatArray]:
    lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
    return lower.copy(), upper.copy()


def _check(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise RunError("HiGHS refused a part of the OPF; look for numbers beyond 1e15 in the net or the bids")
