import numpy as np
import pytest

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.classes import (
    deferrable_polytope,
    power_polytope,
    relaxed_block_polytope,
    storage_in_out_polytope,
    storage_polytope,
    tcl_polytope,
    with_ramp_limit,
)
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from tests.flexibility.polytopes import plain_support

LOSSES = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
ROOM = {
    "resistance_k_per_kw": 2,
    "capacitance_kwh_per_k": 3,
    "rated_power_kw": 5,
    "cop": 2.5,
    "deadband_k": 0.5,
}


def energies(stored, retention, start, hours):
    steps = [start]
    for amount in np.transpose(stored):
        steps.append(retention * steps[-1] + hours * amount)
    return np.transpose(steps[1:])


def with_losses(power):
    return np.where(power > 0, 0.9 * power, power / 0.8)


def assert_holds_exactly(polytope, points, feasible):
    assert 0.02 < feasible.mean() < 0.98
    assert np.array_equal(polytope.contains(points), feasible)


@pytest.mark.parametrize("retention", [0, 0.7, 1])
def test_lossless_storage_is_exact_and_infinite_bounds_give_no_rows(retention):
    power = np.random.default_rng(0).uniform(-2.2, 3.3, (3000, 3))
    polytope = storage_polytope(-2, [3, 2, 3], [-np.inf, 0, 0.5], [2, np.inf, 2], retention, 1, 0.5)
    e = energies(power, retention, 1, 0.5)
    feasible = (power >= -2) & (power <= [3, 2, 3]) & (e >= [-np.inf, 0, 0.5]) & (e <= [2, np.inf, 2])
    assert_holds_exactly(polytope, power, feasible.all(axis=1))
    assert len(polytope.b) == 10


def test_lossy_storage_is_exact_when_each_period_has_one_direction():
    p_min, p_max = [0, -2, 0.5, -2], [2, 0, 2, -0.5]
    power = np.random.default_rng(1).uniform(p_min, p_max, (3000, 4))
    e = energies(with_losses(power), 0.9, 1, 0.5)
    polytope = storage_polytope(p_min, p_max, 0.3, 1.5, 0.9, 1, 0.5, **LOSSES)
    assert_holds_exactly(polytope, power, ((e >= 0.3) & (e <= 1.5)).all(axis=1))


def test_lossy_storage_is_exact_in_its_first_period():
    polytope = storage_polytope([-5], 5, 0, 1, e_start=0.5, **LOSSES)
    assert polytope.support([[1], [-1]]) == pytest.approx([0.5 / 0.9, 0.5 * 0.8])


@pytest.mark.parametrize("seed", range(20))
def test_lossy_storage_never_leaves_its_limits_and_holds_the_profile_it_is_built_around(seed):
    rng = np.random.default_rng(seed)
    p_min, p_max = np.sort(rng.uniform([[-2], [-0.5]], [[0.5], [2]], (2, 8)), axis=0)
    around, retention = np.clip(rng.normal(size=8) * (rng.random(8) < 0.7), p_min, p_max), rng.uniform(0.8, 1)
    followed = energies(with_losses(around), retention, 1, 0.5)
    e_min, e_max = followed - rng.uniform(0, 1, 8) * (seed % 4), followed + rng.uniform(0, 1, 8) * (seed % 3)
    polytope = storage_polytope(p_min, p_max, e_min, e_max, retention, 1, 0.5, **LOSSES, around=around)
    assert polytope.contains(around)
    loads = PolytopeLoads([polytope])
    vertices = np.array([loads.cheapest(prices) for prices in rng.normal(size=(40, 8))])
    power = np.vstack([vertices, rng.dirichlet(np.full(40, 0.05), 200) @ vertices])
    e = energies(with_losses(power), retention, 1, 0.5)
    assert (
        (e >= e_min - 1e-9) & (e <= e_max + 1e-9) & (power >= p_min - 1e-9) & (power <= p_max + 1e-9)
    ).all()


def test_around_narrows_no_more_than_it_must():
    arguments = np.full(11, -1.0), 1, 0, 2, 1, 1
    assert not storage_polytope(*arguments, **LOSSES).contains(np.zeros(11))
    # Idling is charged (1/0.8 - 0.9) * s / (1 + s) in each of ten periods, which uses up 1 at s = 0.4.
    narrowed = storage_polytope(*arguments, **LOSSES, around=np.zeros(11))
    assert narrowed.support(-np.eye(11)[0]) == pytest.approx(0.4, abs=1e-3)


