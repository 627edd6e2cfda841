"""The exchange of one period among parties in this process, without mosaik."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dr_aggregator.loop.aggregator import AggregatorParty
from dr_aggregator.loop.loads import FleetParty
from dr_aggregator.loop.messages import Account, Settlement
from dr_aggregator.loop.modes.base import Mode
from dr_aggregator.loop.operator import OperatorParty

_OPERATOR = "the operator"


class Period(NamedTuple):
    settlement: Settlement
    accounts: list[Account]


class Loop:
    """`members` has each aggregator's fleets. Every party is addressed by its name."""

    def __init__(
        self, operator: OperatorParty, members: Mapping[AggregatorParty, Sequence[FleetParty]]
    ) -> None:
        self.operator, self.members = operator, members
        self.aggregators = {party.settings.name: party for party in members}
        self.fleets = {party.name: party for fleets in members.values() for party in fleets}

    @property
    def step(self) -> int:
        return next(iter(self.fleets.values())).fleet.step

    def switch(self, mode: Mode) -> None:
        self.operator.mode = mode
        for aggregator, fleets in self.members.items():
            aggregator.mode = mode
            for fleet in fleets:
                fleet.mode = mode

    def plan(self) -> dict[str, Any]:
        """Go from the offers to the operator's plan, and return each aggregator's dispatch."""
        step = self.step
        bids = {
            name: party.bid(step, {fleet.name: fleet.offer() for fleet in self.members[party]})
            for name, party in self.aggregators.items()
        }
        reply = self.operator.open(step, bids)
        while reply.kind == "query":
            queries = reply.messages.items()
            reply = self.operator.hear({n: self.aggregators[n].answer(q, _OPERATOR) for n, q in queries})
        return reply.messages

    def run_period(self) -> Period:
        accounts = {}
        for name, dispatch in self.plan().items():
            setpoints = self.aggregators[name].allocate(dispatch, _OPERATOR)
            reports = {fleet: self.fleets[fleet].follow(given, name) for fleet, given in setpoints.items()}
            accounts[name] = self.aggregators[name].account(reports)
        settlement = self.operator.settle(accounts)
        return Period(settlement.message, [account.message for account in accounts.values()])
