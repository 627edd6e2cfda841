"""A fleet that lives in shards on Dask workers. State and sets stay there; only sums over loads travel."""

import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.devices.fleet import Reading, Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.devices.policies import Policy, equitable
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets import (
    BidRows,
    LinearForm,
    LoadSet,
    Respond,
    Responder,
    Response,
    RowHints,
    Sharing,
)
from dr_aggregator.flexibility.storage import StorageResponder

_OFFERED = Sharing()  # stands for the sharing that each shard keeps beside its set


class _Shard:
    """The part of a fleet on one worker. A shard with no device in the horizon answers None."""

    def __init__(self, settings: FleetSettings, surroundings: Surroundings, numbers: range) -> None:
        self._fleet = create_fleet(settings, surroundings, numbers)
        self._offer: tuple[LoadSet, Sharing] | None = None
        self._responders: dict[bool, Responder] = {}
        self._first = numbers.start
        self._sample: Respond | None = None
        self._setpoints_mw = np.empty(0)

    def call(self, step: int, method: str, *arguments: Any) -> Any:
        if step != self._fleet.step:  # Dask starts a lost actor afresh
            raise RunError("a shard lost its state")
        return getattr(self, method)(*arguments)

    def offer(self, policy: Policy) -> tuple[int, int, bool] | None:
        self._offer = self._fleet.offer(policy)
        return self._offer and (self._first, self._offer[0].count, self._offer[0].relaxed)

    def ask(self, question: str, *arguments: Any) -> Any:
        return self._offer and getattr(self._offer[0], question)(*arguments)

    def start_responder(self, offered: bool) -> float | None:
        if not self._offer:
            return None
        self._responders[offered] = self._offer[0].responder(self._offer[1] if offered else Sharing())
        return self._responders[offered].weight_sum

    def follow(self, offered: bool, question: str, signal: FloatArray) -> Any:
        return self._offer and getattr(self._responders[offered], question)(signal)

    def start_sample(self, offered: bool, whole: int, firsts: dict[int, int]) -> bool | None:
        responder, self._sample = self._responders.get(offered), None
        if isinstance(responder, StorageResponder):
            self._sample = responder.sample(whole, firsts[self._first])
        return self._sample and True

    def estimate(self, signal: FloatArray) -> Response | None:
        return self._sample and self._sample(signal)

    def keep_setpoints(self, offered: bool, signal: FloatArray) -> None:
        if self._offer:
            self._setpoints_mw = self._responders[offered].profiles(signal, 1)[:, 0]

    def measure_ambient(self, temperature_c: float) -> None:
        self._fleet.measure_ambient(temperature_c)

    def advance(self, controlled: bool) -> Reading:
        setpoints_mw, self._setpoints_mw = self._setpoints_mw, np.empty(0)
        self._offer, self._responders = None, {}
        return self._fleet.advance(setpoints_mw if controlled else None)


class ShardedFleet:
    """Stands in for a `Fleet`. A lost or silent worker raises `RunError`."""

    def __init__(
        self, settings: FleetSettings, surroundings: Surroundings, client: Any, shards: int, timeout_s: float
    ) -> None:
        self._client, self._timeout_s, self._name = client, timeout_s, surroundings.name
        self._periods, self.step = surroundings.timeline.horizon, 0
        edges = np.unique(np.arange(shards + 1) * settings.count // shards)
        workers = sorted(client.nthreads())
        self._homes = [workers[shard % len(workers)] for shard in range(len(edges) - 1)]
        self._futures = [
            client.submit(
                _Shard, settings, surroundings, range(first, end), actor=True, pure=False, workers=[home]
            )
            for first, end, home in zip(edges, edges[1:], self._homes, strict=False)
        ]
        self._actors = self._gather(lambda: self._futures)

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every shard at once; return the answers that are not None, in order."""
        answers = self._gather(lambda: [actor.call(self.step, method, *arguments) for actor in self._actors])
        return [answer for answer in answers if answer is not None]

    def _gather(self, start: Callable[[], list[Any]]) -> list[Any]:
        deadline = time.monotonic() + self._timeout_s
        try:
            return [self._wait(future, deadline) for future in start()]
        except InputError:
            raise
        except Exception as error:  # Dask reports a lost worker in many ways
            raise RunError(
                f"fleet {self._name!r} lost a Dask worker in step {self.step} ({type(error).__name__}: {error}); "
                "check the workers' logs and memory, then run again"
            ) from error

    def _wait(self, future: Any, deadline: float) -> Any:
        while time.monotonic() < deadline:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                if gone := set(self._homes) - set(self._client.nthreads()):
                    raise RunError(f"{min(gone)} has left the cluster") from None
        raise TimeoutError(f"no answer in {self._timeout_s:g} s")

    def measure_ambient(self, temperature_c: float) -> None:
        self.call("measure_ambient", temperature_c)

    def offer(self, policy: Policy = equitable) -> tuple[LoadSet, Sharing] | None:
        offers = self.call("offer", policy)
        if not offers:
            return None
        shards, counts, relaxed = zip(*offers, strict=True)
        places = dict(zip(shards, accumulate(counts, initial=0), strict=False))
        return _ShardedLoads(self, sum(counts), self._periods, any(relaxed), places), _OFFERED

    def advance(self, setpoints_mw: FloatArray | None = None) -> Reading:
        """Run one period. The setpoints are already on the workers, so only their presence counts."""
        reading: Reading = reduce(operator.add, self.call("advance", setpoints_mw is not None))
        self.step += 1
        return reading


@dataclass(frozen=True, eq=False)
class _ShardedLoads:
    fleet: ShardedFleet
    count: int
    periods: int
    relaxed: bool
    places: dict[int, int]  # for each shard, by its first device: the place of its first load among all

    def _sum(self, question: str, *arguments: Any) -> Any:
        return reduce(operator.add, self.fleet.call("ask", question, *arguments))

    def support(self, directions: ArrayLike) -> FloatArray:
        return self._sum("support", directions)

    def cheapest(self, prices: ArrayLike) -> FloatArray:
        return self._sum("cheapest", prices)

    def row_hints(self) -> RowHints:
        return self._sum("row_hints")

    def row_support(self, rows: BidRows) -> FloatArray:
        return self._sum("row_support", rows)

    def responder(self, sharing: Sharing) -> Responder:
        return _ShardedResponder(self, sharing is _OFFERED)

    def linear_form(self) -> LinearForm:
        raise InputError("the central mode needs all loads in one process; run it without [dask]")


class _ShardedResponder:
    def __init__(self, loads: _ShardedLoads, offered: bool) -> None:
        self._loads, self._fleet, self._offered = loads, loads.fleet, offered
        self.weight_sum: float = sum(self._fleet.call("start_responder", offered))

    def respond(self, signal: FloatArray) -> Response:
        return reduce(operator.add, self._fleet.call("follow", self._offered, "respond", signal))

    def sample(self) -> Respond | None:
        if not self._fleet.call("start_sample", self._offered, self._loads.count, self._loads.places):
            return None
        return lambda signal: reduce(operator.add, self._fleet.call("estimate", signal))

    def commit(self, signal: FloatArray) -> bool:
        return any(self._fleet.call("follow", self._offered, "commit", signal))

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        """Leave the setpoints on the workers, for `advance`, and return no rows."""
        self._fleet.call("keep_setpoints", self._offered, signal)
        return np.empty((0, periods))
