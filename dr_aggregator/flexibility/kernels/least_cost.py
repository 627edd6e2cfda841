"""The cheapest profile of a linear chain, without an LP.

The least cost of reaching a state is convex and piecewise linear, with a piece for each period's range of
power. The lower state bound uses up the cheapest pieces, and the upper one discards the dearest. The lanes
would sort the pieces differently, so each piece keeps its place instead: the state that cheaper ones hold.
Amounts stay in the units of their own period, so a small alpha costs no precision.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.batch import Links, read_box, read_links, take
from dr_aggregator.flexibility.kernels.chain import HI, LO, ROUNDING, S_MAX, S_MIN, Chains, addend, clip
from dr_aggregator.flexibility.kernels.lanes import WIDTH, Table, any_lane, lane_sum, new_table, spread, where
from dr_aggregator.flexibility.kernels.threads import SiteJobs, inlined, kernel

# Rows of the scratch table. The first four have a column for each period's piece, the others for each age.
SLOPE, PLACE, AMOUNT, POWER, DECAY, GROWTH = range(6)


@inlined
def _sweep(box: Table, links: Links, prices: FloatArray, work: Table, live: Indices) -> None:
    """Write the cheapest profile to work[POWER]. `live` lists the pieces that are left in any lane."""
    alpha, start, gain, _ = links
    undo, per_gain = 1.0 / max(alpha, 1e-30), 1.0 / gain
    low = high = start * per_gain
    size, count = abs(low), 0
    for t in range(len(prices)):
        lo, hi, price = box[LO, t], box[HI, t], spread(prices[t])
        width, low, high = max(hi - lo, 0.0), alpha * low + lo, alpha * high + hi
        size = max(size, max(abs(low), abs(high)))
        noise = ROUNDING * size
        floor = clip(box[S_MIN, t] * per_gain, low, high)
        ceiling = clip(box[S_MAX, t] * per_gain, floor, high)
        need, room = floor - low, ceiling - low
        low, high = floor, ceiling
        work[AMOUNT, t], work[POWER, t], live[count] = width, lo, t
        cheaper, before, count = spread(0.0), count + 1, 0
        for k in range(before):
            piece = live[k]
            amount, growth = work[AMOUNT, piece], work[GROWTH, t - piece]
            held = amount * work[DECAY, t - piece]
            slope, place = price, cheaper
            if piece < t:
                # All slopes are scaled alike, so rounding can make them tie but never changes their order.
                slope, place = work[SLOPE, piece] * undo, work[PLACE, piece] * alpha
                place = where(slope > price, place + width, place)
                cheaper = where(slope > price, cheaper, cheaper + held)
            lacking, excess = need - place, place + held - room
            used = where(lacking > noise, min(lacking * growth, amount), 0.0)
            amount = max(amount - used - where(excess > noise, excess * growth, 0.0), 0.0)
            work[SLOPE, piece], work[PLACE, piece] = slope, clip(place, need, room) - need
            work[AMOUNT, piece], work[POWER, piece], live[count] = amount, work[POWER, piece] + used, piece
            count += any_lane(amount > 0.0)
    for k in range(count):
        if prices[live[k]] < 0.0:
            work[POWER, live[k]] += work[AMOUNT, live[k]]


@kernel
def cheapest(jobs: SiteJobs, rows: Indices, chains: Chains, prices: FloatArray, totals: FloatArray) -> None:
    """Add what the loads in `rows` draw at prices of p, (sites asked, K, D), to totals (slots, K, D)."""
    periods, batch = chains.periods, np.empty(WIDTH, np.int64)
    box, work, live = new_table(4, periods), new_table(6, periods), np.empty(periods, np.int64)
    for slot, first, end, place in jobs:
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            read_box(chains, batch, box)
            links = read_links(chains, batch)
            alpha, decay = max(links[0], 1e-140), spread(1.0)
            for age in range(periods):
                work[DECAY, age], work[GROWTH, age] = decay, 1.0 / decay
                decay = max(decay * alpha, 1e-140)
            for k in range(prices.shape[1]):
                _sweep(box, links, prices[place, k], work, live)
                for t in range(periods):
                    power = addend(work[POWER, t] * chains.power_scale[t], chains.anchor)
                    totals[slot, k, t] += lane_sum(where(counts, power, 0.0))
