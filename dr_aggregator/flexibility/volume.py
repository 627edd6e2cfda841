"""The volume of a polytope by Monte Carlo, with a confidence interval."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.exact import frame_of
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.sets.polytope import Polytope

_BATCH = 4096
_LEAST_RUNS = 40
_MOST_SCATTER = 0.5  # of the runs' logarithms; beyond it their mean has a heavy tail
_LEAST_EFFECTIVE = 15  # with fewer effective samples a normal interval means little


@dataclass(frozen=True)
class VolumeEstimate:
    """A volume and its interval, as natural logarithms: over many periods the volume itself can overflow."""

    log_value: float
    log_margin: float  # half the width of the interval, so about its relative error
    method: str  # "sequential", "bridge", or "flat" for a set without volume

    @property
    def value(self) -> float:
        return float(np.exp(self.log_value))

    @property
    def low(self) -> float:
        return float(np.exp(self.log_value - self.log_margin))

    @property
    def high(self) -> float:
        return float(np.exp(self.log_value + self.log_margin))


def estimate_volume(
    polytope: Polytope, *, samples: int = 20_000, confidence: float = 0.95, seed: int = 0
) -> VolumeEstimate:
    """Estimate the volume of a non-empty, bounded polytope. Four times the `samples` halve the margin.

    Profiles are drawn period by period if independent runs of that agree, as it does for bids and
    storage-like loads. Any other set is compared with a normal distribution fitted to it, which is slower.
    """
    if not (isinstance(samples, int | np.integer) and samples >= 1000):
        raise InputError(f"samples is {samples!r}; give a whole number, at least 1000")
    if not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence}; give a number between 0 and 1, such as 0.95")
    loads, rng = PolytopeLoads([polytope]), np.random.default_rng(seed)
    runs = _runs_along_periods(polytope, samples, rng)
    if _MOST_SCATTER < runs.std() <= 2 * _MOST_SCATTER:  # as over a long horizon; larger runs will agree
        runs = _runs_along_periods(polytope, 8 * samples, rng)
    if runs.std() <= _MOST_SCATTER:
        log_value, variance = _log_mean(runs)
        quantile = stdtrit(len(runs) - 1, 0.5 + confidence / 2)
        return VolumeEstimate(log_value, float(quantile * variance**0.5), "sequential")
    frame = frame_of(loads)
    if len(frame.flat):
        return VolumeEstimate(-np.inf, 0.0, "flat")
    log_value, variance = _bridge(*frame.rows(polytope), samples, rng)
    log_value += float(np.linalg.slogdet(frame.edges)[1])
    return VolumeEstimate(log_value, float(ndtri(0.5 + confidence / 2) * variance**0.5), "bridge")


def _batches(total: int, most: int) -> list[int]:
    return [min(most, total - done) for done in range(0, total, most)]


def _log_mean(log_weights: FloatArray) -> tuple[float, float]:
    """Return the logarithm of the mean weight, and its variance."""
    top = log_weights.max()
    weights = np.exp(log_weights - top) if np.isfinite(top) else np.zeros(1)
    if weights.sum() ** 2 <= _LEAST_EFFECTIVE * (weights @ weights):
        raise RunError("too few samples fell inside the polytope for a confidence interval; raise `samples`")
    mean = weights.mean()
    return float(top + np.log(mean)), float(weights.var(ddof=1) / (len(weights) * mean**2))


def _runs_along_periods(polytope: Polytope, samples: int, rng: np.random.Generator) -> FloatArray:
    """Return the logarithms of independent, unbiased estimates of the volume, NaN where that failed."""
    binding = np.isfinite(polytope.b) & polytope.A.any(axis=1)
    size = min(samples // _LEAST_RUNS, _BATCH)
    groups = _batches(samples // size, 4 * _BATCH // size)
    return np.concatenate(
        [_filter(polytope.A[binding], polytope.b[binding], runs, size, rng) for runs in groups]
    )


def _filter(A: FloatArray, b: FloatArray, runs: int, size: int, rng: np.random.Generator) -> FloatArray:
    """Extend `size` profiles in each run by one period at a time, as a particle filter does.

    The rows that end in a period leave each profile an interval. The mean length is the factor by which the
    volume grows, and profiles carry on in proportion to their length, which keeps them uniform.
    """
    periods = A.shape[1]
    ends = periods - 1 - (A[:, ::-1] != 0).argmax(axis=1)
    x, log_volumes = np.empty((runs * size, periods)), np.zeros(runs)
    for t in range(periods):
        rows, limits = A[ends == t], b[ends == t]
        upper = rows[:, t] > 0
        if upper.all() or not upper.any():
            return np.full(runs, np.nan)
        bounds = (limits[:, None] - rows[:, :t] @ x[:, :t].T) / rows[:, t, None]
        low, high = bounds[~upper].max(axis=0), bounds[upper].min(axis=0)
        lengths = np.where(high - low > 1e-11 * (np.abs(low) + np.abs(high)), high - low, 0.0)
        reach = lengths.reshape(runs, size).cumsum(axis=1)
        if not reach[:, -1].all():
            return np.full(runs, np.nan)
        log_volumes += np.log(reach[:, -1] / size)
        passed = np.minimum(np.floor(size * (reach / reach[:, -1:]) + rng.random((runs, 1))), size)
        chosen = np.repeat(np.arange(len(x)), np.diff(passed, prepend=0).astype(np.intp).ravel())
        x[:, :t] = x[chosen, :t]
        x[:, t] = low[chosen] + lengths[chosen] * rng.random(len(x))
    return log_volumes


def _walk(A: FloatArray, b: FloatArray, x: FloatArray, sweeps: int, rng: np.random.Generator) -> None:
    """Move each column of x to a uniform point of its chord along each axis in turn (hit-and-run)."""
    room = b[:, None] - A @ x
    for axis in np.tile(np.arange(len(x)), sweeps):
        closing = A[:, axis, None] / np.maximum(room, 1e-300)
        low, high = 1 / closing.min(axis=0), 1 / closing.max(axis=0)
        step = low + (high - low) * rng.random(x.shape[1])
        x[axis] += step
        room -= A[:, axis, None] * step


def _bridge(A: FloatArray, b: FloatArray, samples: int, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log-volume of a set around the origin, and its variance.

    With q a normal density fitted to the set and h = min(q, level), the integral of h over the set is both
    volume * mean(h) over uniform points and mean(h / q) over those of q's points that fall inside.
    Both terms are bounded, so neither mean has a heavy tail.
    """
    periods = A.shape[1]
    x, log_scale, settled = np.zeros((periods, max(400, 20 * periods))), 0.0, 0
    for _ in range(60):  # whiten the walkers until they have stopped spreading
        _walk(A, b, x, 8, rng)
        centre, root = x.mean(axis=1), np.linalg.cholesky(np.atleast_2d(np.cov(x)))
        A, b, x = A @ root, b - A @ centre, np.linalg.solve(root, x - centre[:, None])
        growth = np.log(np.diag(root))
        log_scale += growth.sum()
        settled += abs(growth.mean()) < 0.03 and np.linalg.cond(root) < 2.5
        if settled == 3:
            break
    else:
        raise RunError("the random walk did not settle in the polytope, which is too thin or too pointed")
    _walk(A, b, x, 8, rng)
    visits = []
    for _ in range(-(-samples // x.shape[1])):
        _walk(A, b, x, 1, rng)
        visits.append(-0.5 * (x**2).sum(axis=0))
    hits = []
    for size in _batches(10 * samples, _BATCH):  # these cost far less than a sweep
        z = rng.standard_normal((periods, size))
        hits.append(np.where((A @ z <= b[:, None]).all(axis=0), -0.5 * (z**2).sum(axis=0), np.inf))
    walked, drawn = np.array(visits), np.concatenate(hits)  # log q, less its constant
    level = float(np.median(walked))
    for _ in range(3):
        # Each walker is one observation, because its own visits are correlated.
        log_h, h_variance = _log_mean(np.log(np.exp(np.minimum(walked - level, 0)).mean(axis=0)))
        log_ratio, ratio_variance = _log_mean(np.minimum(level - drawn, 0))
        log_volume = log_ratio - log_h - level
        level = -log_volume - np.log(20)  # about where the two kinds of independent points are equally dense
    return float(log_volume + 0.5 * periods * np.log(2 * np.pi) + log_scale), h_variance + ratio_variance
