"""Loads that are each given by a polytope of their own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray, as_profile, as_profiles
from dr_aggregator.flexibility.kernels import active_set
from dr_aggregator.flexibility.kernels.threads import chunk_count, over_loads
from dr_aggregator.flexibility.sets.interface import BidRows, LinearForm, Response, RowHints, Sharing
from dr_aggregator.flexibility.sets.lp import EMPTY, WarmLP, distances
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.rows import common_rows, unique_rows
from dr_aggregator.flexibility.splitting.first_period import Intervals


class PolytopeLoads:
    """The Minkowski sum of N non-empty, bounded polytopes. Errors number the loads from `first_index`."""

    relaxed = False

    def __init__(self, polytopes: Sequence[Polytope], first_index: int = 0) -> None:
        self.polytopes, self._first_index = tuple(polytopes), first_index
        if not self.polytopes:
            raise InputError("there are no loads; give at least one polytope")
        for position, polytope in enumerate(self.polytopes):
            with self._naming(position):
                if not isinstance(polytope, Polytope):
                    raise InputError(f"it is a {type(polytope).__name__}; give Polytope(A, b)")
                if polytope.periods != self.periods:
                    raise InputError(
                        f"it has {polytope.periods} periods and load {first_index} has {self.periods}; "
                        "give all loads the same horizon"
                    )
                _check_ends(polytope)
        self._stack = _stacked(self.polytopes)
        self._inside, _ = self._projector().nearest(np.zeros((self.count, self.periods)))

    @contextmanager
    def _naming(self, position: int) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError) as error:
            raise type(error)(f"load {self._first_index + position}: {error}") from None

    @property
    def count(self) -> int:
        return len(self.polytopes)

    @property
    def periods(self) -> int:
        return self.polytopes[0].periods

    def support(self, directions: ArrayLike) -> FloatArray:
        """Return the greatest direction @ total for each direction: (K, D) -> (K,). Exact."""
        return self.each_support(as_profiles("directions", directions, self.periods)).sum(axis=0)

    def _walk(self, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
        values, last = np.empty((self.count, len(directions))), np.empty((self.count, self.periods))
        over_loads(
            active_set.maximise, self.count, self._stack, self._inside, directions.copy(), values, last
        )
        return values, last

    def each_support(self, directions: FloatArray) -> FloatArray:
        """Return each load's support, (N, K). HiGHS answers whatever the compiled walk could not prove."""
        values, _ = self._walk(directions)
        for position in np.flatnonzero((unproved := np.isnan(values)).any(axis=1)).tolist():
            with self._naming(position):
                rest = unproved[position]
                values[position, rest] = self.polytopes[position].support(directions[rest])
        return values

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        """Return a total profile, (D,), that costs least at these prices. Exact."""
        direction = -as_profile("prices", prices, self.periods)
        values, vertices = self._walk(direction[None])
        for position in np.flatnonzero(np.isnan(values)).tolist():
            with self._naming(position):
                polytope = self.polytopes[position]
                vertices[position] = WarmLP(polytope.A, polytope.b).vertex(direction)
        return vertices.sum(axis=0)

    def row_hints(self) -> RowHints:
        shared = unique_rows(self.polytopes[0].A)
        for previous, polytope in zip(self.polytopes, self.polytopes[1:], strict=False):
            if not np.array_equal(previous.A, polytope.A):
                shared = common_rows(shared, polytope.A)
        return RowHints(shared_rows=shared)

    def row_support(self, rows: BidRows) -> FloatArray:
        values = self.each_support(rows.matrix())
        self._box = values[:, : 2 * self.periods]  # every bid begins with I and -I
        return values.sum(axis=0)

    @cached_property
    def _box(self) -> FloatArray:
        return self.each_support(BidRows(self.periods, ()).matrix())

    def middles(self) -> FloatArray:
        """Return each load's profile, (N, D), that is nearest to the middle of its range in each period."""
        return self._projector().nearest((self._box[:, : self.periods] - self._box[:, self.periods :]) / 2)[0]

    def widths(self) -> FloatArray:
        """Return each load's widest range of power, (N,)."""
        return np.maximum((self._box[:, : self.periods] + self._box[:, self.periods :]).max(axis=1), 0.0)

    def responder(self, sharing: Sharing) -> "_PolytopeResponder":
        return _PolytopeResponder(self._projector(), *self._resolved(sharing))

    @cached_property
    def first_ranges(self) -> FloatArray:
        """Each load's least and most power in the first period, (2, N)."""
        first = np.eye(1, self.periods)
        below, above = self.each_support(np.vstack([-first, first])).T
        return np.array([-below, np.maximum(above, -below)])

    def leeway(self, sharing: Sharing) -> Intervals:
        reference, weight = self._resolved(sharing)
        return Intervals(self.first_ranges, reference[:, 0], weight)

    def _resolved(self, sharing: Sharing) -> tuple[FloatArray, FloatArray]:
        widths = self.widths() if sharing.weight is None else np.ones(self.count)
        return sharing.resolved(self.count, self.periods, self.middles, widths)

    def _projector(self) -> "_Projector":
        return _Projector(self._stack, self.periods, self._first_index)

    def linear_form(self) -> LinearForm:
        stack, size = self._stack, self.count * self.periods
        owners = np.repeat(np.arange(self.count), np.diff(stack.starts[stack.first]))
        entries = stack.values.copy(), stack.columns + self.periods * owners, stack.starts.copy()
        free = np.full(size, np.inf)
        return LinearForm(
            sparse.csr_array(sparse.hstack([sparse.eye_array(self.periods)] * self.count)),
            sparse.csr_array(entries, shape=(len(stack.limits), size)),
            np.full(len(stack.limits), -np.inf),
            stack.limits.copy(),
            -free,
            free,
        )

    def __repr__(self) -> str:
        return f"PolytopeLoads({self.count} loads, {self.periods} periods)"


