"""The simulator of fleets. It has a model for each kind of load, and a whole fleet is one entity."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from dr_aggregator.devices.fleet import Fleet, Surroundings
from dr_aggregator.devices.kinds import KINDS, create_fleet
from dr_aggregator.devices.policies import find_policy
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.devices.shards import ShardedFleet
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.messages import Detail, Name, Offer, Report, Setpoints
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.schema import Array, Model, parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator, measurement


class Sharding(Model):
    client: Any  # a distributed.Client
    shards: int = Field(ge=1)
    timeout_s: float = Field(600.0, gt=0)


class FleetOptions(Model):
    """The parameters that a fleet's model takes beside those of its kind."""

    name: Name
    policy: Any = "equitable"  # a name, "module:function", or the function itself
    ambient_c: Array | None = None
    dask: Sharding | None = None


class FleetEntity:
    def __init__(self, settings: FleetSettings, options: FleetOptions, run: RunSettings) -> None:
        self._kind, self._name, self._run = settings.kind, options.name, run
        self._policy = options.policy if callable(options.policy) else find_policy(str(options.policy))
        ambient_c = None if options.ambient_c is None else run.timeline.series("ambient_c", options.ambient_c)
        surroundings = Surroundings(run.timeline, run.seed, options.name, ambient_c, run.disturbances)
        self.fleet: Fleet | ShardedFleet
        try:
            if options.dask:
                self.fleet = ShardedFleet(settings, surroundings, **dict(options.dask))
            else:
                self.fleet = create_fleet(settings, surroundings)
        except InputError as error:
            raise InputError(f"fleet {options.name!r}: {error}") from None

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        if step != self.fleet.step:
            raise RunError(
                f"fleet {self._name!r} got no setpoints in step {self.fleet.step}; wire it with connect_loop"
            )
        if (ambient_c := measurement(inputs, "T_ambient[°C]")) is not None:
            self.fleet.measure_ambient(ambient_c)
        if "setpoints" not in inputs:
            made = None if self._run.mode == "uncontrolled" else self.fleet.offer(self._policy)
            return {"offer": Offer.of(self._kind, made)}
        (sender, message), *_ = inputs["setpoints"].items()
        try:
            reading = self.fleet.advance(Setpoints.receive(message, sender).power_mw)
        except InputError as error:
            raise RunError(f"fleet {self._name!r}, on the Setpoints message from {sender}: {error}") from None
        power_kw = self.fleet.power_kw if isinstance(self.fleet, Fleet) else np.empty(0)
        return {
            "report": Report.send(**dict(reading)),
            "detail": Detail.send(name=self._name, power_kw=power_kw),
            "P[MW]": reading.power_mw,
            "E_stored[kWh]": reading.stored_kwh,
            "T_mean[°C]": reading.temperature_sum_c / reading.loads,
        }


class LoadSimulator(Simulator[FleetEntity]):
    attributes: ClassVar[dict[str, Role]] = {
        "setpoints": "trigger",
        "T_ambient[°C]": "measurement",
        "offer": "message",
        "report": "message",
        "detail": "message",
        "P[MW]": "value",
        "E_stored[kWh]": "value",
        "T_mean[°C]": "value",
    }
    parameters: ClassVar = {
        k.model: [*k.settings.model_fields, *FleetOptions.model_fields] for k in KINDS.values()
    }

    def new_entity(self, eid: str, model: str, parameters: dict[str, Any]) -> FleetEntity:
        options = {"name": eid} | {
            key: parameters.pop(key) for key in FleetOptions.model_fields if key in parameters
        }
        settings = next(kind.settings for kind in KINDS.values() if kind.model == model)
        checked = parse(FleetOptions, options, eid)
        if not self.trusted and ":" in str(checked.policy):
            raise InputError(f"{eid}: policy {checked.policy!r} would import a module; serve with --trust")
        return FleetEntity(parse(settings, parameters, eid), checked, self.run)
