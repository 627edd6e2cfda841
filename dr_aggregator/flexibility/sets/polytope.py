"""A set of power profiles given by linear inequalities."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, as_floats, as_profiles
from dr_aggregator.flexibility.sets.lp import WarmLP, distances


class Polytope:
    """The set {x : A @ x <= b}, with A of shape (rows, D) and b of shape (rows,).

    Both are copied and read-only. A row with b = inf limits nothing. Construction solves nothing, so an
    empty or unbounded set is found by whatever first uses it as a load.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        A, b = np.array(as_floats("A", A), order="C"), np.array(as_floats("b", b))
        if A.ndim != 2 or A.shape[1] == 0 or b.shape != A.shape[:1]:
            raise InputError(
                f"A has shape {A.shape} and b has shape {b.shape}; give A as (rows, periods) and b as (rows,)"
            )
        if not np.isfinite(A).all():
            row, column = np.argwhere(~np.isfinite(A))[0]
            raise InputError(f"A is NaN or infinite in row {row}, column {column}; give finite numbers")
        if np.isnan(b).any():
            raise InputError(f"b is NaN in row {np.isnan(b).argmax()}; give a number, or inf for no limit")
        A.flags.writeable = b.flags.writeable = False
        self._A, self._b = A, b

    @property
    def A(self) -> FloatArray:
        return self._A

    @property
    def b(self) -> FloatArray:
        return self._b

    @property
    def periods(self) -> int:
        """The number of variables, D."""
        return self._A.shape[1]

    def __repr__(self) -> str:
        return f"Polytope({len(self._b)} rows, {self.periods} periods)"

    def __reduce__(self) -> tuple[type["Polytope"], tuple[FloatArray, FloatArray]]:
        # Unpickled arrays would be writeable.
        return Polytope, (self._A, self._b)

    def contains(self, x: ArrayLike, tolerance: float = 1e-8) -> bool | NDArray[np.bool_]:
        """Return whether the point, (D,), or each of the points, (K, D), is in the set.

        The tolerance is relative to the point's largest entry, so the answer is the same in any unit.
        """
        points = as_profiles("x", x, self.periods)
        sizes = np.maximum(np.abs(points).max(axis=1), distances(self._A, self._b)[0])
        room = tolerance * np.outer(sizes, np.abs(self._A).sum(axis=1))
        inside = (points @ self._A.T <= self._b + room).all(axis=1)
        return inside if np.ndim(x) == 2 else bool(inside[0])

    def support(self, directions: ArrayLike) -> FloatArray:
        """Return the greatest direction @ x for each direction: (K, D) -> (K,).

        It is inf in a direction in which the set is unbounded. An empty set raises InputError.
        """
        return WarmLP(self._A, self._b).support(as_profiles("directions", directions, self.periods))

    def without_redundant_rows(self) -> "Polytope":
        """Return the same set without the rows that the others imply, at the cost of one LP a row."""
        needed = WarmLP(self._A, self._b).needed_rows()
        return Polytope(self._A[needed], self._b[needed])