def _check_ends(polytope: Polytope) -> None:
    """Refuse an unbounded set, and a row that nothing can meet. Limits on each period spare the LPs."""
    terms = np.count_nonzero(polytope.A, axis=1)
    if (polytope.b == -np.inf).any() or (polytope.b[terms == 0] < 0).any():
        raise InputError(EMPTY)
    limits = polytope.A[(terms == 1) & np.isfinite(polytope.b)]
    for sign, side in ((1.0, "upper"), (-1.0, "lower")):
        unknown = np.flatnonzero(~(sign * limits > 0).any(axis=0))
        if (
            len(unknown)
            and np.isinf(ends := polytope.support(sign * np.eye(polytope.periods)[unknown])).any()
        ):
            raise InputError(
                f"the polytope is unbounded: power in period {unknown[np.isinf(ends)][0]} has no {side} "
                "limit; add a row for it"
            )


def _stacked(polytopes: Sequence[Polytope]) -> active_set.Stack:
    terms, columns, values, limits = [], [], [], []
    for polytope in polytopes:
        lengths = np.sqrt(np.einsum("ij,ij->i", polytope.A, polytope.A))
        binding = np.isfinite(polytope.b) & (lengths > 0)
        rows = polytope.A[binding] / lengths[binding, None]
        entries = rows != 0
        terms.append(entries.sum(axis=1))
        columns.append((np.flatnonzero(entries) % polytope.periods).astype(np.uint32))
        values.append(rows[entries])
        limits.append(polytope.b[binding] / lengths[binding])
    return active_set.Stack(
        np.cumsum([0, *map(len, limits)], dtype=np.int64),
        np.cumsum(np.concatenate([[0], *terms]), dtype=np.int64),
        np.concatenate(columns),
        np.concatenate(values),
        np.concatenate(limits),
        np.array([distances(polytope.A, polytope.b)[0] for polytope in polytopes]),
    )


class _Projector:
    """Projects a point onto each load's set, starting from the rows that were active the last time."""

    def __init__(self, stack: active_set.Stack, periods: int, first_index: int) -> None:
        self._stack, self._first_index = stack, first_index
        self._active = np.zeros((len(stack.sizes), periods), np.int64)
        self._counts = np.zeros(len(stack.sizes), np.int64)

    def nearest(self, points: FloatArray, weights: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
        """Return the nearest points, (N, D), and the weighted sum of their derivatives, (D, D)."""
        count, periods = points.shape
        weights = np.zeros(count) if weights is None else np.array(weights)
        nearest, jacobians = np.empty((count, periods)), np.zeros((chunk_count(count), periods, periods))
        inputs = self._stack, np.ascontiguousarray(points), weights
        over_loads(active_set.project, count, *inputs, self._active, self._counts, nearest, jacobians)
        for position in np.flatnonzero(self._counts < 0):
            load = f"load {self._first_index + position}"
            if self._counts[position] == active_set.INFEASIBLE:
                raise InputError(f"{load}: {EMPTY}")
            raise RunError(f"{load}: the projection onto its polytope stalled; remove nearly parallel rows")
        return nearest, jacobians.sum(axis=0)


class _PolytopeResponder:
    def __init__(self, projector: _Projector, reference: FloatArray, weight: FloatArray) -> None:
        self._projector, self._reference, self._weight = projector, reference, weight
        self.weight_sum = float(weight.sum())

    def _wishes(self, signal: FloatArray) -> FloatArray:
        return self._reference + self._weight[:, None] * signal

    def respond(self, signal: FloatArray) -> Response:
        profiles, jacobian = self._projector.nearest(self._wishes(signal), self._weight)
        penalty = ((profiles - self._reference) ** 2).sum(axis=1) @ (0.5 / self._weight)
        return Response(profiles.sum(axis=0), jacobian, float(penalty))

    def sample(self) -> None:
        return None

    def commit(self, signal: FloatArray) -> bool:
        return False

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        return self._projector.nearest(self._wishes(signal))[0][:, :periods]
