"""Looking at the parties between two periods, and commanding the next one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dr_aggregator.devices.weather import Weather
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.aggregator import offered_sets
from dr_aggregator.loop.control.observation import Forecast, Observation, Site
from dr_aggregator.loop.messages import Offer
from dr_aggregator.loop.parties import Member, Parties
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market.aggregator import Portfolio
from dr_aggregator.schema import suggestion

Powers = dict[str, FloatArray]

_LARGEST_MW = 1e100  # the square of a miss must stay finite


class Steering:
    def __init__(self, parties: Parties, run: RunSettings, ambient_c: FloatArray | None) -> None:
        self._parties, self._timeline, self._weather = parties, run.timeline, None
        if ambient_c is not None:
            given_c = run.timeline.series("ambient_c", ambient_c)
            self._weather = Weather(run.timeline, given_c, run.seed, run.disturbances.weather_error_k)
        self._parameters: dict[str, Powers] = {}

    def observe(self, step: int) -> Observation:
        grid, last = self._parties.operator.outlook(step), self._parties.operator.last_period()
        dc_percent, ac_percent = (np.asarray(last[f"{way}_loading_percent"]) for way in ("dc", "ac"))
        sites = {}
        for name, settings in self._parties.settings.items():
            portfolio = self.portfolio(name)
            reach, fleets = portfolio.reach(), [member.name for member in self._parties.members_of(name)]
            limit_mw = grid["limit_mw"].get(name, np.full(self._timeline.horizon, np.inf))
            sites[name] = Site(
                settings.bus, reach.least, reach.most, reach.wished, portfolio.bids(), limit_mw, fleets
            )
        return Observation(
            self._timeline.time(step),
            step,
            self._timeline.step_hours,
            self.forecast(step, grid),
            sites,
            {name: self._devices(member) for name, member in self._parties.fleets.items()},
            pd.Series(last["prices"], last["buses"], dtype=float, copy=True),
            pd.Series(last["vm_pu"], last["buses"], dtype=float, copy=True),
            pd.Series(
                np.where(np.isnan(ac_percent), dc_percent, ac_percent),
                last["branches"],
                dtype=float,
                copy=True,
            ),
        )

    def forecast(self, step: int, grid: Mapping[str, Any]) -> Forecast:
        """`grid` is the operator's outlook."""
        ambient_c = self._weather.forecast_c(step, self._timeline.horizon) if self._weather else None
        return Forecast(
            grid["price"], ambient_c, grid["demand_mw"], grid["renewable_mw"], grid["import_limit_mw"]
        )

    def portfolio(self, aggregator: str) -> Portfolio:
        """Return what the aggregator's loads can offer now, whatever the mode."""
        members = self._parties.members_of(aggregator)
        offers = {member.name: Offer.receive(member.party.full_offer(), member.name) for member in members}
        return Portfolio(
            list(offered_sets(offers, self._timeline).values()), self._parties.settings[aggregator]
        )

    def _devices(self, member: Member) -> Powers:
        if member.name not in self._parameters:
            self._parameters[member.name] = member.party.parameters()
        parameters = {name: values.copy() for name, values in self._parameters[member.name].items()}
        least, most = member.party.ranges_mw()
        return parameters | member.party.meters() | {"min_mw": least, "max_mw": most}

    def checked(self, dispatch: Any, setpoints: Any) -> tuple[Powers, Powers]:
        """Return a user's commands as arrays, or raise `InputError`."""
        horizon, fleets = self._timeline.horizon, self._parties.fleets
        totals = {
            name: _powers(f"the dispatch of {name!r}", mw, horizon, "period of the horizon")
            for name, mw in _by_name("dispatch", dispatch, "aggregator", list(self._parties.settings))
        }
        each = {
            name: np.resize(
                _powers(f"setpoints[{name!r}]", mw, fleets[name].count, "device"), fleets[name].count
            )
            for name, mw in _by_name("setpoints", setpoints, "fleet", list(fleets))
        }
        return totals, each

    def command(self, dispatch: Powers, setpoints: Powers) -> None:
        """Fix the coming period for these aggregators and fleets. The mode decides for all the others."""
        for name, aggregator in self._parties.aggregators.items():
            held = {}
            for member in self._parties.members_of(name):
                if member.name in setpoints:
                    held[member.address] = member.party.hold(setpoints[member.name])
                elif name in dispatch:
                    member.party.enlist()
            if held or name in dispatch:
                aggregator.command(dispatch.get(name), held)


def _by_name(argument: str, given: Any, what: str, known: list[str]) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} is {given!r:.40}; give a dict by {what}, such as {{{known[0]!r}: 0.1}}")
    for name in given:
        if name not in known:
            raise InputError(f"{argument}: there is no {what} {name!r}; {suggestion(str(name), known)}")
    return list(given.items())


def _powers(label: str, given: Any, length: int, each: str) -> FloatArray:
    """Return one number or `length` numbers, in one dimension."""
    advice = f"give one number in MW, or {length}: one for each {each}"
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{label} has rows of differing lengths; {advice}") from None
    if values.dtype.kind not in "fiu":
        raise InputError(f"{label} is {given!r:.40}; {advice}")
    if values.shape not in ((), (length,)):
        raise InputError(f"{label} has shape {values.shape}; {advice}")
    values = np.array(values, dtype=np.float64, ndmin=1)
    if not (sound := np.abs(values) < _LARGEST_MW).all():
        raise InputError(
            f"{label} holds {values[np.argmin(sound)]}; give powers in MW that are finite and below 1e100"
        )
    return values
