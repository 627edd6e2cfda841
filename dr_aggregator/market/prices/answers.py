"""What the operator has learnt of one aggregator's demand from its answers."""

from collections import deque
from typing import NamedTuple

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.lp.responsive.curves import DemandCurve
from dr_aggregator.market.price_takers import Demand

_REMEMBERED = 24  # answers; each is a column of the QP
# An answer this near to the best, as a share of its peak, tells no more than the slopes do. Its regret is
# mostly rounding, which would cost the QP its last digits.
_NEAR = 1e-3
_ROUNDING = 1e-11  # of a sum of money over many loads


class _Point(NamedTuple):
    total_mw: FloatArray  # (sites, D)
    reluctance_cost: float


class Answers:
    """The answer to the best prices so far, and the others. `sites` are the aggregator's places in the OPF.

    The slopes hold only up to the next price at which some load meets or leaves a limit. The other answers
    show where a step has run into such kinks before, as the cuts of a bundle method do.
    """

    def __init__(self, sites: list[int], prices: FloatArray, best: Demand, remember: bool) -> None:
        self.sites = sites
        self._others: deque[_Point] = deque(maxlen=_REMEMBERED * remember)
        self._adopt(prices, best)

    def add(self, prices: FloatArray, demand: Demand, better: bool) -> None:
        self._others.append(self.best if better else self._point(demand))
        if better:
            self._adopt(prices, demand)

    def curve(self, damping: float) -> DemandCurve:
        """Return the demand around the best prices, steeper by `damping` times the steepest slope."""
        best = self.best
        near_mw = _NEAR * np.abs(best.total_mw).max()
        others = [other for other in self._others if np.abs(other.total_mw - best.total_mw).max() > near_mw]
        return DemandCurve(
            self.sites,
            self.prices,
            best.total_mw,
            self._slopes,
            np.broadcast_to(damping * np.maximum(self._steepest, 1e-30), self.prices.shape),
            np.reshape([other.total_mw for other in others], (len(others), *self.prices.shape)),
            np.array([max(_regret(other, self.prices, best), 0.0) for other in others]),
        )

    def gain(self, prices: FloatArray, demand: Demand) -> float:
        """Return what the loads gain at new prices by moving from the best answer to `demand`."""
        point = self._point(demand)
        most = float(np.vdot(self.prices - prices, point.total_mw - self.best.total_mw))
        if most < _ROUNDING * (np.vdot(np.abs(prices), np.abs(point.total_mw)) + point.reluctance_cost):
            return most / 2  # as between two kinks
        return _regret(self.best, prices, point)

    def _adopt(self, prices: FloatArray, demand: Demand) -> None:
        self.prices, self.best = prices, self._point(demand)
        self._slopes = demand.slopes.reshape(*prices.shape, -1)
        self._steepest = np.reshape(demand.steepest, (-1, 1))

    def _point(self, demand: Demand) -> _Point:
        return _Point(demand.total_mw.reshape(len(self.sites), -1), demand.reluctance_cost)


def _regret(other: _Point, prices: FloatArray, best: _Point) -> float:
    return (
        float(np.vdot(prices, other.total_mw - best.total_mw)) + other.reluctance_cost - best.reluctance_cost
    )
