import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp, nnls

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.classes import deferrable_polytope, power_polytope, storage_polytope
from dr_aggregator.flexibility.kernels import active_set
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.interface import Sharing
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads
from tests.flexibility.polytopes import SHAPES, plain_support, ramped

SQUARE = power_polytope([0, 0], 1)


def mixed(rng, periods):
    return [shape(rng, periods) for shape in SHAPES]


@pytest.mark.parametrize("periods", [1, 3, 12])
def test_supports_and_cheapest_profiles_match_plain_lps(periods):
    rng = np.random.default_rng(periods)
    polytopes = mixed(rng, periods)
    directions = np.vstack(
        [np.ones(periods), -np.eye(periods)[:2], np.zeros(periods), rng.normal(size=(3, periods))]
    )
    expected = sum(plain_support(polytope, directions) for polytope in polytopes)
    for unit in (1e-6, 1, 1e6):
        loads = PolytopeLoads([Polytope(p.A, p.b * unit) for p in polytopes])
        assert loads.support(directions) / unit == pytest.approx(expected, abs=1e-9)
        assert [d @ loads.cheapest(-d) / unit for d in directions] == pytest.approx(expected, abs=1e-9)


def test_highs_answers_what_the_compiled_walk_cannot_prove(monkeypatch):
    loads = PolytopeLoads([SQUARE, SQUARE])
    monkeypatch.setattr(active_set, "maximise", lambda *arguments: arguments[-2].fill(np.nan))
    assert loads.support([[1, 2], [-1, 1]]).tolist() == [6, 2]
    assert loads.cheapest([1, -1]).tolist() == [0, 2]


@pytest.mark.parametrize("periods", [2, 7, 48])
@pytest.mark.parametrize("shape", SHAPES)
def test_projections_meet_the_optimality_conditions_from_any_distance(shape, periods):
    rng = np.random.default_rng(periods)
    polytope = shape(rng, periods)
    responder = PolytopeLoads([polytope]).responder(Sharing(0.0, 1.0))
    for distance in (1, 1e6, 0.1, 1e12, 30):
        wish = distance * rng.normal(size=periods)
        (x,) = responder.profiles(wish, periods)
        room = polytope.b - polytope.A @ x
        assert room.min() > -1e-10
        normals = np.vstack([polytope.A[room < 1e-9], np.zeros(periods)])
        assert nnls(normals.T, (wish - x) / distance, maxiter=10_000)[1] < 1e-9


def test_huge_numbers_for_no_limit_do_not_blur_a_small_load():
    loose = storage_polytope(np.full(4, -1e9), 1e9, -1e9, 1e9)
    load = Polytope([*loose.A, *-np.eye(4), np.ones(4)], [*loose.b, 0, 0, 0, 0, 1e-3])
    wish = np.array([1.05e-3, -5e-5, 0, 0])
    assert not load.contains(wish)
    nearest = PolytopeLoads([load]).responder(Sharing(0.0, 1.0)).profiles(wish, 4)
    assert nearest[0] == pytest.approx([1e-3, 0, 0, 0], abs=1e-15)


def test_the_jacobian_and_penalty_are_those_of_the_profiles():
    rng = np.random.default_rng(0)
    reference, weight, signal = rng.normal(size=(7, 6)), rng.uniform(0.5, 2, 7), rng.normal(size=6)
    responder = PolytopeLoads(mixed(rng, 6)).responder(Sharing(reference, weight))
    response, profiles = responder.respond(signal), responder.profiles(signal, 6)
    slopes = [(responder.respond(signal + step).total - response.total) / 1e-6 for step in 1e-6 * np.eye(6)]
    assert response.jacobian == pytest.approx(np.array(slopes), abs=1e-6)
    assert response.penalty == pytest.approx((((profiles - reference) ** 2).sum(axis=1) / (2 * weight)).sum())


def test_an_equality_shapes_the_jacobian_even_when_it_already_holds():
    responder = PolytopeLoads([deferrable_polytope([2, 2, 0], 2)]).responder(Sharing([1, 1, 0], 2.0))
    assert responder.respond(np.zeros(3)).jacobian == pytest.approx(
        np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    )


def test_the_linear_form_is_the_same_set():
    rng = np.random.default_rng(1)
    polytopes, direction = mixed(rng, 4), rng.normal(size=4)
    form = PolytopeLoads(polytopes).linear_form()
    rows = LinearConstraint(form.matrix, form.row_lower, form.row_upper)
    best = milp(-direction @ form.total, constraints=rows, bounds=Bounds(form.lower, form.upper))
    assert -best.fun == pytest.approx(sum(plain_support(p, [direction])[0] for p in polytopes))


def test_polytopes_beside_storage_loads_deliver_a_deliverable_target():
    rng = np.random.default_rng(2)
    polytopes = mixed(rng, 8)
    fleet = Aggregation([StorageLoads(np.full((3, 8), -1), 1, -2, 2), *polytopes])
    target = np.mean([fleet.cheapest(prices) for prices in rng.normal(size=(4, 8))], axis=0)
    profiles = fleet.disaggregate(target, tolerance=1e-6).profiles
    assert fleet.outer_bid().contains(target)
    assert profiles.sum(axis=0) == pytest.approx(target, abs=1e-6 * np.linalg.norm(target))
    assert all(polytope.contains(x) for polytope, x in zip(polytopes, profiles[3:], strict=True))


def test_the_default_sharing_is_by_range_around_the_middle():
    loads = PolytopeLoads([power_polytope([0, 0], [2, 1]), power_polytope([-6, 0], [0, 6])])
    assert loads.responder(Sharing()).profiles(np.array([0.1, 0]), 2) == pytest.approx(
        np.array([[1.2, 0.5], [-2.4, 3]])
    )


def test_many_loads_give_the_sum_of_their_answers():
    loads = PolytopeLoads([power_polytope([0, 0], size) for size in range(1, 301)])
    response = loads.responder(Sharing(0.0, 1.0)).respond(np.array([100.5, -1]))
    assert loads.support([1, 0]) == pytest.approx(45150)
    assert response.total == pytest.approx([5050 + 200 * 100.5, 0])
    assert response.jacobian == pytest.approx(np.diag([200, 0]))


def test_shared_rows_are_those_of_every_load():
    rng = np.random.default_rng(3)
    shared = PolytopeLoads([ramped(rng, 3), ramped(rng, 3)]).row_hints().shared_rows
    steps = [[-1, 1, 0], [0, -1, 1], [1, -1, 0], [0, 1, -1]]
    assert shared.tolist() == [*np.eye(3).tolist(), *(-np.eye(3)).tolist(), *steps]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (storage_polytope([0, 0], 1, [0, 2.001], 3), "empty"),
        (storage_polytope([0, 0], 1e-9, [0, 2.001e-9], 3e-9), "empty"),
        (Polytope([*SQUARE.A, [0, 0]], [*SQUARE.b, -1]), "empty"),
        (Polytope(SQUARE.A, [1, 1, 0, -np.inf]), "empty"),
        (Polytope(SQUARE.A, [1, 1, 0, np.inf]), "unbounded: power in period 1 has no lower"),
        (Polytope([[1, 1], [-1, -1]], [1, 1]), "unbounded: power in period 0 has no upper"),
        (power_polytope([0, 0, 0], 1), "3 periods and load 10 has 2"),
        ((SQUARE.A, SQUARE.b), "tuple"),
    ],
)
def test_a_bad_load_is_named(bad, message):
    with pytest.raises(InputError, match=f"load 11: .*{message}"):
        PolytopeLoads([SQUARE, bad], first_index=10)
