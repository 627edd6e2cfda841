"""Random polytopes, and plain LPs to check them against."""

import numpy as np
from scipy.optimize import linprog

from dr_aggregator.flexibility.classes import (
    deferrable_polytope,
    power_polytope,
    relaxed_block_polytope,
    storage_polytope,
    with_ramp_limit,
)
from dr_aggregator.flexibility.sets.polytope import Polytope


def plain_support(polytope, directions):
    finite = np.isfinite(polytope.b)
    results = [linprog(-d, polytope.A[finite], polytope.b[finite], bounds=(None, None)) for d in directions]
    return np.array([-result.fun for result in results])


def scattered(rng, periods):
    """A box with its corners cut off, away from the origin."""
    A = np.vstack([np.eye(periods), -np.eye(periods), rng.normal(size=(2 * periods, periods))])
    return Polytope(A, rng.uniform(0.5, 2, len(A)) + A @ rng.normal(size=periods))


def pyramid(rng, periods):
    """Far more than D rows meet at the apex, and some come twice."""
    sides = np.column_stack([np.ones(3 * periods), rng.integers(-1, 2, (3 * periods, periods - 1))])
    A = np.vstack([sides, 3 * sides[:2], np.eye(periods), -np.eye(periods)])
    return Polytope(A, np.concatenate([np.zeros(3 * periods + 2), np.ones(2 * periods)]))


def ramped(rng, periods):
    store = storage_polytope(np.full(periods, -2.0), 3, -2, rng.uniform(2, 6), rng.uniform(0.3, 1), 1, 0.25)
    return with_ramp_limit(store, 1.0, previous=0.5)


def deferrable(rng, periods):
    limit = 2.0 * (rng.random(periods) < 0.7)
    return deferrable_polytope(limit, rng.random() * limit.sum())


def block(rng, periods):
    return relaxed_block_polytope(5.0, int(rng.integers(1, periods + 1)), periods)


def point(rng, periods):
    """One profile, which only the energy limits pin down."""
    energy = np.cumsum(rng.uniform(0, 1, periods))
    return storage_polytope(0, 1, energy, energy)


def switched_off(_, periods):
    return power_polytope(np.zeros(periods), 0)


SHAPES = [scattered, pyramid, ramped, deferrable, block, point, switched_off]
