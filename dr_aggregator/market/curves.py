"""What the operator has learnt of one aggregator's demand from its answers."""

from collections import deque

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.lp.responsive import DemandCurve
from dr_aggregator.market.price_takers import Demand

_REMEMBERED = 24  # answers; each is a column of the QP
# An answer this near to the best, as a share of its peak, tells no more than the slopes do. Its regret is
# mostly rounding, which would cost the QP its last digits.
_NEAR = 1e-3
_ROUNDING = 1e-11  # of a sum of money over many loads


class Answers:
    """The answer to the best prices so far, and the others.

    The slopes hold only up to the next price at which some load meets or leaves a limit. The other answers
    show where a step has run into such kinks before, as the cuts of a bundle method do.
    """

    def __init__(self, prices: FloatArray, best: Demand) -> None:
        self.prices, self.best = prices, best
        self._others: deque[Demand] = deque(maxlen=_REMEMBERED)

    def add(self, prices: FloatArray, demand: Demand, better: bool) -> None:
        self._others.append(self.best if better else demand)
        if better:
            self.prices, self.best = prices, demand

    def curve(self, damping: float) -> DemandCurve:
        """Return the demand around the best prices, steeper by `damping` times the steepest slope."""
        best, periods = self.best, len(self.prices)
        near_mw = _NEAR * np.abs(best.total_mw).max()
        others = [other for other in self._others if np.abs(other.total_mw - best.total_mw).max() > near_mw]
        rounding = max(-np.linalg.eigvalsh(best.slopes)[0], 0.0)  # of a sum of semi-definite matrices
        return DemandCurve(
            self.prices,
            best.total_mw,
            best.slopes + (rounding + damping * max(best.steepest, 1e-30)) * np.eye(periods),
            np.reshape([other.total_mw for other in others], (len(others), periods)),
            np.array([max(_regret(other, self.prices, best), 0.0) for other in others]),
        )

    def gain(self, prices: FloatArray, demand: Demand) -> float:
        """Return what the loads gain at new prices by moving from the best answer to `demand`."""
        most = float((self.prices - prices) @ (demand.total_mw - self.best.total_mw))
        if most < _ROUNDING * (np.abs(prices) @ np.abs(demand.total_mw) + demand.reluctance_cost):
            return most / 2  # as between two kinks
        return _regret(self.best, prices, demand)


def _regret(other: Demand, prices: FloatArray, best: Demand) -> float:
    return float(prices @ (other.total_mw - best.total_mw)) + other.reluctance_cost - best.reluctance_cost
