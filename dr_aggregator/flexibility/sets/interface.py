"""The few questions that every set of loads answers. Each answer is a sum over its loads."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, as_floats
from dr_aggregator.flexibility.sets.rows import common_rows
from dr_aggregator.flexibility.splitting.first_period import Leeway


@dataclass(frozen=True, eq=False)
class BidRows:
    """The directions in which a bid touches the sum of the loads.

    A family (r, first) holds, for each period j >= first, the row sum(r**(j - i) * x[i] for i in first..j).
    """

    periods: int
    families: tuple[tuple[float, int], ...]
    extra: FloatArray = field(default_factory=lambda: np.empty((0, 0)))

    def matrix(self) -> FloatArray:
        """Return the rows: I, -I, each family followed by its negative, then the extra rows."""
        blocks = [np.eye(self.periods)]
        for retention, first in self.families:
            index = np.arange(self.periods)
            age = index[first:, None] - index
            blocks.append(np.where((age >= 0) & (index >= first), retention ** np.abs(age), 0.0))
        signed = [sign * block for block in blocks for sign in (1.0, -1.0)]
        return np.vstack([*signed, self.extra.reshape(-1, self.periods)]) + 0.0


@dataclass(frozen=True, eq=False)
class RowHints:
    """What a set knows about the rows that would fit it well."""

    leaky_loads: int = 0
    retention_sum: float = 0.0  # over the leaky loads
    shared_rows: FloatArray | None = None  # (K, D): the rows that all of its general polytopes have

    def __add__(self, other: "RowHints") -> "RowHints":
        shared = [hints.shared_rows for hints in (self, other) if hints.shared_rows is not None]
        return RowHints(
            self.leaky_loads + other.leaky_loads,
            self.retention_sum + other.retention_sum,
            reduce(common_rows, shared) if shared else None,
        )


@dataclass(frozen=True, eq=False)
class Sharing:
    """How a total is shared: the split minimises sum(|profile[i] - reference[i]|**2 / weight[i]).

    `reference` broadcasts to (N, D) and defaults to a profile in the middle of each load's set.
    `weight` broadcasts to (N,), is positive, and defaults to the load's widest range of power.
    """

    reference: ArrayLike | None = None
    weight: ArrayLike | None = None

    def resolved(
        self, count: int, periods: int, middles: Callable[[], FloatArray], widths: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the reference, (1 or N, 1 or D), and the weight, (N,), checked and with their defaults."""
        reference = middles() if self.reference is None else as_floats("reference", self.reference)
        # A load without any width cannot move, so its weight only has to be positive.
        weight = (
            np.where(widths > 0, widths, 1e-30) if self.weight is None else as_floats("weight", self.weight)
        )
        try:
            np.broadcast_to(reference, (count, periods))
            weight = np.broadcast_to(weight, count)
        except ValueError:
            raise InputError(
                f"the sharing has a reference of shape {reference.shape} and a weight of shape "
                f"{weight.shape}; they must broadcast to ({count}, {periods}) and ({count},)"
            ) from None
        if not (np.isfinite(reference.sum()) and np.isfinite(weight).all() and (weight > 0).all()):
            raise InputError("the sharing needs a finite reference and finite, positive weights")
        return np.atleast_2d(reference), weight


@dataclass(frozen=True, eq=False)
class Response:
    """The sum of x[i], the point of load i's set nearest to reference[i] + weight[i] * signal."""

    total: FloatArray  # (D,)
    jacobian: FloatArray  # (D, D): d total / d signal
    penalty: float  # sum(|x[i] - reference[i]|**2 / (2 * weight[i]))

    def __add__(self, other: "Response") -> "Response":
        return Response(
            self.total + other.total, self.jacobian + other.jacobian, self.penalty + other.penalty
        )


Respond = Callable[[FloatArray], Response]


class Responder(Protocol):
    """A set of loads with its sharing fixed, which follows a signal of shape (D,)."""

    @property
    def weight_sum(self) -> float: ...

    def respond(self, signal: FloatArray) -> Response: ...

    def sample(self) -> Respond | None:
        """Return an estimate of `respond` that is much cheaper, if there are loads enough for one."""

    def commit(self, signal: FloatArray) -> bool:
        """Narrow the loads whose response needs a relaxation; return whether there were any."""

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        """Return the first `periods` of each load's response, (N, periods), within all its limits."""


def profiles_held_back(responder: Responder, signal: FloatArray, periods: int, margin: float) -> FloatArray:
    """Return `profiles`, mixed with the share `margin` of those for no signal."""
    if elsewhere := getattr(responder, "keep_profiles", None):  # shards mix their own
        return elsewhere(signal, periods, margin)
    moved = responder.profiles(signal, periods)
    return (1 - margin) * moved + margin * responder.profiles(0 * signal, periods) if margin else moved


@dataclass(frozen=True, eq=False)
class LinearForm:
    """A set for an LP: {total @ z : row_lower <= matrix @ z <= row_upper, lower <= z <= upper}."""

    total: sparse.csr_array  # (D, variables)
    matrix: sparse.csr_array
    row_lower: FloatArray
    row_upper: FloatArray
    lower: FloatArray
    upper: FloatArray


class Biddable(Protocol):
    """A convex set of total profiles over `periods` periods: all that bids and answers to prices need."""

    @property
    def periods(self) -> int: ...

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        """Return a total profile, (D,), that costs least."""

    def row_hints(self) -> RowHints: ...

    def row_support(self, rows: BidRows) -> FloatArray:
        """Return the support in each direction of rows.matrix(), by the quickest way."""


class LoadSet(Biddable, Protocol):
    """The Minkowski sum of `count` loads, among which a total can be split."""

    @property
    def count(self) -> int: ...

    @property
    def relaxed(self) -> bool:
        """Whether the set is a convex hull that holds profiles which the loads cannot follow."""

    def support(self, directions: ArrayLike) -> FloatArray:
        """Return the greatest direction @ total for each direction: (K, D) -> (K,)."""

    def responder(self, sharing: Sharing) -> Responder: ...

    def leeway(self, sharing: Sharing) -> Leeway: ...

    def linear_form(self) -> LinearForm: ...
