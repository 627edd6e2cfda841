from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dr_aggregator as dra
from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import KINDS, create_fleet
from dr_aggregator.devices.policies import POLICIES
from dr_aggregator.devices.settings import Disturbances
from dr_aggregator.devices.timeline import Timeline

MONDAY = datetime(2024, 7, 15, 12, tzinfo=ZoneInfo("Europe/Berlin"))


def make(
    kind, *, ambient=32.0, steps=24, horizon=12, minutes=15, start=MONDAY, numbers=None, disturb=None, **keys
):
    timeline = Timeline(start, minutes, steps, horizon)
    weather = np.resize(np.array(ambient, float), timeline.periods)
    surroundings = Surroundings(timeline, 1, "fleet", weather, Disturbances(**disturb or {}))
    return create_fleet(KINDS[kind].settings(**{"count": 20} | keys), surroundings, numbers)


def one_stay(arrival, departure, energy, power=10.0):
    columns = {
        "arrival_h": [arrival],
        "departure_h": [departure],
        "energy_kwh": [energy],
        "max_power_kw": [power],
    }
    return {"count": 1, "log": columns | {"vehicle": [0]}, "minutes": 60}


def extreme_plan(fleet, prices, tolerance=1e-5):
    loads, sharing = fleet.offer()
    return (
        dra.Aggregation([loads]).disaggregate(loads.cheapest(prices), sharing, tolerance=tolerance).profiles
    )


def drive(fleet, prices=None):
    """Chase new random prices, half of them negative, in every period."""
    rng, readings = np.random.default_rng(0), []
    for _ in range(fleet.timeline.steps):
        wishes = rng.normal(size=fleet.timeline.horizon) if prices is None else prices
        setpoints = extreme_plan(fleet, wishes)[:, 0] if len(fleet.members()) else np.empty(0)
        readings.append((setpoints, fleet.advance(setpoints)))
    return readings


def total(readings, name):
    return sum(getattr(reading, name) for _, reading in readings)


@pytest.mark.parametrize(("heating", "ambient"), [(False, [30, 34, 32]), (True, [3, 8, 5])])
def test_tcl_set_and_physics_agree_with_the_differential_equation(heating, ambient):
    fleet = make("tcl", heating=heating, ambient=ambient, spread=0.0)
    plan = extreme_plan(fleet, np.sin(np.arange(12)), tolerance=1e-9)
    room, reached = fleet.temperature_c, []
    for t in range(12):
        goal = ambient[t % 3] + (1 if heating else -1) * 2 * 2.5 * 1000 * plan[:, t]
        room = solve_ivp(lambda _, x, goal=goal: (goal - x) / 4, (0, 0.25), room, rtol=1e-11, atol=1e-11).y[
            :, -1
        ]
        fleet.advance(plan[:, t])
        assert fleet.temperature_c == pytest.approx(room, abs=1e-8)
        reached.append(room)
    assert (np.min(reached), np.max(reached)) == pytest.approx((22.2, 22.8), abs=1e-7)
    assert (
        (room - 22.5) * (-1 if heating else 1) <= 1e-8
    ).all()  # the horizon ends no worse than the set point


@pytest.mark.parametrize("switching", [False, True])
def test_thermostats_draw_the_steady_state_power(switching):
    fleet = make(
        "tcl", count=400, spread=0.0, steps=96, disturb={"switching": switching, "min_run_minutes": 2.0}
    )
    power = np.mean([fleet.advance().power_mw for _ in range(96)])
    assert power == pytest.approx(400 * (32 - 22.5) / (2 * 2.5) / 1000, rel=0.01)


def test_heat_wave_relaxes_the_weak_unit_only_and_counts_it():
    fleet = make("tcl", count=2, spread=0.0, rated_power_kw=[1.0, 9.0], initial_c=22.8, ambient=40)
    readings = drive(fleet, np.ones(12))
    assert [reading.relaxed for _, reading in readings] == [1] * 24
    assert [setpoints[0] for setpoints, _ in readings] == pytest.approx([0.001] * 24)
    weak = 35 + (22.8 - 35) * np.exp(-0.25 * np.arange(1, 25) / 4)
    assert total(readings, "comfort_violation_kh") == pytest.approx(0.25 * (weak - 22.8).sum())


