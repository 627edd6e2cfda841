"""The QP for many sites, in the multipliers of the rows that they enter. Its size is that of those rows.

With prices p = cost − rows.T @ duals, the draws fall by slopes @ (p − the curve's prices), so the rows
respond to their multipliers by rows @ slopes @ rows.T. Each row is of one period.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.threads import kernel
from dr_aggregator.grid.lp.ac.bending import Bend
from dr_aggregator.grid.lp.opf import Opf
from dr_aggregator.grid.lp.program import Arrays
from dr_aggregator.grid.lp.quadratic import Optimum
from dr_aggregator.grid.lp.responsive.curves import DemandCurve
from dr_aggregator.grid.lp.responsive.interior import minimise_responding


def solve_by_row(
    opf: Opf,
    lp: Arrays,
    curvature: FloatArray,
    curves: Sequence[DemandCurve],
    bend: Bend | None,
    deadline: float,
) -> Optimum:
    """The curves have no other profiles to mix in."""
    draws, links = opf.program.column_positions(opf.draw_ids), opf.program.row_positions(opf.links)
    values = np.where(lp.lower < lp.upper, 0.0, lp.lower)
    values[draws], anchors = lp.row_lower[links], np.zeros(draws.shape)
    for curve in curves:
        values[draws[:, curve.sites]] += curve.total_mw.T
        anchors[:, curve.sites] = curve.prices.T
    rows = np.isfinite(lp.row_lower) | np.isfinite(lp.row_upper)
    rows[links] = False
    moves = lp.lower < lp.upper
    moves[draws] = False
    matrix = sparse.csr_array(lp.matrix)[rows]
    level, cost = matrix @ values, lp.cost + curvature * values
    whole = _Rows(matrix, lp.row_lower[rows] - level, lp.row_upper[rows] - level, cost, np.flatnonzero(rows))
    free, substitutions = moves & np.isinf(lp.lower) & np.isinf(lp.upper) & (curvature == 0), []
    while substitution := _substitute(whole, free & moves):
        whole, moves[substitution.columns] = substitution.rest, False
        substitutions.append(substitution)

    by_draw, by_move = whole.matrix[:, draws.ravel()], whole.matrix[:, moves]
    coupled, periods, factors = _by_period(by_draw, draws.shape[1])
    order = np.append(coupled, np.setdiff1d(np.flatnonzero(np.diff(by_move.indptr)), coupled))
    if bend:
        periods, factors = np.append(periods, bend.periods), np.vstack([factors, bend.directions])
    response, prices = _response(periods, factors, curves), whole.cost[draws]
    shift = (factors * _fall(curves, anchors - prices)[periods]).sum(axis=1)
    count = len(coupled)
    if bend:  # its rows are equations with a quadratic cost, which can be solved for at once
        off_centre = (bend.directions * (values[draws] - bend.draw_mw)[bend.periods]).sum(axis=1)
        root = cholesky(
            response[count:, count:] + np.diag(1 / bend.stiffness), lower=True, check_finite=False
        )
        across = solve_triangular(root, response[count:, :count], lower=True, check_finite=False)
        at_rest = cho_solve((root, True), -off_centre - shift[count:], check_finite=False)
        shift = shift[:count] + response[:count, count:] @ at_rest
        response = response[:count, :count] - across.T @ across

    shift = np.pad(shift, (0, len(order) - count))
    mw = max(
        float(np.abs(values[draws]).sum(axis=1).max()),
        float(np.abs(opf.horizon.demand_mw).sum(axis=1).max()) / 10,
        1e-4,
    )
    price = max(float(np.median(np.abs(anchors))), 1.0)
    bounds = lp.lower[moves], lp.upper[moves], whole.lower[order] - shift, whole.upper[order] - shift
    scaled = Arrays._make([whole.cost[moves] / price, *(bound / mw for bound in bounds), by_move[order]])
    found = minimise_responding(scaled, curvature[moves] * mw / price, response * price / mw, deadline)

    duals, steps = np.zeros(len(lp.row_lower)), np.zeros(len(values))
    duals[whole.positions[order]], steps[moves] = price * found.duals, mw * found.values
    weights = price * found.duals[:count]
    if bend:
        bent = solve_triangular(root, across @ weights, lower=True, trans="T", check_finite=False)
        weights = np.append(weights, at_rest - bent)
    prices = (
        prices
        - sparse.csr_array((weights, (periods, np.arange(len(periods)))), (opf.periods, len(periods)))
        @ factors
    )
    duals[links], steps[draws] = prices, _fall(curves, anchors - prices)
    for substitution in reversed(substitutions):
        substitution.undo(steps, duals)
    return Optimum(values + steps, duals)


class _Rows(NamedTuple):
    matrix: sparse.csr_array
    lower: FloatArray
    upper: FloatArray
    cost: FloatArray  # of the columns
    positions: np.ndarray  # in the program


class _Substitution(NamedTuple):
    """Each of `columns` equals `constants` − `terms` @ x, by an equation that `rest` no longer has."""

    columns: np.ndarray
    constants: FloatArray
    terms: sparse.csr_array
    pivots: FloatArray
    positions: np.ndarray
    costs: FloatArray
    entries: sparse.csr_array  # of the columns in the rest
    rest: _Rows

    def undo(self, values: FloatArray, duals: FloatArray) -> None:
        values[self.columns] = self.constants - self.terms @ values
        duals[self.positions] = (self.costs - duals[self.rest.positions] @ self.entries) / self.pivots


def _substitute(rows: _Rows, free: np.ndarray) -> _Substitution | None:
    """Solve the equations that hold just one free column for it, such as an external grid's output."""
    columns = np.flatnonzero(free)
    part = rows.matrix[:, columns]
    alone = np.flatnonzero((np.diff(part.indptr) == 1) & (rows.lower == rows.upper))
    chosen, first = np.unique(part.indices[part.indptr[alone]], return_index=True)
    if not len(chosen):
        return None
    at, columns = alone[first], columns[chosen]
    pivots, others = part.data[part.indptr[at]], np.setdiff1d(np.arange(len(rows.lower)), at)
    terms, constants = sparse.diags_array(1 / pivots) @ rows.matrix[at], rows.lower[at] / pivots
    entries = part[others][:, chosen]
    level = entries @ constants
    rest = _Rows(
        rows.matrix[others] - entries @ terms,
        rows.lower[others] - level,
        rows.upper[others] - level,
        rows.cost - rows.cost[columns] @ terms,
        rows.positions[others],
    )
    return _Substitution(
        columns, constants, terms, pivots, rows.positions[at], rows.cost[columns], entries, rest
    )


