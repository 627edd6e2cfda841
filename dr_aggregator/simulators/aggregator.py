"""The simulator of aggregators."""

from typing import Any, ClassVar

from dr_aggregator.errors import RunError
from dr_aggregator.loop.aggregator import AggregatorParty, AggregatorSettings
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator


class AggregatorEntity:
    """Answers each message with the next one of the exchange."""

    def __init__(self, party: AggregatorParty) -> None:
        self.party = party

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        if "offer" in inputs:  # sorted, so that the sums do not depend on the order in which simulators start
            return {"bid": self.party.bid(step, dict(sorted(inputs["offer"].items())))}
        if "report" in inputs:
            return {"account": self.party.account(inputs["report"])}
        if not inputs:
            raise RunError(
                f"aggregator {self.party.settings.name!r} got no offer; wire its loads with connect_loop"
            )
        if "query" in inputs:
            (sender, message), *_ = inputs["query"].items()
            return {} if message is None else {"answer": self.party.answer(message, sender)}
        (sender, message), *_ = inputs["dispatch"].items()
        return {"setpoints": self.party.allocate(message, sender)}


class AggregatorSimulator(Simulator[AggregatorEntity]):
    attributes: ClassVar[dict[str, Role]] = {
        "offer": "trigger",
        "query": "trigger",
        "dispatch": "trigger",
        "report": "trigger",
        "bid": "message",
        "answer": "message",
        "setpoints": "message",
        "account": "message",
    }
    parameters: ClassVar = {"Aggregator": list(AggregatorSettings.model_fields)}

    def new_entity(self, eid: str, model: str, parameters: dict[str, Any]) -> AggregatorEntity:
        return AggregatorEntity(
            AggregatorParty(parse(AggregatorSettings, {"name": eid} | parameters, eid), self.run)
        )
