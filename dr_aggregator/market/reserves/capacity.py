"""The most that loads can shed or absorb against their plan, and the profiles with which they do it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.sets.interface import Biddable, Sharing
from dr_aggregator.flexibility.splitting.window import cheapest_window, signals_for_window
from dr_aggregator.market.aggregator import Portfolio
from dr_aggregator.market.price_takers import as_site_rows
from dr_aggregator.market.reserves.small_lp import SmallLP

Direction = Literal["shed", "absorb"]

_GAP = 1e-3  # of the reserve: how far it may be below the greatest, and how far a split may miss it
_NOTHING = 1e-6  # of the loads' power: a reserve below this is rounding
_ASTRAY = 1e-4  # of the loads' power: sites that must move the wrong way by more have a plan out of reach
_ASTRAY_COST = 100.0  # for each MW of that; no load gains as much reserve by it
_MOST_ROUNDS = 400  # a dozen is usual for four periods
_RELUCTANCE = 0.05  # of the highest price: what would move a load across its range in the rebound


@dataclass(frozen=True, eq=False)
class CallPlan:
    mw: float
    total_mw: FloatArray  # what the profiles add up to, in the shape of the plan; without any, the plan
    profiles_mw: list[FloatArray] | None  # for each offer, (N, H); shards keep theirs. None if `mw` is 0


def sign_of(direction: Direction, periods: int, horizon: int) -> float:
    """Return the sign of a call's change in power, once the reserve is checked."""
    if direction not in ("shed", "absorb"):
        raise InputError(f'direction is {direction!r}; give "shed" or "absorb"')
    if not 1 <= periods <= horizon:
        raise InputError(f"a reserve lasts {periods} periods; give from 1 to the horizon's {horizon}")
    return 1.0 if direction == "absorb" else -1.0


def call_plan(
    portfolio: Portfolio, plan_mw: FloatArray, prices: FloatArray, periods: int, direction: Direction
) -> CallPlan:
    """Return the greatest change from the plan that the loads can hold for the first `periods`.

    The change is summed over the sites, none of which moves the other way. Afterwards the loads keep all
    their limits, and make up for the call where it is cheap at `prices`.
    """
    sign = sign_of(direction, periods, plan_mw.shape[-1])
    if not (offers := portfolio.at_sites()):
        return CallPlan(0.0, plan_mw, None)
    loads = Aggregation([offer.loads for offer in offers])
    plans = as_site_rows("the plan", plan_mw, portfolio.sites, loads.periods)[:, :periods]
    prices = as_site_rows("prices", prices, portfolio.sites, loads.periods)
    mw, moves = _Moves(loads, plans, sign).greatest()
    if not mw:
        return CallPlan(0.0, plan_mw, None)
    # Prices move loads in proportion to their ranges, whatever the policy's weights.
    responder = loads.responder([Sharing(offer.sharing.reference) for offer in offers])
    signals = -prices / (_RELUCTANCE * np.abs(prices).max() or 1.0)
    shares_mw = np.maximum(moves.mean(axis=1), mw / len(plans))
    signals = signals_for_window(responder, loads, plans + sign * moves, signals, _GAP * shares_mw)
    total_mw = responder.respond_at(signals, np.arange(len(plans))).totals
    # Batteries cannot charge and discharge at once, as their hull can, and may then deliver less.
    mw = min(mw, float((sign * (total_mw[:, :periods] - plans)).sum(axis=0).min()))
    if mw <= 0:
        return CallPlan(0.0, plan_mw, None)
    profiles_mw = [part.profiles(signals, periods) for part in responder.parts]
    return CallPlan(mw, total_mw.reshape(plan_mw.shape), profiles_mw)


class _Moves:
    """Column generation: each site's move from its plan is a mixture of its cheapest answers to prices.

    Moves count in the direction of the call, and in units of the loads' power.
    """

    def __init__(self, loads: Biddable, plans: FloatArray, sign: float) -> None:
        self._loads, self._plans, self._sign = loads, plans, sign
        sites, periods = plans.shape
        first = self._answers(np.broadcast_to([[1.0], [-1.0]], (sites, 2, periods)))
        self._unit = float(np.abs(first).max(axis=(1, 2)).sum() + np.abs(plans).max()) or 1.0
        self._lp = lp = SmallLP()
        self._totals = lp.add_rows(np.zeros(periods), 0.0)  # the moves, less the reserve and the excess
        self._ways = lp.add_rows(np.zeros(plans.size), np.inf).reshape(plans.shape)
        self._sums = lp.add_rows(np.ones(sites), 1.0)
        self._reserve = lp.add_columns(1.0, -np.inf, np.inf, self._totals[None], -1.0)
        self._excess = lp.add_columns(0.0, 0.0, np.inf, self._totals[:, None], -1.0)
        self._astray = lp.add_columns(-_ASTRAY_COST, 0.0, np.inf, self._ways.reshape(-1, 1), 1.0)
        self._columns: list[tuple[np.ndarray, np.ndarray, FloatArray]] = []  # their ids, sites and moves
        for moves in first.swapaxes(0, 1):
            self._add(np.arange(sites), moves / self._unit)

    def _answers(self, worths: FloatArray) -> FloatArray:
        """Return the moves in MW, (S, K, H), that are worth most."""
        totals = cheapest_window(self._loads, -self._sign * worths, np.arange(len(worths)))
        return self._sign * (totals - self._plans[:, None])

    def _add(self, at: np.ndarray, moves: FloatArray) -> None:
        rows = np.hstack([np.broadcast_to(self._totals, moves.shape), self._ways[at], self._sums[at, None]])
        entries = np.hstack([moves, moves, np.ones((len(at), 1))])
        self._columns.append((self._lp.add_columns(0.0, 0.0, np.inf, rows, entries), at, moves))

    def _improve(self) -> float:
        """Solve the LP and add the answers to its prices; return the most that any answers could gain."""
        self._lp.solve()
        duals = self._lp.duals
        worths = -(duals[self._totals] + duals[self._ways])
        moves = self._answers(worths[:, None])[:, 0] / self._unit
        gains = (worths * moves).sum(axis=1) - duals[self._sums]
        better = np.flatnonzero(gains > 1e-9)
        self._add(better, moves[better])
        return float(gains[better].sum())

    def greatest(self) -> tuple[float, FloatArray]:
        """Return the reserve and each site's moves, (S, H), in MW."""
        lp, nothing = self._lp, (0.0, np.zeros(self._plans.shape))
        for _ in range(_MOST_ROUNDS):
            gain = self._improve()
            if (
                gain <= max(_GAP * lp.objective, 0.1 * _NOTHING)
                or lp.objective + gain < -_ASTRAY_COST * _ASTRAY
            ):
                break
        reserve = float(lp.values[self._reserve][0])
        if reserve < _NOTHING or lp.values[self._astray].sum() > _ASTRAY:
            return nothing
        lp.change(self._reserve, 0.0, reserve * (1 - 1e-6), np.inf)
        lp.change(self._excess, -1.0, 0.0, np.inf)
        for _ in range(_MOST_ROUNDS):
            if lp.values[self._excess].sum() <= _GAP * reserve or self._improve() <= _GAP * reserve:
                break
        lp.solve()
        ids, at, moves = map(np.concatenate, zip(*self._columns, strict=True))
        weights = sparse.csr_array((lp.values[ids], (at, np.arange(len(at)))))
        return reserve * self._unit, weights @ moves * self._unit
