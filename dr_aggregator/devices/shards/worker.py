"""The part of a fleet on one worker."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dr_aggregator.devices.fleet import MW
from dr_aggregator.devices.reading import Reading
from dr_aggregator.devices.shards.answers import Answers
from dr_aggregator.devices.tracking.calls import Calls
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Direction
from dr_aggregator.flexibility.sets.placement import Placement


class ShardError(RunError):
    """The shard's own work failed, and its worker is well."""


class Shard(Answers):
    """It takes the run's calls, and steps its devices."""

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

    def power_by_site(self, site_count: int) -> FloatArray:
        placement = Placement(len(self._device_sites), self._device_sites, site_count)
        return placement.sum(self._fleet.power_kw) * MW

    def restore(self, state: Mapping[str, Any]) -> None:
        self._forget()
        self._fleet.restore(state)

    def rows(self) -> dict[str, int]:
        return {name: len(array) for name, array in self._fleet.state()["arrays"].items()}

    def tell(self, method: str, *arguments: Any) -> Any:
        return getattr(self._fleet, method)(*arguments)

    def rehearse(self, direction: Direction, periods: int, copies: int) -> FloatArray:
        profiles_mw = self._profiles_mw[:, :periods] if self._offer else np.empty((0, periods))
        return self._calls.rehearse(direction, profiles_mw, copies)

    def follow(self, direction: Direction, period: int) -> Reading:
        self._forget()
        return self._calls.follow(direction, period)

    @cached_property
    def _calls(self) -> Calls:
        return Calls(self._fleet)

    def begin(self) -> FloatArray:
        setpoints_mw = self._profiles_mw[:, 0]
        self._forget()
        return self._fleet.begin(setpoints_mw)

    def advance(self, controlled: bool) -> Reading:
        setpoints_mw = self._profiles_mw[:, 0] if controlled else None
        self._forget()
        return self._fleet.advance(setpoints_mw)
