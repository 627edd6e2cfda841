"""Loads that draw a multiple of the power that their limits speak of, against a plain LP."""

import numpy as np
import pytest
from scipy.optimize import linprog

import dr_aggregator as dra
from tests.flexibility.fleets import lp_support, random_fleet, violation

PERIODS = 9


def scaled(seed, count=4, **options):
    scale = np.random.default_rng(seed).uniform(0.3, 3, PERIODS)
    return random_fleet(seed, count, PERIODS, **options) | {"power_scale": scale}


def cars():
    e_min = np.outer([2, 5], np.arange(PERIODS) == PERIODS - 1)
    bounds = {"p_min": 0 * e_min, "p_max": 0 * e_min + 1, "e_min": e_min, "e_max": 0 * e_min + 6}
    return scaled(5, 2, retention=1.0) | bounds | {"e_start": np.zeros(2), "step_hours": 1.0}


def support(fleet, direction):
    return lp_support(fleet, direction * fleet.get("power_scale", 1.0))


FLEETS = [scaled(0), scaled(1, lossy=True), cars()]


@pytest.mark.parametrize("fleet", FLEETS)
def test_supports_and_the_linear_form_are_in_drawn_power(fleet):
    loads, direction = dra.StorageLoads(**fleet), np.random.default_rng(0).normal(size=PERIODS)
    expected = pytest.approx(support(fleet, direction))
    assert loads.support(direction)[0] == expected
    assert direction @ loads.cheapest(-direction) == expected
    form = loads.linear_form()
    rows, limits = (
        np.vstack([form.matrix.toarray(), -form.matrix.toarray()]),
        np.r_[form.row_upper, -form.row_lower],
    )
    finite, bounds = np.isfinite(limits), np.column_stack([form.lower, form.upper])
    assert -linprog(-direction @ form.total, rows[finite], limits[finite], bounds=bounds).fun == expected


@pytest.mark.parametrize("fleet", FLEETS[::2])
def test_ranges_and_middles_are_in_drawn_power(fleet):
    loads, scale, first = dra.StorageLoads(**fleet), fleet["power_scale"], np.eye(PERIODS)[0]
    assert loads.first_ranges.sum(axis=1) == pytest.approx([-support(fleet, -first), support(fleet, first)])
    assert loads.widths() == pytest.approx(((fleet["p_max"] - fleet["p_min"]) * scale).max(axis=1))
    assert violation(fleet, loads.middles() / scale) < 1e-9
    at_rest = loads.responder(dra.Sharing(loads.middles())).profiles(np.zeros(PERIODS), PERIODS)
    assert at_rest == pytest.approx(loads.middles())


def test_lossy_loads_respond_as_their_unscaled_twins_do_to_a_scaled_signal():
    twin, signal = dict(FLEETS[1]), np.linspace(-0.1, 0.15, PERIODS)
    scale = twin.pop("power_scale")
    found = dra.StorageLoads(**FLEETS[1]).responder(dra.Sharing(0.5, 2.0)).respond(signal)
    plain = dra.StorageLoads(**twin).responder(dra.Sharing(0.5 / scale, 2.0)).respond(signal * scale)
    assert found.total == pytest.approx(plain.total * scale)
    assert found.jacobian == pytest.approx(plain.jacobian * np.outer(scale, scale))
    assert found.penalty == pytest.approx(plain.penalty)


@pytest.mark.parametrize("fleet", FLEETS[::2])
def test_the_response_has_its_own_slopes_and_penalty(fleet):
    responder, signal = dra.StorageLoads(**fleet).responder(dra.Sharing()), np.linspace(-0.1, 0.15, PERIODS)
    here, near = (
        responder.respond(signal),
        [responder.respond(signal + step) for step in 1e-6 * np.eye(PERIODS)],
    )
    assert here.jacobian == pytest.approx(np.array([r.total - here.total for r in near]) / 1e-6, abs=1e-5)
    assert [(r.penalty - here.penalty) / 1e-6 for r in near] == pytest.approx(
        here.jacobian @ signal, abs=1e-4
    )
    values = np.linalg.eigvalsh(here.jacobian)
    assert values[0] > -1e-9 and 0 < values[-1] <= responder.weight_sums[0]


@pytest.mark.parametrize("vertices", [1, 4])
def test_a_deliverable_target_is_met_by_fleets_of_different_scales(vertices):
    fleets, rng = [scaled(0, 12), scaled(2, 7), cars()], np.random.default_rng(vertices)
    loads = dra.Aggregation(dra.StorageLoads(**fleet) for fleet in fleets)
    target = np.mean([loads.cheapest(rng.normal(size=PERIODS)) for _ in range(vertices)], axis=0)
    profiles = loads.disaggregate(target).profiles
    assert np.linalg.norm(profiles.sum(axis=0) - target) <= 1e-5 * np.linalg.norm(target)
    for fleet, own in zip(fleets, np.split(profiles, [12, 19]), strict=True):
        assert violation(fleet, own / fleet["power_scale"]) < 1e-9


@pytest.mark.parametrize("retention", [0.9, 1.0])
def test_the_bid_of_one_load_is_exact(retention):
    fleet, directions = scaled(3, 1, retention=retention), np.random.default_rng(0).normal(size=(8, PERIODS))
    bid = dra.Aggregation([dra.StorageLoads(**fleet)]).outer_bid()
    assert bid.support(directions) == pytest.approx([support(fleet, d) for d in directions])


def test_every_row_touches_a_class_of_mixed_scales():
    fleets = [scaled(0, 1, retention=0.8), scaled(1, 1, lossy=True), random_fleet(2, 1, PERIODS, 0.9)]
    bid = dra.Aggregation(dra.StorageLoads(**fleet) for fleet in fleets).outer_bid(window_step=5)
    expected = [sum(support(fleet, row) for fleet in fleets) for row in bid.A[::5]]
    assert bid.b[::5] == pytest.approx(expected)


def test_arrays_have_the_scale_only_if_it_was_given():
    assert "power_scale" not in dra.StorageLoads(0, [[1, 2]], 0, 9).arrays()
    assert dra.StorageLoads(0, [[1, 2]], 0, 9, power_scale=[3, 4]).arrays()["power_scale"].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        ([1, 0], "0.0 in period 1"),
        ([1, np.nan], "NaN"),
        ([1, 2, 3], "each of 2 periods"),
        ([[1, 2]] * 2, "single"),
    ],
)
def test_a_bad_scale_is_refused(scale, message):
    with pytest.raises(dra.InputError, match=f"power_scale.*{message}"):
        dra.StorageLoads(0, [[1, 2]], 0, 9, power_scale=scale)
