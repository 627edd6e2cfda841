"""Looking at the parties between two periods, and commanding the next one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from dr_aggregator.devices.weather import Weather
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.loop.control.observation import Forecast, Observation, Polytopes, Site
from dr_aggregator.loop.messages import Offer
from dr_aggregator.loop.parties import Member, Parties
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.loop.sites.siting import Siting
from dr_aggregator.market.aggregator import Offered, Portfolio
from dr_aggregator.schema import suggestion

Powers = dict[str, FloatArray]

_LARGEST_MW = 1e100  # the square of a miss must stay finite


class Steering:
    def __init__(self, parties: Parties, run: RunSettings, ambient_c: FloatArray | None) -> None:
        self._parties, self._timeline, self._weather = parties, run.timeline, None
        if ambient_c is not None:
            given_c = run.timeline.series("ambient_c", ambient_c)
            errors = run.disturbances.weather_error_k, run.disturbances.forecasts_improve
            self._weather = Weather(run.timeline, given_c, run.seed, *errors)
        self._parameters: dict[str, Powers] = {}

    def observe(self, step: int) -> Observation:
        grid, last = self._parties.operator.outlook(step), self._parties.operator.last_period()
        dc_percent, ac_percent = (np.asarray(last[f"{way}_loading_percent"]) for way in ("dc", "ac"))
        sites = {
            name: self._site(name, grid["limit_mw"].get(name, np.full(self._timeline.horizon, np.inf)))
            for name in self._parties.settings
        }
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
        _, offered, sites = self._gather(aggregator)
        return Portfolio(offered, self._parties.settings[aggregator], sites)

    def _gather(self, aggregator: str) -> tuple[dict[str, Offer], list[Offered], int | None]:
        """Return its fleets' offers, those with a set, and the number of its sites if they are several."""
        members = self._parties.members_of(aggregator)
        offers = {member.name: Offer.receive(member.party.full_offer(), member.name) for member in members}
        siting = Siting(offers, self._parties.settings[aggregator].bus)
        offered = siting.offered(offers, self._timeline.horizon, self._timeline.step_hours)
        return offers, list(offered.values()), siting.count

    def _site(self, name: str, limit_mw: FloatArray) -> Site:
        settings, buses = self._parties.settings[name], self._parties.buses[name]
        offers, offered, count = self._gather(name)
        whole = Portfolio(offered, settings)
        reach = whole.reach()
        site = Site(buses[0], reach.least, reach.most, reach.wished, whole.bids(), limit_mw, list(offers))
        if not count:
            return replace(site, by_bus={buses[0]: site})
        fleets: dict[int, list[str]] = {bus: [] for bus in buses}
        for fleet, offer in offers.items():
            for bus in cast(list[int], offer.buses or [settings.bus]):
                fleets[bus].append(fleet)
        portfolio = Portfolio(offered, settings, count)
        reach = portfolio.reach()
        ranges_mw = np.column_stack([reach.least, reach.most, reach.wished]).tolist()
        by_bus = {
            bus: Site(bus, least, most, wished, Polytopes(bids), limit_mw, fleets[bus])
            for bus, (least, most, wished), bids in zip(
                buses, ranges_mw, portfolio.compact_bids(), strict=True
            )
        }
        return replace(site, bus=None, by_bus=by_bus)

    def _devices(self, member: Member) -> Powers:
        if member.name not in self._parameters:
            self._parameters[member.name] = member.party.parameters()
        parameters = {name: values.copy() for name, values in self._parameters[member.name].items()}
        least, most = member.party.ranges_mw()
        return parameters | member.party.meters(True) | {"min_mw": least, "max_mw": most}

    def checked(self, dispatch: Any, setpoints: Any) -> tuple[Powers, Powers]:
        """Return a user's commands as arrays, or raise `InputError`."""
        fleets = self._parties.fleets
        totals = {
            name: self._dispatch(name, mw)
            for name, mw in _by_name("dispatch", dispatch, "aggregator", list(self._parties.settings))
        }
        each = {
            name: np.resize(
                _powers(f"setpoints[{name!r}]", mw, fleets[name].count, "device"), fleets[name].count
            )
            for name, mw in _by_name("setpoints", setpoints, "fleet", list(fleets))
        }
        return totals, each

    def _dispatch(self, name: str, given: Any) -> FloatArray:
        """Return a total, or a row for each of several sites."""
        label, buses = f"the dispatch of {name!r}", self._parties.buses[name]
        periods = self._timeline.horizon, "period of the horizon"
        if isinstance(given, pd.Series) and len(buses) > 1:
            given = given.to_dict()
        if not isinstance(given, Mapping):
            return _powers(label, given, *periods)
        if strangers := set(given) - set(buses):
            raise InputError(f"{label} names bus {min(strangers, key=str)!r}; its buses are {buses!r:.200}")
        if missing := set(buses) - set(given):
            raise InputError(
                f"{label} lacks bus {min(missing)}; give a power for each of its buses, or a total"
            )
        rows = [_powers(f"{label} at bus {bus}", given[bus], *periods) for bus in buses]
        return np.array(np.broadcast_arrays(*rows)) if len(buses) > 1 else rows[0]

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
