"""A fleet as a party of the loop: it offers its set, follows its setpoints, and reports."""

from typing import Any

import numpy as np
from pydantic import Field

from dr_aggregator.devices.fleet import Fleet, Reading, Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.devices.policies import find_policy
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.devices.shards import ShardedFleet
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.messages import Detail, Name, Offer, Report, Setpoints
from dr_aggregator.loop.modes import MODES
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.schema import Array, Model


class Sharding(Model):
    client: Any  # a distributed.Client
    shards: int = Field(ge=1)
    timeout_s: float = Field(600.0, gt=0)


class FleetOptions(Model):
    """What a fleet takes beside the settings of its kind."""

    name: Name
    policy: Any = "equitable"  # a name, "module:function", or the function itself
    ambient_c: Array | None = None
    dask: Sharding | None = None


class FleetParty:
    """In each period, call `offer` and then `follow`."""

    def __init__(self, settings: FleetSettings, options: FleetOptions, run: RunSettings) -> None:
        self.kind, self.name, self.mode = settings.kind, options.name, MODES[run.mode]
        self._policy = options.policy if callable(options.policy) else find_policy(str(options.policy))
        ambient_c = None if options.ambient_c is None else run.timeline.series("ambient_c", options.ambient_c)
        surroundings = Surroundings(run.timeline, run.seed, options.name, ambient_c, run.disturbances)
        self.reading = Reading()  # of the last period
        self.fleet: Fleet | ShardedFleet
        try:
            if options.dask:
                self.fleet = ShardedFleet(settings, surroundings, **dict(options.dask))
            else:
                self.fleet = create_fleet(settings, surroundings)
        except InputError as error:
            raise InputError(f"fleet {options.name!r}: {error}") from None

    def offer(self) -> Any:
        return Offer.of(self.kind, self.fleet.offer(self._policy) if self.mode.controls else None)

    def follow(self, setpoints: Any, sender: str) -> Any:
        """Run the period, and return the report."""
        try:
            self.reading = self.fleet.advance(Setpoints.receive(setpoints, sender).power_mw)
        except InputError as error:
            raise RunError(f"fleet {self.name!r}, on the Setpoints message from {sender}: {error}") from None
        return Report.send(**dict(self.reading))

    def detail(self) -> Any:
        power_kw = self.fleet.power_kw if isinstance(self.fleet, Fleet) else np.empty(0)
        return Detail.send(name=self.name, power_kw=power_kw)
