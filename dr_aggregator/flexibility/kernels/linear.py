"""Least linear cost over a chain, without an LP.

The least cost of reaching a state is convex and piecewise linear. Each period adds a piece (two, with losses)
to a list sorted by slope. The lower state bound uses up the cheapest pieces, the upper one discards the
dearest. Pieces keep the units of the period that added them and are compared through tables of powers, so
nothing is ever divided by alpha**t.
"""

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray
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
    drawn,
    stored,
    tighten,
    unpack,
)
from dr_aggregator.flexibility.kernels.threads import Jobs, inlined, kernel

# Rows of the scratch table. The first three have a column for each piece, the others for each period or age.
SLOPE, AMOUNT, GAIN, DECAY, DISCOUNT, PRICE, POWER, PREFIX = range(8)


@inlined
def _powers(base: float, work: FloatArray, row: int) -> None:
    value = 1.0
    for age in range(work.shape[1] // 2):
        work[row, age] = value
        value = value * base if value > 1e-140 and base > 1e-140 else 0.0


@kernel
def _sweep(box: FloatArray, link: Link, discount: float, work: FloatArray, order: NDArray[np.int64]) -> None:
    """Minimise the cost at work[PRICE], of which earlier periods count less by `discount` a period.

    Writes the best profile to work[POWER]. If no two prices differ in sign, work[PREFIX, t] is the least
    cost of the periods up to t. Needs the powers of alpha and the discount in work[DECAY] and work[DISCOUNT].
    """
    alpha, start, a, b = link
    low = high = start
    size = abs(start)
    cost_low = cost_high = 0.0
    head = tail = 0
    for t in range(box.shape[1]):
        lo, hi, price = box[LO, t], box[HI, t], work[PRICE, t]
        u_min, u_max = stored(lo, a, b), stored(hi, a, b)
        low, high = alpha * low + u_min, alpha * high + u_max
        cost_low, cost_high = discount * cost_low + price * lo, discount * cost_high + price * hi
        work[POWER, t] = lo
        # At a negative price the hull's chord, which wastes energy, is cheaper than the two true pieces.
        kinked = a != b and lo < 0.0 < hi and price >= 0.0
        for part in range(2 if kinked else 1 if hi > lo else 0):
            if kinked:
                amount, gain = (hi, a) if part else (-lo, b)
            else:
                amount = hi - lo
                gain = a if a == b else (u_max - u_min) / amount
            piece, slope = 2 * t + part, price / gain
            work[SLOPE, piece], work[AMOUNT, piece], work[GAIN, piece] = slope, amount, gain
            k = tail
            while k > head:
                other = order[k - 1]
                age = t - (other >> 1)
                decay, theirs = work[DECAY, age], work[SLOPE, other] * work[DISCOUNT, age]
                if slope * decay >= theirs and (decay != 0.0 or theirs != 0.0):
                    break
                order[k] = other
                k -= 1
            order[k] = piece
            tail += 1

        size = max(size, abs(low), abs(high))
        noise = ROUNDING * size
        floor = clip(box[S_MIN, t], low, high)
        ceiling = clip(box[S_MAX, t], floor, high)
        need, excess = floor - low, high - ceiling
        low, high = floor, ceiling
        while need > noise and head < tail:
            piece = order[head]
            age, used = t - (piece >> 1), work[AMOUNT, piece]
            unit = work[GAIN, piece] * work[DECAY, age]
            if used * unit > need:
                used, need = need / unit, 0.0
            else:
                need -= used * unit
                head += 1
            work[AMOUNT, piece] -= used
            work[POWER, piece >> 1] += used
            cost_low += used * work[PRICE, piece >> 1] * work[DISCOUNT, age]
        while excess > noise and head < tail:
            piece = order[tail - 1]
            age, dropped = t - (piece >> 1), work[AMOUNT, piece]
            unit = work[GAIN, piece] * work[DECAY, age]
            if dropped * unit > excess:
                dropped, excess = excess / unit, 0.0
            else:
                excess -= dropped * unit
                tail -= 1
            work[AMOUNT, piece] -= dropped
            cost_high -= dropped * work[PRICE, piece >> 1] * work[DISCOUNT, age]
        work[PREFIX, t] = min(cost_low, cost_high)

    for k in range(head, tail):
        if work[SLOPE, order[k]] < 0.0:
            work[POWER, order[k] >> 1] += work[AMOUNT, order[k]]


@kernel
def cheapest(jobs: Jobs, chains: Chains, prices: FloatArray, totals: FloatArray) -> None:
    """Add each load's cheapest profile at each row of prices (K, D) to totals (slots, K, D)."""
    periods = chains.periods
    box, work, order = np.empty((4, periods)), np.empty((8, 2 * periods)), np.empty(2 * periods, np.int64)
    _powers(1.0, work, DISCOUNT)
    alpha = np.nan
    for slot, first, end in jobs:
        for i in range(first, end):
            link = unpack(chains, i, box)
            if link[0] != alpha:
                alpha = link[0]
                _powers(alpha, work, DECAY)
            for k in range(len(prices)):
                for t in range(periods):
                    work[PRICE, t] = prices[k, t]
                _sweep(box, link, 1.0, work, order)
                for t in range(periods):
                    totals[slot, k, t] += addend(work[POWER, t], chains.anchor)


@inlined
def _power_rows(box: FloatArray, link: Link, sums: FloatArray, slot: int, anchor: float) -> None:
    alpha, start, a, b = link
    periods = box.shape[1]
    low = high = start
    for t in range(periods):
        lo, hi = box[LO, t], box[HI, t]
        least, most = box[S_MIN, t] - alpha * high, box[S_MAX, t] - alpha * low
        if a != b and hi > lo:
            u_min = stored(lo, a, b)
            least = drawn(least, a, b)
            most = lo + (most - u_min) * (hi - lo) / (stored(hi, a, b) - u_min)
        sums[slot, t] += addend(clip(most, lo, hi), anchor)
        sums[slot, periods + t] -= addend(clip(least, lo, hi), anchor)
        low, high = box[S_MIN, t], box[S_MAX, t]


@kernel
def row_supports(
    jobs: Jobs, chains: Chains, retentions: FloatArray, firsts: NDArray[np.int64], sums: FloatArray
) -> None:
    """Add each load's support in the power rows and families of a `BidRows` to sums (slots, rows)."""
    periods = chains.periods
    box, work, order = np.empty((4, periods)), np.empty((8, 2 * periods)), np.empty(2 * periods, np.int64)
    decay = discount = np.nan
    anchor = chains.anchor * 2.0 ** np.ceil(np.log2(periods))
    for slot, first_load, end in jobs:
        for i in range(first_load, end):
            link = unpack(chains, i, box)
            alpha, start, a, b = link
            tighten(box, link)
            _power_rows(box, link, sums, slot, chains.anchor)
            row = 2 * periods
            for family in range(len(firsts)):
                r, first = retentions[family], firsts[family]
                if a == b and first == 0 and r >= alpha:
                    # The row grows with every state, so the highest and the lowest path are its extremes.
                    low = high = start
                    least = most = 0.0
                    for t in range(periods):
                        most = r * most + (box[S_MAX, t] - alpha * high)
                        least = r * least + (box[S_MIN, t] - alpha * low)
                        sums[slot, row + t] += addend(most, anchor)
                        sums[slot, row + periods + t] -= addend(least, anchor)
                        low, high = box[S_MIN, t], box[S_MAX, t]
                    row += 2 * periods
                    continue
                if decay != alpha:
                    decay = alpha
                    _powers(decay, work, DECAY)
                if discount != r:
                    discount = r
                    _powers(discount, work, DISCOUNT)
                for price in (-1.0, 1.0):
                    for t in range(periods):
                        work[PRICE, t] = price if t >= first else 0.0
                    _sweep(box, link, r, work, order)
                    for t in range(first, periods):
                        sums[slot, row + t - first] -= addend(work[PREFIX, t], anchor)
                    row += periods - first
