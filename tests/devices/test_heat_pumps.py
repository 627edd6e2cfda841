import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import dr_aggregator as dra
from dr_aggregator.devices.kinds.heat_pump import cop_factor
from dr_aggregator.devices.kinds.tcl import TCLSettings
from dr_aggregator.schema import parse
from tests.devices.test_fleets import drive, extreme_plan, make, total

SWINGING = [-9.0, -4.0, 3.0, 8.0, 5.0, -1.0]
OUTDOOR_C = np.array([-7.0, -2.0, 2.0, 7.0, 12.0])


def house(preset="new_house", **keys):
    return make(
        "tcl", **{"preset": preset, "count": 1, "spread": 0.0, "initial_c": 20.0, "minutes": 60} | keys
    )


def heat_at_full_power_kw(outdoor_c, flow_c, rated_kw):
    """Read the heat off the warming of a room so heavy and so tight that it loses none."""
    tight = {"resistance_k_per_kw": 1e5, "capacitance_kwh_per_k": 100.0, "internal_gains_kw": 0.0}
    fleet = house(ambient=outdoor_c, flow_temperature_c=flow_c, rated_power_kw=rated_kw, **tight)
    assert fleet.advance(np.ones(1)).power_mw == pytest.approx(rated_kw / 1000)
    return 100 * (fleet.temperature_c[0] - 20)


@pytest.mark.parametrize("flow_c", [35.0, 45.0, 55.0])
def test_cop_and_heat_output_are_within_the_own_error_of_hplib(flow_c):
    """hplib states mean errors of 10% for its COP and 20% for its heat, against certified measurements."""
    hplib = pytest.importorskip("hplib.hplib")
    regulated, on_off = (
        hplib.HeatPump(hplib.get_parameters("Generic", group, -7, 52, 10_000)).simulate(
            OUTDOOR_C, np.full(5, flow_c - 5), OUTDOOR_C
        )
        for group in (1, 4)
    )
    rated_kw = on_off["P_el"][2] / 1000  # only the on-off unit is always at full load
    heat_kw = np.array([heat_at_full_power_kw(outdoor_c, flow_c, rated_kw) for outdoor_c in OUTDOOR_C])
    assert np.abs(heat_kw / rated_kw / on_off["COP"] - 1).mean() < 0.1
    assert np.abs(heat_kw / rated_kw / regulated["COP"] - 1).mean() < 0.2
    assert heat_kw == pytest.approx(on_off["P_th"] / 1000, rel=0.2)


def test_the_cop_is_the_given_one_at_the_rating_point_and_stays_physical_in_any_weather():
    assert heat_at_full_power_kw(7.0, 35.0, 2.0) == pytest.approx(2 * 4.6, rel=1e-4)
    for flow_c in (25.0, 50.0, 75.0):
        outdoor_c = np.arange(-90.0, 25.0)
        cop, carnot = 4.6 * cop_factor(outdoor_c, flow_c), (flow_c + 273.15) / (flow_c - outdoor_c)
        assert (np.diff(cop) >= 0).all() and cop[0] == pytest.approx(1) and (cop < carnot).all()


def test_plan_and_physics_agree_with_the_differential_equation():
    fleet = house(count=2, cop=[4.0, 5.0], internal_gains_kw=[0.2, 0.9], ambient=SWINGING)
    plan_kw, room, reached = 1000 * extreme_plan(fleet, np.sin(np.arange(12) / 2), 1e-9), np.full(2, 20.0), []
    for t, outdoor_c in enumerate(SWINGING * 2):
        heat_kw = np.array([4, 5]) * cop_factor(outdoor_c, 35) * plan_kw[:, t] + [0.2, 0.9]

        def warming(_, room, heat_kw=heat_kw, outdoor_c=outdoor_c):
            return (heat_kw - (room - outdoor_c) / 5.5) / 6.9

        room = solve_ivp(warming, (0, 1), room, rtol=1e-11, atol=1e-11).y[:, -1]
        fleet.advance(plan_kw[:, t] / 1000)
        assert fleet.power_kw == pytest.approx(plan_kw[:, t], abs=1e-7)
        assert fleet.temperature_c == pytest.approx(room, abs=1e-7)
        reached.append(room)
    assert (np.min(reached), np.max(reached), plan_kw.max()) == pytest.approx((19, 21, 2.2), abs=1e-6)


def test_at_a_flat_price_a_plan_heats_in_the_mild_hours_as_a_plain_lp_does():
    outdoor_c, keep, lags = np.array(SWINGING * 2), np.exp(-1 / (5.5 * 6.9)), np.arange(12)
    memory = (1 - keep) * np.tril(keep ** np.subtract.outer(lags, lags))
    free_c = 20 * keep ** (lags + 1) + memory @ (outdoor_c + 5.5 * 0.45)
    per_kw, least_c = memory * 5.5 * 4.6 * cop_factor(outdoor_c, 35), np.r_[[19] * 11, 20]
    best = linprog(np.ones(12), np.r_[per_kw, -per_kw], np.r_[21 - free_c, free_c - least_c], bounds=(0, 2.2))
    fleet = house(ambient=SWINGING)
    plan_kw = 1000 * fleet.offer()[0].cheapest(np.ones(12))
    assert plan_kw.sum() == pytest.approx(best.fun) and plan_kw[0] == 0 < plan_kw[3]
    holding_kw = ((20 - outdoor_c) / 5.5 - 0.45) / (4.6 * cop_factor(outdoor_c, 35))
    assert 1000 * fleet.preferred_mw(12)[0] == pytest.approx(holding_kw)


