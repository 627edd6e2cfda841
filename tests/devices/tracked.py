"""Fleets that track, and an aggregator that chases random prices and corrects at random."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import KINDS, create_fleet
from dr_aggregator.devices.settings import Disturbances
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.devices.tracking.calls import Calls
from dr_aggregator.devices.tracking.period import slot_count

EVENING = datetime(2024, 7, 15, 17, tzinfo=ZoneInfo("Europe/Berlin"))


def make(kind, disturb=None, *, ambient=32.0, steps=16, horizon=8, seed=1, tracking=True, sites=1, **keys):
    timeline = Timeline(EVENING, keys.pop("minutes", 15), steps, horizon)
    weather, errors = np.resize(np.array(ambient, float), timeline.span), Disturbances(**disturb or {})
    surroundings = Surroundings(timeline, seed, "fleet", weather, errors, tracking, np.arange(sites))
    return create_fleet(KINDS[kind].settings(**{"count": 30} | keys), surroundings)


def log_of(arrival, departure, energy, power=7.0):
    names = "arrival_h", "departure_h", "energy_kwh", "max_power_kw"
    columns = dict(zip(names, np.broadcast_arrays(arrival, departure, energy, power), strict=True))
    return {name: np.array(column, float) for name, column in columns.items()} | {
        "vehicle": np.arange(len(columns["arrival_h"]))
    }


def towards(fleet, wishes_mw):
    """Make the offer, and return the members' profiles in it that are nearest to these wishes."""
    if (made := fleet.offer()) is None:
        return np.empty((0, fleet.timeline.horizon))
    loads, sharing = made
    sharing = type(sharing)(np.broadcast_to(wishes_mw, (loads.count, loads.periods)).copy(), 1.0)
    return loads.responder(sharing).profiles(np.zeros(loads.periods), loads.periods)


def run_period(fleet, setpoints_mw, shares):
    """`shares()` gives each correction."""
    slots = slot_count(fleet.disturbances, fleet.timeline.step_minutes)
    if slots == 1 or not fleet.tracking:
        return fleet.advance(setpoints_mw)
    fleet.begin(setpoints_mw)
    for _ in range(slots - 2):
        fleet.go_on(shares())
    return fleet.finish(shares())


def harass(fleet, calls=True):
    """Yield each period's reading under extreme plans, corrections and calls of two periods."""
    rng, desk = np.random.default_rng(0), Calls(fleet)
    while fleet.step < fleet.timeline.steps:
        profiles = towards(fleet, rng.choice([-0.05, 0.05], fleet.timeline.horizon))
        if calls and fleet.step % 5 == 3:
            direction = "shed" if fleet.step % 2 else "absorb"
            desk.rehearse(direction, profiles[:, :2], 1)
            yield desk.follow(direction, 0)
            yield desk.follow(direction, 1)
        else:
            yield run_period(fleet, profiles[:, 0], lambda: rng.choice([-1.0, 1.0], fleet.sites.max() + 1))
