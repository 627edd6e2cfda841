"""The simulator of aggregators."""

from typing import Any, ClassVar

from dr_aggregator.loop.aggregator import AggregatorParty, AggregatorSettings
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Role, Simulator
from dr_aggregator.simulators.turns import Exchange, Turn, only


class AggregatorEntity:
    """Answers each message with the next one of the exchange."""

    def __init__(self, party: AggregatorParty) -> None:
        self.party, self.label = party, f"aggregator {party.settings.name!r}"

    def exchange(self, step: int, measured: float | None) -> Exchange:
        party = self.party
        heard = yield Turn({}, ("offer",))
        # Sorted, so that the sums do not depend on the order in which simulators start.
        outputs = {"bid": party.bid(step, dict(sorted(heard["offer"].items())))}
        while "query" in (heard := (yield Turn(outputs, ("query", "dispatch"), either=True))):
            outputs = {"answer": party.answer(*only(heard["query"]))}
        outputs = {"setpoints": party.allocate(*only(heard["dispatch"]))}
        heard = yield Turn(outputs, ("report",))
        return {"account": party.account(heard["report"])}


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