def test_the_in_out_form_is_the_papers():
    flows = np.random.default_rng(2).uniform([-0.1, -0.1, -2.1, -2.1], [3.1, 3.1, 0.1, 0.1], (3000, 4))
    x_in, x_out = flows[:, :2], flows[:, 2:]
    e = energies(0.9 * x_in + x_out / 0.8, 0.95, 1, 1)
    feasible = (x_in >= 0) & (x_in <= 3) & (x_out >= -2) & (x_out <= 0) & (e >= 0) & (e <= 2)
    polytope = storage_in_out_polytope([-2, -2], 3, 0, 2, 0.95, 1, **LOSSES)
    assert_holds_exactly(polytope, flows, feasible.all(axis=1))
    smooth = np.abs(np.diff(x_in + x_out, prepend=0.5)) <= 1
    assert_holds_exactly(
        with_ramp_limit(polytope, 1, 0.5, in_out=True), flows, (feasible & smooth).all(axis=1)
    )


@pytest.mark.parametrize(("heating", "ambient"), [(False, [32, 35, 30]), (True, [5, 8, 12])])
def test_a_tcl_keeps_the_integrated_temperature_in_its_band(heating, ambient):
    power = np.random.default_rng(3).uniform(-0.2, 5.2, (2000, 3))
    temperature, feasible = np.full(2000, 21.2), ((power >= 0) & (power <= 5)).all(axis=1)
    for outside, kw in zip(ambient, power.T, strict=True):
        final = outside + (1 if heating else -1) * 2 * 2.5 * kw
        temperature = final + (temperature - final) * np.exp(-0.5 / (2 * 3))
        feasible &= np.abs(temperature - 21) <= 0.5
    polytope = tcl_polytope(ambient, **ROOM, setpoint_c=21, start_c=21.2, step_hours=0.5, heating=heating)
    assert_holds_exactly(polytope, power, feasible)


def test_a_deferrable_load_takes_its_energy_while_present():
    profiles = [[0, 4, 2], [0, 3, 3], [0, 5, 1], [1, 3, 2], [0, 3, 2]]
    assert deferrable_polytope([0, 4, 4], 3, 0.5).contains(profiles).tolist() == [
        True,
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize("previous", [None, 2])
def test_ramp_limits_bind_between_periods(previous):
    power = np.random.default_rng(4).uniform(0, 3, (2000, 3))
    steps = np.abs(np.diff(power, prepend=power[:, :1] if previous is None else previous))
    polytope = with_ramp_limit(power_polytope(np.zeros(3), 3), [0.5, np.inf, 1], previous)
    assert_holds_exactly(polytope, power, (steps <= [0.5, np.inf, 1]).all(axis=1))


@pytest.mark.parametrize(
    ("duration", "periods", "earliest", "deadline"),
    [(1, 3, 0, 3), (2, 7, 0, 7), (3, 12, 2, 10), (4, 6, 1, 5)],
)
def test_the_block_relaxation_is_the_hull_of_its_starts(duration, periods, earliest, deadline):
    index = np.arange(periods)
    runs = np.array(
        [100.0 * ((index >= s) & (index < s + duration)) for s in range(earliest, deadline - duration + 1)]
    )
    directions = np.random.default_rng(5).normal(size=(15, periods))
    polytope = relaxed_block_polytope(100, duration, periods, earliest=earliest, deadline=deadline)
    assert plain_support(polytope, directions) == pytest.approx((directions @ runs.T).max(axis=1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: power_polytope(0, 1), "at least one of them"),
        (lambda: power_polytope([0, 0], [1, 1, 1]), r"p_max \(3,\)"),
        (lambda: power_polytope([0, np.nan], 1), r"p_min\[1\] is nan"),
        (lambda: power_polytope([0, 2], 1), "in period 1, p_min"),
        (lambda: storage_polytope([0], 1, 0, 1, retention=1.1), "retention is 1.1"),
        (lambda: storage_polytope([0], 1, 0, 1, e_start=[0, 1]), "one number"),
        (lambda: storage_polytope([0], np.inf, 0, 1, **LOSSES), "finite"),
        (lambda: storage_polytope([-1, -1], 1, 0, 1, **LOSSES, around=[1, 1]), "period 1"),
        (lambda: storage_polytope([-1, -1], 1, 0, 1, around=[1, 1]), "period 1"),
        (lambda: deferrable_polytope([1, 1], 3), "delivers 2.0 at most"),
        (lambda: relaxed_block_polytope(1, 3, 4, earliest=2), "duration is 3"),
        (lambda: with_ramp_limit(power_polytope([0], 1), -1), "limit is -1"),
        (lambda: with_ramp_limit(power_polytope([0], 1), [1, 1]), "shapes"),
        (lambda: with_ramp_limit(power_polytope([0], 1), 1, in_out=True), "two for each"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
