"""An aggregator as a party of the loop: it bids for its loads, and splits the dispatch among them."""

import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.fleet import Reading
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray, as_profile, as_profiles
from dr_aggregator.loop.messages import Account, Bid, Dispatch, Name, Offer, Query, Report, Setpoints
from dr_aggregator.loop.modes import MODES
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market.aggregator import Bidding, Offered, Portfolio


class AggregatorSettings(Bidding):
    name: Name
    bus: int


class AggregatorParty:
    """In each period, call `bid`, `answer` for each query, `allocate` and `account`.

    Messages come and go by the name of the load, and the loads are summed in the order of their offers.
    """

    def __init__(self, settings: AggregatorSettings, run: RunSettings) -> None:
        self.settings, self.mode, self._run, self._timeline = settings, MODES[run.mode], run, run.timeline
        if self.mode.sees_every_load and settings.margin:
            raise InputError(
                f"aggregator {settings.name!r}: the {run.mode} mode has no bid to put a margin on"
            )
        self._portfolio = Portfolio([], self.settings)
        self.chance_of_loss = run.disturbances.lost_bids
        self._kinds: dict[str, str] = {}  # of each sender
        self._offering: list[str] = []
        self._account: dict[str, Any] = {}

    def bid(self, step: int, messages: Mapping[str, Any]) -> Any:
        settings, run = self.settings, self._run
        offers = {sender: Offer.receive(message, sender) for sender, message in messages.items()}
        if self._kinds and (irregular := set(offers) ^ set(self._kinds)):
            raise RunError(f"{min(irregular)} must send an offer in every period, even one without a set")
        self._kinds = {sender: offer.kind for sender, offer in offers.items()}
        self._offering, self._account = [], {}
        if not self.mode.controls:
            return Bid.send(name=settings.name, bus=settings.bus)
        chance = self.chance_of_loss
        if chance and Draws(run.seed, settings.name).uniform("bid", step)[0] < chance:
            return Bid.send(name=settings.name, bus=settings.bus, lost=True)
        offered = []
        for sender, offer in offers.items():
            if made := offer.sets(sender, self._timeline.horizon, self._timeline.step_hours):
                offered.append(Offered(offer.kind, *made))
                self._offering.append(sender)
        self._portfolio = Portfolio(offered, settings)
        keys = self.mode.bid(self._portfolio, {sender: offers[sender] for sender in self._offering})
        sides = [rows.b for rows in keys.get("classes", {}).values()]
        self._account["bid_rows"] = sum(map(len, sides))
        sides = sides or self._portfolio.boxes()
        self._account["bid_max_mw"] = float(sum(b[0] for b in sides))
        self._account["bid_min_mw"] = float(0 - sum(b[self._timeline.horizon] for b in sides))
        return Bid.send(name=settings.name, bus=settings.bus, **keys)

    def answer(self, query: Any, sender: str) -> Any:
        with self._blaming("query", sender):
            prices = as_profiles("prices", Query.receive(query, sender).prices, self._timeline.horizon)
            return self.mode.answer(self._portfolio, prices)

    def allocate(self, dispatch: Any, sender: str) -> dict[str, Any]:
        """Return the setpoints for each load."""
        portfolio, self._portfolio = self._portfolio, Portfolio([], self.settings)  # frees the sets after use
        with self._blaming("dispatch", sender):
            if (power_mw := Dispatch.receive(dispatch, sender).power_mw) is None:
                return {load: Setpoints.send() for load in self._kinds}
            dispatch_mw = as_profile("power_mw", power_mw, self._timeline.horizon)
            allocation = self.mode.allocate(portfolio, dispatch_mw)
        for key, profile in (("plan_mwh", dispatch_mw), ("plan_shortfall_mwh", allocation.shortfall_mw)):
            self._account[key] = float(np.abs(profile).sum()) * self._timeline.step_hours
        setpoints = dict(zip(self._offering, allocation.setpoints_mw, strict=True))
        return {load: Setpoints.send(power_mw=setpoints.get(load, np.empty(0))) for load in self._kinds}

    def split_whole(self, dispatch_mw: FloatArray) -> dict[str, FloatArray]:
        """In place of `allocate`, return each offer's profiles over the whole horizon."""
        return dict(zip(self._offering, self._portfolio.split_whole(dispatch_mw), strict=True))

    def account(self, reports: Mapping[str, Any]) -> Any:
        if silent := set(reports) ^ set(self._kinds):
            raise RunError(f"{min(silent)} must send an offer and then a report in every period")
        by_kind: dict[str, list[Reading]] = {}
        for sender, kind in self._kinds.items():
            report = Report.receive(reports[sender], sender)
            by_kind.setdefault(kind, []).append(
                Reading(**{key: getattr(report, key) for key in Reading.model_fields})
            )
        readings = {kind: reduce(operator.add, by_kind[kind]) for kind in sorted(by_kind)}
        realised_mw = sum(reading.power_mw for reading in readings.values())
        return Account.send(
            name=self.settings.name, realised_mw=realised_mw, readings=readings, **self._account
        )

    @contextmanager
    def _blaming(self, message: str, sender: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise RunError(
                f"aggregator {self.settings.name!r}, on the {message} from {sender}: {error}"
            ) from None
