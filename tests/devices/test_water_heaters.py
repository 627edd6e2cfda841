from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dr_aggregator as dra
from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.kinds.hot_water import USUAL_PATTERN, DailyUse
from dr_aggregator.devices.kinds.water_heater import WaterHeaterSettings
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.schema import parse
from tests.devices.test_fleets import drive, extreme_plan, make, total

MIDNIGHT = datetime(2024, 1, 17, tzinfo=ZoneInfo("Europe/Berlin"))
WATER = 4.183 / 3600  # kWh to warm a litre by a kelvin
# OCHRE's "WH Medium UEF Schedule": the litres in those quarter hours of the day that have any.
TEST_DAY = {0: 56.8, 2: 7.6, 6: 12.9, 7: 21.2, 42: 34.1, 46: 18.9, 48: 3.8, 51: 7.6, 64: 3.8, 65: 7.6}
TEST_DAY |= {67: 7.6, 68: 26.5}


def tanks(**keys):
    return make("water_heater", **{"count": 1, "spread": 0.0, "start": MIDNIGHT, "steps": 96} | keys)


def use(start=MIDNIGHT, minutes=15, numbers=range(50)):
    litres = np.full(len(numbers), 200.0)
    return DailyUse(Timeline(start, minutes, 4, 4), litres, USUAL_PATTERN, Draws(1), np.array(numbers))


@pytest.mark.parametrize(
    ("cold_c", "rated_kw", "litres", "drawn_kwh", "last_c", "lacking_kwh"),
    [
        (14.4, 4.5, 208.2, 7.725, 50.59, 0),
        (7, 4.5, 208.2, 9.45, 50.01, 0),
        (7, 1, 416.4, 16.383, 50.66, 1.012),
    ],
)
def test_a_day_agrees_with_ochre(cold_c, rated_kw, litres, drawn_kwh, last_c, lacking_kwh):
    """The figures are those of OCHRE 0.9.2's one-node tank, minute by minute."""
    fleet = tanks(
        setpoint_c=48.92, deadband_k=2.78, initial_c=51.14, tap_c=40.56, cold_water_c=cold_c,
        rated_power_kw=rated_kw, use_l_per_day=litres, use_pattern=[TEST_DAY.get(t, 0) for t in range(96)],
    )  # fmt: skip
    readings = [(None, fleet.advance()) for _ in range(96)]
    # The two thermostats end the day at different points of their cycle.
    surplus_kwh = 189 * WATER * (fleet.temperature_c[0] - last_c)
    assert 250 * total(readings, "power_mw") - surplus_kwh == pytest.approx(drawn_kwh, rel=0.01)
    assert total(readings, "unserved_kwh") == pytest.approx(lacking_kwh, rel=0.1)
    assert (total(readings, "comfort_violation_kh") > 0) == (lacking_kwh > 0)


def test_holding_the_set_point_takes_the_heat_of_the_water_and_the_standing_loss():
    fleet = tanks(initial_c=55.0, use_pattern=[0, 3, 1, 2], cop=2.0)
    power_kw = np.array([1000 * fleet.advance(fleet.preferred_mw(1)[:, 0]).power_mw for _ in range(96)])
    litres_per_h = np.repeat([0, 3, 1, 2], 24) * 200 / 6 / 6
    assert power_kw == pytest.approx((litres_per_h * WATER * (40 - 10) + 2.17e-3 * (55 - 20)) / 2)


def test_an_emptied_tank_agrees_with_the_differential_equation_and_counts_its_cold_water():
    def rates(_, state):
        tank_c, given_c = state[0], min(state[0], 40)
        heat_kw = 2 - 2.17e-3 * (tank_c - 20) - 300 * WATER * (given_c - 10)
        return [heat_kw / (189 * WATER), 300 * WATER * (40 - given_c), 40 - given_c]

    exact = solve_ivp(rates, (0, 3), [50, 0, 0], rtol=1e-9, atol=1e-9).y[:, -1]
    fleet = tanks(initial_c=50.0, rated_power_kw=2.0, use_l_per_h=300.0, steps=12)
    readings = drive(fleet)
    got = fleet.temperature_c[0], total(readings, "unserved_kwh"), total(readings, "comfort_violation_kh")
    assert got == pytest.approx(exact, rel=0.01)
    assert 1000 * fleet.unserved_mwh() == pytest.approx(got[1]) and total(readings, "relaxed") == 12


