"""Chains that are a budget: besides the limits on power, only the sum of the profile is bounded.

The profile nearest to a wish y is then clip(y + mu, lo, hi) with one number mu for all periods, and the
cheapest one fills the periods in the order of their prices.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.batch import (
    Indices,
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
from dr_aggregator.flexibility.kernels.responses import DIAGONAL, POWER, REFERENCE, TOTAL, Wishes, add_powers
from dr_aggregator.flexibility.kernels.threads import Jobs, inlined, kernel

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


@kernel
def _summed_up(corners: FloatArray) -> FloatArray:
    """Return the upper triangle of the symmetric matrix that has these second differences."""
    periods = len(corners)
    upper, column_sums = np.zeros((periods, periods)), np.zeros(periods)
    for row in range(periods):
        running = 0.0
        for column in range(periods):
            column_sums[column] += corners[min(row, column), max(row, column)]
            running += column_sums[column]
            upper[row, column] = running if column >= row else 0.0
    return upper


@kernel
def respond(
    jobs: Jobs,
    rows: Indices,
    chains: Chains,
    wishes: Wishes,
    totals: FloatArray,
    penalties: FloatArray,
    out: FloatArray,
) -> FloatArray:
    """As `projection.respond`, for budgets."""
    periods, batch = chains.periods, np.empty(WIDTH, np.int64)
    box, work, edges = new_table(2, periods), new_table(6, periods), new_table(1, periods)
    edge_periods, own = np.empty(periods, np.int64), np.empty(periods, np.int64)
    corners = np.zeros((periods, periods))
    for t in range(periods):
        work[DIAGONAL, t] = spread(0.0)
    for slot, first, end in jobs:
        for t in range(periods):
            work[TOTAL, t] = spread(0.0)
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            least, most, room = _read_budget(chains, batch, box)
            read_rows(wishes.reference, batch, work, REFERENCE)
            weight, count = read_values(wishes.weight, batch), 0
            for t in range(periods):
                work[WISH, count] = work[REFERENCE, t] + weight * wishes.signal[t] - box[LO, t]
                work[ROOM, count] = max(box[HI, t] - box[LO, t], 0.0)
                count += any_lane(box[HI, t] > box[LO, t])
            mu, correction, binds = _solve(work, count, least, most, room)

            count, rounded = 0, where(counts, addend(weight, wishes.weight_anchor), 0.0)
            was_free = free_periods = spread(0.0)
            for t in range(periods):
                lo, hi = box[LO, t], box[HI, t]
                p = work[REFERENCE, t] + weight * wishes.signal[t] - lo + mu
                p = clip(where((p > 0.0) & (p < hi - lo), p + correction, p) + lo, lo, hi)
                free = where((p > lo) & (p < hi), 1.0, 0.0)
                work[POWER, t] = p
                work[DIAGONAL, t] += free * rounded
                edges[0, count], edge_periods[count] = free - was_free, t
                count += any_lane(free != was_free)
                was_free, free_periods = free, free_periods + free
            share = where(counts & binds, addend(weight / max(free_periods, 1.0), wishes.weight_anchor), 0.0)
            _add_corners(edges, edge_periods, count, share, own, corners)
            penalties[slot] += add_powers(work, counts, weight, chains.anchor, wishes.penalty_anchor)
            write_rows(work, POWER, batch, out)
        for t in range(periods):
            totals[slot, t] = lane_sum(work[TOTAL, t])
    upper = _summed_up(corners)
    for t in range(periods):
        upper[t, t] += lane_sum(work[DIAGONAL, t])
    return upper


@kernel
def cheapest(
    jobs: Jobs, rows: Indices, chains: Chains, prices: FloatArray, orders: Indices, totals: FloatArray
) -> None:
    """As `least_cost.cheapest`, for budgets. `orders` sorts each row of prices."""
    box, batch = new_table(2, chains.periods), np.empty(WIDTH, np.int64)
    for slot, first, end in jobs:
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            least, most, _ = _read_budget(chains, batch, box)
            for k in range(len(prices)):
                spent = spread(0.0)
                for t in orders[k]:
                    goal = most if prices[k, t] < 0.0 else least
                    extra = max(min(goal - spent, box[HI, t] - box[LO, t]), 0.0)
                    spent += extra
                    totals[slot, k, t] += lane_sum(
                        where(counts, addend(box[LO, t] + extra, chains.anchor), 0.0)
                    )
