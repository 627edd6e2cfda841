"""The operator's side of each period's exchange."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.messages import (
    Account,
    Answer,
    Bid,
    Dispatch,
    Outcome,
    Query,
    Settlement,
    SlackUsed,
)
from dr_aggregator.loop.outlook import OperatorSettings, Outlook
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market import outcomes, rounds
from dr_aggregator.market.negotiation import Negotiation
from dr_aggregator.market.operator import Operator
from dr_aggregator.simulators.base import Inputs, measurement


class OperatorEntity:
    """Clears the bids, negotiating if the mode says so, and then settles what was really drawn."""

    _operator: Operator
    _talks: Negotiation

    def __init__(self, net: Any, settings: OperatorSettings, run: RunSettings) -> None:
        self._settings, self._mode, self._timeline = settings, run.mode, run.timeline
        self._net = net
        self._outlook = Outlook(settings, run)
        self._senders: dict[str, str] = {}  # of each aggregator
        self._buses: dict[str, int] = {}
        self._expected_mw: dict[str, FloatArray] = {}  # what stands in for a lost bid
        self._lost: set[str] = set()
        self._plan: outcomes.OpfResult | None = None

    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        try:
            if "bid" in inputs:
                self._truth = self._outlook.truth(step, measurement(inputs, "price[/MWh]"))
                return self._open(step, inputs["bid"])
            if "answer" in inputs:
                return self._continue(inputs["answer"])
            if "account" in inputs:
                return self._settle(inputs["account"])
            raise RunError("no aggregator has bid; wire the operator with connect_loop")
        except (InputError, RunError) as error:
            raise type(error)(f"operator, at {self._timeline.time(step):%Y-%m-%d %H:%M}: {error}") from None

    def _open(self, step: int, messages: Mapping[str, Any]) -> dict[str, Any]:
        received = {sender: Bid.receive(message, sender) for sender, message in messages.items()}
        if not self._senders:
            self._register(received)
        bids = self._by_name(received, "bid")
        self._lost, self._plan = {name for name, bid in bids.items() if bid.lost}, None
        if self._mode == "uncontrolled":
            return {"dispatch": {sender: Dispatch.send() for sender in received}}
        forecast = self._outlook.forecast(step, self._truth)
        fixed_mw = {name: self._expected_mw[name] for name in sorted(self._lost)}
        if self._mode == "central":
            fleets = {name: {"all": loads} for name, bid in bids.items() if (loads := self._every_load(bid))}
            return self._dispatch(self._operator.dispatch_central(forecast, fleets, fixed_mw))
        polytopes = {name: bid.polytopes(self._senders[name], forecast.periods) for name, bid in bids.items()}
        if self._mode == "outer":
            return self._dispatch(self._operator.dispatch(forecast, polytopes, fixed_mw))
        self._talks = self._operator.negotiate(
            forecast, polytopes, fixed_mw, max_rounds=self._settings.max_rounds
        )
        return self._ask()

    def _register(self, bids: Mapping[str, Bid]) -> None:
        for sender, bid in sorted(bids.items(), key=lambda item: item[1].name):
            if bid.name in self._senders:
                raise InputError(f"two aggregators are named {bid.name!r}; rename one")
            self._senders[bid.name], self._buses[bid.name] = sender, bid.bus
            self._expected_mw[bid.name] = np.zeros(self._timeline.horizon)
        settings = self._settings.opf_settings(self._timeline.step_hours)
        self._operator = Operator(self._net, self._buses, self._timeline.horizon, settings)

    def _by_name(self, messages: Mapping[str, Any], what: str) -> dict[str, Any]:
        if silent := set(messages) ^ set(self._senders.values()):
            raise RunError(f"{min(silent)} must send its {what} in every period")
        return {name: messages[sender] for name, sender in self._senders.items()}

    def _every_load(self, bid: Bid) -> Aggregation | None:
        made = [
            offer.sets(key, self._timeline.horizon, self._timeline.step_hours)
            for key, offer in bid.offers.items()
        ]
        return Aggregation(sets[0] for sets in made if sets) if any(made) else None

    def _ask(self) -> dict[str, Any]:
        if not (queries := self._talks.queries):
            return self._dispatch(self._talks.result())
        return {
            "query": {s: Query.send(**vars(queries[n])) for n, s in self._senders.items() if n in queries}
        }

    def _continue(self, messages: Mapping[str, Any]) -> dict[str, Any]:
        answers = {n: Answer.receive(messages[s], s) for n, s in self._senders.items() if s in messages}
        try:
            self._talks.receive({name: rounds.Answer(answer.profiles) for name, answer in answers.items()})
        except InputError as error:
            raise RunError(f"unusable Answer message: {error}") from None
        return self._ask()

    def _dispatch(self, plan: outcomes.OpfResult) -> dict[str, Any]:
        self._plan = plan
        self._expected_mw = {name: np.append(mw[1:], mw[-1]) for name, mw in plan.dispatch.items()}
        powers = {s: None if name in self._lost else plan.dispatch[name] for name, s in self._senders.items()}
        return {"dispatch": {sender: Dispatch.send(power_mw=mw) for sender, mw in powers.items()}}

    def _settle(self, messages: Mapping[str, Any]) -> dict[str, Any]:
        accounts = self._by_name(
            {s: Account.receive(message, s) for s, message in messages.items()}, "account"
        )
        realised_mw = {name: account.realised_mw for name, account in accounts.items()}
        settled = self._operator.settle(self._truth, realised_mw, ac_check=self._settings.ac_check)
        dc, ac, plan = settled.dc, settled.ac, self._plan or settled.dc
        negotiated = plan if isinstance(plan, outcomes.NegotiationResult) else None
        dc_loading, ac_loading = dc.loading_percent.iloc[0], None if ac is None else ac.loading_percent
        vm_pu = (
            np.full(dc.prices.shape[1], np.nan)
            if ac is None
            else ac.vm_pu.reindex(dc.prices.columns).to_numpy()
        )
        branches = (
            dc_loading.index if ac_loading is None else dc_loading.index.union(ac_loading.index, sort=False)
        )
        ac_percent = (
            np.full(len(branches), np.nan) if ac_loading is None else ac_loading.reindex(branches).to_numpy()
        )
        settlement = Settlement.send(
            cost=dc.cost,
            slack_cost=float(dc.slack_cost),
            promised_cost=float(plan.period_costs[0]),
            rounds=negotiated and negotiated.rounds,
            gap=negotiated and float(negotiated.cost - negotiated.lower_bound),
            aggregators={
                name: Outcome(
                    bus=bus,
                    dispatch_mw=float(plan.dispatch[name][0]),
                    price=float(plan.dispatch_prices[name][0]),
                    realised_price=float(dc.dispatch_prices[name][0]),
                    bid_lost=name in self._lost,
                )
                for name, bus in self._buses.items()
            },
            slack=[
                SlackUsed(cause=s.kind, element=s.element, mw=float(s.mw), price=float(s.price))
                for s in dc.slack
            ],
            generation_mw=float(dc.generation.iloc[0].sum()),
            ac_converged=ac and bool(ac.converged),
            losses_mw=float(ac.losses_mw) if ac and ac.converged else None,
            buses=dc.prices.columns.tolist(),
            prices=dc.prices.iloc[0].to_numpy(),
            vm_pu=vm_pu,
            branches=[f"{table} {index}" for table, index in branches],
            dc_loading_percent=dc_loading.reindex(branches).to_numpy(),
            ac_loading_percent=ac_percent,
        )
        return {
            "settlement": settlement,
            "cost": dc.cost,
            "P_dispatch[MW]": float(sum(mw[0] for mw in plan.dispatch.values())),
        }
