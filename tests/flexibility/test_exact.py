import itertools
import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.classes import deferrable_polytope, power_polytope
from dr_aggregator.flexibility.exact import exact_sum, exact_volume
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads
from tests.flexibility.polytopes import SHAPES, plain_support


@pytest.mark.parametrize("periods", [1, 2, 4, 6])
def test_volumes_of_sheared_cubes_simplices_and_cross_polytopes(periods):
    rng, identity = np.random.default_rng(periods), np.eye(periods)
    shear, shift = 1e5 * rng.normal(size=(periods, periods)), 1e-4 * rng.normal(size=periods)
    signs = np.array(list(itertools.product([-1, 1], repeat=periods)))
    for A, b, volume in [
        (np.vstack([identity, -identity, identity]), np.ones(3 * periods), 2**periods),
        (np.vstack([np.ones(periods), -identity]), np.eye(periods + 1)[0], 1 / math.factorial(periods)),
        (signs, np.ones(len(signs)), 2**periods / math.factorial(periods)),
    ]:
        found = exact_volume(Polytope(A @ shear, b + A @ shear @ shift))
        assert found * abs(np.linalg.det(shear)) == pytest.approx(volume, rel=1e-9)


def test_a_flat_polytope_has_no_volume():
    assert exact_volume(deferrable_polytope([1, 1, 1], 2)) == 0


@pytest.mark.parametrize("periods", [2, 3, 4])
def test_the_sum_is_the_hull_of_the_sums_of_vertices(periods):
    first, second = np.random.default_rng(periods).normal(size=(2, 7, periods))
    planes = [ConvexHull(points).equations for points in (first, second)]
    total = exact_sum([Polytope(rows[:, :-1], -rows[:, -1]) for rows in planes])
    expected = ConvexHull((first[:, None] + second).reshape(-1, periods)).volume
    assert exact_volume(total) == pytest.approx(expected, rel=1e-9)
    assert len(total.without_redundant_rows().b) == len(total.b)


@pytest.mark.parametrize("shapes", list(zip(SHAPES, SHAPES[1:] + SHAPES[-1:], strict=True)))
def test_supports_add_up_for_flat_and_degenerate_loads_too(shapes):
    rng = np.random.default_rng(0)
    polytopes, directions = [shape(rng, 3) for shape in shapes], rng.normal(size=(8, 3))
    expected = sum(plain_support(polytope, directions) for polytope in polytopes)
    assert plain_support(exact_sum(polytopes), directions) == pytest.approx(expected, abs=1e-8)


def test_storage_loads_can_be_summed_too():
    hexagon = StorageLoads([-1, -1], 1, -1, 1)
    # The hexagon's area of 3, the unit square's, and a strip along each axis.
    assert exact_volume(exact_sum([hexagon, power_polytope([0, 0], 1)])) == pytest.approx(3 + 1 + 2 + 2)


def test_too_many_dimensions_are_refused():
    box = power_polytope(np.zeros(9), 1)
    with pytest.raises(InputError, match="use estimate_volume"):
        exact_volume(box)
    with pytest.raises(InputError, match="use outer_sum"):
        exact_sum([box, box])
