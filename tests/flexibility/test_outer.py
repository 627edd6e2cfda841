import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.bids.outer_sum import outer_sum
from dr_aggregator.flexibility.classes import deferrable_polytope, power_polytope
from dr_aggregator.flexibility.sets.polytope import Polytope
from tests.flexibility.polytopes import SHAPES, plain_support

TRIANGLE = [[-1, 0], [0, -1], [1, 1]]
dimensions, tangents = st.integers(1, 5), st.booleans()


def numbers(shape, least=-100):
    return arrays(float, shape, elements=st.integers(8 * least, 800).map(lambda n: n / 8))


@pytest.mark.parametrize("tangent", [True, False])
def test_example_1_is_reproduced_to_the_last_bit(tangent):
    total = outer_sum([Polytope(TRIANGLE, [-1, -1, 3]), Polytope(TRIANGLE, [-2, -1, 5])], tangent=tangent)
    assert (total.A.tolist(), total.b.tolist()) == (TRIANGLE, [-3, -2, 8])


@given(numbers((3, 2)), numbers(3, least=0), tangents)
def test_example_1_holds_for_any_such_triangles(corners, sides, tangent):
    triangles = [
        Polytope(TRIANGLE, [-x, -y, x + y + side]) for (x, y), side in zip(corners, sides, strict=True)
    ]
    x, y = corners.sum(axis=0)
    assert outer_sum(triangles, tangent=tangent).b == pytest.approx([-x, -y, x + y + sides.sum()], abs=1e-10)


@given(st.data(), dimensions, tangents)
def test_proposition_1_the_sum_of_any_profiles_is_inside(data, periods, tangent):
    profiles, polytopes = data.draw(numbers((3, periods))), []
    for profile in profiles:
        A = np.vstack([np.eye(periods), -np.eye(periods), data.draw(numbers((3, periods)))])
        polytopes.append(Polytope(A, A @ profile + data.draw(numbers(len(A), least=0))))
    total = outer_sum(polytopes, tangent=tangent)
    assert (total.A @ profiles.sum(axis=0) <= total.b + 1e-7).all()


@given(st.data(), dimensions, tangents)
def test_proposition_2_boxes_add_exactly(data, periods, tangent):
    lows, highs = np.sort(data.draw(numbers((2, 2, periods))), axis=0)
    total = outer_sum(map(power_polytope, lows, highs), tangent=tangent)
    assert np.array_equal(total.A, np.vstack([np.eye(periods), -np.eye(periods)]))
    assert total.b == pytest.approx([*highs.sum(axis=0), *-lows.sum(axis=0)], abs=1e-10)


@given(st.data(), dimensions, numbers(2, least=0), tangents)
def test_proposition_3_deferrable_loads_add_exactly(data, periods, energies, tangent):
    total = outer_sum([deferrable_polytope(np.full(periods, np.inf), e) for e in energies], tangent=tangent)
    direction = data.draw(numbers(periods))
    # The exact sum is the simplex whose vertices put all of the energy into one period.
    assert plain_support(total, [direction]) == pytest.approx(energies.sum() * direction.max(), abs=1e-7)


def test_every_row_touches_the_exact_sum():
    rng = np.random.default_rng(0)
    polytopes = [shape(rng, 3) for shape in SHAPES]
    total = outer_sum(polytopes)
    assert total.b == pytest.approx(sum(plain_support(p, total.A) for p in polytopes), abs=1e-9)


def test_rows_keep_their_first_place_and_scaling_and_options_change_what_they_say():
    square = Polytope([[2, 0], [0, 1], [-1, 0], [0, -1], [3, 3], [1, 0]], [4, 1, 0, 0, 30, 1])
    triangle = Polytope([[1, -1], *TRIANGLE], [np.inf, 0, 0, 1])
    total = outer_sum([square, triangle])
    assert total.A.tolist() == [[2, 0], [0, 1], [-1, 0], [0, -1], [3, 3], [1, -1]]
    assert total.b == pytest.approx([4, 2, 0, 0, 9, 2])
    assert outer_sum([square, triangle], tangent=False).b == pytest.approx([4, 2, 0, 0, 33, 2])
    assert outer_sum([square, triangle], remove_redundant=True).A.tolist() == total.A[:5].tolist()


@pytest.mark.parametrize("tangent", [True, False])
def test_an_empty_load_is_refused_although_the_added_rows_would_hide_it(tangent):
    with pytest.raises(InputError, match=r"load 1: .*empty"):
        outer_sum([Polytope(TRIANGLE, [0, 0, 5]), Polytope(TRIANGLE, [0, 0, -1])], tangent=tangent)


@pytest.mark.parametrize("nothing", [[], Polytope(TRIANGLE, [0, 0, 1])])
def test_a_list_of_loads_is_needed(nothing):
    with pytest.raises(InputError):
        outer_sum(nothing)
