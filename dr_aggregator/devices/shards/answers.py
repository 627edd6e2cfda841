"""What a shard answers about its set."""

from typing import Any, NamedTuple

import numpy as np

from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.devices.policies import Policy
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.flexibility.arrays import BoolArray, FloatArray, Indices
from dr_aggregator.flexibility.sets.interface import (
    LoadSet,
    Responder,
    Responses,
    Sharing,
    profiles_held_back,
)
from dr_aggregator.flexibility.sets.storage import StorageLoads
from dr_aggregator.flexibility.splitting.first_period import Leeway
from dr_aggregator.flexibility.splitting.storage_responder import StorageResponder

Key = tuple[int, bool]  # of a responder: its number of sites, and whether it has the policy's weights


class _Extent(NamedTuple):
    """A shard's offer, as far as the others must know it."""

    shard: int
    loads: int
    relaxed: bool
    power: float


class Answers:
    """With no device in the horizon, a shard answers every question None."""

    def __init__(self, settings: FleetSettings, surroundings: Surroundings, numbers: range) -> None:
        self._fleet, self._number = create_fleet(settings, surroundings, numbers), numbers.start
        self._device_sites = np.zeros(len(numbers), np.int64)
        self._forget()

    def _forget(self) -> None:
        self._offer: tuple[LoadSet, Sharing] | None = None
        self._placed: dict[int, LoadSet] = {}  # by the number of sites
        self._responders: dict[Key, Responder] = {}
        self._leeways: dict[int, Leeway] = {}
        self._profiles_mw = np.empty((0, 1))

    def offer(self, policy: Policy) -> _Extent | None:
        self._offer = self._fleet.offer(policy)
        self._placed, self._responders, self._leeways = {}, {}, {}
        if not self._offer:
            return None
        loads = self._offer[0]
        return _Extent(self._number, loads.count, loads.relaxed, getattr(loads, "extent", 0.0))

    def join(self, power: float, places: dict[int, int]) -> None:
        self._place = places.get(self._number, 0)
        if self._offer and isinstance(self._offer[0], StorageLoads):
            self._offer[0].join(power)

    def place(self, device_sites: Indices) -> None:
        self._device_sites, self._placed, self._leeways = device_sites, {}, {}

    def _loads(self, offered: LoadSet, site_count: int) -> LoadSet:
        if site_count > 1 and site_count not in self._placed:
            self._placed[site_count] = offered.placed(self._device_sites[self._fleet.members()], site_count)
        return self._placed.get(site_count, offered)

    def site_counts(self, site_count: int) -> Indices | None:
        return self._offer and self._loads(self._offer[0], site_count).site_counts

    def ask(self, site_count: int, question: str, *arguments: Any) -> Any:
        return self._offer and getattr(self._loads(self._offer[0], site_count), question)(*arguments)

    def start_responder(self, key: Key) -> FloatArray | None:
        if not self._offer:
            return None
        (site_count, weighted), (offered, sharing) = key, self._offer
        loads = self._loads(offered, site_count)
        self._responders[key] = responder = loads.responder(
            sharing if weighted else Sharing(sharing.reference)
        )
        return getattr(responder, "extent", np.outer([0, 1, 0], responder.weight_sums))

    def join_responder(self, key: Key, extent: FloatArray) -> tuple[FloatArray, BoolArray] | None:
        responder = self._responders.get(key)
        if not isinstance(responder, StorageResponder):
            return None
        responder.join(extent, self._place)
        return responder.weight_sums, responder.sampled

    def respond(
        self, key: Key, signals: FloatArray, at: Indices, rough: bool
    ) -> tuple[Indices, Responses] | None:
        """Answer only for the sites at which this shard has loads, as Jacobians are dear to send."""
        counts = self.site_counts(key[0])
        if counts is None or not len(places := np.flatnonzero(counts[at])):
            return None
        return places, self._responders[key].respond_at(signals[places], at[places], rough)

    def commit(self, key: Key, signals: FloatArray, at: Indices) -> BoolArray | None:
        return self._offer and self._responders[key].commit_at(signals, at)

    def lean(self, site_count: int, question: str, *arguments: Any) -> Any:
        if self._offer and site_count not in self._leeways:
            self._leeways[site_count] = self._loads(self._offer[0], site_count).leeway(self._offer[1])
        return self._offer and getattr(self._leeways[site_count], question)(*arguments)

    def keep_powers(self, signals: FloatArray) -> None:
        if self._offer:
            self._profiles_mw = self.lean(len(signals), "powers", signals)[:, None]

    def keep_profiles(self, key: Key, signals: FloatArray, periods: int, margin: float) -> None:
        if self._offer:
            self._profiles_mw = profiles_held_back(self._responders[key], signals, periods, margin)

    def energy_needed_mwh(self) -> float | None:
        return self._fleet.energy_needed_mwh(self._profiles_mw) if self._responders else None