def test_cool_night_is_no_discomfort():
    fleet = make("tcl", ambient=12)
    readings = drive(fleet)
    assert fleet.temperature_c.max() < 16
    assert total(readings, "comfort_violation_kh") == total(readings, "relaxed") == 0


def test_switching_units_keep_their_minimum_run_time_and_follow_the_mean():
    fleet = make(
        "tcl",
        count=1,
        spread=0.0,
        deadband_k=3.0,
        initial_c=22.5,
        minutes=1,
        steps=240,
        disturb={"switching": True},
    )
    power = np.array([fleet.advance(np.array([0.0019])).power_mw for _ in range(240)])
    assert set(power.round(9)) == {0, 0.0056}
    assert np.diff(np.flatnonzero(np.diff(power))).min() >= 5
    assert power.mean() == pytest.approx(0.0019, abs=0.0056 * 5 / 240)


def test_ev_charges_on_arrival_in_proportion_to_its_presence():
    fleet = make("ev", **one_stay(0.5, 6, 18))
    assert [fleet.advance().power_mw * 1000 for _ in range(4)] == pytest.approx([5, 10, 3, 0])


def test_ev_that_outlasts_the_horizon_stays_able_to_finish():
    fleet = make("ev", horizon=2, steps=6, **one_stay(0, 5.5, 18))
    readings = [fleet.advance(fleet.offer()[0].cheapest([2, 1])[:1]) for _ in range(6)]
    assert [reading.power_mw * 1000 for reading in readings] == pytest.approx([0, 0, 0, 3, 10, 5])


def test_impossible_request_is_served_as_far_as_possible_and_counted():
    readings = drive(make("ev", charge_efficiency=0.9, steps=3, **one_stay(0, 2, 30)))
    assert total(readings, "unserved_kwh") == pytest.approx(0.9 * 10)
    assert total(readings, "relaxed") == 2


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "ev"},
        {"kind": "ev", "pattern": "workplace"},
        {"kind": "ev", "discharge_power_kw": 5.0},
        {"kind": "deferrable"},
        {"kind": "block"},
    ],
)
def test_every_stay_is_served_over_several_days(keys):
    fleet = make(**keys, minutes=60, steps=72, horizon=8)
    readings = drive(fleet)
    assert total(readings, "unserved_kwh") == total(readings, "relaxed") == 0
    assert [reading.power_mw for _, reading in readings] == pytest.approx(
        [p.sum() for p, _ in readings], abs=1e-12
    )
    ended = fleet.stays.departure_h <= 72
    assert ended.sum() >= 60 and fleet.charged_kwh[ended] == pytest.approx(fleet.stays.need_kwh[ended])
    assert (min(p.min(initial=0) for p, _ in readings) < -1e-4) == ("discharge_power_kw" in keys)


def test_patterns_follow_the_local_clock_and_week():
    saturday = datetime(2024, 10, 26, tzinfo=ZoneInfo("Europe/Berlin"))  # the next day has 25 hours
    stays = make("ev", pattern="workplace", count=3000, start=saturday, minutes=60, steps=72).stays
    assert stays.arrival_h.min() > 49
    assert stays.arrival_h[stays.arrival_h < 73].mean() == pytest.approx(49 + 8.5, abs=0.1)


def test_batteries_follow_every_setpoint_within_their_limits_at_negative_prices():
    fleet = make("battery", spread=0.0, leakage_per_h=0.02, min_soc=0.1, charge_efficiency=0.8, minutes=60)
    energy = np.full(20, 6.75)
    for setpoints, reading in drive(fleet, -np.linspace(2, 1, 12)):
        kw = 1000 * setpoints
        energy = 0.98 * energy + np.where(kw > 0, 0.8 * kw, kw / 0.95)
        assert (energy >= 1.35 - 1e-9).all() and (energy <= 13.5 + 1e-9).all()
        assert reading.power_mw == pytest.approx(setpoints.sum(), abs=1e-12)
    assert fleet.soc * 13.5 == pytest.approx(energy)
    # The offer's first period ends where the batteries are full, not where wasting energy would take it.
    assert 1000 * fleet.offer()[0].support([np.eye(12)[0]]) == pytest.approx(
        (13.5 - 0.98 * energy).sum() / 0.8
    )


