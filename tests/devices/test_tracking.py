"""What a fleet that tracks may know, what it expects, and what corrections and calls may do to it."""

import numpy as np
import pytest
from scipy.optimize import linprog

import dr_aggregator as dra
from dr_aggregator.devices.draws import Draws
from dr_aggregator.devices.tracking.calls import Calls
from dr_aggregator.devices.tracking.compliance import expected_set, opted_out_after
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from tests.devices.tracked import harass, log_of, make, run_period, towards
from tests.flexibility.fleets import lp_support, random_fleet

EVERYTHING = {
    "weather_error_k": 1,
    "parameter_error": 0.1,
    "unknown_arrivals": True,
    "early_departures": 0.5,
    "opt_outs": 0.2,
    "switching": True,
    "lost_setpoints": 0.1,
}


def redraw(monkeypatch, *hidden):
    """Give the real fleet other draws of these names."""
    uniform = Draws.uniform

    def other(self, name, numbers):
        is_hidden = self.stream == "fleet" and name.startswith(hidden)
        return uniform(self, name + "'" * is_hidden, numbers)

    monkeypatch.setattr(Draws, "uniform", other)


def told_and_drawn(fleet):
    """Return all that the aggregator hears before the setpoints, and what the fleet then draws."""
    loads, sharing = fleet.offer()
    profiles = towards(fleet, 0.002)
    told = loads.arrays() | {"reference": sharing.reference}
    told["rehearsed"] = Calls(fleet).rehearse("shed", profiles[:, :4], 3)
    drawn = []
    for _ in range(8):
        fleet.advance(towards(fleet, 0.05)[:, 0])
        drawn.append(fleet.power_kw)
    return told, np.array(drawn)


