"""The simulator of aggregators."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.fleet import Reading
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import as_profile, as_profiles
from dr_aggregator.loop.messages import (
    Account,
    Answer,
    Bid,
    Dispatch,
    Name,
    Offer,
    Query,
    Report,
    Setpoints,
    inequalities,
)
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market import rounds
from dr_aggregator.market.aggregator import Bidding, Offered, Portfolio
from dr_aggregator.schema import parse
from dr_aggregator.simulators.base import Inputs, Role, Simulator


class AggregatorSettings(Bidding):
    name: Name
    bus: int


class AggregatorEntity:
    """Answers each message with the next one of the exchange."""

    def __init__(self, settings: AggregatorSettings, run: RunSettings) -> None:
        self._settings, self._run, self._timeline = settings, run, run.timeline
        self._portfolio = Portfolio([], settings)
        self._kinds: dict[str, str] = {}  # of each sender
        self._offering: list[str] = []
        self._account: dict[str, Any] = {}

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        if "offer" in inputs:
            return {"bid": self._bid(step, inputs["offer"])}
        if "report" in inputs:
            return {"account": self._close(inputs["report"])}
        if not inputs:
            raise RunError(
                f"aggregator {self._settings.name!r} got no offer; wire its loads with connect_loop"
            )
        attribute = "query" if "query" in inputs else "dispatch"
        (sender, message), *_ = inputs[attribute].items()
        if attribute == "query" and message is None:  # this round is for the others
            return {}
        try:
            if attribute == "query":
                return {"answer": self._answer(Query.receive(message, sender))}
            return {"setpoints": self._allocate(Dispatch.receive(message, sender))}
        except InputError as error:
            raise RunError(
                f"aggregator {self._settings.name!r}, on the {attribute} from {sender}: {error}"
            ) from None

    def _bid(self, step: int, messages: Mapping[str, Any]) -> Any:
        settings, run = self._settings, self._run
        offers = {sender: Offer.receive(messages[sender], sender) for sender in sorted(messages)}
        if self._kinds and (irregular := set(offers) ^ set(self._kinds)):
            raise RunError(f"{min(irregular)} must send an offer in every period, even one without a set")
        self._kinds = {sender: offer.kind for sender, offer in offers.items()}
        self._offering, self._account = [], {}
        lost = bool(Draws(run.seed, settings.name).uniform("bid", step)[0] < run.disturbances.lost_bids)
        if lost or run.mode == "uncontrolled":
            return Bid.send(name=settings.name, bus=settings.bus, lost=run.mode != "uncontrolled")
        offered = []
        for sender, offer in offers.items():
            if made := offer.sets(sender, self._timeline.horizon, self._timeline.step_hours):
                offered.append(Offered(offer.kind, *made))
                self._offering.append(sender)
        self._portfolio = Portfolio(offered, settings)
        bids = self._portfolio.bids()  # whose rows begin with I and -I
        self._account["bid_max_mw"] = float(sum(bid.b[0] for bid in bids.values()))
        self._account["bid_min_mw"] = float(0 - sum(bid.b[bid.periods] for bid in bids.values()))
        if run.mode == "central":
            if settings.margin:
                raise InputError(
                    f"aggregator {settings.name!r}: the central mode has no bid to put a margin on"
                )
            return Bid.send(
                name=settings.name, bus=settings.bus, offers={s: offers[s] for s in self._offering}
            )
        self._account["bid_rows"] = sum(len(bid.b) for bid in bids.values())
        return Bid.send(
            name=settings.name, bus=settings.bus, classes={k: inequalities(b) for k, b in bids.items()}
        )

    def _answer(self, query: Query) -> Any:
        prices = as_profiles("prices", query.prices, self._timeline.horizon)
        return Answer.send(**vars(rounds.answer_query(rounds.Query(prices), self._portfolio.classes)))

    def _allocate(self, dispatch: Dispatch) -> dict[str, Any]:
        portfolio = self._portfolio
        self._portfolio = Portfolio([], self._settings)  # frees the sets after use
        if dispatch.power_mw is None:
            return {sender: Setpoints.send() for sender in self._kinds}
        dispatch_mw = as_profile("power_mw", dispatch.power_mw, self._timeline.horizon)
        allocation = portfolio.allocate(dispatch_mw, deliverable=self._run.mode != "outer")
        for key, profile in (("plan_mwh", dispatch_mw), ("plan_shortfall_mwh", allocation.shortfall_mw)):
            self._account[key] = float(np.abs(profile).sum()) * self._timeline.step_hours
        setpoints = dict(zip(self._offering, allocation.setpoints_mw, strict=True))
        return {sender: Setpoints.send(power_mw=setpoints.get(sender, np.empty(0))) for sender in self._kinds}

    def _close(self, messages: Mapping[str, Any]) -> Any:
        if silent := set(messages) ^ set(self._kinds):
            raise RunError(f"{min(silent)} must send an offer and then a report in every period")
        by_kind: dict[str, list[Reading]] = {}
        for sender, kind in self._kinds.items():
            report = Report.receive(messages[sender], sender)
            by_kind.setdefault(kind, []).append(
                Reading(**{key: getattr(report, key) for key in Reading.model_fields})
            )
        readings = {kind: reduce(operator.add, by_kind[kind]) for kind in sorted(by_kind)}
        realised_mw = sum(reading.power_mw for reading in readings.values())
        return Account.send(
            name=self._settings.name, realised_mw=realised_mw, readings=readings, **self._account
        )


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
        return AggregatorEntity(parse(AggregatorSettings, {"name": eid} | parameters, eid), self.run)