def test_battery_plan_ends_as_full_as_it_began():
    plan = 1000 * extreme_plan(make("battery", count=1, minutes=60), np.linspace(3, 1, 12))[0]
    assert plan.min() < -1
    assert np.where(plan > 0, 0.95 * plan, plan / 0.95).sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("kind", ["tcl", "battery", "power", "deferrable", "ev"])
def test_ramp_limit_holds_on_top_of_any_class(kind):
    limit = {"power": 0.1, "tcl": 1.0, "deferrable": 0.5}.get(kind, 2.0)
    keys = {"earliest_hour": 12.5, "window_hours": 5.0} if kind == "deferrable" else {}
    fleet = make(kind, count=2, ramp_limit_kw=limit, minutes=60 if kind == "ev" else 15, steps=14, **keys)
    powers = []
    for t in range(14):
        fleet.advance(extreme_plan(fleet, np.cos(2.0 * (t + np.arange(12))))[:, 0])
        powers.append(fleet.power_kw)
    assert np.abs(np.diff(powers, axis=0)).max() == pytest.approx(limit, rel=1e-4)


def test_own_polytope_holds_over_each_cycle():
    A = np.vstack([np.eye(4), -np.eye(4), np.ones(4), -np.ones(4)])
    fleet = make(
        "polytope", count=2, polytopes=[{"A": A, "b": np.r_[[3] * 4, [0] * 4, 5, -5]}], steps=12, horizon=6
    )
    power = 1000 * np.array([setpoints for setpoints, _ in drive(fleet)]).reshape(3, 4, 2)
    assert power.sum(axis=1) == pytest.approx(5, abs=1e-6)
    assert (power.min(), power.max()) == pytest.approx((0, 3), abs=1e-4)


@pytest.mark.parametrize("kind", ["tcl", "ev", "battery"])
def test_a_device_is_the_same_in_any_shard(kind):
    disturb = {"parameter_error": 0.1, "early_departures": 0.5}
    whole, shard = (make(kind, numbers=n, disturb=disturb, minutes=60) for n in (None, range(5, 9)))
    for _ in range(24):
        for fleet in (whole, shard):
            fleet.advance(np.full(len(fleet.members()), 0.001))
        assert np.array_equal(whole.power_kw[5:9], shard.power_kw)
    assert shard.burden_h.any()


def test_equitable_policy_spares_those_who_bore_the_burden():
    fleet = make("power", count=2, min_power_kw=0.0, max_power_kw=1.0, minutes=60, horizon=1)
    fleet.advance(np.array([0.0, 0.001]))  # the first gives up an hour, so its weight falls to a quarter
    loads, sharing = fleet.offer()
    assert dra.Aggregation([loads]).disaggregate([0.0015], sharing).profiles[:, 0] == pytest.approx(
        [9e-4, 6e-4], rel=1e-4
    )


def test_least_discomfort_moves_those_who_mind_least():
    fleet = make("power", count=2, min_power_kw=0.0, max_power_kw=1.0, discomfort=[1.0, 9.0], horizon=1)
    loads, sharing = fleet.offer(POLICIES["least_discomfort"])
    assert dra.Aggregation([loads]).disaggregate([0.0015], sharing).profiles[:, 0] == pytest.approx(
        [5.5e-4, 9.5e-4], rel=1e-4
    )


