import math
from fractions import Fraction

import numpy as np
import pytest

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.classes import deferrable_polytope, power_polytope, storage_polytope
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.volume import estimate_volume


def cut_cube(periods, total):
    """The unit cube up to a total, and its log-volume by the Irwin-Hall distribution."""
    terms = sum((-1) ** k * math.comb(periods, k) * (total - k) ** periods for k in range(total + 1))
    return storage_polytope(np.zeros(periods), 1, -np.inf, total), math.log(
        Fraction(terms, math.factorial(periods))
    )


def sheared(polytope, log_volume):
    shear = np.random.default_rng(0).normal(size=(polytope.periods,) * 2) * np.logspace(
        0, 3, polytope.periods
    )
    return Polytope(polytope.A @ shear, polytope.b), log_volume - np.linalg.slogdet(shear)[1]


def zigzag(periods):
    """0 <= x[t] and x[t-1] + x[t] <= 1, whose volume is Euler's zigzag number over D!."""
    row = [1]
    for _ in range(periods):
        row = [0, *np.cumsum(np.array(row[::-1], dtype=object))]
    A = np.vstack([-np.eye(periods), np.eye(periods) + np.eye(periods, k=-1)])
    return Polytope(A, np.repeat([0, 1], periods)), math.log(Fraction(row[-1], math.factorial(periods)))


@pytest.mark.parametrize(
    ("case", "method", "margin"),
    [
        (cut_cube(20, 9), "sequential", 0.03),
        (zigzag(20), "sequential", 0.03),
        (zigzag(96), "sequential", 0.06),
        (sheared(*cut_cube(20, 9)), "bridge", 0.05),
        (sheared(*cut_cube(20, 1)), "bridge", 0.1),
    ],
)
def test_known_volumes_are_found_with_a_narrow_interval(case, method, margin):
    polytope, log_volume = case
    estimate = estimate_volume(polytope)
    assert estimate.method == method
    assert abs(estimate.log_value - log_volume) < 2 * estimate.log_margin < 2 * margin


@pytest.mark.parametrize(("case", "trials"), [(zigzag(20), 200), (sheared(*cut_cube(4, 1)), 100)])
def test_an_80_percent_interval_covers_the_volume_80_percent_of_the_time(case, trials):
    polytope, log_volume = case
    estimates = [estimate_volume(polytope, samples=1000, confidence=0.8, seed=seed) for seed in range(trials)]
    covered = np.mean([e.low <= math.exp(log_volume) <= e.high for e in estimates])
    assert abs(covered - 0.8) < 3 * math.sqrt(0.8 * 0.2 / trials)


def test_a_volume_too_large_for_a_float_keeps_its_logarithm():
    estimate = estimate_volume(power_polytope(np.zeros(96), 1e6), samples=1000)
    assert estimate.log_value == pytest.approx(96 * math.log(1e6))


def test_a_flat_polytope_has_no_volume():
    estimate = estimate_volume(deferrable_polytope(np.ones(12), 6.1))
    assert (estimate.value, estimate.high, estimate.method) == (0, 0, "flat")


@pytest.mark.parametrize("option", [{"samples": 10}, {"samples": 1e4}, {"confidence": 95}])
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        estimate_volume(power_polytope([0], 1), **option)
