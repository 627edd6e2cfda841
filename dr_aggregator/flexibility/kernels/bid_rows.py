"""The supports of chains in a bid's rows, read off their highest and their lowest path.

A row sum(r**(j - i) * p[i] for i in 0..j) grows with the state in period j. If r is at least the chain's
alpha, it also grows with every earlier state, so the highest path is its maximum. Otherwise it falls with
those: the maximum keeps to the lowest path, and leaves that as late as it can to reach the highest state in
period j. The minimum is the mirror image.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.batch import Links, drawn, read_box, read_links, stored, take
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
from dr_aggregator.flexibility.kernels.reach import tighten
from dr_aggregator.flexibility.kernels.threads import SiteJobs, inlined, kernel

# Rows of the scratch table, with a column for each period. SPARE is the power that a path leaves unused.
HIGHEST, LOWEST, GAP, SPARE = range(4)


@inlined
def _power_rows(
    box: Table, links: Links, counts: Mask, scale: FloatArray, anchor: float, sums: Table
) -> None:
    alpha, start, a, b = links
    low = high = start
    for t in range(box.cells.shape[1]):
        lo, hi = box[LO, t], box[HI, t]
        u_min, u_max = stored(lo, a, b), stored(hi, a, b)
        least, most = drawn(box[S_MIN, t] - alpha * high, a, b), box[S_MAX, t] - alpha * low
        # With losses, the hull's chord draws the most for what it stores.
        most = where((a != b) & (u_max > u_min), lo + (most - u_min) * (hi - lo) / (u_max - u_min), most)
        sums[0, t] += where(counts, addend(clip(most, lo, hi) * scale[t], anchor), 0.0)
        sums[1, t] -= where(counts, addend(clip(least, lo, hi) * scale[t], anchor), 0.0)
        low, high = box[S_MIN, t], box[S_MAX, t]


@inlined
def _late_gain(work: Table, period: int, alpha: Lanes, ratio: Lanes, late: Mask, noise: Lanes) -> Lanes:
    """Return what a row gains when the latest spare power closes the gap between the paths in this period."""
    gap, gain = where(late, work[GAP, period], 0.0), spread(0.0)
    effect = worth = spread(1.0)  # of a unit of power on the state, and of that effect on the row
    for t in range(period, -1, -1):
        spare = work[SPARE, t] * effect
        gap, gain = gap - spare, gain + where(gap > noise, min(gap, spare), 0.0) * worth
        if not any_lane(gap > noise):
            break
        effect, worth = effect * alpha, where(worth > 1e-100, worth * ratio, 0.0)
    return gain


@kernel
def supports(
    jobs: SiteJobs, rows: Indices, chains: Chains, retentions: FloatArray, anchor: float, out: FloatArray
) -> None:
    """Write these rows' supports to out (slots, 1 + families, 2, D): in the power rows, then in the families.

    The families are rows in p that begin in the first period, and are right only for linear chains.
    `retentions` is (sites asked, families), and `anchor` is for their sums.
    """
    periods, blocks, batch = chains.periods, 2 + 2 * retentions.shape[1], np.empty(WIDTH, np.int64)
    box, work, sums = new_table(4, periods), new_table(4, periods), new_table(blocks, periods)
    for slot, first, end, place in jobs:
        for block in range(blocks):
            for t in range(periods):
                sums[block, t] = spread(0.0)
        for at in range(first, end, WIDTH):
            counts = take(rows, at, end, batch)
            read_box(chains, batch, box)
            alpha, start, gain, _ = links = read_links(chains, batch)
            per_gain = 1.0 / gain
            noise = ROUNDING * tighten(box, links) * per_gain
            _power_rows(box, links, counts, chains.power_scale, chains.anchor, sums)
            low = high = start
            for t in range(periods):
                work[HIGHEST, t] = (box[S_MAX, t] - alpha * high) * per_gain
                work[LOWEST, t] = (box[S_MIN, t] - alpha * low) * per_gain
                low, high = box[S_MIN, t], box[S_MAX, t]
                work[GAP, t] = (high - low) * per_gain
            for block in range(2, blocks):
                r, sign = retentions[place, block // 2 - 1], 1.0 - 2.0 * (block % 2)
                toward, away, limit = (LOWEST, HIGHEST, LO) if block % 2 else (HIGHEST, LOWEST, HI)
                late, ratio, value = alpha > r, where(alpha > r, r / alpha, 0.0), spread(0.0)
                for t in range(periods):
                    value = r * value + sign * where(late, work[away, t], work[toward, t])
                    support = value
                    if any_lane(late):
                        work[SPARE, t] = max(sign * (box[limit, t] - work[away, t]), 0.0)
                        support += _late_gain(work, t, alpha, ratio, late, noise)
                    sums[block, t] += where(counts, addend(support, anchor), 0.0)
        for block in range(blocks):
            for t in range(periods):
                out[slot, block // 2, block % 2, t] = lane_sum(sums[block, t])
