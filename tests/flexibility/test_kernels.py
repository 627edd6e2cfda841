"""Each form of storage-like load has kernels of its own, which treat several loads at once."""

import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.flexibility.kernels.chain import BUDGET, LINEAR, LOSSY
from dr_aggregator.flexibility.sets.interface import BidRows
from dr_aggregator.flexibility.sets.placement import ONLY_SITE
from tests.flexibility.fleets import lp_support, random_fleet, states, violation


def chargers(seed, count, periods, retention=1.0):
    """Return loads that only charge, with losses, in some periods, and have bounds on their last state."""
    rng, shape = np.random.default_rng(seed), (count, periods)
    p_min = rng.choice([0, 0, 0.2], shape) * rng.integers(0, 2, (count, 1))
    p_max = p_min + rng.choice([0, 1, 1, 1], shape) * rng.uniform(0.5, 1, shape)
    fleet = {"p_min": p_min, "p_max": p_max, "e_start": rng.uniform(0, 1, count), "step_hours": 0.25}
    fleet |= {"retention": np.full(count, retention), "charge_efficiency": rng.uniform(0.8, 1, count)}
    fleet |= {"discharge_efficiency": np.full(count, 0.9)}
    energy = states(fleet, p_min + (p_max - p_min) * rng.choice([0, 0.13, 0.58, 1], (count, 1)))
    e_min = np.zeros(shape)
    e_min[:, -1] = energy[:, -1] - rng.choice([0, 0, 0.4, np.inf], count)
    e_max = energy.max(axis=1) + rng.choice([0, 0, 0.4, np.inf], count)
    return fleet | {"e_min": e_min, "e_max": np.repeat(e_max[:, None], periods, axis=1)}


def rooms(seed, count, periods):
    """Return leaky chargers that keep to a band around some path."""
    fleet, rng = chargers(seed, count, periods), np.random.default_rng(seed)
    fleet["retention"] = rng.uniform(0.85, 0.99, count)
    energy = states(fleet, 0.7 * fleet["p_min"] + 0.3 * fleet["p_max"])
    band = rng.choice([0.03, 0.3], (count, 1))
    return fleet | {"e_min": energy - band, "e_max": energy + band}


def batteries(seed, count, periods):
    fleet = random_fleet(seed, count, periods, 0.99, lossy=True)
    return fleet | {"p_min": np.minimum(fleet["p_min"], -0.1), "p_max": np.maximum(fleet["p_max"], 0.1)}


def part(fleet, rows):
    return {key: value[rows] if np.ndim(value) else value for key, value in fleet.items()}


def mixture(seed, count, periods):
    fleets = [make(seed, count, periods) for make in (chargers, rooms, batteries)]
    for key in ("e_min", "e_max", "e_start"):
        fleets[2][key] = fleets[2][key] * 0.25 / fleets[2]["step_hours"]
    joined = {key: np.concatenate([f[key] for f in fleets]) for key in fleets[0] if key != "step_hours"}
    return part(joined, np.random.default_rng(seed).permutation(3 * count)) | {"step_hours": 0.25}


@pytest.mark.parametrize(("make", "form"), [(chargers, BUDGET), (rooms, LINEAR), (batteries, LOSSY)])
def test_these_fleets_reach_the_kernels_that_they_are_meant_for(make, form):
    assert list(dra.StorageLoads(**make(0, 20, 13))._forms) == [form]


@pytest.mark.parametrize("change", [{"e_min": [0, 1, 0]}, {"e_max": [9, 0.5, 9]}, {"p_min": [0, -1, 0]}])
def test_a_bound_before_the_last_is_not_overlooked(change):
    bounds = {"p_min": [0, 0, 0], "p_max": [1, 1, 1], "e_min": [0, 0, 0], "e_max": [9, 9, 9]} | change
    fleet = {key: np.array([value], float) for key, value in bounds.items()} | {"e_start": np.zeros(1)}
    fleet |= dict.fromkeys(("retention", "charge_efficiency", "discharge_efficiency"), np.ones(1))
    fleet["step_hours"] = 1.0
    directions = np.array([[1.0, 2, 3], [-1, -2, -3]])
    assert dra.StorageLoads(**fleet).support(directions) == pytest.approx(
        [lp_support(fleet, d) for d in directions]
    )


@pytest.mark.parametrize("make", [chargers, rooms])
@pytest.mark.parametrize("periods", [1, 7, 29])
@pytest.mark.parametrize("size", [0.3, 30, 1e7])
def test_each_profile_is_the_nearest_to_its_wish(make, periods, size):
    fleet, rng = make(periods, 11, periods), np.random.default_rng(periods)
    reference, weight = rng.uniform(0, 1, (11, periods)), rng.uniform(0.5, 2, 11)
    signal = size * np.round(rng.normal(size=periods)) + 0.1 * rng.normal(size=periods)  # with near ties
    responder = dra.StorageLoads(**fleet).responder(dra.Sharing(reference, weight))
    response, profiles = responder.respond(signal), responder.profiles(signal, periods)
    assert violation(fleet, profiles) < 1e-12
    assert response.total == pytest.approx(profiles.sum(axis=0), abs=1e-12 + 1e-13 * size)
    assert response.penalty == pytest.approx((((profiles - reference) ** 2).sum(axis=1) / weight).sum() / 2)
    for i, profile in enumerate(profiles):
        pull = (reference[i] + weight[i] * signal - profile) / max(size, 1)
        digits = 1e-9 + 1e-14 * size  # the LP's, and those of the wish itself
        assert lp_support(part(fleet, [i]), pull) == pytest.approx(pull @ profile, abs=digits)


