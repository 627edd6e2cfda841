"""The operator as a party of the loop: it clears the bids, and then settles what was really drawn."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.messages import Account, Answer, Bid, Dispatch
from dr_aggregator.loop.modes import MODES
from dr_aggregator.loop.modes.base import Auction, Clearing
from dr_aggregator.loop.outlook import OperatorSettings, Outlook
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.loop.settlement import settlement_message
from dr_aggregator.market.negotiation import shifted
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.outcomes import OpfResult, Settlement


class Reply(NamedTuple):
    kind: Literal["query", "dispatch"]
    messages: dict[str, Any]  # by receiver


class OperatorParty:
    """In each period, call `open`, then `hear` until the reply is the dispatch, and then `settle`.

    Messages come and go by the address of the aggregator, which need not be its name.
    """

    settled: Settlement  # the last period
    _market: Operator
    _clearing: Clearing

    def __init__(self, net: Any, settings: OperatorSettings, run: RunSettings) -> None:
        self._settings, self.mode, self._timeline = settings, MODES[run.mode], run.timeline
        self._net, self._outlook, self._step = net, Outlook(settings, run), 0
        self._senders: dict[str, str] = {}  # of each aggregator
        self._buses: dict[str, int] = {}
        self._expected_mw: dict[str, FloatArray] = {}  # what stands in for a lost bid
        self._lost: set[str] = set()
        self.plan: OpfResult | None = None

    def open(self, step: int, messages: Mapping[str, Any], measured_price: float | None = None) -> Reply:
        self._step = step
        with self._dated():
            self._truth = self._outlook.truth(step, measured_price)
            received = {sender: Bid.receive(message, sender) for sender, message in messages.items()}
            if not self._senders:
                self._register(received)
            bids = self._by_name(received, "bid")
            self._lost = {name for name, bid in bids.items() if bid.lost}
            auction = Auction(
                self._market,
                self._outlook.forecast(step, self._truth),
                self._timeline.step_hours,
                self._settings.max_rounds,
                bids,
                self._senders,
                {name: self._expected_mw[name] for name in sorted(self._lost)},
            )
            self._clearing = self.mode.clear(auction)
            return self._go_on(None)

    def hear(self, messages: Mapping[str, Any]) -> Reply:
        with self._dated():
            senders = self._senders.items()
            return self._go_on({name: Answer.receive(messages[s], s) for name, s in senders if s in messages})

    def settle(self, messages: Mapping[str, Any]) -> Any:
        with self._dated():
            received = {sender: Account.receive(message, sender) for sender, message in messages.items()}
            realised_mw = {name: a.realised_mw for name, a in self._by_name(received, "account").items()}
            self.settled = self._market.settle(self._truth, realised_mw, ac_check=self._settings.ac_check)
            return settlement_message(self.settled, self.plan, self._buses, self._lost)

    def _register(self, bids: Mapping[str, Bid]) -> None:
        for sender, bid in sorted(bids.items(), key=lambda item: item[1].name):
            if bid.name in self._senders:
                raise InputError(f"two aggregators are named {bid.name!r}; rename one")
            self._senders[bid.name], self._buses[bid.name] = sender, bid.bus
            self._expected_mw[bid.name] = np.zeros(self._timeline.horizon)
        settings = self._settings.opf_settings(self._timeline.step_hours)
        self._market = Operator(self._net, self._buses, self._timeline.horizon, settings)

    def _by_name(self, messages: Mapping[str, Any], what: str) -> dict[str, Any]:
        if silent := set(messages) ^ set(self._senders.values()):
            raise RunError(f"{min(silent)} must send its {what} in every period")
        return {name: messages[sender] for name, sender in self._senders.items()}

    def _go_on(self, answers: Any) -> Reply:
        try:
            queries = self._clearing.send(answers)
        except StopIteration as cleared:
            self.plan = cleared.value
        else:
            return Reply("query", {s: queries[name] for name, s in self._senders.items() if name in queries})
        planned = self.plan.dispatch if self.plan else {}
        self._expected_mw |= {name: shifted(mw) for name, mw in planned.items()}
        powers = {s: None if name in self._lost else planned.get(name) for name, s in self._senders.items()}
        return Reply("dispatch", {sender: Dispatch.send(power_mw=mw) for sender, mw in powers.items()})

    @contextmanager
    def _dated(self) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError) as error:
            time = self._timeline.time(self._step)
            raise type(error)(f"operator, at {time:%Y-%m-%d %H:%M}: {error}") from None
