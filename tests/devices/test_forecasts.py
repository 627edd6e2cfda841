"""Forecast errors, late setpoints, noisy meters and the second mass."""

import numpy as np
import pytest
from scipy.linalg import expm

from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.forecasts import ForecastError
from dr_aggregator.devices.timeline import Timeline
from tests.devices.tracked import EVENING, make

CUT = 0.9866  # the standard deviation of a standard normal variable that is cut off at 3


@pytest.mark.parametrize("improves", [True, False])
def test_the_error_by_lead_time(improves):
    error = ForecastError("weather", 2.0, Timeline(EVENING, 60, 20_000, 6), 1, improves)
    expected = 2 * np.sqrt(1 - improves * np.exp(-2 * np.arange(1, 7) / 3))
    ahead = np.array([error.ahead(step, 6) for step in range(20_000)])
    assert ahead.std(axis=0) == pytest.approx(CUT * expected, rel=0.04)
    assert [error.deviation(lead) for lead in range(1, 7)] == pytest.approx(expected)


def test_the_first_forecast_is_as_good_as_later_ones():
    timeline = Timeline(EVENING, 60, 1, 1)
    first = [ForecastError("load", 1.0, timeline, seed, True).ahead(0, 1)[0] for seed in range(1000)]
    assert np.std(first) == pytest.approx(CUT * np.sqrt(1 - np.exp(-2 / 3)), rel=0.09)


@pytest.mark.parametrize("name", ["weather", "load"])
def test_a_forecast_that_does_not_improve_has_the_error_that_its_seed_always_gave(name):
    series, memory = Draws(7).normal(name, np.arange(12)), np.exp(-0.25 / 3)
    for t in range(1, 12):
        series[t] = memory * series[t - 1] + np.sqrt(1 - memory**2) * series[t]
    error = ForecastError(name, 1.5, Timeline(EVENING, 15, 5, 8), 7, False)
    for step in (0, 4):
        assert error.ahead(step, 8) == pytest.approx(1.5 * series[step : step + 8], abs=1e-12)


def test_a_late_setpoint_leaves_the_last_one_in_force_unless_tracking_makes_up_for_it():
    keys = {"count": 1, "min_power_kw": 0, "max_power_kw": 10}
    plain, tracked = (make("power", {"setpoint_delay_minutes": 3}, tracking=t, **keys) for t in (False, True))
    asked_kw = [4, 6, 3]
    drawn_kw = [1000 * plain.advance(np.array([kw / 1000])).power_mw for kw in asked_kw]
    assert drawn_kw == pytest.approx([0.2 * 10 + 0.8 * 4, 0.2 * 4 + 0.8 * 6, 0.2 * 6 + 0.8 * 3])
    drawn_kw = [1000 * tracked.advance(np.array([kw / 1000])).power_mw for kw in asked_kw]
    assert drawn_kw[1:] == pytest.approx(asked_kw[1:])


@pytest.mark.parametrize("minutes", [2, 7, 9, 14])
def test_making_up_for_a_delay_comes_to_rest_on_a_steady_setpoint(minutes):
    fleet = make("power", {"setpoint_delay_minutes": minutes}, count=1, min_power_kw=0, max_power_kw=10)
    drawn_kw = [1000 * fleet.advance(np.array([kw / 1000])).power_mw for kw in [0, 10, *[2] * 10]]
    assert drawn_kw[-4:] == pytest.approx([2] * 4)


@pytest.mark.parametrize(
    ("kind", "quantity", "relative"),
    [
        ("tcl", "temperature_c", False),
        ("tcl", "power_kw", True),
        ("battery", "soc", False),
        ("ev", "needed_kwh", True),
    ],
)
def test_readings_scatter_about_the_truth_and_do_not_move_it(kind, quantity, relative):
    noisy, exact = (
        make(kind, d, count=8000) for d in ({"temperature_noise_k": 0.05, "meter_noise": 0.05}, {})
    )
    for fleet in (noisy, exact):
        fleet.advance()
    truth, read = exact.meters()[quantity], noisy.meters(noisy=True)[quantity]
    assert noisy.meters()[quantity] == pytest.approx(truth)
    errors = (read - truth)[truth > 0] / (truth[truth > 0] if relative else 1)
    assert errors.std() == pytest.approx(0.05 * CUT, rel=0.06) and abs(errors.mean()) < 0.004


@pytest.mark.parametrize(
    ("ratio", "hours", "minutes"), [(3, 4, 15), (10, 8, 60), (1, 0.5, 15), (100, 0.5, 15)]
)
@pytest.mark.parametrize("sign", [-1, 1], ids=["cooling", "heating"])
def test_a_second_mass_follows_the_equations_of_two_nodes_and_its_heat_is_valued(ratio, hours, minutes, sign):
    ambient, disturb = 22.5 - sign * 10, {"second_mass": ratio, "second_mass_hours": hours}
    keys = {"count": 1, "spread": 0, "initial_c": 22.5, "thermostat": False, "heating": sign > 0}
    fleet = make("tcl", disturb, ambient=ambient, minutes=minutes, tracking=False, **keys)
    link, state = ratio * 2 / hours, np.array([22.5, 22.5, 1.0])  # kW/K; the room, the mass, and a constant
    for power_kw in (5, 5, 5, 0, 0, 3):
        system = [
            [-(0.5 + link) / 2, link / 2, (ambient / 2 + sign * 2.5 * power_kw) / 2],
            [1 / hours, -1 / hours, 0],
            [0, 0, 0],
        ]
        state = expm(np.array(system) * minutes / 60) @ state
        reading = fleet.advance(np.array([power_kw / 1000]))
        assert fleet.temperature_c[0] == pytest.approx(state[0], abs=0.03)
        heat_kwh = sign * 2 * (state[0] - 22.5 + ratio * (state[1] - 22.5))
        assert reading.stored_kwh == pytest.approx(heat_kwh / 2.5, abs=0.02)
