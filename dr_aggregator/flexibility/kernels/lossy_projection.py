"""The projection of chains that lose energy both ways, one at a time.

The method is that of `projection`. Here u(mu) has up to eight corners, so the points are kept in order and
the corners are merged into them.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.chain import (
    HI,
    LO,
    ROUNDING,
    S_MAX,
    S_MIN,
    Chains,
    Link,
    addend,
    clip,
    read_row,
    stored,
    unpack,
)
from dr_aggregator.flexibility.kernels.responses import Sums, Wishes, jacobian_of
from dr_aggregator.flexibility.kernels.threads import SiteJobs, helper, inlined, kernel

# Rows of the scratch table, with a column for each period.
REFERENCE, WISH, MU_MIN, MU_MAX, POWER, NORMAL, WASTE, ENDS = range(8)
# With losses u(mu) jumps at 0, from the hull's chord to the true curve: a ramp of this relative width.
RAMP = 1e-10


@helper
def _scratch(periods: int) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    return np.empty((4, periods)), np.empty((8, periods)), np.empty((2, 8 * periods + 4)), np.empty((2, 8))


@inlined
def _true_power(mu: float, y: float, lo: float, hi: float, a: float, b: float) -> float:
    return clip(y + mu * a, 0.0, hi) + clip(y + mu * b, lo, 0.0)


@inlined
def _hull_knots(y: float, lo: float, hi: float, a: float, b: float, knots: FloatArray) -> int:
    """Write the corners of u(mu) for a period that can charge or discharge with losses."""
    chord = (a * hi - b * lo) / (hi - lo)
    edge = -RAMP * (hi - lo)
    count = 0
    for mu in ((lo - y) / chord, (hi - y) / chord, edge):
        if mu <= edge:
            knots[0, count], knots[1, count] = mu, b * lo + chord * (clip(y + mu * chord, lo, hi) - lo)
            count += 1
    for mu in (0.0, (lo - y) / b, -y / b, -y / a, (hi - y) / a):
        if mu >= 0.0:
            knots[0, count], knots[1, count] = mu, stored(_true_power(mu, y, lo, hi, a, b), a, b)
            count += 1
    return count


@helper
def _forward(box: FloatArray, link: Link, work: FloatArray, points: FloatArray, knots: FloatArray) -> None:
    alpha, start, a, b = link
    undo = 1.0 / max(alpha, 1e-30)
    head = last = 0  # S is points[:, head : last + 1], and flat beyond both ends
    points[0, 0], points[1, 0] = 0.0, start
    size = abs(start)
    for t in range(box.shape[1]):
        lo, hi, y = box[LO, t], box[HI, t], work[WISH, t]
        work[MU_MIN, t], work[MU_MAX, t] = -np.inf, np.inf
        if hi <= lo:
            u = stored(lo, a, b)
            if alpha != 1.0 or u != 0.0:
                for k in range(head, last + 1):
                    points[0, k], points[1, k] = points[0, k] * undo, points[1, k] * alpha + u
        else:
            if a != b and lo < 0.0 < hi:
                count = _hull_knots(y, lo, hi, a, b, knots)
            else:
                count, gain = 2, a if hi > 0.0 else b
                knots[0, 0], knots[1, 0] = (lo - y) / gain, gain * lo
                knots[0, 1], knots[1, 1] = (hi - y) / gain, gain * hi
            # Merge the knots into the points, in place and from the right.
            k, out = last, last + count
            right_mu, right_s = np.inf, points[1, last] * alpha
            rate = 0.0
            for j in range(count - 1, -1, -1):
                mu, u = knots[0, j], knots[1, j]
                if j < count - 1:
                    gap = knots[0, j + 1] - mu
                    rate = (knots[1, j + 1] - u) / gap if gap > 0.0 else 0.0
                while k >= head and points[0, k] * undo > mu:
                    right_mu, right_s = points[0, k] * undo, points[1, k] * alpha
                    points[0, out], points[1, out] = right_mu, right_s + u + rate * (right_mu - mu)
                    k, out = k - 1, out - 1
                s = right_s
                if head <= k < last:
                    left_mu, left_s = points[0, k] * undo, points[1, k] * alpha
                    s = left_s + (right_s - left_s) * ((mu - left_mu) / (right_mu - left_mu))
                points[0, out], points[1, out] = mu, s + u
                out -= 1
            for rest in range(head, k + 1):
                points[0, rest], points[1, rest] = (
                    points[0, rest] * undo,
                    points[1, rest] * alpha + knots[1, 0],
                )
            last += count

        size = max(size, abs(points[1, head]), abs(points[1, last]))
        noise = ROUNDING * size
        while head < last and points[1, head + 1] - points[1, head] <= noise:
            head += 1
        while head < last and points[1, last] - points[1, last - 1] <= noise:
            last -= 1
        floor = min(box[S_MIN, t], points[1, last])
        if points[1, head] < floor - noise:
            while points[1, head + 1] < floor:
                head += 1
            share = (points[1, head + 1] - floor) / (points[1, head + 1] - points[1, head])
            mu = points[0, head + 1] - share * (points[0, head + 1] - points[0, head])
            points[0, head], points[1, head], work[MU_MIN, t] = mu, floor, mu
        ceiling = max(box[S_MAX, t], points[1, head])
        if points[1, last] > ceiling + noise:
            while points[1, last - 1] > ceiling:
                last -= 1
            share = (ceiling - points[1, last - 1]) / (points[1, last] - points[1, last - 1])
            mu = points[0, last - 1] + share * (points[0, last] - points[0, last - 1])
            points[0, last], points[1, last], work[MU_MAX, t] = mu, ceiling, mu
        if head == last:
            points[0, head] = 0.0


@inlined
def _backward(box: FloatArray, link: Link, work: FloatArray) -> None:
    """Write p, and for the Jacobian: which periods end a stretch, and each free one's effect there."""
    alpha, _, a, b = link
    mu, effect = 0.0, 1.0
    for t in range(box.shape[1] - 1, -1, -1):
        lo, hi, y = box[LO, t], box[HI, t], work[WISH, t]
        mu *= alpha
        effect = max(effect * alpha, 1e-100)
        work[ENDS, t] = work[WASTE, t] = 0.0
        if mu <= work[MU_MIN, t] or mu >= work[MU_MAX, t]:
            mu, effect = clip(mu, work[MU_MIN, t], work[MU_MAX, t]), 1.0
            work[ENDS, t] = 1.0
        gain = a if hi > 0.0 else b
        if a == b or not lo < 0.0 < hi:
            p = clip(y + mu * gain, lo, hi)
        elif mu < 0.0:
            gain = (a * hi - b * lo) / (hi - lo)
            p = clip(y + mu * gain, lo, hi)
            if mu > -RAMP * (hi - lo):  # waste takes up a change, and so spares the free periods
                jump = stored(_true_power(0.0, y, lo, hi, a, b), a, b) - (b * lo + gain * (p - lo))
                work[WASTE, t] = effect**2 * max(jump, 0.0) / (RAMP * (hi - lo))
        else:
            p = _true_power(mu, y, lo, hi, a, b)
            gain = a if p > 0.0 else b if p < 0.0 else 0.0
        work[POWER, t] = p
        work[NORMAL, t] = gain * effect if lo < p < hi else 0.0


