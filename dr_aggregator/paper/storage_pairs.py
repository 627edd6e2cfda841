"""Figures 3 and 4: the outer approximation of pairs of ideal storage loads (Section IV-A2)."""

from dataclasses import dataclass

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.bids.outer_sum import outer_sum
from dr_aggregator.flexibility.classes import storage_polytope
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.volume import estimate_volume
from dr_aggregator.paper.subsets import subset_directions, subset_volumes

Pair = tuple[Polytope, Polytope]


@dataclass(frozen=True)
class PairVolume:
    """The mean volume of the outer approximation by Monte Carlo, with the margin of its 95% interval."""

    periods: int
    mean: float
    margin: float


@dataclass(frozen=True)
class PairError:
    """Exact volumes. An error is the volume of an approximation over that of the exact sum, less 1."""

    periods: int
    mean_volume: float  # of the outer approximation
    mean: float
    margin: float  # of the 95% interval of the mean over all pairs that could be drawn
    largest: float
    shortcut_mean: float  # with tangent=False
    raw_mean: float  # with the right-hand sides added as they stand, as in Proposition 1


def draw_pairs(count: int, periods: int, seed: int) -> list[Pair]:
    """Return the paper's loads. A seed gives the same loads for every horizon."""
    draws = np.random.default_rng(seed).uniform([30, 120, 0], [70, 280, 1], (2 * count, 3))
    loads = [
        storage_polytope(np.full(periods, -power), power, 0, capacity, e_start=level * capacity)
        for power, capacity, level in draws
    ]
    return list(zip(loads[::2], loads[1::2], strict=True))


def pair_volume(pairs: list[Pair]) -> PairVolume:
    estimates = [estimate_volume(outer_sum(pair), samples=1000, seed=seed) for seed, pair in enumerate(pairs)]
    values = np.array([estimate.value for estimate in estimates])
    margin = np.linalg.norm(values * [estimate.log_margin for estimate in estimates]) / len(pairs)
    return PairVolume(pairs[0][0].periods, float(values.mean()), float(margin))


def pair_error(pairs: list[Pair]) -> PairError:
    periods = pairs[0][0].periods
    directions = subset_directions(periods)

    def supports(polytopes: list[Polytope]) -> FloatArray:
        return PolytopeLoads(polytopes).each_support(directions)

    exact = subset_volumes(supports([p for p, _ in pairs]) + supports([q for _, q in pairs]))
    outer = subset_volumes(supports([outer_sum(pair) for pair in pairs]))
    shortcut = subset_volumes(supports([outer_sum(pair, tangent=False) for pair in pairs]))
    raw = subset_volumes(supports([Polytope(p.A, p.b + q.b) for p, q in pairs]))
    errors = outer / exact - 1
    return PairError(
        periods,
        mean_volume=float(outer.mean()),
        mean=float(errors.mean()),
        margin=float(1.96 * errors.std(ddof=1) / np.sqrt(len(pairs))),
        largest=float(errors.max()),
        shortcut_mean=float((shortcut / exact - 1).mean()),
        raw_mean=float((raw / exact - 1).mean()),
    )
