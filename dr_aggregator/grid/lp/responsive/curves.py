"""How an aggregator's draws depend on the prices, as far as the operator knows."""

from dataclasses import dataclass

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class DemandCurve:
    """At prices p, each of an aggregator's sites draws `total_mw − (slopes + damping) @ (p − prices)`.

    The aggregator may also mix in other profiles.
    """

    sites: list[int]  # their positions in the OPF
    prices: FloatArray  # (S, D)
    total_mw: FloatArray  # (S, D)
    slopes: FloatArray  # (S, D, D), positive semi-definite
    damping: FloatArray  # (S, D), positive: a diagonal
    others_mw: FloatArray  # (K, S, D)
    regrets: FloatArray  # (K,): what each of the others costs it more at `prices`, in currency/h

    def diagonal(self) -> FloatArray:
        """Return by how much each draw falls with its own price."""
        return self.slopes.diagonal(axis1=1, axis2=2) + self.damping

    def fall_mw(self, steps: FloatArray) -> FloatArray:
        """Return by how much the draws fall if the prices rise by `steps`, (S, D)."""
        return (self.slopes @ steps[..., None])[..., 0] + self.damping * steps

    def gain(self, prices: FloatArray) -> float:
        """Return what it gains at other prices by moving along the curve, in currency/h."""
        step = prices - self.prices
        by_mixing = np.tensordot(self.total_mw - self.others_mw, step, 2) - self.regrets
        return float(np.vdot(step, self.fall_mw(step)) / 2 + by_mixing.max(initial=0.0))
