"""The simulator of fleets. It has a model for each kind of load, and a whole fleet is one entity."""

from typing import Any, ClassVar

from dr_aggregator.devices.kinds import KINDS
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.loads import FleetOptions, FleetParty
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator, measurement


class FleetEntity:
    def __init__(self, party: FleetParty) -> None:
        self.party = party

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        party, fleet = self.party, self.party.fleet
        if step != fleet.step:
            raise RunError(
                f"fleet {party.name!r} got no setpoints in step {fleet.step}; wire it with connect_loop"
            )
        if (ambient_c := measurement(inputs, "T_ambient[°C]")) is not None:
            fleet.measure_ambient(ambient_c)
        if "setpoints" not in inputs:
            return {"offer": party.offer()}
        (sender, message), *_ = inputs["setpoints"].items()
        return {
            "report": party.follow(message, sender),
            "detail": party.detail(),
            "P[MW]": party.reading.power_mw,
            "E_stored[kWh]": party.reading.stored_kwh,
            "T_mean[°C]": party.reading.temperature_sum_c / party.reading.loads,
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
        return FleetEntity(FleetParty(parse(settings, parameters, eid), checked, self.run))
