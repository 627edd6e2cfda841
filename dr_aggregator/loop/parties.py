"""All parties of one run, as whoever drives them can reach them between two periods."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dr_aggregator.loop.aggregator import AggregatorParty, AggregatorSettings
from dr_aggregator.loop.loads import FleetParty

if TYPE_CHECKING:
    from dr_aggregator.loop.operator import OperatorParty


@dataclass(frozen=True, eq=False)
class Member:
    name: str
    count: int
    aggregator: str
    address: str  # under which its aggregator gets its messages
    party: FleetParty


@dataclass(frozen=True, eq=False)
class Parties:
    """A party may stand in for one in another process. Only its `BETWEEN_PERIODS` methods work then."""

    operator: "OperatorParty"
    aggregators: Mapping[str, AggregatorParty]
    settings: Mapping[str, AggregatorSettings]
    fleets: Mapping[str, Member]
    buses: Mapping[str, list[int]]  # of each aggregator's sites, ascending
    with_reserves: Collection[str] = ()

    def members_of(self, aggregator: str) -> list[Member]:
        """Return its fleets in the order in which it sums them."""
        own = (member for member in self.fleets.values() if member.aggregator == aggregator)
        return sorted(own, key=lambda member: member.address)

    def _with_state(self) -> list[str]:
        """Other aggregators carry nothing from period to period."""
        return [name for name, own in self.settings.items() if own.tracking or name in self.with_reserves]

    def state(self) -> dict[str, Any]:
        """Return all that the run carries into its next period, as plain data."""
        fleets = {name: member.party.state() for name, member in self.fleets.items()}
        aggregators = {name: self.aggregators[name].state() for name in self._with_state()}
        return {"operator": self.operator.state(), "fleets": fleets, "aggregators": aggregators}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.operator.restore(state["operator"])
        for name, member in self.fleets.items():
            member.party.restore(state["fleets"][name])
        for name in self._with_state():
            self.aggregators[name].restore(state["aggregators"][name])
