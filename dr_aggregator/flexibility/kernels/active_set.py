"""Compiled active-set methods for one general polytope, whose rows have length 1.

The q active rows are kept factorised: row `active[k]` equals sum(R[k, j] * Q[j] for j <= k), with Q
orthogonal, so Q[q:] spans the directions that keep them active. Only independent rows become active, which
takes care of degenerate vertices and of equalities written as two rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.threads import SiteJobs, kernel

INFEASIBLE, STALLED = -1, -2  # in place of a number of active rows
_DEPENDENT = 1e-11  # a row this near to the span of the active ones lies in it


class Stack(NamedTuple):
    """The rows of many polytopes in one CSR matrix. Load i has rows first[i] to first[i + 1]."""

    first: Indices
    starts: Indices
    columns: NDArray[np.uint32]
    values: FloatArray
    limits: FloatArray
    sizes: FloatArray  # (N,): a length that stands in for the size of a point near the origin


@kernel
def _times(s: Stack, row: int, x: FloatArray) -> float:
    total = 0.0
    for k in range(np.uint64(s.starts[row]), np.uint64(s.starts[row + 1])):
        total += s.values[k] * x[s.columns[k]]
    return total


@kernel
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _add(x: FloatArray, factor: float, y: FloatArray) -> None:
    if factor != 0:
        for k in range(len(y)):
            x[k] += factor * y[k]


@kernel
def _largest(x: FloatArray) -> float:
    most = 0.0
    for value in x:
        most = max(most, abs(value))
    return most


@kernel
def _reset(Q: FloatArray) -> None:
    Q[:] = 0.0
    for t in range(len(Q)):
        Q[t, t] = 1.0


@kernel
def _resolve(s: Stack, row: int, Q: FloatArray, q: int, d: FloatArray) -> float:
    """Write the row's coordinates in Q to d, and return its distance from the span of the active rows."""
    for k in range(len(d)):
        d[k] = _times(s, row, Q[k])
    return np.sqrt(_dot(d[q:], d[q:]))


@kernel
def _rotate(Q: FloatArray, j: int, k: int, cos: float, sin: float) -> None:
    for t in range(len(Q)):
        Q[j, t], Q[k, t] = cos * Q[j, t] + sin * Q[k, t], cos * Q[k, t] - sin * Q[j, t]


@kernel
def _activate(Q: FloatArray, R: FloatArray, q: int, d: FloatArray) -> None:
    """Extend the factors by the row with coordinates d."""
    for k in range(q + 1, len(d)):
        if abs(d[k]) > 1e-100:
            length = np.sqrt(d[q] ** 2 + d[k] ** 2)
            _rotate(Q, q, k, d[q] / length, d[k] / length)
            d[q] = length
    for k in range(q + 1):
        R[q, k] = d[k]


@kernel
def _release(Q: FloatArray, R: FloatArray, q: int, place: int, active: Indices, force: FloatArray) -> None:
    """Take the active row at `place` out of the factors."""
    for k in range(place, q - 1):
        active[k], force[k] = active[k + 1], force[k + 1]
        length = np.sqrt(R[k + 1, k] ** 2 + R[k + 1, k + 1] ** 2)
        cos, sin = R[k + 1, k] / length, R[k + 1, k + 1] / length
        for j in range(k + 1, q):
            R[j, k], R[j, k + 1] = cos * R[j, k] + sin * R[j, k + 1], cos * R[j, k + 1] - sin * R[j, k]
        _rotate(Q, k, k + 1, cos, sin)
        for j in range(k + 1):
            R[k, j] = R[k + 1, j]


@kernel
def _mixture(R: FloatArray, q: int, d: FloatArray, out: FloatArray) -> None:
    """Write the weights of the active rows in the vector with coordinates d to out."""
    for k in range(q):
        out[k] = d[k]
    for k in range(q - 1, -1, -1):
        out[k] /= R[k, k]
        _add(out, -out[k], R[k, :k])


@kernel
def _settle(
    s: Stack, Q: FloatArray, R: FloatArray, q: int, active: Indices, x: FloatArray, d: FloatArray
) -> None:
    """Move x the shortest way onto the active rows, and write the coordinates of the way back to d."""
    for k in range(q):
        d[k] = (_times(s, active[k], x) - s.limits[active[k]] - _dot(R[k, :k], d)) / R[k, k]
    for k in range(q):
        _add(x, -d[k], Q[k])


