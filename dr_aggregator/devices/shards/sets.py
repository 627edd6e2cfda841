"""The set of a fleet in shards. Each answer is the sum of the shards' answers."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import (
    BidRows,
    LinearForm,
    Respond,
    Responder,
    Response,
    RowHints,
    Sharing,
)
from dr_aggregator.flexibility.splitting.first_period import Leeway, Reach

Call = Callable[..., list[Any]]  # calls a method of every shard, and returns the answers that are not None


@dataclass(frozen=True, eq=False)
class ShardedLoads:
    call: Call
    count: int
    periods: int
    relaxed: bool

    def _sum(self, question: str, *arguments: Any) -> Any:
        return reduce(operator.add, self.call("ask", question, *arguments))

    def support(self, directions: ArrayLike) -> FloatArray:
        return self._sum("support", directions)

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        return self._sum("cheapest", prices)

    def row_hints(self) -> RowHints:
        return self._sum("row_hints")

    def row_support(self, rows: BidRows) -> FloatArray:
        return self._sum("row_support", rows)

    def responder(self, sharing: Sharing) -> Responder:
        """Each shard uses the sharing that it made with its offer; without its weights, if this has none."""
        return _ShardedResponder(self.call, sharing.weight is not None)

    def leeway(self, sharing: Sharing) -> Leeway:
        return _ShardedLeeway(self.call)

    def linear_form(self) -> LinearForm:
        raise InputError("the central mode needs all loads in one process; run it without [dask]")


class _ShardedResponder:
    def __init__(self, call: Call, weighted: bool) -> None:
        self._call = call
        extent = np.sum(call("start_responder", weighted), axis=0)
        self.weight_sum: float = next(iter(call("join_responder", extent)), extent[1])

    def respond(self, signal: FloatArray) -> Response:
        return reduce(operator.add, self._call("follow", "respond", signal))

    def sample(self) -> Respond | None:
        if not any(self._call("start_sample")):
            return None
        return lambda signal: reduce(operator.add, self._call("estimate", signal))

    def commit(self, signal: FloatArray) -> bool:
        return any(self._call("follow", "commit", signal))

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        return self.keep_profiles(signal, periods, 0.0)

    def keep_profiles(self, signal: FloatArray, periods: int, margin: float) -> FloatArray:
        """Leave the profiles on the workers, for the fleet to use, and return no rows."""
        self._call("keep_profiles", signal, periods, margin)
        return np.empty((0, periods))


class _ShardedLeeway:
    def __init__(self, call: Call) -> None:
        self._call = call
        call("start_leeway")

    def reach(self) -> Reach:
        return reduce(Reach.joined, self._call("lean", "reach"))

    def respond(self, signal: float) -> FloatArray:
        return np.sum(self._call("lean", "respond", signal), axis=0)

    def powers(self, signal: float) -> FloatArray:
        self._call("keep_powers", signal)
        return np.empty(0)
