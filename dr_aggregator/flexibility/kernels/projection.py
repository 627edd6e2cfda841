"""The profile of a linear chain that is nearest to a wish y, and its derivative, without a QP.

Let mu be the value of stored energy. A period on its own draws u(mu) = clip(y + mu, lo, hi), and the best
state, counted in units of power drawn, is S[t](mu) = clip(alpha * S[t-1](alpha * mu) + u(mu), s_min, s_max).
The forward pass keeps the corners of S as points and notes where each bound cuts it; the backward pass reads
off mu and p. Points hold values and not slopes, so that a small alpha costs no precision.

The loads in the lanes gain and lose points at different places, so the points are kept in no order. None is
needed: S rises, so the nearest point on the left of any place has the greatest mu and the greatest state.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.batch import (
    read_box,
    read_links,
    read_values,
    take,
    write_rows,
)
from dr_aggregator.flexibility.kernels.chain import HI, LO, ROUNDING, S_MAX, S_MIN, Chains, addend, clip
from dr_aggregator.flexibility.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Table,
    any_lane,
    lane_sum,
    new_table,
    spread,
    where,
)
from dr_aggregator.flexibility.kernels.responses import (
    DIAGONAL,
    POWER,
    REFERENCE,
    TOTAL,
    Sums,
    Wishes,
    add_powers,
    jacobian_of,
    read_reference,
)
from dr_aggregator.flexibility.kernels.threads import SiteJobs, inlined, kernel

# More rows of the scratch table. A stretch is a run of periods that ends where the state is at a bound.
WISH, MU_MIN, MU_MAX = range(4, 7)
NORMAL = 7  # a free period's effect on the state at the end of its stretch, times its power scale
LATER = 8  # the sum of the squares of the effects that follow it in the stretch
NORM = 9  # where a stretch ends, that sum for all of the next one; elsewhere -1

Segment = tuple[Lanes, Lanes, Lanes, Lanes]  # mu and the state at its left end, and at its right


@inlined
def _narrowed(segment: Segment, mu: Lanes, s: Lanes, on_left: Mask, on_right: Mask) -> Segment:
    left_mu, left_s, right_mu, right_s = segment
    return (
        where(on_left, max(mu, left_mu), left_mu),
        where(on_left, max(s, left_s), left_s),
        where(on_right, min(mu, right_mu), right_mu),
        where(on_right, min(s, right_s), right_s),
    )


@inlined
def _interpolated(x: Lanes, left_x: Lanes, left_y: Lanes, right_x: Lanes, right_y: Lanes) -> Lanes:
    inner = min(left_y + (right_y - left_y) * ((x - left_x) / (right_x - left_x)), right_y)
    return where(x <= left_x, left_y, where(x >= right_x, right_y, inner))


@inlined
def _forward(box: Table, alpha: Lanes, start: Lanes, per_gain: Lanes, work: Table, points: Table) -> None:
    """Write work[MU_MIN] and work[MU_MAX]. `points` holds those between the ends of S; a gap is infinite."""
    undo = 1.0 / max(alpha, 1e-30)
    head_mu = last_mu = spread(0.0)
    head_s = last_s = start * per_gain
    size, used = abs(head_s), 0
    new_mu = new_s = next_mu = next_s = spread(np.inf)  # two points that wait for a gap
    for t in range(box.cells.shape[1]):
        lo, hi, y = box[LO, t], box[HI, t], work[WISH, t]
        head_mu, head_s, last_mu, last_s = head_mu * undo, head_s * alpha, last_mu * undo, last_s * alpha
        rise, rest = where(hi > lo, lo - y, head_mu), where(hi > lo, hi - y, last_mu)  # the corners of u
        bottom, top = head_s + lo, last_s + hi
        size = max(size, max(abs(bottom), abs(top)))
        noise = ROUNDING * size
        floor = clip(box[S_MIN, t] * per_gain, bottom, top)
        ceiling = clip(box[S_MAX, t] * per_gain, floor, top)
        low, high = floor + noise, ceiling - noise

        # Of the old ends and the corners of u, the outer two are the new ends and the others are new points.
        one, other = max(head_mu, rise), min(last_mu, rest)
        at_one = at_other = head_mu, head_s, last_mu, last_s
        at_floor = at_ceiling = min(head_mu, rise), bottom, max(last_mu, rest), top
        k, before, used = 0, used, 0
        while k < before or any_lane(new_mu < np.inf):
            mu, s = points[0, k], points[1, k]
            taken = mu < np.inf
            mu = where(taken, mu, new_mu) * undo
            s = where(mu < np.inf, where(taken, s, new_s) * alpha, np.inf)
            new_mu, new_s = where(taken, new_mu, next_mu), where(taken, new_s, next_s)
            next_mu = where(taken, next_mu, np.inf)
            at_one = _narrowed(at_one, mu, s, mu <= one, mu > one)
            at_other = _narrowed(at_other, mu, s, mu < other, mu >= other)
            s += clip(y + mu, lo, hi)
            at_floor = _narrowed(at_floor, mu, s, s <= low, s > low)
            at_ceiling = _narrowed(at_ceiling, mu, s, s < high, s >= high)
            stays = (s > low) & (s < high)
            points[0, k], points[1, k] = where(stays, mu, np.inf), s
            k += 1
            used = k if any_lane(stays) else used

        one_s = _interpolated(one, *at_one) + where(one <= rise, lo, clip(y + one, lo, hi))
        other_s = _interpolated(other, *at_other) + where(other >= rest, hi, clip(y + other, lo, hi))
        for mu, s in ((one, one_s), (other, other_s)):
            at_floor = _narrowed(at_floor, mu, s, s <= low, s > low)
            at_ceiling = _narrowed(at_ceiling, mu, s, s < high, s >= high)
        # Periods with the same wish have the same corners, and one point will do for them all.
        stays = (other_s > low) & (other_s < high) & ((other != at_other[2]) | (other == last_mu))
        next_mu, next_s = where(stays, other, np.inf), other_s
        stays = (one_s > low) & (one_s < high) & ((one != at_one[0]) | (one == head_mu))
        new_mu, new_s = where(stays, one, next_mu), where(stays, one_s, next_s)
        next_mu = where(stays, next_mu, np.inf)

        from_mu = _interpolated(floor, at_floor[1], at_floor[0], at_floor[3], at_floor[2])
        to_mu = -_interpolated(-ceiling, -at_ceiling[3], -at_ceiling[2], -at_ceiling[1], -at_ceiling[0])
        # They cross where the state is pinned. The looser order then keeps rounding from forcing any power.
        from_mu, to_mu = min(from_mu, to_mu), max(from_mu, to_mu)
        work[MU_MIN, t] = where(floor > bottom + noise, from_mu, -np.inf)
        work[MU_MAX, t] = where(ceiling < top - noise, to_mu, np.inf)
        head_mu, last_mu = where(low < high, from_mu, 0.0), where(low < high, to_mu, 0.0)
        head_s, last_s = floor, ceiling
    for k in range(used):
        points[0, k] = spread(np.inf)


@inlined
def _backward(box: Table, alpha: Lanes, scale: FloatArray, work: Table) -> Lanes:
    """Write the profile, and what the Jacobian needs. Return the norm of the first stretch."""
    mu = effect = norm = spread(0.0)  # the periods after the last stretch have no effect on a bound
    for t in range(box.cells.shape[1] - 1, -1, -1):
        lo, hi = box[LO, t], box[HI, t]
        mu *= alpha
        ends = (mu <= work[MU_MIN, t]) | (mu >= work[MU_MAX, t])
        mu = clip(mu, work[MU_MIN, t], work[MU_MAX, t])
        effect = where(ends, 1.0, where(effect > 0.0, max(effect * alpha, 1e-100), 0.0))
        p = clip(work[WISH, t] + mu, lo, hi)
        normal = where((p > lo) & (p < hi), effect, 0.0)
        work[NORM, t] = where(ends, norm, -1.0)
        norm = where(ends, 0.0, norm)
        work[POWER, t], work[NORMAL, t], work[LATER, t] = p, normal * scale[t], norm
        norm += normal * normal
    return norm


@inlined
def _add_jacobian(
    box: Table, work: Table, norm: Lanes, weight: Lanes, scale: FloatArray, anchor: float, upper: FloatArray
) -> None:
    """Add the identity on the free periods, less a rank-one term for each stretch."""
    for row in range(len(upper)):
        p, normal = work[POWER, row], work[NORMAL, row]
        factor = where(normal > 0.0, weight * normal / norm, 0.0)
        own = where((p > box[LO, row]) & (p < box[HI, row]), addend(weight * scale[row] ** 2, anchor), 0.0)
        work[DIAGONAL, row] += own - addend(factor * normal, anchor)
        column, factor = row, where(work[LATER, row] > 0.0, factor, 0.0)
        while any_lane(factor > 0.0):
            column += 1
            upper[row, column] -= lane_sum(addend(factor * work[NORMAL, column], anchor))
            factor = where(work[LATER, column] > 0.0, factor, 0.0)
        norm = where(work[NORM, row] >= 0.0, work[NORM, row], norm)


@kernel
def respond(jobs: SiteJobs, rows: Indices, chains: Chains, wishes: Wishes, sums: Sums) -> FloatArray:
    """Add the answers of the loads in `rows` to `sums`, but return the Jacobian of the first job's site."""
    periods, scale, batch = chains.periods, chains.power_scale, np.empty(WIDTH, np.int64)
    box, work, points = new_table(4, periods), new_table(10, periods), new_table(2, 2 * periods)
    own = np.zeros((periods, periods))
    for k in range(2 * periods):
        points[0, k] = points[1, k] = spread(np.inf)
    for slot, first, end, place in jobs:
        upper = jacobian_of(place, jobs, sums, own)
        for t in range(periods):
            work[TOTAL, t] = work[DIAGONAL, t] = spread(0.0)
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            read_box(chains, batch, box)
            read_reference(wishes, chains, batch, work)
            alpha, start, gain, _ = read_links(chains, batch)
            weight = read_values(wishes.weight, batch)
            for t in range(periods):
                work[WISH, t] = work[REFERENCE, t] + weight * wishes.signals[place, t]
            _forward(box, alpha, start, 1.0 / gain, work, points)
            norm = _backward(box, alpha, scale, work)
            _add_jacobian(box, work, norm, where(counts, weight, 0.0), scale, wishes.weight_anchor, upper)
            sums.penalties[slot] += add_powers(work, counts, weight, chains, wishes.penalty_anchor)
            write_rows(work, POWER, batch, sums.profiles)
        for t in range(periods):
            sums.totals[slot, t] = lane_sum(work[TOTAL, t])
            upper[t, t] += lane_sum(work[DIAGONAL, t])
    return own
