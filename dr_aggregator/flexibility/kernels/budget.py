"""Chains that are a budget: besides the limits on power, only the sum of the profile is bounded.

The profile nearest to a wish y is then clip(y + mu, lo, hi) with one number mu for all periods, and the
cheapest one fills the periods in the order of their prices. Budgets have no power scale.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.batch import (
    read_column,
    read_links,
    read_rows,
    read_values,
    take,
    write_rows,
)
from dr_aggregator.flexibility.kernels.chain import HI, LO, ROUNDING, Chains, addend, clip
from dr_aggregator.flexibility.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Table,
    any_lane,
    in_lane,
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
)
from dr_aggregator.flexibility.kernels.threads import SiteJobs, helper, inlined, kernel

# More rows of the scratch table, with a column for each period in which some load can move.
WISH, ROOM = 4, 5  # both are counted from the least power
_TRUSTED_STEPS = 12  # after these, every other step halves the bracket, so that the search is sure to end


@inlined
def _read_budget(chains: Chains, batch: Indices, box: Table) -> tuple[Lanes, Lanes, Lanes]:
    """Read the limits on power; return the least and the most sum above the lower ones, and all the room."""
    read_rows(chains.p_min, batch, box, LO)
    read_rows(chains.p_max, batch, box, HI)
    fixed = room = spread(0.0)
    for t in range(chains.periods):
        fixed += box[LO, t]
        room += max(box[HI, t] - box[LO, t], 0.0)
    _, start, gain, _ = read_links(chains, batch)
    per_hour, last = 1.0 / chains.step_hours, chains.periods - 1
    least = clip((read_column(chains.e_min, batch, last) * per_hour - start) / gain - fixed, 0.0, room)
    most = clip((read_column(chains.e_max, batch, last) * per_hour - start) / gain - fixed, least, room)
    return least, most, room


@inlined
def _drawn_at(mu: Lanes, work: Table, count: int) -> tuple[Lanes, Lanes]:
    """Return the sum of the profile and its slope, which is the number of free periods."""
    total = slope = spread(0.0)
    for k in range(count):
        p, room = work[WISH, k] + mu, work[ROOM, k]
        total += clip(p, 0.0, room)
        slope = where((p > 0.0) & (p < room), slope + 1.0, slope)
    return total, slope


@inlined
def _solve(work: Table, count: int, least: Lanes, most: Lanes, room: Lanes) -> tuple[Lanes, Lanes, Mask]:
    """Return mu, a correction too fine for its digits, and whether the budget binds: by Newton's method."""
    below, above = spread(np.inf), spread(-np.inf)
    for k in range(count):
        moves = work[ROOM, k] > 0.0
        below = where(moves, min(below, -work[WISH, k]), below)
        above = where(moves, max(above, work[ROOM, k] - work[WISH, k]), above)
    mu = spread(0.0)
    below, above = where(room > 0.0, below, 0.0), where(room > 0.0, above, 0.0)
    total, slope = _drawn_at(mu, work, count)
    goal, binds = clip(total, least, most), (total <= least) | (total >= most)
    short, over, steps = goal, room - goal, 0  # the misses at the ends of the bracket
    while True:
        miss = goal - total
        rises, falls = (miss > 0.0) & (mu > below), (miss < 0.0) & (mu < above)
        below, short = where(rises, mu, below), where(rises, miss, short)
        above, over = where(falls, mu, above), where(falls, -miss, over)
        grain, middle = ROUNDING * abs(mu), 0.5 * (below + above)
        goes_on = (abs(miss) > ROUNDING * goal + slope * grain) & (above - below > grain)
        goes_on = goes_on & (middle > below) & (middle < above)
        if not any_lane(goes_on):
            return mu, miss / max(slope, 1.0), binds
        steps += 1
        guess = below + (above - below) * (short / max(short + over, 1e-300))
        newton = mu + miss / max(slope, 1.0)
        guess = where((slope > 0.0) & (newton > below) & (newton < above), newton, guess)
        if steps > _TRUSTED_STEPS and steps % 2:
            guess = middle
        mu = where(goes_on, guess, mu)
        total, slope = _drawn_at(mu, work, count)


@inlined
def _add_corners(
    edges: Table, periods: Indices, count: int, share: Lanes, own: Indices, corners: FloatArray
) -> None:
    """Subtract `share` from all pairs of each load's free periods, in a table of second differences.

    Free periods come in a few runs, and a pair of runs is a rectangle, which changes only four differences.
    edges[0, k] is 1 if a run begins in periods[k], and -1 if one has ended there.
    """
    cells = edges.cells
    for lane in range(WIDTH):
        found = 0
        for k in range(count):
            own[found] = periods[k]
            found += cells[0, k, lane] != 0.0
        amount = in_lane(share, lane)
        for i in range(found):
            signed = amount
            for j in range(i, found):
                corners[np.uint64(own[i]), np.uint64(own[j])] -= signed
                signed = -signed