def assert_only_the_outcome_differs(first, second):
    (told, drawn), (told_too, drawn_too) = first, second
    assert told["rehearsed"].std(axis=0).max() > 0
    for name in told:
        np.testing.assert_allclose(told_too[name], told[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert np.abs(drawn - drawn_too).max() > 0.1


@pytest.mark.parametrize("tracking", [True, False])
@pytest.mark.parametrize(
    ("kind", "hidden"),
    [
        *((kind, "true ") for kind in ("tcl", "ev", "battery", "water_heater")),
        *((kind, name) for kind in ("tcl", "ev") for name in ("out ", "lost ")),
    ],
)
def test_offer_and_rehearsal_do_not_depend_on_hidden_draws(monkeypatch, kind, hidden, tracking):
    first = told_and_drawn(make(kind, EVERYTHING, tracking=tracking))
    redraw(monkeypatch, hidden)
    assert_only_the_outcome_differs(first, told_and_drawn(make(kind, EVERYTHING, tracking=tracking)))


def test_nor_on_who_will_leave_early(monkeypatch):
    keys = {"log": log_of(np.zeros(30), 2.0, 13.0)}
    first = told_and_drawn(make("ev", EVERYTHING, **keys))
    redraw(monkeypatch, "early", "how early")
    assert_only_the_outcome_differs(first, told_and_drawn(make("ev", EVERYTHING, **keys)))


@pytest.mark.parametrize("keys", [{}, {"departure_hour": 23.5}], ids=["overnight", "short stays"])
def test_nor_on_the_cars_that_are_yet_to_come(monkeypatch, keys):
    keys = keys | {"arrival_hour": 21.6, "horizon": 24, "minutes": 30}  # the earliest comes just after 17:00
    keys["count"] = 100
    first = told_and_drawn(make("ev", EVERYTHING, **keys))
    redraw(monkeypatch, *(f"{name} 1" for name in ("arrival_hour", "departure_hour", "energy")))
    assert_only_the_outcome_differs(first, told_and_drawn(make("ev", EVERYTHING, **keys)))


def test_nor_on_the_stays_of_a_log_that_are_yet_to_come():
    typical = log_of(np.linspace(0.1, 2, 30), 9.0, 10.0)
    fleets = (
        make(
            "ev", EVERYTHING, log=log_of(np.r_[np.zeros(10), np.full(20, at)], 8.0, 12.0), typical_log=typical
        )
        for at in (0.1, 0.9)
    )
    assert_only_the_outcome_differs(*map(told_and_drawn, fleets))


def test_nor_on_the_weather_behind_the_same_forecast():
    disturb = EVERYTHING | {"weather_error_k": 2}
    fleet, other = make("tcl", disturb, deadband_k=1), make("tcl", disturb, deadband_k=1)
    surprise_k = np.r_[3.0 * np.ones(fleet.timeline.span)]
    other._weather._given_c = other._weather._given_c + surprise_k
    other._weather.error._series[1:] -= surprise_k
    assert_only_the_outcome_differs(told_and_drawn(fleet), told_and_drawn(other))


def test_the_bid_holds_the_mean_draw_of_the_cars_that_come_in_the_period():
    fleet = make("ev", {"unknown_arrivals": True}, count=20_000, spread=0, horizon=2, steps=8)
    for _ in range(8):
        profiles, expected = towards(fleet, -1.0), fleet.entries() < 0
        fleet.advance(profiles[:, 0])
        unplanned_kw = fleet.power_kw.sum() - 1000 * profiles[~expected, 0].sum()
        # Each of n arrivals draws 7.2 kW for a uniform share of the period.
        error_kw = 7.2 * np.sqrt(unplanned_kw / 3.6 / 3)
        assert 1000 * profiles[expected, 0].sum() == pytest.approx(unplanned_kw, abs=4 * error_kw)
        assert error_kw < 0.05 * unplanned_kw


def test_the_bid_holds_the_energy_of_the_cars_that_come_in_the_horizon():
    unknown, known = (make("ev", {"unknown_arrivals": u}, count=4000, horizon=64) for u in (True, False))
    assert (unknown.entries() < 0).mean() > 0.7
    assert towards(unknown, 0.0).sum() == pytest.approx(towards(known, 0.0).sum(), rel=0.03)


def test_the_bid_holds_the_mean_draw_of_loads_that_do_not_follow_and_learns_who_opted_out():
    fleet = make("power", {"opt_outs": 0.2, "lost_setpoints": 0.1}, count=20_000, horizon=1)
    for step in range(3):
        least = towards(fleet, -1.0)[:, 0]
        if not step:
            assert least == pytest.approx((0.72 * 0.5 + 0.28) / 1000)
        assert fleet.advance(least).power_mw == pytest.approx(least.sum(), abs=4 * 0.5 * 0.45 * 0.142)
    # Alone thrice has the chance 0.2 + 0.8 * 0.001, of which 0.2 is for an opt-out.
    follows = 0.9 * 0.0008 / 0.2008
    assert np.unique(towards(fleet, -1.0).round(12)) == pytest.approx([0.55e-3, (1 - 0.5 * follows) / 1000])


def test_opt_outs_are_certain_if_no_setpoint_is_ever_lost():
    errors = make("power", {"opt_outs": 0.2}).disturbances
    assert opted_out_after(np.array([0.2, 0.2, 0]), np.array([1, 0, 0], bool), errors).tolist() == [1, 0, 0]


@pytest.mark.parametrize("case", ["plain", "scaled", "lossy and idle", "lossy and charging", "cars"])
def test_the_expected_set_is_each_set_shrunk_towards_the_own_profile(case):
    rng = np.random.default_rng(0)
    given, scale = random_fleet(3, 5, 6, lossy=case.startswith("lossy")), np.ones(6)
    chance, own = rng.uniform(0.1, 1, 5), rng.uniform(0, 2, (5, 6)) * (case != "lossy and idle")
    if case == "scaled":
        scale = rng.uniform(0.5, 2, 6)
    if case in ("lossy and charging", "cars"):
        given |= {"p_min": np.zeros((5, 6)), "p_max": np.full((5, 6), 2.0), "e_start": np.zeros(5)}
        given |= {"e_min": np.zeros((5, 6)), "e_max": np.full((5, 6), 1.5)}
    if case == "cars":
        given["retention"], given["e_min"][:, -1] = np.ones(5), 1.0
    mixed = expected_set(
        dra.StorageLoads(**given, power_scale=scale if case == "scaled" else None), chance, own
    )
    for direction in rng.normal(size=(3, 6)):
        singles = ({k: v[i : i + 1] if np.ndim(v) else v for k, v in given.items()} for i in range(5))
        supports = [lp_support(one, direction * scale) for one in singles]
        assert mixed.support(direction) == pytest.approx(chance @ supports + (1 - chance) @ own @ direction)


def test_the_expected_set_of_polytopes():
    rng = np.random.default_rng(0)
    rows, sides = np.vstack([np.eye(3), -np.eye(3), rng.normal(size=(4, 3))]), rng.uniform(0.5, 2, (2, 10))
    chance, own = np.array([0.9, 0.4]), rng.normal(size=(2, 3))
    mixed = expected_set(PolytopeLoads([dra.Polytope(rows, b) for b in sides]), chance, own)
    for direction in rng.normal(size=(3, 3)):
        supports = [-linprog(-direction, rows, b, bounds=(None, None)).fun for b in sides]
        assert mixed.support(direction) == pytest.approx(chance @ supports + (1 - chance) @ own @ direction)


def test_a_correction_moves_each_site_by_its_share_of_the_room_that_is_left():
    fleet = make("power", {"switching": True}, count=6, sites=3, min_power_kw=1, max_power_kw=4)
    fleet.offer()
    progress = fleet.begin(np.full(6, 0.002))
    assert progress == pytest.approx(np.outer([0, 1, 2], [2, 2, 2]) * 2 / 3, abs=1e-5)
    fleet.go_on(np.array([-1.0, 0.0, 0.5]))
    fleet.finish(np.array([-1.0, 0.0, 0.0]))
    assert fleet.power_kw == pytest.approx([2 - 2 / 3, 2, 2 + 2 / 3] * 2)


def test_corrections_and_calls_keep_batteries_within_their_limits():
    fleet = make("battery", {"parameter_error": 0.2}, capacity_kwh=3, min_soc=0.2, steps=25)
    rating_kw, socs = fleet.parameters(true=True)["true_max_power_kw"], []
    for _ in harass(fleet):
        assert (np.abs(fleet.power_kw) <= rating_kw + 1e-9).all()
        socs.append(fleet.soc)
    assert (np.min(socs), np.max(socs)) == pytest.approx((0.2, 1))


@pytest.mark.parametrize(
    ("disturb", "guard_k"),
    [({"temperature_noise_k": 0.1}, 2 * 0.1), ({"setpoint_delay_minutes": 2}, 2 / 60 * 2.5 * 5.6 / 2)],
    ids=str,
)
def test_corrections_leave_the_guard_band_to_units_without_a_thermostat(disturb, guard_k):
    keys = {"count": 400, "spread": 0, "thermostat": False, "deadband_k": 1, "initial_c": 22.5}
    fleet = make("tcl", disturb, **keys)
    for share in (1.0, -1.0):
        for _ in range(5):
            run_period(fleet, towards(fleet, share)[:, 0], lambda share=share: np.full(1, share))
        assert fleet.temperature_c.mean() == pytest.approx(22.5 - share * (1 - guard_k), abs=0.02)


@pytest.mark.parametrize("discharge_kw", [0, 7])
@pytest.mark.parametrize(
    "disturb",
    [
        {"switching": True},
        {"unknown_arrivals": True, "lost_setpoints": 0.1, "opt_outs": 0.1},
        {"setpoint_delay_minutes": 2},
        {"setpoint_delay_minutes": 9},
    ],
    ids=str,
)
def test_no_car_leaves_short_for_a_correction_or_a_call(disturb, discharge_kw):
    rng = np.random.default_rng(1)
    arrival = rng.uniform(0, 2, 30)
    keys = {"log": log_of(arrival, arrival + rng.uniform(1.5, 3, 30), rng.uniform(2, 10, 30))}
    keys |= {"steps": 20, "discharge_power_kw": discharge_kw}
    fleet, late = make("ev", disturb, **keys), make("ev", disturb, **keys)
    lazy = [
        run_period(late, towards(late, np.linspace(-1, 1, 8))[:, 0], lambda: -np.ones(1)) for _ in range(20)
    ]
    for readings in (list(harass(fleet)), lazy):
        assert sum(reading.unserved_kwh for reading in readings) == pytest.approx(0, abs=1e-6)
        assert readings[-1].plugged_in == 0


@pytest.mark.parametrize("disturb", [{"switching": True}, {"switching": True, "second_mass": 3}], ids=str)
def test_where_nothing_is_drawn_one_copy_does_just_what_the_fleet_does(disturb):
    fleet = make("tcl", disturb, deadband_k=1)
    calls = Calls(fleet)
    for _ in range(2):
        (rehearsed_kw,) = calls.rehearse("shed", towards(fleet, 0.001)[:, :3], 1)
        drawn_kw = [1000 * calls.follow("shed", period).power_mw for period in range(3)]
        assert drawn_kw == pytest.approx(rehearsed_kw, abs=1e-4)