def test_keeping_flexibility_steers_to_the_middle():
    ideal = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0, "spread": 0.0, "minutes": 60}
    fleet = make("battery", count=2, initial_soc=[0.2, 0.8], **ideal)
    loads, sharing = fleet.offer(POLICIES["keep_flexibility"])
    fleet.advance(dra.Aggregation([loads]).disaggregate(np.zeros(12), sharing).profiles[:, 0])
    assert fleet.soc.sum() == pytest.approx(1) and 0.2 < fleet.soc[0] < fleet.soc[1] < 0.8


@pytest.mark.parametrize(
    "disturb", [{}, {"weather_error_k": 2.0}, {"parameter_error": 0.2}, {"switching": True}]
)
def test_without_a_thermostat_only_disturbances_break_comfort(disturb):
    fleet = make("tcl", thermostat=False, disturb=disturb)
    assert (total(drive(fleet), "comfort_violation_kh") > 0) == bool(disturb)


@pytest.mark.parametrize(("heating", "ambient"), [(False, 32), (True, 10)])
@pytest.mark.parametrize("disturb", [{"weather_error_k": 2.0}, {"parameter_error": 0.1}])
def test_the_thermostat_turns_a_wrong_model_into_undelivered_energy(disturb, heating, ambient):
    readings = drive(make("tcl", heating=heating, ambient=ambient, disturb=disturb))
    assert total(readings, "comfort_violation_kh") == 0
    assert sum(abs(asked.sum() - reading.power_mw) for asked, reading in readings) > 1e-3


@pytest.mark.parametrize(("setpoint_mw", "edge_c"), [(0.0, 22.8), (0.0056, 22.2)])
def test_the_thermostat_holds_a_room_at_the_edge_of_its_band(setpoint_mw, edge_c):
    fleet = make("tcl", count=1, spread=0.0, minutes=60)
    readings = [fleet.advance(np.array([setpoint_mw])) for _ in range(3)]
    assert fleet.temperature_c == pytest.approx([edge_c])
    assert 1000 * readings[-1].power_mw == pytest.approx((32 - edge_c) / (2 * 2.5))


@pytest.mark.parametrize("switching", [False, True])
def test_without_its_thermostat_a_unit_follows_any_setpoint(switching):
    fleet = make(
        "tcl", count=1, spread=0.0, initial_c=22.5, thermostat=False, disturb={"switching": switching}
    )
    assert [fleet.advance(np.zeros(1)).power_mw for _ in range(8)] == [0] * 8
    assert fleet.temperature_c == pytest.approx([32 - 9.5 * np.exp(-2 / 4)])


def test_early_departures_leave_late_chargers_unserved():
    fleet = make("ev", disturb={"early_departures": 1.0}, minutes=60, horizon=24)
    assert total(drive(fleet, np.linspace(2, 1, 24)), "unserved_kwh") > 20


def test_unknown_evs_are_offered_only_once_plugged_in():
    fleet = make("ev", disturb={"unknown_arrivals": True}, **one_stay(0.5, 6, 18))
    assert fleet.offer() is None
    assert fleet.advance(np.empty(0)).power_mw == pytest.approx(0.005)
    assert fleet.offer()[0].support([np.ones(12)]) == pytest.approx([0.013])


@pytest.mark.parametrize("name", ["opt_outs", "lost_setpoints"])
def test_unreached_devices_fall_back_to_their_own_control(name):
    reading = make("power", count=4000, min_power_kw=0.0, disturb={name: 0.25}).advance(np.zeros(4000))
    assert reading.on_their_own == pytest.approx(1000, abs=110)  # four standard deviations
    assert reading.power_mw == pytest.approx(reading.on_their_own / 1000)


def test_a_cars_next_stay_does_not_ramp_from_the_power_of_its_present_one():
    log = {"vehicle": [0, 0], "arrival_h": [0, 9], "departure_h": [8, 14], "energy_kwh": [16, 1]}
    fleet = make(
        "ev", count=1, log=log | {"max_power_kw": [7, 7]}, ramp_limit_kw=1.0, minutes=60, horizon=14, steps=6
    )
    readings = drive(fleet, np.arange(14))
    assert max(reading.power_mw for _, reading in readings[:2]) > 0.002 and total(readings, "relaxed") == 0
