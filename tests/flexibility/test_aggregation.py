import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import dr_aggregator as dra
from tests.flexibility.fleets import lp_support, random_fleet, violation

seeds = st.integers(0, 2**32 - 1)
counts = st.integers(1, 5)
horizons = st.integers(1, 12)
norm = np.linalg.norm


def aggregate(fleet):
    return dra.Aggregation([dra.StorageLoads(**fleet)])


def deliverable(total, rng, vertices):
    shares = rng.dirichlet(np.ones(vertices))
    return sum(share * total.cheapest(rng.normal(size=total.periods)) for share in shares)


@given(seeds, counts, horizons, st.booleans())
def test_support_and_cheapest_equal_a_plain_lp(seed, count, periods, lossy):
    fleet = random_fleet(seed, count, periods, lossy=lossy)
    direction = np.random.default_rng(seed).normal(size=periods).round(1)  # with ties and zeros
    expected = lp_support(fleet, direction)
    assert aggregate(fleet).support([direction]) == pytest.approx([expected], abs=1e-7)
    assert aggregate(fleet).cheapest(-direction) @ direction == pytest.approx(expected, abs=1e-7)


@given(seeds, counts, horizons, st.booleans(), st.sampled_from([None, 1, 3]))
def test_every_row_of_the_bid_touches_the_sum(seed, count, periods, lossy, window_step):
    fleet = random_fleet(seed, count, periods, lossy=lossy)
    bid = aggregate(fleet).outer_bid(retentions=[1, 0.8, 0.01, 0], window_step=window_step)
    assert bid.b == pytest.approx(aggregate(fleet).support(bid.A), abs=1e-7)
    row = seed % len(bid.b)
    assert bid.b[row] == pytest.approx(lp_support(fleet, bid.A[row]), abs=1e-7)


@given(seeds, counts, horizons, st.booleans())
def test_linear_form_is_the_same_set(seed, count, periods, lossy):
    fleet = random_fleet(seed, count, periods, lossy=lossy)
    form = aggregate(fleet).linear_form()
    direction = np.random.default_rng(seed).normal(size=periods)
    rows = np.vstack([form.matrix.toarray(), -form.matrix.toarray()])
    right = np.r_[form.row_upper, -form.row_lower]
    finite = np.isfinite(right)
    bounds = np.c_[form.lower, form.upper]
    result = linprog(
        -direction @ form.total, rows[finite], right[finite], bounds=bounds, options={"presolve": False}
    )
    assert -result.fun == pytest.approx(lp_support(fleet, direction), abs=1e-5)


def test_size_of_the_bid_does_not_depend_on_the_number_of_loads():
    shapes = {aggregate(random_fleet(0, count, 12)).outer_bid().A.shape for count in (10, 1000)}
    assert shapes == {(72, 12)}


@given(seeds, st.integers(1, 30), horizons, st.integers(1, 4))
def test_deliverable_target_is_met_within_the_limits(seed, count, periods, vertices):
    fleet = random_fleet(seed, count, periods)
    target = deliverable(aggregate(fleet), np.random.default_rng(seed), vertices)
    split = aggregate(fleet).disaggregate(target, tolerance=1e-6)
    assert violation(fleet, split.profiles) < 1e-9
    assert norm(split.profiles.sum(axis=0) - target) <= 1e-5 * norm(target)


@given(seeds, counts, horizons, st.sampled_from([0.3, 3, 100]))
def test_any_target_gives_the_nearest_deliverable_profile(seed, count, periods, distance):
    fleet = random_fleet(seed, count, periods)
    rng = np.random.default_rng(seed)
    # Moving from a vertex along a direction in which it is extreme leaves it the nearest point.
    direction = rng.normal(size=periods)
    nearest = aggregate(fleet).cheapest(-direction)
    assert nearest @ direction == pytest.approx(lp_support(fleet, direction), abs=1e-7)
    target = nearest + distance * direction
    split = aggregate(fleet).disaggregate(target, tolerance=1e-6)
    assert violation(fleet, split.profiles) < 1e-9
    assert norm(split.total - nearest) <= 1e-4 * norm(target)
    assert split.profiles.sum(axis=0) + split.shortfall == pytest.approx(target, abs=1e-6)


@given(seeds, counts, horizons, st.booleans())
def test_response_is_the_projection_and_its_derivative(seed, count, periods, lossy):
    fleet = random_fleet(seed, count, periods, lossy=lossy)
    signal, change = np.random.default_rng(seed).normal(size=(2, periods))
    first = {key: value[:1] if np.ndim(value) else value for key, value in fleet.items()}
    point = dra.StorageLoads(**first).responder(dra.Sharing(0.0, 1.0)).respond(signal).total
    assert lp_support(first, signal - point) == pytest.approx((signal - point) @ point, abs=1e-7)
    responder = dra.StorageLoads(**fleet).responder(dra.Sharing(0.1, 2.0))
    here, near = responder.respond(signal), responder.respond(signal + 1e-6 * change)
    assert (near.total - here.total) / 1e-6 == pytest.approx(here.jacobian @ change, abs=1e-3)


@given(seeds, st.integers(1, 20), horizons)
def test_split_with_losses_never_relies_on_charging_and_discharging_at_once(seed, count, periods):
    fleet = random_fleet(seed, count, periods, lossy=True)
    target = aggregate(fleet).cheapest(-np.random.default_rng(seed).uniform(size=periods))  # negative prices
    split = aggregate(fleet).disaggregate(target, tolerance=1e-6)
    assert violation(fleet, split.profiles) < 1e-9
    assert split.profiles.sum(axis=0) + split.shortfall == pytest.approx(target, abs=1e-5)


