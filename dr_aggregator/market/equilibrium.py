"""The operator's side of an equilibrium: Newton's method on the prices, with damping.

Each aggregator answers prices with its total and that total's slopes. The OPF with those demand curves gives
the next prices, and a dispatch that the grid would serve at them. When the answers meet that dispatch, the
prices are the equilibrium's. A step is kept if it raises the dual function, which is concave.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.lp.opf import Opf
from dr_aggregator.grid.lp.quadratic import StalledError
from dr_aggregator.grid.lp.responsive.curves import DemandCurve
from dr_aggregator.grid.lp.responsive.step import has_few_sites, solve_responsive
from dr_aggregator.grid.lp.solution import Solution
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.units import UNLIMITED_MW
from dr_aggregator.market.curves import Answers
from dr_aggregator.market.price_takers import DEFAULT_RELUCTANCE, Demand, Question
from dr_aggregator.market.rounds import require_rounds

_TOLERANCE = 1e-8  # of an aggregator's peak: how far its answer may be from the grid's dispatch
_AC_TOLERANCE = 1e-5  # well within the margins of the limits
_CLOSE_ROUNDS = 15  # after which the losses need be no more exact than in the other modes
_ROUGH_TOLERANCE = 3e-3  # for answers from a sample, which are themselves no better
_LEAST_MW = 1e-11  # the QP's precision
# Rounding can keep a miss above those: the QP's on a large net, and that of sums over millions of like loads.
# A miss within this share of the peak, plus these MW, is accepted once it stops falling or the rounds end.
ROUNDED_MISS, _ROUNDED_MISS_MW = 3e-7, 1e-8
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-9
_ROUNDING = 1e-11  # of the OPF's cost
_DEFAULT_BY_DEAREST = (0.0, 8.0, 10.0), (0.0, 8.0 / 50, DEFAULT_RELUCTANCE)


@dataclass(frozen=True, eq=False)
class Cleared:
    solution: Solution  # its draws are within the tolerance of `answered_mw`
    answered_mw: FloatArray  # (D, aggregators): what the loads draw at the solution's prices
    lower_bound: float
    rounds: int
    mismatch_mw: float  # 0 once it has converged


def default_reluctance(network: Network, conditions: Conditions, price: ArrayLike | None) -> float:
    """Return `DEFAULT_RELUCTANCE`, or less on a net where that is as much as the prices themselves.

    On case30, where no unit costs more than 7.25 a MWh, a reluctance of 5 would forgo a fifth of the saving.
    `price` is the whole series, of which `conditions` may hold a part.
    """
    horizon = Horizon(network, conditions.window(0, 1))
    reach_mw = np.minimum(np.maximum(horizon.max_mw, -horizon.min_mw), UNLIMITED_MW)
    costs = [np.abs(horizon.linear) + 2 * horizon.quadratic * reach_mw]
    costs += [np.abs(pieces[1]) for k, pieces in network.unit_arrays.pieces.items() if horizon.own_cost[k]]
    costs += [] if price is None else [np.abs(np.asarray(price))]
    dearest = max(float(cost.max()) for cost in costs)
    # It has no step, so that the last digit of a price cannot change a dispatch.
    return float(np.interp(dearest, *_DEFAULT_BY_DEAREST)) or DEFAULT_RELUCTANCE


def find_equilibrium(
    opf: Opf,
    first: Solution,
    least_cost: float,
    names: Sequence[Any],
    fixed_mw: FloatArray,
    max_rounds: int,
    serve: Callable[[FloatArray], Solution],
) -> Generator[Mapping[Any, Question], Mapping[Any, Any], Cleared]:
    """Yield each round's questions to the aggregators `names`, and take their answers.

    `opf` has no chords, and holds the step's data. The first round asks the prices of `first`, no dispatch
    costs less than `least_cost`, and `serve` gives the optimum for fixed draws.
    """
    require_rounds(max_rounds)
    if not names:
        return Cleared(served := serve(fixed_mw), fixed_mw, min(served.bound, served.cost), 0, 0.0)
    search = _Search(opf, [opf.sites_of[name] for name in names], fixed_mw)

    def questions(solution: Solution, wants: Any) -> dict[Any, Question]:
        prices = solution.draw_prices.T
        return {
            name: Question(prices[opf.positions.get(name, opf.sites_of[name])].copy(), wants)
            for name in names
        }

    tolerance = _AC_TOLERANCE if opf.limits else _TOLERANCE
    trial, rounds, rough = first, 0, True
    while True:
        rounds += 1
        rough = rough and 3 * rounds <= max_rounds  # most are kept for answers that can be dispatched
        answers = yield questions(trial, "estimate" if rough else "demand")
        demands = [answers[name] for name in names]
        rough = rough and any(demand.estimated for demand in demands)
        met = search.weigh(trial, demands, _ROUGH_TOLERANCE if rough else tolerance, rounds == max_rounds)
        if met and rough:
            rough = False
        elif (met and trial is not first) or rounds == max_rounds:  # the LP only approximates costs
            break
        else:
            try:
                trial = search.next_trial()
            except StalledError:  # the best answer so far can still be dispatched, unless it is an estimate
                if not rough:
                    break
                rough = False

    priced, answered_mw = search.best or trial, search.answered_mw()
    cheapest, change_mw = (yield questions(priced, "cheapest")), fixed_mw - priced.draw_mw
    change_mw[:, search.sites] += np.vstack([cheapest[name] for name in names]).T
    bound = max(least_cost, priced.bound + opf.step_hours * float(np.sum(priced.draw_prices * change_mw)))
    mismatch_mw = 0.0 if search.has_met else float(np.abs(answered_mw - priced.draw_mw).max())
    if mismatch_mw or priced is first:
        solution = serve(answered_mw)
        node_prices = priced.node_prices if priced.node_prices.size else solution.node_prices
        solution = replace(solution, draw_prices=priced.draw_prices, node_prices=node_prices)
    else:
        solution = opf.solution_at(answered_mw) if opf.limits else priced
    return Cleared(solution, answered_mw, min(bound, solution.cost), rounds, mismatch_mw)


def guessed(draw_mw: FloatArray, prices: FloatArray) -> Solution:
    """Return a stand-in for the first solution, of which only the draws and their prices are known."""
    nothing = np.empty((len(prices), 0))
    return Solution(
        np.full(len(prices), np.nan), -np.inf, nothing, draw_mw, prices, nothing, nothing, nothing, ()
    )


class _Search:
    """The best prices so far, what is known of the demand around them, and how far that is trusted."""

    def __init__(self, opf: Opf, groups: list[list[int]], fixed_mw: FloatArray) -> None:
        self._opf, self._groups, self._fixed_mw = opf, groups, fixed_mw
        self.sites = np.concatenate(groups)
        self.best: Solution | None = None
        self.has_met = True  # whether the answers to the best prices meet their dispatch
        self._answers: list[Answers] = []
        self._curves: list[DemandCurve] = []
        self._misses_mw: list[float] = []
        self._damping, self._estimated, self._grid_agrees = _FIRST_DAMPING, False, True

    def answered_mw(self) -> FloatArray:
        total_mw = self._fixed_mw.copy()
        for answers in self._answers:
            total_mw[:, answers.sites] += answers.best.total_mw.T
        return total_mw

    def weigh(self, trial: Solution, demands: list[Demand], tolerance: float, last: bool) -> bool:
        """Take the answers to a trial's prices, and return whether they meet its dispatch."""
        prices = [trial.draw_prices.T[sites] for sites in self._groups]
        asked_mw = (trial.draw_mw - self._fixed_mw).T[self.sites]
        totals_mw = np.vstack([demand.total_mw for demand in demands])
        # Loads that stay idle have no peak, so what a tenth of a currency unit could move is a scale too.
        sizes_mw = np.maximum(
            np.abs(totals_mw).max(axis=1), 0.1 * np.hstack([demand.steepest for demand in demands])
        )
        misses_mw = np.abs(totals_mw - asked_mw).max(axis=1)
        self._misses_mw.append(float(misses_mw.max()))
        stalled = last or (len(self._misses_mw) > 2 and min(self._misses_mw[-2:]) > self._misses_mw[-3] / 2)
        allowed_mw = tolerance * sizes_mw + _LEAST_MW + stalled * (ROUNDED_MISS * sizes_mw + _ROUNDED_MISS_MW)
        met = self._grid_agrees and bool((misses_mw <= allowed_mw).all())
        estimated = any(demand.estimated for demand in demands)
        if self.best is None or estimated != self._estimated:  # a sample's money is not the fleet's
            self._answers = list(
                map(partial(Answers, remember=has_few_sites(self._opf)), self._groups, prices, demands)
            )
            self._estimated = estimated
            self.best, self.has_met = trial, met
            return met
        ratio = self._rise_over_forecast(self.best, trial, demands)
        better = met or ratio > 1e-3
        factor = 0.1 if ratio > 0.75 else 0.5 if ratio > 0.25 else 1.0 if better else 4.0
        self._damping = max(self._damping * factor, _LEAST_DAMPING)
        for answers, own, demand in zip(self._answers, prices, demands, strict=True):
            answers.add(own, demand, better)
        if better:
            self.best, self.has_met = trial, met
        return met

    def next_trial(self) -> Solution:
        self._curves = [answers.curve(self._damping) for answers in self._answers]
        solve_responsive(self._opf, self._curves)
        ac, closely = self._opf.ac, len(self._misses_mw) <= _CLOSE_ROUNDS
        self._grid_agrees = not ac or ac.is_settled(closely)
        return self._opf.solution()

    def _rise_over_forecast(self, best: Solution, trial: Solution, demands: list[Demand]) -> float:
        """Return the dual function's rise from the best prices to the trial's, over that on the curves."""
        steps, moved_mw = trial.draw_prices - best.draw_prices, trial.draw_mw - best.draw_mw
        hours, most = self._opf.step_hours, max(float(np.sum(steps * moved_mw)), 0.0)
        # What the grid would lose at the old prices by serving the new dispatch: between 0 and `most`.
        loss = (trial.cost - best.cost) / hours - float(np.sum(best.draw_prices * moved_mw))
        # In AC the two costs are of different tangents, and a guess has no cost.
        unknown = self._opf.limits or np.isnan(loss) or most * hours < _ROUNDING * abs(trial.cost)
        loss = most / 2 if unknown else min(max(loss, 0.0), most)
        rise = forecast = loss + float(np.sum(steps * (self.answered_mw() - trial.draw_mw)))
        for answers, curve, demand in zip(self._answers, self._curves, demands, strict=True):
            rise -= answers.gain(trial.draw_prices.T[curve.sites], demand)
            forecast -= curve.gain(trial.draw_prices.T[curve.sites])
        return rise / forecast if forecast > 0 else -1.0
