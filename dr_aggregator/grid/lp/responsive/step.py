"""One step towards an equilibrium: the OPF in which the loads follow their demand curves."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from dr_aggregator.grid.lp.ac.bending import Bend
from dr_aggregator.grid.lp.opf import Opf
from dr_aggregator.grid.lp.responsive.by_row import solve_by_row
from dr_aggregator.grid.lp.responsive.by_site import solve_by_site
from dr_aggregator.grid.lp.responsive.curves import DemandCurve
from dr_aggregator.grid.units import UNLIMITED_MW

# currency/MW²h. An interior point lies midway between tied optima, where two units without limits and with
# the same cost would trade half a million MW.
_AGAINST_TRADE = 1e-10
_FEW_SITES = 6
# Sites × periods. Below it, the threads of NumPy's BLAS and of SciPy's only get in each other's way.
_LARGE = 100_000


def has_few_sites(opf: Opf) -> bool:
    """Return whether the QP has a column for each site and period, and so can mix in other profiles."""
    return len(opf.names) <= _FEW_SITES


def solve_responsive(opf: Opf, curves: Sequence[DemandCurve]) -> None:
    """Leave the optimum in the program of an OPF without chords.

    In AC it is a step of Newton's method on the grid as well: the rows touch the power flow of the last step.
    """
    with _libraries().limit(limits=None if opf.links.size > _LARGE else 1, user_api="blas"):
        _step(opf, curves, opf.deadline())


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _step(opf: Opf, curves: Sequence[DemandCurve], deadline: float) -> None:
    if not (ac := opf.ac):
        opf.within_limits(lambda: _solve(opf, curves, None, deadline))
        return
    prices, slopes = np.zeros((2, *opf.links.shape))
    for curve in curves:
        prices[:, curve.sites], slopes[:, curve.sites] = curve.prices.T, curve.diagonal().T
    ac.renew()
    _solve(opf, curves, opf.bending.around(opf.horizon, ac.power_mw, prices, slopes), deadline)
    ac.inspect()


def _solve(opf: Opf, curves: Sequence[DemandCurve], bend: Bend | None, deadline: float) -> None:
    program = opf.program
    lp, outputs = program.arrays(), program.column_positions(opf.output_ids)
    curvature = np.zeros(len(lp.cost))
    unlimited = opf.horizon.max_mw - opf.horizon.min_mw >= UNLIMITED_MW / 2
    trading = _AGAINST_TRADE * unlimited * (unlimited.sum(axis=1, keepdims=True) > 1)
    curvature[outputs] = 2 * opf.horizon.quadratic + trading
    if bend:
        curvature[outputs] += bend.unit_stiffness
        lp.cost[outputs] -= bend.unit_stiffness * bend.output_mw
    # No unit goes that far, and such a bound would cost the QP its last digits.
    lp.lower[lp.lower <= -UNLIMITED_MW], lp.upper[lp.upper >= UNLIMITED_MW] = -np.inf, np.inf
    solve = solve_by_site if has_few_sites(opf) else solve_by_row
    program.adopt(*solve(opf, lp, curvature, curves, bend if bend and len(bend.periods) else None, deadline))
