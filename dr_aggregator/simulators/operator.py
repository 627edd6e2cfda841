"""The simulator of the grid operator."""

from typing import Any, ClassVar

from dr_aggregator.loop.outlook import OperatorSettings
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Entity, Role, Simulator


class OperatorSimulator(Simulator[Entity]):
    attributes: ClassVar[dict[str, Role]] = {
        "bid": "trigger",
        "answer": "trigger",
        "account": "trigger",
        "price[/MWh]": "measurement",
        "query": "message",
        "dispatch": "message",
        "settlement": "message",
        "cost": "value",
        "P_dispatch[MW]": "value",
    }
    parameters: ClassVar = {"Operator": list(OperatorSettings.model_fields)}

    def new_entity(self, eid: str, model: str, parameters: dict[str, Any]) -> Entity:
        # pandapower and Pyomo take seconds to load, and mosaik gives a new process only ten to answer `init`.
        from dr_aggregator.simulators.clearing import OperatorEntity
        from dr_aggregator.simulators.nets import net_from

        settings = parse(OperatorSettings, parameters, eid)
        return OperatorEntity(net_from(settings.grid, self.trusted), settings, self.run)