@pytest.mark.parametrize(("preset", "loss_kw"), [("old_house", 13.08), ("new_house", 5.81)])
def test_a_preset_loses_teasers_design_load_and_holds_its_house_at_minus_12(preset, loss_kw):
    fleet = house(preset, ambient=-12.0, steps=48)
    readings = [fleet.advance(fleet.preferred_mw(1)[:, 0]) for _ in range(48)]
    assert fleet.temperature_c == pytest.approx([20])
    cop = 4.6 * cop_factor(-12.0, fleet.settings.flow_temperature_c)
    assert 1000 * readings[-1].power_mw * cop + 0.45 == pytest.approx(loss_kw, rel=0.01)
    colder = drive(house(preset, ambient=-20.0))
    assert total(colder, "relaxed") == 24 and total(colder, "comfort_violation_kh") > 0


def test_gains_add_to_an_air_conditioners_work():
    fleet = make("tcl", count=1, spread=0.0, initial_c=22.5, internal_gains_kw=1.0)
    assert 1000 * fleet.preferred_mw(3)[0] == pytest.approx([((32 - 22.5) / 2 + 1) / 2.5] * 3)


@pytest.mark.parametrize("switching", [False, True])
def test_a_house_that_floats_in_mild_weather_has_no_discomfort_and_no_windfall(switching):
    fleet = house(ambient=21.0, steps=96, initial_c=21.0, disturb={"switching": switching})
    readings = drive(fleet)
    assert fleet.temperature_c == pytest.approx([21 + 5.5 * 0.45 * (1 - np.exp(-96 / (5.5 * 6.9)))])
    assert total(readings, "power_mw") == total(readings, "comfort_violation_kh") == 0
    assert total(readings, "relaxed") == 0
    assert readings[-1][1].stored_kwh == pytest.approx(6.9 / (4.6 * cop_factor(21.0, 35)))


def test_heat_left_in_a_room_is_worth_the_same_at_any_hour_of_a_repeating_day():
    kwh_per_k = 6.9 * np.mean(1 / (4.6 * cop_factor(np.array(SWINGING), 35)))
    fleet = house(ambient=SWINGING, steps=60, initial_c=20.7)
    for _ in range(6):
        assert fleet.advance().stored_kwh == pytest.approx((fleet.temperature_c[0] - 20) * kwh_per_k)
    plan = extreme_plan(fleet, -np.ones(12), 1e-9)
    needed_kwh = 1000 * fleet.energy_needed_mwh(plan)
    for power_mw in plan.T:
        fleet.advance(power_mw)
    assert fleet.temperature_c == pytest.approx([21])
    assert needed_kwh == pytest.approx(1000 * plan.sum() - kwh_per_k)


def test_the_plan_has_the_forecasts_cop_and_the_house_the_true_one():
    sure, misled = (house(ambient=0.0, disturb={"weather_error_k": k}) for k in (0.0, 3.0))
    assert np.ptp(misled.offer()[0].arrays()["power_scale"]) > 0.01
    assert (
        sure.advance(np.array([1e-3])).temperature_sum_c == misled.advance(np.array([1e-3])).temperature_sum_c
    )
    sure.measure_ambient(-7.0)
    assert sure.offer()[0].arrays()["power_scale"] == pytest.approx(1 / cop_factor(np.full(12, -7.0), 35))


def test_a_ramp_limit_is_on_the_drawn_power():
    plan_kw = 1000 * extreme_plan(house(ambient=SWINGING, ramp_limit_kw=0.5), np.sin(np.arange(12)), 1e-8)[0]
    assert np.abs(np.diff(plan_kw)).max() == pytest.approx(0.5, rel=1e-4)


def test_a_key_overrides_its_preset_and_leaves_the_others():
    settings = TCLSettings(count=1, preset="old_house", flow_temperature_c=45, cop={"low": 4, "high": 5})
    assert (settings.flow_temperature_c, settings.cop["low"], settings.rated_power_kw) == (45, 4, 9)
    assert settings.model_fields_set == {"count", "preset", "flow_temperature_c", "cop"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"preset": "oldhouse"}, "did you mean 'old_house'"),
        ({"preset": "old_house", "heating": False}, "preset describes a heat pump"),
        ({"flow_temperature_c": 35}, "set heating = true"),
        ({"flow_temperature_c": 35, "heating": True}, "give cop at 7 °C"),
        ({"preset": "new_house", "flow_temperature_c": 308}, "flow_temperature_c: should be less than"),
        ({"internal_gains_kw": -1}, "internal_gains_kw: must be at least 0"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(dra.InputError, match=message):
        parse(TCLSettings, {"count": 1} | keys, "fleet")