@kernel
def _project(
    s: Stack,
    load: int,
    y: FloatArray,
    x: FloatArray,
    Q: FloatArray,
    R: FloatArray,
    active: Indices,
    q: int,
    slack: float,
) -> int:
    """Goldfarb and Idnani's dual method, started from the rows active[:q]. Return the new q."""
    periods = len(y)
    d, shift, force = np.empty(periods), np.empty(periods), np.empty(periods)
    _reset(Q)
    guessed, q = q, 0
    for k in range(guessed):
        if _resolve(s, active[k], Q, q, d) > _DEPENDENT:
            _activate(Q, R, q, d)
            active[q] = active[k]
            q += 1
    while True:  # the method starts from rows that all push
        x[:] = 0.0
        _add(x, 1.0, y)
        _settle(s, Q, R, q, active, x, d)
        _mixture(R, q, d, force)
        guessed = q
        for k in range(guessed - 1, -1, -1):
            if force[k] < 0:
                _release(Q, R, q, k, active, force)
                q -= 1
        if q == guessed:
            break
    peak = _largest(y)
    for _ in range(100 + 20 * (s.first[load + 1] - s.first[load])):
        while peak > 8 * (s.sizes[load] + _largest(x)):  # shed the rounding brought in from far away
            peak = _largest(x)
            _settle(s, Q, R, q, active, x, d)
        peak = max(peak, _largest(x))
        worst, excess = -1, slack * (s.sizes[load] + _largest(x))
        for row in range(s.first[load], s.first[load + 1]):
            over = _times(s, row, x) - s.limits[row]
            if over > excess:
                worst, excess = row, over
        if worst < 0:
            return q
        pushed = 0.0
        while True:
            distance = _resolve(s, worst, Q, q, d)
            _mixture(R, q, d, shift)
            step, leaving = excess / distance**2 if distance > _DEPENDENT else np.inf, -1
            noise = 1e-13 * _largest(shift[:q])
            for k in range(q):
                if shift[k] > noise and force[k] < step * shift[k]:
                    step, leaving = max(force[k], 0.0) / shift[k], k
            if step == np.inf:
                return INFEASIBLE
            _add(force, -step, shift[:q])
            pushed += step
            if distance > _DEPENDENT:
                excess = max(excess - step * distance**2, 0.0)
                for k in range(q, periods):
                    _add(x, -step * d[k], Q[k])
            if leaving < 0:
                break
            _release(Q, R, q, leaving, active, force)
            q -= 1
        _activate(Q, R, q, d)
        active[q], force[q] = worst, pushed
        q += 1
    return STALLED


@kernel
def _hold_equalities(s: Stack, load: int, x: FloatArray, Q: FloatArray, R: FloatArray, q: int) -> int:
    """Add to the factors the equalities that x met without being pushed. Return the new q."""
    d, normal = np.empty(len(x)), np.empty(len(x))
    tight, found = np.empty(s.first[load + 1] - s.first[load], np.int64), 0
    room = 1e-12 * (s.sizes[load] + _largest(x))
    for row in range(s.first[load], s.first[load + 1]):
        if q < len(x) and _times(s, row, x) >= s.limits[row] - room:
            normal[:] = 0.0
            for k in range(s.starts[row], s.starts[row + 1]):
                normal[s.columns[k]] = s.values[k]
            for other in tight[:found]:
                opposite = (
                    abs(s.limits[row] + s.limits[other]) <= room and _times(s, other, normal) < 1e-14 - 1
                )
                if opposite and _resolve(s, row, Q, q, d) > 1e-6:
                    _activate(Q, R, q, d)
                    q += 1
                    break
            tight[found] = row
            found += 1
    return q


@kernel
def project(
    jobs: SiteJobs,
    rows: Indices,
    s: Stack,
    points: FloatArray,
    weights: FloatArray,
    active: Indices,
    counts: Indices,
    nearest: FloatArray,
    jacobians: FloatArray,
) -> None:
    """Write each load's nearest point, and add weight * its derivative to the chunk's Jacobian.

    `active`, (N, D), and `counts`, (N,), carry the active rows from one call to the next. A count below zero
    reports a failure. A weight of zero skips the derivative.
    """
    periods = points.shape[1]
    Q, R = np.empty((periods, periods)), np.empty((periods, periods))
    for job in range(len(jobs)):
        slot = jobs[job, 0]
        for load in rows[jobs[job, 1] : jobs[job, 2]]:
            x, q = nearest[load], counts[load]
            # Rounding can make a set without interior look empty, or a degenerate vertex circle.
            for slack in (1e-13, 1e-12, 1e-11, 1e-9):
                q = _project(s, load, points[load], x, Q, R, active[load], max(q, 0), slack)
                if q >= 0:
                    break
            counts[load] = q
            if q >= 0 and weights[load] > 0:
                for k in range(_hold_equalities(s, load, x, Q, R, q), periods):
                    for t in range(periods):
                        _add(jacobians[slot, t], weights[load] * Q[k, t], Q[k])


