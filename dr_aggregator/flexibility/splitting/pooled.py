"""Splitting one total among the loads of all sites."""

import numpy as np

from dr_aggregator.flexibility.arrays import BoolArray, FloatArray, Indices
from dr_aggregator.flexibility.sets.interface import Biddable, Responder, Responses
from dr_aggregator.flexibility.splitting.disaggregation import split_rolling


def signals_for_sum(
    responder: Responder, loads: Biddable, target: FloatArray, signals: FloatArray
) -> FloatArray:
    """Return `signals`, (S, D), all changed alike, so that the sum of the sites comes near `target`, (D,)."""
    pool = _Pool(responder, loads, signals)
    return signals + split_rolling(pool, pool, target[None], deliverable=True).signal


class _Pool(Responder):
    """All sites as one, whose signal is added to that of each."""

    def __init__(self, responder: Responder, loads: Biddable, signals: FloatArray) -> None:
        self._responder, self._loads, self._signals = responder, loads, signals
        self._sites = np.arange(len(signals))
        self.weight_sums = responder.weight_sums.sum(keepdims=True)
        self.sampled = np.array([responder.sampled.any()])

    def respond_at(self, signals: FloatArray, at: Indices, rough: bool = False) -> Responses:
        totals, jacobians, penalties = self._responder.respond_at(self._signals + signals, self._sites, rough)
        penalties = penalties - (self._signals * totals).sum(axis=1)
        return Responses(*(sums.sum(axis=0, keepdims=True) for sums in (totals, jacobians, penalties)))

    def commit_at(self, signals: FloatArray, at: Indices) -> BoolArray:
        return np.array([self._responder.commit_at(self._signals + signals, self._sites).any()])

    def profiles(self, signal: FloatArray, periods: int) -> FloatArray:
        return self._responder.profiles(self._signals + signal, periods)

    def cheapest_at(self, prices: FloatArray, at: Indices) -> FloatArray:
        totals = self._loads.cheapest_at(np.repeat(prices, len(self._sites), axis=0), self._sites)
        return totals.sum(axis=0, keepdims=True)
