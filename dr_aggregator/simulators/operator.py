"""The simulator of the grid operator."""

from typing import TYPE_CHECKING, Any, ClassVar

from dr_aggregator.errors import RunError
from dr_aggregator.loop.outlook import OperatorSettings
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator, measurement

if TYPE_CHECKING:
    from dr_aggregator.loop.operator import OperatorParty


class OperatorEntity:
    def __init__(self, party: "OperatorParty") -> None:
        self.party = party

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        if "bid" in inputs:
            reply = self.party.open(step, inputs["bid"], measurement(inputs, "price[/MWh]"))
        elif "answer" in inputs:
            reply = self.party.hear(inputs["answer"])
        elif "account" in inputs:
            settlement = self.party.settle(inputs["account"])
            dispatch_mw = sum(outcome.dispatch_mw for outcome in settlement.message.aggregators.values())
            return {"settlement": settlement, "cost": settlement.message.cost, "P_dispatch[MW]": dispatch_mw}
        else:
            raise RunError("no aggregator has bid; wire the operator with connect_loop")
        return {reply.kind: reply.messages}


class OperatorSimulator(Simulator[OperatorEntity]):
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

    def new_entity(self, eid: str, model: str, parameters: dict[str, Any]) -> OperatorEntity:
        # pandapower and Pyomo take seconds to load, and mosaik gives a new process only ten to answer `init`.
        from dr_aggregator.loop.operator import OperatorParty
        from dr_aggregator.simulators.nets import net_from

        settings = parse(OperatorSettings, parameters, eid)
        net = net_from(settings.grid, self.trusted, self.run.seed)
        return OperatorEntity(OperatorParty(net, settings, self.run))
