"""On/off units under tracking: minimum runs, the band, the count of switchings and the guard band."""

from copy import deepcopy

import numpy as np
import pytest

from dr_aggregator.devices.kernels.switching import run_switching
from dr_aggregator.devices.kinds import thermostatic
from tests.devices.tracked import harass, make, towards

ERRORS = {"parameter_error": 0.1, "weather_error_k": 1}


def watch(monkeypatch, fleet):
    """Return a list that gets each tick's minutes, switches and x, by running every stretch's beginnings."""
    ticks, run = [], thermostatic.over_loads

    def watched(kernel, count, *given):
        if kernel is run_switching and given[9].x is fleet._x:
            number = max(round(given[3] * 60), 1)
            for done in range(1, number + 1):
                part = [*given[:3], given[3] * done / number, *given[4:9], *deepcopy(given[9:])]
                run(kernel, count, *part)
                ticks.append((60 * given[3] / number, part[9].on, part[9].x))
        run(kernel, count, *given)

    monkeypatch.setattr(thermostatic, "over_loads", watched)
    return ticks


@pytest.mark.parametrize(
    ("disturb", "keys"),
    [
        ({}, {}),
        ({}, {"sites": 3, "minutes": 5, "steps": 40}),
        ({"min_run_minutes": 17.5}, {"deadband_k": 2}),
        ({"setpoint_delay_minutes": 1.5}, {}),
        ({"second_mass": 5}, {}),
        (ERRORS, {"preset": "old_house", "ambient": [2, -3, 5], "deadband_k": 0.5}),
        ({"second_mass": 5, "setpoint_delay_minutes": 2}, {}),
        (ERRORS, {"thermostat": False, "ambient": [30, 33, 35, 31]}),
        (ERRORS | {"temperature_noise_k": 0.1, "meter_noise": 0.05}, {"heating": True, "ambient": 8}),
    ],
    ids=str,
)
def test_units_keep_their_minimum_runs_and_their_band_and_count_their_switchings(monkeypatch, disturb, keys):
    fleet = make("tcl", {"switching": True} | disturb, **{"deadband_k": 1, "initial_c": 22.5} | keys,
                 setpoint_c={"low": 22.4, "high": 22.6})  # fmt: skip
    ticks = watch(monkeypatch, fleet)
    readings = list(harass(fleet))
    minutes, on, x = map(np.array, zip(*ticks, strict=True))
    assert minutes.sum() == pytest.approx(len(readings) * fleet.timeline.step_minutes)
    drawn_kwh = minutes @ on @ fleet.range_kw / 60
    assert sum(r.power_mw for r in readings) * 1000 * fleet.timeline.step_hours == pytest.approx(drawn_kwh)

    changes, ends = on[1:] != on[:-1], np.cumsum(minutes)[:-1]
    spells = np.concatenate([np.diff(ends[unit]) for unit in changes.T])
    least = fleet.disturbances.min_run_minutes
    assert least - 1e-6 <= spells.min() < least + 1
    later = ends > fleet.timeline.step_minutes - 1e-6  # the state before the first tick is not seen
    assert sum(r.switchings for r in readings[1:]) == changes[later].sum() > 100

    level = np.abs(np.abs(x) - fleet.setpoint_c) / fleet.deadband_k
    assert 0.9 < level.max() <= 1 + 1e-9
    assert sum(r.comfort_violation_kh for r in readings) == 0


def test_the_temperature_is_that_of_the_switches_minute_by_minute(monkeypatch):
    fleet = make("tcl", {"switching": True}, deadband_k=1, spread=0, steps=5)
    room_c, ticks = fleet.temperature_c.copy(), watch(monkeypatch, fleet)
    list(harass(fleet))
    for _, on, _ in ticks:
        goal_c = 32 - on * 2 * 2.5 * 5.6
        room_c = goal_c + (room_c - goal_c) * np.exp(-1 / 60 / 4)
    assert len(ticks) == 75 and fleet.temperature_c == pytest.approx(room_c, abs=1e-9)


@pytest.mark.parametrize(("ambient", "run", "noise"), [(32, 5, 0), (40, 8, 0), (32, 5, 0.05)])
def test_the_guard_band_is_half_a_run_at_the_faster_rate_and_a_minute_at_the_slower(ambient, run, noise):
    disturb = {"switching": True, "min_run_minutes": run, "temperature_noise_k": noise}
    fleet = make("tcl", disturb, count=1, spread=0, deadband_k=1, initial_c=22.5, ambient=ambient)
    rise = (ambient - 22.5) / 4
    slower, faster = sorted([rise, 2.5 * 5.6 / 2 - rise])
    room_k = 1 - faster * run / 120 - slower / 60 - 2 * noise
    for sign in (1, -1):
        room_c = fleet.meters(noisy=True)["temperature_c"][0]
        for power_mw in towards(fleet, sign * np.r_[np.ones(4), np.zeros(4)])[0, :4]:
            goal_c = ambient - 5000 * power_mw
            room_c = goal_c + (room_c - goal_c) * np.exp(-1 / 16)
        assert room_c == pytest.approx(22.5 - sign * room_k, abs=1e-7)


def test_a_band_narrower_than_the_ripple_gives_a_bid_without_width_and_is_counted():
    bands = [0.1, 0.2, 1.0]  # the ripple is 0.232 K
    fleet = make("tcl", {"switching": True}, count=3, spread=0, deadband_k=bands, initial_c=22.5)
    most, least = towards(fleet, 1.0), towards(fleet, -1.0)
    assert most[:2] == pytest.approx(9.5 / 5000) and least[:2] == pytest.approx(9.5 / 5000)
    assert most[2, 0] - least[2, 0] > 0.003
    assert fleet.advance(most[:, 0]).cramped == 2