@pytest.mark.parametrize("retention", [0.0, 1e-200, 1e-9, 0.01, 0.5, 0.94, 1.0])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_week_of_quarter_hours_stays_exact_in_any_unit(retention, unit):
    fleet = random_fleet(1, 2, 672, retention)
    if 0 < retention < 0.1:
        # A state pinned to what full power just reaches would decide earlier periods by rounding alone.
        fleet |= {"e_min": fleet["e_min"] - 1e-3, "e_max": fleet["e_max"] + 1e-3}
    scaled = fleet | {key: unit * fleet[key] for key in ("p_min", "p_max", "e_min", "e_max", "e_start")}
    total, rng = aggregate(scaled), np.random.default_rng(2)
    direction = rng.normal(size=672)
    assert total.support([direction])[0] / unit == pytest.approx(lp_support(fleet, direction), rel=1e-8)
    bid = total.outer_bid(retentions=[1, 0.7])
    assert bid.b[::37] / unit == pytest.approx(total.support(bid.A[::37]) / unit, abs=1e-7)
    target = deliverable(total, rng, 5)
    split = total.disaggregate(target, tolerance=1e-6)
    assert violation(fleet, split.profiles / unit) < 1e-9
    assert norm(split.profiles.sum(axis=0) - target) <= 1e-5 * norm(target)


@pytest.mark.parametrize("lossy", [False, True])
def test_profiles_add_up_to_the_total_where_fast_leaks_meet_pinned_states(lossy):
    fleet = random_fleet(1801, 30, 24, 0.001, lossy)
    split = aggregate(fleet).disaggregate(deliverable(aggregate(fleet), np.random.default_rng(0), 2))
    assert violation(fleet, split.profiles) < 1e-9
    assert split.profiles.sum(axis=0) == pytest.approx(split.total, abs=1e-6)


@pytest.mark.parametrize("distance", [0, 30])
def test_large_fleet_that_is_rehearsed_on_a_sample_gets_the_same_guarantees(distance):
    fleet, direction = random_fleet(4, 4000, 12), np.random.default_rng(4).normal(size=12)
    nearest = aggregate(fleet).cheapest(-direction)
    split = aggregate(fleet).disaggregate(nearest + distance * direction)
    assert split.responder.sampled.all()
    assert violation(fleet, split.profiles) < 1e-9
    assert norm(split.profiles.sum(axis=0) - nearest) <= 1e-4 * norm(nearest)


def test_general_polytopes_mix_with_storage_in_the_order_given():
    triangle = dra.Polytope([[-1, 0], [0, -1], [1, 1]], [-1, -1, 3])
    fixed = dra.StorageLoads([[5, 6], [7, 8]], [[5, 6], [7, 8]], -np.inf, np.inf)
    total = dra.Aggregation([triangle, fixed, triangle])
    assert total.support([[1, 1], [-1, 0]]) == pytest.approx([32, -14])
    assert total.cheapest([1, -1]) == pytest.approx([14, 18])
    assert total.outer_bid().contains([15, 17]) and not total.outer_bid().contains([15.5, 17])
    split = total.disaggregate([13, 20])
    assert split.profiles == pytest.approx(np.array([[1, 2], [5, 6], [7, 8], [1, 2]]), abs=1e-3)
    assert split.shortfall == pytest.approx([-1, 2], abs=1e-3)


def test_weights_share_the_deviation_from_the_reference():
    parts = [dra.StorageLoads([[-9.0]], 9, -np.inf, np.inf) for _ in range(2)]
    split = dra.Aggregation(parts).disaggregate([7], dra.Sharing([[1], [2]], [1, 3]), tolerance=1e-6)
    assert split.profiles.ravel() == pytest.approx([2, 5], abs=1e-4)


def test_target_of_zero_is_met():
    loads = dra.StorageLoads(-np.ones((3, 6)), 1, 0, 4, e_start=[0, 1, 4])
    assert dra.Aggregation([loads]).disaggregate(np.zeros(6)).total == pytest.approx(0, abs=1e-9)


def test_results_are_identical_on_any_number_of_threads():
    total, results = aggregate(random_fleet(3, 1000, 12)), []
    most = numba.get_num_threads()
    for threads in (1, most):
        numba.set_num_threads(threads)
        vertex = total.cheapest(np.sin(np.arange(12)))
        results.append(np.r_[total.outer_bid().b, vertex, total.disaggregate(0.9 * vertex).profiles.ravel()])
    assert np.array_equal(*results)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"e_min": [[0, 0], [0, 5]]}, "load 1 has no feasible profile.*period 1"),
        ({"p_min": [[0, 0], [2, 0]]}, "load 1 has no feasible profile.*period 0"),
        ({"p_max": [[1, 1], [np.nan, 1]]}, "p_max of load 1 is nan"),
        ({"retention": [1, 1.2]}, "retention of load 1 is 1.2"),
        ({"e_start": [0, 0, 0]}, "shapes do not fit"),
        ({"p_max": 1}, "number of periods"),
        ({"step_hours": 0}, "step_hours"),
    ],
)
def test_bad_loads_are_named(change, message):
    with pytest.raises(dra.InputError, match=message):
        dra.StorageLoads(**{"p_min": 0, "p_max": np.ones((2, 2)), "e_min": 0, "e_max": 9} | change)
