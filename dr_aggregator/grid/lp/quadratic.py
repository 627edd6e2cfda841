"""Quadratic programs, by PIQP's interior-point method. HiGHS's own method does not finish at our sizes."""

from itertools import product
from time import monotonic
from typing import NamedTuple

import numpy as np
import piqp
from scipy import sparse

from dr_aggregator.errors import RunError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.lp.program import OUT_OF_TIME, Arrays

# A precision, and whether PIQP scales the costs, which helps where a limit is broken by a hair. Each is tried
# if rounding has stalled the one before.
_ATTEMPTS = tuple(product((1e-11, 1e-9, 1e-7), (False, True)))
_FEASIBLE = 1e-8  # as for HiGHS


class StalledError(RunError):
    """PIQP has not reached an optimum."""


class Optimum(NamedTuple):
    values: FloatArray
    duals: FloatArray  # the rise of the objective for each unit by which a row's bounds rise


def minimise(lp: Arrays, hessian: sparse.sparray, deadline: float = np.inf, enough: float = 0.0) -> Optimum:
    """Minimise the LP's cost plus x @ hessian @ x / 2. Values and costs should be of moderate size.

    If the solver stalls at a feasible point that is within `enough` of the optimum, that will do.
    """
    free = lp.lower < lp.upper  # a fixed column would leave the problem without an interior
    values = np.where(free, 0.0, lp.lower)
    level, square = lp.matrix @ values, sparse.csc_array(hessian)
    cost, matrix = (lp.cost + square @ values)[free], sparse.csr_array(lp.matrix[:, free])
    binds = (np.diff(matrix.indptr) > 0) & (np.isfinite(lp.row_lower) | np.isfinite(lp.row_upper))
    equal, ranged = binds & (lp.row_lower == lp.row_upper), binds & (lp.row_lower != lp.row_upper)
    duals, low, high = np.zeros(len(level)), lp.row_lower - level, lp.row_upper - level
    if not free.any():
        return Optimum(values, duals)

    square, equations, limits = map(sparse.csc_matrix, (square[free][:, free], matrix[equal], matrix[ranged]))
    for precision, scaled in _ATTEMPTS:
        if monotonic() > deadline:
            raise RunError(OUT_OF_TIME)
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = precision
        settings.eps_rel = settings.eps_duality_gap_rel = precision / 100
        settings.max_iter, settings.preconditioner_scale_cost = 100, scaled
        settings.eps_primal_inf = settings.eps_dual_inf = 1e-14  # our problems always have a solution
        bounds = low[ranged], high[ranged], lp.lower[free], lp.upper[free]
        solver.setup(square, cost, equations, low[equal], limits, *bounds)
        status, found = solver.solve(), solver.result
        near = found.info.primal_res < _FEASIBLE and max(found.info.dual_res, found.info.duality_gap) < enough
        if status == piqp.PIQP_SOLVED or near:
            values[free] = np.clip(found.x, lp.lower[free], lp.upper[free])
            duals[equal], duals[ranged] = -found.y, found.z_l - found.z_u
            return Optimum(values, duals)
    raise StalledError(f"PIQP did not solve the OPF: {status.name}")