@pytest.mark.parametrize("size", [1, 1e3, 1e7])
def test_a_budget_is_shared_among_tied_periods_at_any_size_of_signal(size):
    loads = dra.StorageLoads(0, [[1.0] * 6], [[0, 0, 0, 0, 0, 2.5]], 2.5)
    signal = size * np.array([-3, -1, -3, -9, -3, 2]) * 10 + [0, 0, 0.125, 0, -0.125, 0]
    total = loads.responder(dra.Sharing(0.0, 1.0)).respond(signal).total
    assert total == pytest.approx([1 / 6, 1, 1 / 6 + 0.125, 0, 1 / 6 - 0.125, 1], abs=1e-12)


@pytest.mark.parametrize("make", [chargers, rooms, mixture])
@pytest.mark.parametrize("size", [0.05, 2])
def test_the_jacobian_is_the_slope_of_the_total(make, size):
    signal = size * np.random.default_rng(1).normal(size=19)
    responder = dra.StorageLoads(**make(2, 21, 19)).responder(dra.Sharing(0.31, 1.3))
    here = responder.respond(signal)
    slopes = [(responder.respond(signal + 1e-6 * step).total - here.total) / 1e-6 for step in np.eye(19)]
    assert here.jacobian == pytest.approx(np.array(slopes), abs=1e-5)


@pytest.mark.parametrize("make", [chargers, rooms, mixture])
def test_bid_rows_and_supports_equal_a_plain_lp(make):
    fleet, rows = make(3, 3, 10), BidRows(10, ((1.0, 0), (0.9, 0), (0.0, 0), (0.95, 6)))
    loads, expected = dra.StorageLoads(**fleet), [lp_support(fleet, row) for row in rows.matrix()]
    assert loads.row_support(rows) == pytest.approx(expected, abs=1e-9)
    assert loads.support(rows.matrix()) == pytest.approx(expected, abs=1e-9)


def test_prices_that_tie_with_the_leak_give_a_cheapest_profile():
    fleet = random_fleet(5, 9, 40, 0.93)
    for sign in (1, -1):
        direction = sign * 0.93 ** np.arange(40)[::-1]
        assert dra.StorageLoads(**fleet).support([direction])[0] == pytest.approx(
            lp_support(fleet, direction), abs=1e-9
        )


def test_sums_do_not_depend_on_which_loads_sit_side_by_side():
    fleet, signal = mixture(6, 100, 24), 3 * np.sin(np.arange(24))
    whole, sharing = dra.StorageLoads(**fleet), dra.Sharing(0.2, 1.5)

    def answers(rows):
        loads = dra.StorageLoads(**part(fleet, rows))
        loads.join(whole.extent)
        responder = loads.responder(sharing)
        responder.join(whole.responder(sharing).extent, 0)
        response, bid = responder.respond(signal), loads.row_support(BidRows(24, ((1.0, 0), (0.9, 0))))
        return np.r_[response.total, response.jacobian.ravel(), response.penalty, bid, loads.cheapest(signal)]

    shards = np.split(np.random.default_rng(6).permutation(300), [1, 14, 170])
    assert np.array_equal(sum(map(answers, shards)), answers(np.arange(300)))


def test_the_first_period_is_the_same_with_and_without_another_pass():
    loads = dra.StorageLoads(**mixture(7, 15, 12))
    signal = 5 + np.random.default_rng(7).normal(size=12)  # so high that batteries would waste energy
    responder = loads.responder(dra.Sharing(0.0, 1.0))

    def agrees():
        return responder.profiles(signal, 1) == pytest.approx(
            responder.profiles(signal, 12)[:, :1], abs=1e-12
        )

    responder.respond(signal)
    assert agrees()
    signal[0] = -5  # in place: the responder must not take it for the one that it knows
    assert agrees()
    responder.respond(signal)
    assert responder.commit_at(signal[None], ONLY_SITE).all() and agrees()
    responder.respond(signal)
    assert agrees()


def test_a_sample_leaves_the_first_period_of_the_last_pass_alone():
    responder = dra.StorageLoads(**mixture(8, 1500, 4)).responder(dra.Sharing(0.0, 1.0))
    signal = np.array([0.4, -1, 1, 0])
    responder.respond(signal)
    responder.respond_at(signal[None], ONLY_SITE, rough=True)
    assert responder.profiles(signal, 1) == pytest.approx(responder.profiles(signal, 4)[:, :1], abs=1e-12)