def test_a_flood_leaves_a_tank_no_colder_than_the_mains():
    fleet = tanks(use_l_per_h=1e5, minutes=60)
    fleet.advance()
    assert 10 <= fleet.temperature_c[0] < 10.1


def test_a_plan_that_knows_the_draws_is_followed_exactly_and_keeps_showers_warm():
    fleet = tanks(count=20, spread=0.1, steps=48, start=MIDNIGHT + timedelta(hours=3))
    readings = drive(fleet)
    assert [reading.power_mw for _, reading in readings] == pytest.approx([p.sum() for p, _ in readings])
    assert total(readings, "comfort_violation_kh") == total(readings, "unserved_kwh") == 0
    assert max(reading.level_max for _, reading in readings) == pytest.approx(1)


def test_with_unknown_arrivals_the_plan_has_only_the_usual_pattern():
    keys = {"count": 5, "start": MIDNIGHT + timedelta(hours=6), "steps": 16, "initial_c": 55.0}
    blind, usual = (
        tanks(disturb={"unknown_arrivals": True}, **keys),
        tanks(use_pattern=[*USUAL_PATTERN], **keys),
    )
    assert np.array_equal(blind.preferred_mw(12), usual.preferred_mw(12))
    assert sum(abs(asked.sum() - reading.power_mw) for asked, reading in drive(blind)) > 1e-3


def test_the_energy_needed_is_the_draw_less_the_heat_that_is_left():
    fleet = tanks(count=3, start=MIDNIGHT + timedelta(hours=6))
    plan = extreme_plan(fleet, -np.ones(12), 1e-9)
    needed_kwh = 1000 * fleet.energy_needed_mwh(plan)
    for power_mw in plan.T:
        fleet.advance(power_mw)
    assert needed_kwh == pytest.approx(250 * plan.sum() - 189 * WATER * (fleet.temperature_c - 55).sum())


def test_draws_depend_on_neither_the_shard_nor_the_start_nor_the_step():
    whole = use().drawn_l(0, 192)
    assert np.array_equal(use(numbers=range(7, 9)).drawn_l(0, 192), whole[7:9])
    assert use(MIDNIGHT + timedelta(hours=31)).drawn_l(3, 60) == pytest.approx(whole[:, 127:187])
    assert use(minutes=60).drawn_l(0, 48) == pytest.approx(whole.reshape(50, 48, 4).sum(axis=2))
    assert not np.array_equal(whole[:, :96], whole[:, 96:])


def test_draws_average_to_the_pattern_on_the_local_clock():
    sunday = datetime(2024, 10, 27, tzinfo=ZoneInfo("Europe/Berlin"))  # it has 25 hours
    daily = use(sunday, 60, range(20_000))
    expected_l = 2.0 * np.array([0, *USUAL_PATTERN])
    assert daily.expected_l(0, 25)[0] == pytest.approx(expected_l)
    assert daily.drawn_l(0, 25).mean(axis=0) == pytest.approx(expected_l, abs=0.8)  # four standard errors


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"use_pattern": [0, 0]}, "use_pattern needs a value above 0"),
        ({"use_pattern": [1, -1]}, r"use_pattern\[1\]: should be greater"),
        ({"use_l_per_h": 5, "use_l_per_day": 100}, "remove use_l_per_day"),
        ({"use_l_per_h": [5, -1]}, "use_l_per_h must be at least 0, not -1"),
    ],
)
def test_bad_use_is_named(keys, message):
    with pytest.raises(dra.InputError, match=message):
        parse(WaterHeaterSettings, {"count": 1} | keys, "fleet")


@pytest.mark.parametrize(
    "keys", [{"setpoint_c": [55, 42]}, {"cold_water_c": [5, 50]}, {"setpoint_c": [55, 125]}]
)
def test_temperatures_out_of_order_are_refused(keys):
    with pytest.raises(dra.InputError, match=r"tank 1 has .* must rise in this order"):
        tanks(count=2, **keys)