@helper
def _move_sums(corners: FloatArray, work: Table, column_sums: FloatArray, upper: FloatArray) -> None:
    """Add work[DIAGONAL] and the symmetric matrix with these second differences to `upper`; clear both."""
    periods = len(corners)
    first, end = periods, 0  # outside these, no load is free
    for t in range(periods):
        diagonal = lane_sum(work[DIAGONAL, t])
        if diagonal != 0.0:
            upper[t, t] += diagonal
            first, end = first if end else t, t + 1
        work[DIAGONAL, t] = spread(0.0)
        column_sums[t] = 0.0
    for row in range(first, end):
        running = 0.0
        for column in range(first, end):
            column_sums[column] += corners[min(row, column), max(row, column)]
            running += column_sums[column]
            if column >= row:
                upper[row, column] += running
    for row in range(first, min(end + 1, periods)):
        for column in range(row, min(end + 1, periods)):
            corners[row, column] = 0.0


@kernel
def respond(jobs: SiteJobs, rows: Indices, chains: Chains, wishes: Wishes, sums: Sums) -> FloatArray:
    """As `projection.respond`, for budgets."""
    periods, batch = chains.periods, np.empty(WIDTH, np.int64)
    box, work, edges = new_table(2, periods), new_table(6, periods), new_table(1, periods)
    edge_periods, own = np.empty(periods, np.int64), np.empty(periods, np.int64)
    corners, first_upper = np.zeros((periods, periods)), np.zeros((periods, periods))
    column_sums = np.empty(periods)
    for t in range(periods):
        work[DIAGONAL, t] = spread(0.0)
    for job, (slot, first, end, place) in enumerate(jobs):
        signal = wishes.signals[place]
        for t in range(periods):
            work[TOTAL, t] = spread(0.0)
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            least, most, room = _read_budget(chains, batch, box)
            read_rows(wishes.reference, batch, work, REFERENCE)
            weight, count = read_values(wishes.weight, batch), 0
            for t in range(periods):
                work[WISH, count] = work[REFERENCE, t] + weight * signal[t] - box[LO, t]
                work[ROOM, count] = max(box[HI, t] - box[LO, t], 0.0)
                count += any_lane(box[HI, t] > box[LO, t])
            mu, correction, binds = _solve(work, count, least, most, room)

            count, rounded = 0, where(counts, addend(weight, wishes.weight_anchor), 0.0)
            was_free = free_periods = spread(0.0)
            for t in range(periods):
                lo, hi = box[LO, t], box[HI, t]
                p = work[REFERENCE, t] + weight * signal[t] - lo + mu
                p = clip(where((p > 0.0) & (p < hi - lo), p + correction, p) + lo, lo, hi)
                free = where((p > lo) & (p < hi), 1.0, 0.0)
                work[POWER, t] = p
                work[DIAGONAL, t] += free * rounded
                edges[0, count], edge_periods[count] = free - was_free, t
                count += any_lane(free != was_free)
                was_free, free_periods = free, free_periods + free
            share = where(counts & binds, addend(weight / max(free_periods, 1.0), wishes.weight_anchor), 0.0)
            _add_corners(edges, edge_periods, count, share, own, corners)
            sums.penalties[slot] += add_powers(work, counts, weight, chains, wishes.penalty_anchor)
            write_rows(work, POWER, batch, sums.profiles)
        for t in range(periods):
            sums.totals[slot, t] = lane_sum(work[TOTAL, t])
        if job + 1 == len(jobs) or jobs[job + 1, 3] != place:
            _move_sums(corners, work, column_sums, jacobian_of(place, jobs, sums, first_upper))
    return first_upper


@kernel
def cheapest(
    jobs: SiteJobs, rows: Indices, chains: Chains, prices: FloatArray, orders: Indices, totals: FloatArray
) -> None:
    """As `least_cost.cheapest`, for budgets. `orders` sorts each row of prices."""
    box, batch = new_table(2, chains.periods), np.empty(WIDTH, np.int64)
    for slot, first, end, place in jobs:
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            least, most, _ = _read_budget(chains, batch, box)
            for k in range(prices.shape[1]):
                spent = spread(0.0)
                for t in orders[place, k]:
                    goal = most if prices[place, k, t] < 0.0 else least
                    extra = max(min(goal - spent, box[HI, t] - box[LO, t]), 0.0)
                    spent += extra
                    totals[slot, k, t] += lane_sum(
                        where(counts, addend(box[LO, t] + extra, chains.anchor), 0.0)
                    )
