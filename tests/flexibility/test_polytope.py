import pickle

import numpy as np
import pytest

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.rows import common_rows, rows_not_in
from tests.flexibility.polytopes import SHAPES, plain_support, scattered

TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])


@pytest.mark.parametrize("shape", SHAPES)
def test_support_matches_a_plain_lp_in_any_unit(shape):
    rng = np.random.default_rng(0)
    polytope = shape(rng, 5)
    directions = np.vstack([polytope.A[::3], rng.normal(size=(4, 5))])
    expected = plain_support(polytope, directions)
    for unit in (1e-9, 1.0, 1e9):
        scaling = 10.0 ** rng.uniform(-6, 6, len(polytope.b))
        scaled = Polytope(polytope.A * scaling[:, None], polytope.b * scaling * unit)
        assert scaled.support(directions / unit) == pytest.approx(expected, abs=1e-9)


def test_a_huge_number_for_no_limit_does_not_blur_the_real_limits():
    polytope = Polytope([[1], [1], [-1], [1], [-1]], [2e-6, 1e-6, 0, 1e6, 1e30])
    assert polytope.support([[1], [-1]]) == pytest.approx([1e-6, 0], abs=1e-18)
    assert not polytope.contains([1.001e-6])


def test_support_is_infinite_where_the_set_has_no_end():
    assert Polytope([[1, 0], [0, 1]], [1, np.inf]).support([[1, 0], [0, 1], [-1, 0]]).tolist() == [
        1,
        np.inf,
        np.inf,
    ]


@pytest.mark.parametrize(
    ("A", "b"), [([[1], [-1]], [1, -2]), ([[1], [-1]], [1e-9, -2e-9]), ([[0]], [-1]), ([[1]], [-np.inf])]
)
def test_support_of_an_empty_set_is_refused(A, b):
    with pytest.raises(InputError, match="empty"):
        Polytope(A, b).support([1])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_contains_forgives_rounding_and_nothing_more(unit):
    triangle = Polytope(TRIANGLE.A, TRIANGLE.b * unit)
    points = unit * np.array([[-1e-15, 0], [0.5, 0.5 + 1e-15], [-1e-6, 0], [0.5, 0.500001]])
    assert triangle.contains(points).tolist() == [True, True, False, False]
    assert triangle.contains(points[0]) is True


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([1, 2], [1], "shape"),
        ([[1, 2]], [1, 2], "shape"),
        ([[1, 2], [3]], [1, 2], "rectangular"),
        ([[1, 2], [3, np.inf]], [1, 2], "row 1, column 1"),
        ([[1], [2]], [1, np.nan], "NaN in row 1"),
    ],
)
def test_bad_arrays_are_named(A, b, message):
    with pytest.raises(InputError, match=message):
        Polytope(A, b)


def test_a_polytope_cannot_be_changed():
    b = np.ones(1)
    polytope = Polytope([[1]], b)
    b[0] = 2
    for copy in (polytope, pickle.loads(pickle.dumps(polytope))):
        assert copy.b[0] == 1
        with pytest.raises(ValueError, match="read-only"):
            copy.A[0] = 3


def test_only_facets_survive_the_removal_of_redundant_rows():
    extra = Polytope([*TRIANGLE.A, [2, 2], [1, 0], [0, 1], [0, 0], [1, 2]], [*TRIANGLE.b, 2, 1, np.inf, 0, 9])
    assert extra.without_redundant_rows().A.tolist() == TRIANGLE.A.tolist()


@pytest.mark.parametrize("shape", SHAPES)
def test_removing_redundant_rows_keeps_the_set(shape):
    polytope = shape(np.random.default_rng(1), 4)
    assert (plain_support(polytope.without_redundant_rows(), polytope.A) <= polytope.b + 1e-9).all()


def test_rows_are_the_same_only_up_to_positive_scaling():
    rng = np.random.default_rng(2)
    rows = scattered(rng, 96).A
    others = np.vstack([rows[:300] * rng.uniform(0.1, 10, (300, 1)), -rows[300:340], rows[340:] + 1e-9])
    repeated = np.vstack([rows, 2 * rows, np.zeros(96)])
    assert np.array_equal(common_rows(repeated, rng.permutation(others)), rows[:300])
    assert np.array_equal(rows_not_in(repeated, others), rows[300:])
