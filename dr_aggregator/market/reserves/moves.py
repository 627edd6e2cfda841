"""How far sites can move from their plans together, by column generation.

Each site's move in the periods of a call is a mixture of its cheapest answers to prices. Moves count in the
direction of the call, and the LP has them in units of the loads' power.
"""

import numpy as np
from scipy import sparse

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.sets.interface import Biddable
from dr_aggregator.flexibility.splitting.window import cheapest_window
from dr_aggregator.market.reserves.small_lp import SmallLP

GAP = 1e-3  # of the reserve: how far it may be below the greatest, and how far a split may miss it
_NOTHING = 1e-5  # of the loads' power: less reserve than this is not worth the search
_ASTRAY = 1e-4  # of the loads' power: sites that must move the wrong way by more have a plan out of reach
_ASTRAY_COST = 1e3  # for each MW of that; far more than the reserve that it could buy
_MOST_ROUNDS = 200  # a handful is usual for four periods
_STEP = 0.4  # from the best prices so far towards the LP's, which swing widely


class Moves:
    def __init__(self, loads: Biddable, plans: FloatArray, sign: float) -> None:
        """`plans` is (S, H), and `sign` is that of the call's change in power."""
        self._loads, self._plans, self._sign = loads, plans, sign
        sites, periods = plans.shape
        # Power limits one period, and stored energy the periods up to one.
        spans = np.vstack([np.eye(periods)[1:], np.tri(periods) / np.arange(1, periods + 1)[:, None]])
        worths = np.broadcast_to(spans + 1e-7, (sites, *spans.shape))
        first = self._answers(worths)
        powers = np.maximum(np.abs(plans[:, None] + sign * first).max(axis=1), np.abs(plans))
        self._unit = float(powers.max(axis=1).sum()) or 1.0
        self._bound, self._best = np.inf, worths[:, 0]
        self._note_bounds(worths, first / self._unit)
        self._lp = lp = SmallLP()
        self._totals = lp.add_rows(np.zeros(periods), 0.0)  # the moves, less the reserve and the excess
        self._ways = lp.add_rows(np.zeros(plans.size), np.inf).reshape(plans.shape)
        self._sums = lp.add_rows(np.ones(sites), 1.0)
        self._reserve = lp.add_columns(1.0, -np.inf, np.inf, self._totals[None], -1.0)
        self._excess = lp.add_columns(0.0, 0.0, np.inf, self._totals[:, None], -1.0)
        self._astray = lp.add_columns(0.0, 0.0, 0.0, self._ways.reshape(-1, 1), 1.0)
        self._stay = lp.add_columns(0.0, 0.0, np.inf, self._sums[:, None], 1.0)
        self._columns: list[tuple[Indices, Indices, FloatArray]] = []  # their ids, sites and moves in MW
        self.add(np.repeat(np.arange(sites), len(spans)), first.reshape(-1, periods))

    def add(self, at: Indices, moves_mw: FloatArray) -> None:
        """Add moves, (M, H), that the sites `at` can make."""
        moves = moves_mw / self._unit
        rows = np.hstack([np.broadcast_to(self._totals, moves.shape), self._ways[at], self._sums[at, None]])
        entries = np.hstack([moves, moves, np.ones((len(at), 1))])
        self._columns.append((self._lp.add_columns(0.0, 0.0, np.inf, rows, entries), at, moves_mw))

    def hopeful(self) -> tuple[float, FloatArray]:
        """Return the reserve and each site's moves, (S, H), in MW, on two assumptions that a split must test.

        They are that the loads can keep to their plan, and that they can cut any period's move short. Both
        spare most of the rounds, and storage nearly always bears them out.
        """
        mw = self._greatest()
        moves = np.maximum(self._mixtures(), 0.0)
        return mw, moves * (mw / np.maximum(moves.sum(axis=0), mw) if mw else 0.0)

    def certain(self) -> tuple[float, FloatArray]:
        """Return the same without the assumptions. Periods exceed the reserve only as far as they must."""
        lp = self._lp
        lp.change(self._stay, 0.0, 0.0, 0.0)
        lp.change(self._astray, -_ASTRAY_COST, 0.0, np.inf)
        if mw := self._greatest():
            reserve = mw / self._unit
            lp.change(self._reserve, 0.0, reserve * (1 - GAP), reserve * (1 - GAP))
            lp.change(self._excess, -1.0, 0.0, np.inf)
            lp.change(self._astray, 0.0, 0.0, lp.values[self._astray])
            for _ in range(_MOST_ROUNDS):
                lp.solve()
                enough = GAP * reserve * len(self._totals)
                if -lp.objective <= enough or self._price(self._worths()[:, None])[1] <= enough:
                    break
        return mw * (1 - GAP), self._mixtures()

    def _greatest(self) -> float:
        lp = self._lp
        for _ in range(_MOST_ROUNDS):
            lp.solve()
            if self._bound < _NOTHING or self._bound - lp.objective <= max(
                GAP * lp.objective, 0.1 * _NOTHING
            ):
                break
            worths = (self._best + _STEP * (self._worths() - self._best))[:, None]
            self._note_bounds(worths, self._price(worths)[0])
        reserve = float(lp.values[self._reserve][0])
        return 0.0 if reserve < _NOTHING or lp.values[self._astray].sum() > _ASTRAY else reserve * self._unit

    def _worths(self) -> FloatArray:
        """Return what the LP would gain by a unit of each site's move in each period."""
        return -(self._lp.duals[self._totals] + self._lp.duals[self._ways])

    def _answers(self, worths: FloatArray) -> FloatArray:
        """Return the moves in MW, (S, K, H), that are worth most."""
        totals = cheapest_window(self._loads, -self._sign * worths, np.arange(len(worths)))
        return self._sign * (totals - self._plans[:, None])

    def _price(self, worths: FloatArray) -> tuple[FloatArray, float]:
        """Add the answers that would improve the LP; return all of them, and the most they could gain."""
        moves_mw = self._answers(worths)
        moves = moves_mw / self._unit
        gains = (self._worths()[:, None] * moves).sum(axis=2) - self._lp.duals[self._sums, None]
        better = gains > 1e-9
        self.add(np.nonzero(better)[0], moves_mw[better])
        return moves, float(np.maximum(gains.max(axis=1), 0.0).sum())

    def _note_bounds(self, worths: FloatArray, moves: FloatArray) -> None:
        """Keep the least of the Lagrangian bounds on the reserve, with its prices."""
        bounds = (worths * moves).sum(axis=(0, 2))
        if bounds.min() < self._bound:
            self._bound, self._best = float(bounds.min()), worths[:, bounds.argmin()]

    def _mixtures(self) -> FloatArray:
        ids, at, moves_mw = map(np.concatenate, zip(*self._columns, strict=True))
        solved = np.flatnonzero(ids < len(self._lp.values))
        shape = len(self._plans), len(ids)
        return sparse.csr_array((self._lp.values[ids[solved]], (at[solved], solved)), shape) @ moves_mw
