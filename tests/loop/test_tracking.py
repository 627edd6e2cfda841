"""Tracking and the newer disturbances in the closed loop."""

import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from tests.loop.town import BATTERIES, CARS, DISTURBED, MIXED, PRICES, ROOMS, missed_mw, recorded, run, write

OTHERS = [{"kind": kind, "count": 3} for kind in ("water_heater", "power", "deferrable")]


def assert_alike(first, second, tables):
    for name in tables:
        pd.testing.assert_frame_equal(first[name], second[name], rtol=1e-9, atol=1e-12, obj=name)


@pytest.mark.parametrize("mode", ["outer", pytest.param("negotiated", marks=pytest.mark.slow)])
def test_without_disturbances_tracking_changes_nothing(tmp_path, mode):
    plain, tracked = (run(tmp_path / str(t), MIXED + OTHERS, mode=mode, tracking=t) for t in (False, True))
    assert plain.keys() == tracked.keys() >= {"timeseries", "fleets", "states", "plans"}
    assert_alike(plain, tracked, plain)


def test_an_uncontrolled_run_is_the_same_with_tracking(tmp_path):
    more = {"setpoint_delay_minutes": 2, "temperature_noise_k": 0.1, "meter_noise": 0.02, "second_mass": 2}
    keys = {"mode": "uncontrolled", "disturbances": DISTURBED | more}
    plain, tracked = (run(tmp_path / str(t), MIXED + OTHERS, tracking=t, **keys) for t in (False, True))
    assert_alike(plain, tracked, ["timeseries", "fleets", "states", "grid"])


def test_a_miss_is_made_up_for_at_its_own_bus_and_at_no_other(tmp_path):
    log = {"vehicle": [0, 1], "arrival_h": [0.1, 1.05], "departure_h": [9, 9], "energy_kwh": [9, 9]}
    cars = {"kind": "ev", "count": 2, "log": log | {"max_power_kw": [7, 7]}, "bus": 3}
    power = {"kind": "power", "count": 5, "min_power_kw": 0, "max_power_kw": 4}
    keys = {"disturbances": {"unknown_arrivals": True}, "grid": {"source": "case33bw", "price": -10}}
    apart, together = (run(tmp_path / str(bus), [cars, power | {"bus": bus}], **keys) for bus in (7, 3))
    first = apart["sites"].groupby("bus").first()
    assert missed_mw(apart["sites"].query("bus == 7")) == pytest.approx(0, abs=1e-9)
    assert first.loc[3, "realised_mw"] - first.loc[3, "dispatch_mw"] == pytest.approx(0.007 * 0.8)
    assert missed_mw(together["timeseries"]) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("improve", [False, True])
def test_plans_are_made_on_the_price_forecast_and_settled_on_the_truth(tmp_path, improve):
    disturbances = {"price_error": 0.3, "forecasts_improve": improve}
    power = {"kind": "power", "count": 1, "min_power_kw": 0}
    path = write(
        tmp_path, [power], disturbances=disturbances, grid={"source": "case33bw", "price": [20, -20] * 24}
    )
    with dra.Simulation(path) as simulation:
        seen = [(simulation.observe().forecast.price, simulation.step()) for _ in range(6)]
    forecasts, truth = np.array([price for price, _ in seen]), [20, -20] * 3
    assert [step.price["town"] for _, step in seen] == pytest.approx(truth)
    assert np.abs(forecasts[:, 0] - truth).min() > 1e-3
    assert np.allclose(forecasts[1:, 0], forecasts[:-1, 1]) != improve


def test_the_plan_has_the_prices_that_a_controller_sees(tmp_path):
    path = write(tmp_path, [BATTERIES], disturbances={"price_error": 0.5})
    with recorded(path) as simulation:
        forecast = simulation.observe().forecast.price
        step = simulation.step()
    assert pd.read_csv(tmp_path / "out" / "plans.csv")["price"].tolist() == pytest.approx(forecast)
    assert step.price["town"] == pytest.approx(PRICES[34]) != forecast[0]


def test_controllers_see_the_noise_and_the_states_do_not_have_it(tmp_path):
    rooms = ROOMS | {"count": 400, "name": "rooms", "initial_c": 22, "spread": 0}
    path = write(tmp_path, [rooms], disturbances={"temperature_noise_k": 0.2})
    with recorded(path) as simulation:
        seen_c = simulation.observe().fleets["rooms"]["temperature_c"]
        drawn_mw = simulation.step().realised_mw["town"]
    assert seen_c.std() == pytest.approx(0.2, rel=0.15)
    states = pd.read_csv(tmp_path / "out" / "states.csv")
    goal_c = 32 - 5 * states["power_kw"]
    assert states["temperature_c"].tolist() == pytest.approx(
        (goal_c + (22 - goal_c) * np.exp(-1 / 8)).tolist()
    )
    assert states["power_kw"].sum() == pytest.approx(1000 * drawn_mw)


def write_log(folder, days):
    """Each day 60 cars come from 18:00 to 19:00, stay for three hours, and need as many kWh as the date."""
    rows = (
        f"2024-07-{day:02} 18:{minute:02},2024-07-{day:02} 21:{minute:02},{day}\n"
        for day in days
        for minute in range(60)
    )
    (folder / "log.csv").write_text("arrival,departure,energy_kwh\n" + "".join(rows), encoding="utf-8")
    return {"kind": "ev", "sessions": {"file": "log.csv", "max_power_kw": 11}}


def first_plan_kwh(folder, cars):
    path = write(folder, [cars], disturbances={"unknown_arrivals": True}, timing={"horizon_hours": 6})
    with recorded(path) as simulation:
        simulation.step()
    return pd.read_csv(folder / "out" / "plans.csv")["dispatch_mw"].sum() * 500


@pytest.mark.parametrize(
    ("days", "count", "expected_kwh", "within"),
    [([4, 10, 11], None, 60 * 4, 1e-3), ([10, 11], None, 60 * 10, 1e-3), ([9, 10, 11], 200, 200 * 10, 0.03)],
    ids=["a week before", "a day before", "resampled"],
)
def test_the_cars_of_a_log_are_expected_from_its_other_days(tmp_path, days, count, expected_kwh, within):
    cars = write_log(tmp_path, days) | {"count": count}
    assert first_plan_kwh(tmp_path, cars) == pytest.approx(expected_kwh, rel=within)


def test_a_log_without_earlier_days_expects_no_cars_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="log.csv has no day before the replayed ones"):
        assert first_plan_kwh(tmp_path, write_log(tmp_path, [11])) == 0


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"disturbances": {"setpoint_delay_minutes": 30}}, "disturbances.setpoint_delay_minutes: 30 is not"),
        (
            {"disturbances": {"price_error": 0.1}, "grid": {"source": "case9"}},
            "price_error: it needs grid.price",
        ),
    ],
)
def test_refusals_name_their_key(tmp_path, keys, told):
    with pytest.raises(dra.InputError, match=told):
        dra.Simulation(write(tmp_path, [CARS], **keys))
