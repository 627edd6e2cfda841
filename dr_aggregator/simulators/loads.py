"""The simulator of fleets. It has a model for each kind of load, and a whole fleet is one entity."""

from typing import Any, ClassVar

from dr_aggregator.devices.kinds import KINDS
from dr_aggregator.errors import InputError
from dr_aggregator.loop.loads import FleetOptions, FleetParty
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Role, Simulator
from dr_aggregator.simulators.turns import Exchange, Turn, only
from dr_aggregator.simulators.wiring import FLEET_NAME


class FleetEntity:
    def __init__(self, party: FleetParty) -> None:
        self.party, self.label = party, f"fleet {party.name!r}"

    def exchange(self, step: int, measured: float | None) -> Exchange:
        party = self.party
        if measured is not None:
            party.fleet.measure_ambient(measured)
        heard = yield Turn({"offer": party.offer()}, ("setpoints",))
        return {
            "report": party.follow(*only(heard["setpoints"])),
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

    def extra_info(self, eid: str) -> dict[str, Any]:
        return super().extra_info(eid) | {FLEET_NAME: self.entities[eid].party.name}
