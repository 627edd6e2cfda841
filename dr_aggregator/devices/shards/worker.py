"""The part of a fleet on one worker."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.devices.policies import Policy
from dr_aggregator.devices.reading import Reading
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import (
    LoadSet,
    Respond,
    Responder,
    Response,
    Sharing,
    profiles_held_back,
)
from dr_aggregator.flexibility.sets.storage import StorageLoads
from dr_aggregator.flexibility.splitting.first_period import Leeway
from dr_aggregator.flexibility.splitting.storage_responder import StorageResponder


class _Extent(NamedTuple):
    """A shard's offer, as far as the others must know it."""

    shard: int
    loads: int
    relaxed: bool
    power: float


class ShardError(RunError):
    """The shard's own work failed, and its worker is well."""


class Shard:
    """The part of a fleet on one worker. With no device in the horizon, it answers every question None."""

    def __init__(self, settings: FleetSettings, surroundings: Surroundings, numbers: range) -> None:
        self._fleet, self._number = create_fleet(settings, surroundings, numbers), numbers.start
        self._forget()

    def _forget(self) -> None:
        self._offer: tuple[LoadSet, Sharing] | None = None
        self._responder: Responder | None = None
        self._sample: Respond | None = None
        self._leeway: Leeway | None = None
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
            raise ShardError(cause) from None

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

    def start_responder(self, weighted: bool) -> FloatArray | None:
        if not self._offer:
            return None
        loads, sharing = self._offer
        self._responder = loads.responder(sharing if weighted else Sharing(sharing.reference))
        return getattr(self._responder, "extent", np.array([0, self._responder.weight_sum, 0]))

    def join_responder(self, extent: FloatArray) -> float | None:
        if not isinstance(self._responder, StorageResponder):
            return None
        self._responder.join(extent, self._place)
        return self._responder.weight_sum

    def follow(self, question: str, signal: FloatArray) -> Any:
        return self._responder and getattr(self._responder, question)(signal)

    def start_leeway(self) -> None:
        self._leeway = self._offer and self._offer[0].leeway(self._offer[1])

    def lean(self, question: str, *arguments: Any) -> Any:
        return self._leeway and getattr(self._leeway, question)(*arguments)

    def keep_powers(self, signal: float) -> None:
        if self._leeway:
            self._profiles_mw = self._leeway.powers(signal)[:, None]

    def restore(self, state: Mapping[str, Any]) -> None:
        self._forget()
        self._fleet.restore(state)

    def rows(self) -> dict[str, int]:
        return {name: len(array) for name, array in self._fleet.state()["arrays"].items()}

    def start_sample(self) -> bool:
        self._sample = self._responder.sample() if self._responder else None
        return self._sample is not None

    def estimate(self, signal: FloatArray) -> Response | None:
        return self._sample(signal) if self._sample else None

    def keep_profiles(self, signal: FloatArray, periods: int, margin: float) -> None:
        if self._responder:
            self._profiles_mw = profiles_held_back(self._responder, signal, periods, margin)

    def energy_needed_mwh(self) -> float | None:
        return self._fleet.energy_needed_mwh(self._profiles_mw) if self._responder else None

    def tell(self, method: str, *arguments: Any) -> Any:
        return getattr(self._fleet, method)(*arguments)

    def advance(self, controlled: bool) -> Reading:
        setpoints_mw = self._profiles_mw[:, 0] if controlled else None
        self._forget()
        return self._fleet.advance(setpoints_mw)
