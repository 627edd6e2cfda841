"""The split of a plan whose first period is applied, against the nearest profile that a plain QP finds."""

import numpy as np
import piqp
import pytest
from scipy import sparse

import dr_aggregator as dra
from dr_aggregator.flexibility.splitting.disaggregation import split_rolling
from tests.flexibility.fleets import random_fleet, violation

norm = np.linalg.norm


def qp_nearest(fleet, target):
    """The variables are each lossless load's powers, its states, and the shortfall."""
    count, periods = fleet["p_min"].shape
    size, eye = count * periods, sparse.eye(periods)
    change = sparse.block_diag([eye - alpha * sparse.eye(periods, k=-1) for alpha in fleet["retention"]])
    rows = sparse.bmat(
        [[-fleet["step_hours"] * sparse.eye(size), change, None], [sparse.hstack([eye] * count), None, eye]]
    )
    start = np.outer(fleet["retention"] * fleet["e_start"], np.eye(periods)[0])
    free = np.full(periods, np.inf)
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.setup(
        P=sparse.csc_matrix(sparse.diags(np.r_[np.zeros(2 * size), np.ones(periods)])),
        c=np.zeros(2 * size + periods),
        A=sparse.csc_matrix(rows),
        b=np.r_[start.ravel(), target],
        x_l=np.r_[fleet["p_min"].ravel(), fleet["e_min"].ravel(), -free],
        x_u=np.r_[fleet["p_max"].ravel(), fleet["e_max"].ravel(), free],
    )
    assert solver.solve() == piqp.PIQP_SOLVED
    return target - solver.result.x[-periods:]


def split_for(fleet, target, weight=None, **options):
    loads = dra.StorageLoads(**fleet)
    responder = loads.responder(dra.Sharing(weight=weight))
    split = split_rolling(responder, loads, target[None], **options).only_site()
    assert violation(fleet, split.profiles) < 1e-9
    assert split.shortfall == pytest.approx(target - split.profiles.sum(axis=0), abs=1e-8 * norm(target))
    return split


def vertex(fleet, rng):
    return dra.StorageLoads(**fleet).cheapest(rng.normal(size=fleet["p_min"].shape[1]))


def assert_nearly_nearest(split, target, nearest):
    least, tolerance = norm(target - nearest), 1e-4 * norm(target)
    assert norm(split.shortfall) <= least + max(0.02 * least, tolerance)
    assert abs(split.total[0] - nearest[0]) <= max(0.02 * least, tolerance)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("distance", [0.003, 0.05, 1])
@pytest.mark.parametrize("decades", [0, 3])
def test_plan_out_of_reach_gets_nearly_the_nearest_profile_whatever_the_weights(seed, distance, decades):
    fleet, rng = random_fleet(seed, 30, 24), np.random.default_rng(seed)
    target = vertex(fleet, rng) * (1 + distance * rng.normal(size=24))
    split = split_for(fleet, target, 10 ** rng.uniform(0, decades, 30), deliverable=False)
    assert_nearly_nearest(split, target, qp_nearest(fleet, target))


@pytest.mark.parametrize("distance", [0.003, 0.3])
def test_fleet_with_a_sample_gets_the_same_precision_in_few_passes(distance):
    fleet, rng = random_fleet(1, 4000, 12), np.random.default_rng(1)
    direction = rng.normal(size=12)
    nearest = dra.StorageLoads(**fleet).cheapest(-direction)
    target = nearest + distance * norm(nearest) * direction / norm(direction)
    split = split_for(fleet, target, deliverable=False)
    assert split.responder.sampled.all()
    assert_nearly_nearest(split, target, nearest)
    assert split.passes <= 15


@pytest.mark.parametrize("count", [30, 4000])
@pytest.mark.parametrize("deliverable", [False, True])
def test_deliverable_plan_has_its_first_period_met_to_rounding(count, deliverable):
    fleet, rng = random_fleet(2, count, 12), np.random.default_rng(2)
    target = (vertex(fleet, rng) + vertex(fleet, rng)) / 2
    split = split_for(fleet, target, deliverable=deliverable)
    assert abs(split.shortfall[0]) <= 1e-9 * norm(target)
    assert norm(split.shortfall) <= (1e-3 if deliverable else 1e-4) * norm(target)


@pytest.mark.parametrize("seed", range(6))
def test_search_does_not_zigzag_across_the_narrow_range_of_a_heavy_load(seed):
    fleet, rng = random_fleet(seed, 3, 24), np.random.default_rng(seed)
    target = vertex(fleet, rng) * (1 + 0.003 * rng.normal(size=24))
    split = dra.Aggregation([dra.StorageLoads(**fleet)]).disaggregate(
        target, dra.Sharing(weight=[1, 1e3, 1e6])
    )
    assert norm(split.total - qp_nearest(fleet, target)) <= 5e-5 * norm(target)
    assert split.passes < 5000  # where it would give up