@kernel
def _climb(
    s: Stack,
    load: int,
    c: FloatArray,
    x: FloatArray,
    Q: FloatArray,
    R: FloatArray,
    active: Indices,
    q: int,
    room: FloatArray,
) -> int:
    """Move x, which has `room` left in each row, along edges to a greatest c @ x. Return the new q."""
    periods, first = len(x), s.first[load]
    d, force, edge, rates = np.empty(periods), np.empty(periods), np.empty(periods), np.empty(len(room))
    flat, moved = 1e-12 * np.sqrt(_dot(c, c)), False
    for _ in range(100 + 4 * len(room)):
        for k in range(periods):
            d[k] = _dot(Q[k], c)
        slope = np.sqrt(_dot(d[q:], d[q:]))
        slack = 1e-13 * (s.sizes[load] + _largest(x))
        if slope <= flat:
            _mixture(R, q, d, force)
            leaving, least = -1, -10 * flat
            for k in range(q):
                if force[k] < least:
                    leaving, least = k, force[k]
            if leaving >= 0:
                _release(Q, R, q, leaving, active, force)
                q -= 1
                continue
            if moved:  # no multiplier is negative, which proves x optimal if it is feasible
                _settle(s, Q, R, q, active, x, d)
                for row in range(len(room)):
                    room[row] = s.limits[first + row] - _times(s, first + row, x)
                    if room[row] < -100 * slack:
                        return STALLED
            return q
        edge[:] = 0.0
        for k in range(q, periods):
            _add(edge, d[k] / slope, Q[k])
        # Harris's ratio test: of the rows that block at nearly the same step, take the steepest.
        reach = np.inf
        for row in range(len(room)):
            rates[row] = _times(s, first + row, edge)
            if rates[row] > _DEPENDENT:
                reach = min(reach, (max(room[row], 0.0) + slack) / rates[row])
        blocking, steepest = -1, _DEPENDENT
        for row in range(len(room)):
            if rates[row] > steepest and room[row] <= reach * rates[row]:
                blocking, steepest = row, rates[row]
        if blocking < 0:
            break
        step = max(room[blocking], 0.0) / steepest
        _add(x, step, edge)
        _add(room, -step, rates)
        _resolve(s, first + blocking, Q, q, d)
        _activate(Q, R, q, d)
        active[q], q, moved = first + blocking, q + 1, True
    return STALLED


@kernel
def maximise(
    jobs: SiteJobs,
    rows: Indices,
    s: Stack,
    inside: FloatArray,
    directions: FloatArray,
    values: FloatArray,
    last: FloatArray,
) -> None:
    """Write each load's support, (N, K), or NaN where it could not be proved, and its last vertex, (N, D).

    `directions` is (sites asked, K, D). The walk starts at the load's point in `inside`, and each direction
    starts where the one before ended.
    """
    periods = inside.shape[1]
    Q, R, active = np.empty((periods, periods)), np.empty((periods, periods)), np.empty(periods, np.int64)
    for job in range(len(jobs)):
        own = directions[jobs[job, 3]]
        for load in rows[jobs[job, 1] : jobs[job, 2]]:
            x, q, first = last[load], STALLED, s.first[load]
            room = np.empty(s.first[load + 1] - first)
            for k in range(len(own)):
                if q < 0 or k % 256 == 0:  # fresh factors now and then keep rounding from piling up
                    _reset(Q)
                    x[:], q = 0.0, 0
                    _add(x, 1.0, inside[load])
                    for row in range(len(room)):
                        room[row] = s.limits[first + row] - _times(s, first + row, x)
                q = _climb(s, load, own[k], x, Q, R, active, q, room)
                values[load, k] = _dot(own[k], x) if q >= 0 else np.nan
