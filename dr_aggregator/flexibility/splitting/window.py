"""Splitting a total for the first few periods, while the later ones follow a fixed signal."""

import numpy as np

from dr_aggregator.flexibility.arrays import BoolArray, FloatArray, Indices
from dr_aggregator.flexibility.sets.interface import Biddable, Responder, Responses
from dr_aggregator.flexibility.splitting.disaggregation import split_target

_TOLERANCE = 1e-3  # any would do, as the goals are sized to it


def cheapest_window(loads: Biddable, prices: FloatArray, at: Indices) -> FloatArray:
    """Return `cheapest_at` for the first H periods, (M, K, H), when the later ones cost nothing."""
    periods = prices.shape[-1]
    padded = np.zeros((*prices.shape[:-1], loads.periods))
    padded[..., :periods] = prices
    return loads.cheapest_at(padded, at)[..., :periods]


def signals_for_window(
    responder: Responder, loads: Biddable, targets: FloatArray, signals: FloatArray, allowed: FloatArray
) -> FloatArray:
    """Return `signals`, (S, D), changed in the first H periods so that the loads meet `targets`, (S, H).

    Each site may miss its target by `allowed`, (S,), in the 2-norm.
    """
    periods = targets.shape[1]
    # A search's tolerance is a share of its target, so the totals are counted from an origin that suits it.
    goals = np.repeat(allowed[:, None] / (_TOLERANCE * np.sqrt(periods)), periods, axis=1)
    window = _Window(responder, loads, signals, targets - goals)
    return window.whole(split_target(window, window, goals, np.zeros(goals.shape), _TOLERANCE).signal)


class _Window(Responder):
    """The first periods of some loads, whose signal counts from `signals` and whose total from `origins`."""

    def __init__(
        self, responder: Responder, loads: Biddable, signals: FloatArray, origins: FloatArray
    ) -> None:
        self._responder, self._loads, self._signals, self._origins = responder, loads, signals, origins
        self.weight_sums, self.sampled = responder.weight_sums, responder.sampled

    def whole(self, signals: FloatArray, at: Indices | slice = slice(None)) -> FloatArray:
        whole = self._signals[at].copy()
        whole[:, : signals.shape[1]] += signals
        return whole

    def respond_at(self, signals: FloatArray, at: Indices, rough: bool = False) -> Responses:
        totals, jacobians, penalties = self._responder.respond_at(self.whole(signals, at), at, rough)
        first = slice(signals.shape[1])
        # To the search, what the fixed signals earn is a part of the penalty.
        penalties = penalties - (self._signals[at] * totals).sum(axis=1)
        return Responses(totals[:, first] - self._origins[at], jacobians[:, first, first], penalties)

    def commit_at(self, signals: FloatArray, at: Indices) -> BoolArray:
        return self._responder.commit_at(self.whole(signals, at), at)

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        return self._responder.profiles(self.whole(np.atleast_2d(signal)), periods)

    def cheapest_at(self, prices: FloatArray, at: Indices) -> FloatArray:
        return cheapest_window(self._loads, prices, at) - self._origins[at, None]