def _by_period(by_draw: sparse.csr_array, sites: int) -> tuple[np.ndarray, np.ndarray, FloatArray]:
    """Return the rows that draws enter, the period of each, and its factor for each site."""
    rows = np.flatnonzero(counts := np.diff(by_draw.indptr))
    factors = np.zeros((len(rows), sites))
    factors[np.repeat(np.arange(len(rows)), counts[rows]), by_draw.indices % sites] = by_draw.data
    return rows, by_draw.indices[by_draw.indptr[rows]].astype(np.int64) // sites, factors


def _fall(curves: Sequence[DemandCurve], rises: FloatArray) -> FloatArray:
    fall_mw = np.zeros(rises.shape)
    for curve in curves:
        fall_mw[:, curve.sites] = curve.fall_mw(rises[:, curve.sites].T).T
    return fall_mw


def _response(periods: np.ndarray, factors: FloatArray, curves: Sequence[DemandCurve]) -> FloatArray:
    order, response = np.argsort(periods, kind="stable"), np.zeros((len(periods), len(periods)))
    starts = periods[order].searchsorted(np.arange(curves[0].prices.shape[1] + 1))
    for curve in curves:
        slopes, diagonal = np.ascontiguousarray(curve.slopes), np.ascontiguousarray(curve.diagonal())
        _add_response(
            response, order, starts, factors, np.array(curve.sites), slopes, diagonal, np.diff(starts).max()
        )
    return response


@kernel
def _add_response(
    response: FloatArray,
    order: np.ndarray,
    starts: np.ndarray,
    factors: FloatArray,
    sites: np.ndarray,
    slopes: FloatArray,
    diagonal: FloatArray,
    most: int,
) -> None:
    """Period t has the rows order[starts[t]:starts[t + 1]], at `most` so many. Most slopes are 0."""
    periods, count = len(starts) - 1, len(sites)
    room = np.empty((2, most * count))
    coupled, weights, counts = (
        np.empty((periods, count), np.int64),
        np.empty((periods, count)),
        np.zeros(periods, np.int64),
    )
    for t in range(periods):
        rows = order[starts[t] : starts[t + 1]]
        if not len(rows):
            continue
        counts[:] = 0
        for k in range(count):
            for u in range(t, periods if slopes[k, t, t] else t + 1):
                weight = diagonal[k, t] if u == t else slopes[k, t, u]
                if weight != 0:
                    coupled[u, counts[u]], weights[u, counts[u]] = sites[k], weight
                    counts[u] += 1
        for u in range(t, periods):
            others, n = order[starts[u] : starts[u + 1]], counts[u]
            if not n * len(others):
                continue
            left = room[0, : len(rows) * n].reshape(len(rows), n)
            right = room[1, : len(others) * n].reshape(len(others), n)
            for r in range(len(rows)):
                for k in range(n):
                    left[r, k] = weights[u, k] * factors[rows[r], coupled[u, k]]
            for s in range(len(others)):
                for k in range(n):
                    right[s, k] = factors[others[s], coupled[u, k]]
            block = np.dot(left, right.T)
            for r in range(len(rows)):
                for s in range(len(others)):
                    response[rows[r], others[s]] += block[r, s]
                    if u > t:
                        response[others[s], rows[r]] += block[r, s]