@inlined
def _add_jacobian(
    work: FloatArray, weight: float, scale: FloatArray, anchor: float, upper: FloatArray
) -> None:
    """Add the identity on the free periods, less a rank-one term for each stretch that ends at a bound."""
    first, last, norm = -1, -1, 0.0
    for t in range(work.shape[1]):
        norm += work[NORMAL, t] ** 2 + work[WASTE, t]
        if work[NORMAL, t] != 0.0:
            work[NORMAL, t] *= scale[t]
            upper[t, t] += addend(weight * scale[t] ** 2, anchor)
            first, last = t if first < 0 else first, t
        if work[ENDS, t] != 0.0:
            for row in range(max(first, 0), last + 1):
                factor = weight * work[NORMAL, row] / norm
                if factor != 0.0:
                    for column in range(np.uint64(row), np.uint64(last + 1)):  # unsigned: vectorises
                        upper[row, column] -= addend(factor * work[NORMAL, column], anchor)
            first, last, norm = -1, -1, 0.0


@kernel
def respond(jobs: SiteJobs, rows: Indices, chains: Chains, wishes: Wishes, sums: Sums) -> FloatArray:
    """As `projection.respond`, for chains of any form."""
    box, work, points, knots = _scratch(chains.periods)
    own, scale = np.zeros((chains.periods, chains.periods)), chains.power_scale
    for slot, first, end, place in jobs:
        penalty, upper = 0.0, jacobian_of(place, jobs, sums, own)
        for i in rows[first:end]:
            link, weight = unpack(chains, i, box), wishes.weight[i]
            read_row(wishes.reference, i, 1.0, work, REFERENCE)
            for t in range(chains.periods):
                work[REFERENCE, t] /= scale[t]
                work[WISH, t] = work[REFERENCE, t] + weight * wishes.signals[place, t]
            _forward(box, link, work, points, knots)
            _backward(box, link, work)
            _add_jacobian(work, weight, scale, wishes.weight_anchor, upper)
            squares = 0.0
            for t in range(chains.periods):
                sums.totals[slot, t] += addend(work[POWER, t] * scale[t], chains.anchor)
                squares += (work[POWER, t] - work[REFERENCE, t]) ** 2
            penalty += addend(squares / (2.0 * weight), wishes.penalty_anchor)
            for t in range(sums.profiles.shape[1]):
                sums.profiles[i, t] = work[POWER, t]
        sums.penalties[slot] = penalty
    return own
