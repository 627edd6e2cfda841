"""A fleet that lives in shards on Dask workers. State and sets stay there; only sums over loads travel."""

import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.devices.fleet import Reading, Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.devices.policies import Policy, equitable
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import (
    BidRows,
    LinearForm,
    LoadSet,
    Respond,
    Responder,
    Response,
    RowHints,
    Sharing,
)
from dr_aggregator.flexibility.sets.storage import StorageLoads
from dr_aggregator.flexibility.splitting.storage_responder import StorageResponder


class _Extent(NamedTuple):
    """A shard's offer, as far as the others must know it."""

    shard: int
    loads: int
    relaxed: bool
    power: float


class _ShardError(RunError):
    """The shard's own work failed, and its worker is well."""


class _Shard:
    """The part of a fleet on one worker. With no device in the horizon, it answers every question None."""

    def __init__(self, settings: FleetSettings, surroundings: Surroundings, numbers: range) -> None:
        self._fleet, self._number = create_fleet(settings, surroundings, numbers), numbers.start
        self._forget()

    def _forget(self) -> None:
        self._offer: tuple[LoadSet, Sharing] | None = None
        self._responder: Responder | None = None
        self._sample: Respond | None = None
        self._profiles_mw = np.empty((0, 1))

    def call(self, step: int, method: str, *arguments: Any) -> Any:
        if step != self._fleet.step:  # Dask starts a lost actor afresh
            raise RunError("a shard lost its state")
        try:
            return getattr(self, method)(*arguments)
        except InputError:
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
            raise _ShardError(cause) from None

    def offer(self, policy: Policy) -> _Extent | None:
        self._offer = self._fleet.offer(policy)
        if not self._offer:
            return None
        loads = self._offer[0]
        return _Extent(self._number, loads.count, loads.relaxed, getattr(loads, "extent", 0.0))

    def join(self, power: float, places: dict[int, int]) -> None:
        self._place = places.get(self._number, 0)
        if self._offer and isinstance(self._offer[0], StorageLoads):
            self._offer[0].join(power)

    def ask(self, question: str, *arguments: Any) -> Any:
        return self._offer and getattr(self._offer[0], question)(*arguments)

    def start_responder(self) -> FloatArray | None:
        if not self._offer:
            return None
        self._responder = self._offer[0].responder(self._offer[1])
        return getattr(self._responder, "extent", np.array([0, self._responder.weight_sum, 0]))

    def join_responder(self, extent: FloatArray) -> float | None:
        if not isinstance(self._responder, StorageResponder):
            return None
        self._responder.join(extent, self._place)
        return self._responder.weight_sum

    def follow(self, question: str, signal: FloatArray) -> Any:
        return self._responder and getattr(self._responder, question)(signal)

    def start_sample(self) -> bool:
        self._sample = self._responder.sample() if self._responder else None
        return self._sample is not None

    def estimate(self, signal: FloatArray) -> Response | None:
        return self._sample(signal) if self._sample else None

    def keep_profiles(self, signal: FloatArray, periods: int) -> None:
        if self._responder:
            self._profiles_mw = self._responder.profiles(signal, periods)

    def energy_needed_mwh(self) -> float | None:
        return self._fleet.energy_needed_mwh(self._profiles_mw) if self._responder else None

    def tell(self, method: str, *arguments: Any) -> Any:
        return getattr(self._fleet, method)(*arguments)

    def advance(self, controlled: bool) -> Reading:
        setpoints_mw = self._profiles_mw[:, 0] if controlled else None
        self._forget()
        return self._fleet.advance(setpoints_mw)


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
            with self._client.as_current():  # an actor looks for the default client otherwise
                return [self._wait(future, deadline) for future in start()]
        except InputError:
            raise
        except _ShardError as error:
            raise RunError(f"fleet {self._name!r}, in step {self.step}: {error}") from None
        except Exception as error:  # Dask reports a lost worker in many ways
            raise RunError(
                f"fleet {self._name!r} lost a Dask worker in step {self.step} "
                f"({type(error).__name__}: {error}); check the workers' logs and memory, then run again"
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
        self.call("tell", "measure_ambient", temperature_c)

    def periods_to_leave(self) -> int:
        return max(self.call("tell", "periods_to_leave"))

    def energy_needed_mwh(self, profiles_mw: FloatArray) -> float:
        """The profiles are already on the workers."""
        return sum(self.call("energy_needed_mwh"))

    def offer(self, policy: Policy = equitable) -> tuple[LoadSet, Sharing] | None:
        offers = self.call("offer", policy)
        if not offers:
            return None
        shards, counts, relaxed, powers = zip(*offers, strict=True)
        self.call("join", sum(powers), dict(zip(shards, accumulate(counts, initial=0), strict=False)))
        return _ShardedLoads(self, sum(counts), self._periods, any(relaxed)), Sharing()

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
        """Each shard uses the sharing that it made with its offer."""
        return _ShardedResponder(self.fleet)

    def linear_form(self) -> LinearForm:
        raise InputError("the central mode needs all loads in one process; run it without [dask]")


class _ShardedResponder:
    def __init__(self, fleet: ShardedFleet) -> None:
        self._fleet = fleet
        extent = np.sum(fleet.call("start_responder"), axis=0)
        self.weight_sum: float = next(iter(fleet.call("join_responder", extent)), extent[1])

    def respond(self, signal: FloatArray) -> Response:
        return reduce(operator.add, self._fleet.call("follow", "respond", signal))

    def sample(self) -> Respond | None:
        if not any(self._fleet.call("start_sample")):
            return None
        return lambda signal: reduce(operator.add, self._fleet.call("estimate", signal))

    def commit(self, signal: FloatArray) -> bool:
        return any(self._fleet.call("follow", "commit", signal))

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        """Leave the profiles on the workers, for the fleet to use, and return no rows."""
        self._fleet.call("keep_profiles", signal, periods)
        return np.empty((0, periods))
