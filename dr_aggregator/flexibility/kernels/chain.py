"""One storage-like load as a chain of states, and what it can reach.

In the kernels the state s is energy divided by the step: s[t] = alpha * s[t-1] + u[t], where u = a * p while
charging and u = b * p while discharging (a <= 1 <= b). A load is unpacked into a `box` of shape (4, D), whose
rows are lo <= p <= hi and s_min <= s <= s_max, and a `Link` of its scalars.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.threads import Jobs, inlined, kernel

LO, HI, S_MIN, S_MAX = range(4)
ROUNDING = 4e-15  # of a state's magnitude: differences below this carry no information
TOLERANCE = 1e-9  # of a state's magnitude: a load that misses its bounds by more is empty

Link = tuple[float, float, float, float]  # alpha, the state at the start, a, b


class Chains(NamedTuple):
    """N loads. Each bound has shape (1 or N, 1 or D), so that what is constant takes no memory."""

    p_min: FloatArray
    p_max: FloatArray
    e_min: FloatArray
    e_max: FloatArray
    retention: FloatArray
    e_start: FloatArray
    charge_efficiency: FloatArray
    discharge_efficiency: FloatArray
    step_hours: float
    periods: int
    anchor: float  # for sums of power


def anchor_for(bound: float) -> float:
    """Return what `addend` needs for a sum whose terms' magnitudes add up to no more than `bound`."""
    return 3 * 2.0 ** math.frexp(bound)[1] if 0 < bound < 1e300 else 0.0


@inlined
def addend(x: float, anchor: float) -> float:
    """Round x to the last digit of its sum, which then comes out the same in any order.

    The closed loop magnifies the least difference, so without this its results would depend on the shards.
    """
    return (x + anchor) - anchor


@inlined
def read_row(table: FloatArray, load: int, factor: float, out: FloatArray, row: int) -> None:
    """Write `factor` times one load's row of a compact table into out[row]."""
    i = load if table.shape[0] > 1 else 0
    if table.shape[1] > 1:
        for t in range(out.shape[1]):
            out[row, t] = factor * table[i, t]
    else:
        for t in range(out.shape[1]):
            out[row, t] = factor * table[i, 0]


@inlined
def unpack(chains: Chains, load: int, box: FloatArray) -> Link:
    per_hour = 1.0 / chains.step_hours
    read_row(chains.p_min, load, 1.0, box, LO)
    read_row(chains.p_max, load, 1.0, box, HI)
    read_row(chains.e_min, load, per_hour, box, S_MIN)
    read_row(chains.e_max, load, per_hour, box, S_MAX)
    return (
        chains.retention[load],
        chains.e_start[load] * per_hour,
        chains.charge_efficiency[load],
        1.0 / chains.discharge_efficiency[load],
    )


@inlined
def stored(p: float, a: float, b: float) -> float:
    return p * (a if p > 0.0 else b)


@inlined
def drawn(u: float, a: float, b: float) -> float:
    return u / (a if u > 0.0 else b)


@inlined
def clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@inlined
def reach(box: FloatArray, link: Link) -> tuple[int, float]:
    """Narrow the state bounds to what can be reached; return the first period that cannot, or -1.

    A bound that is out of reach moves to the nearest state that is not. Also returns the states' magnitude.
    """
    alpha, start, a, b = link
    low = high = start
    size = abs(start)
    empty = -1
    for t in range(box.shape[1]):
        lowest = alpha * low + stored(box[LO, t], a, b)
        highest = alpha * high + stored(box[HI, t], a, b)
        size = max(size, abs(lowest), abs(highest))
        floor, ceiling = box[S_MIN, t], box[S_MAX, t]
        miss = max(floor - highest, lowest - ceiling, floor - ceiling, box[LO, t] - box[HI, t])
        if miss > TOLERANCE * size and empty < 0:
            empty = t
        low = clip(floor, lowest, highest)
        high = clip(ceiling, low, highest)
        box[S_MIN, t], box[S_MAX, t] = low, high
    return empty, size


@kernel
def tighten(box: FloatArray, link: Link) -> None:
    """Make the state bounds exact: each state within them lies on a feasible path."""
    _keep_viable(box, link, reach(box, link)[1])


@inlined
def _keep_viable(box: FloatArray, link: Link, size: float) -> None:
    """Narrow the reachable states to those from which the later bounds can be kept."""
    # Dividing by alpha magnifies rounding from period to period, so it must err on the loose side, and by
    # more than the sweeps overlook.
    slack = 4 * ROUNDING * size
    alpha, _, a, b = link
    if alpha < 1e-300:
        return
    undo = 1.0 / alpha
    low, high = box[S_MIN, -1], box[S_MAX, -1]
    for t in range(box.shape[1] - 1, 0, -1):
        u_min, u_max = stored(box[LO, t], a, b), stored(box[HI, t], a, b)
        floor, ceiling = box[S_MIN, t - 1], box[S_MAX, t - 1]
        low = clip((low - (u_max + slack)) * undo, floor, ceiling)
        high = clip((high - (u_min - slack)) * undo, floor, ceiling)
        box[S_MIN, t - 1], box[S_MAX, t - 1] = low, high


@inlined
def follow(box: FloatArray, link: Link, p: FloatArray) -> float:
    """Step the true state along p, cutting p to a tightened box; return the largest cut."""
    alpha, s, a, b = link
    cut = 0.0
    for t in range(len(p)):
        s *= alpha
        allowed = clip(p[t], drawn(box[S_MIN, t] - s, a, b), drawn(box[S_MAX, t] - s, a, b))
        allowed = clip(allowed, box[LO, t], box[HI, t])
        cut = max(cut, abs(allowed - p[t]))
        p[t] = allowed
        s += stored(allowed, a, b)
    return cut


@kernel
def survey(
    jobs: Jobs,
    chains: Chains,
    empty_at: NDArray[np.int64],
    widest: FloatArray,
    largest: FloatArray,
    ranges: FloatArray,
) -> None:
    """Find each load's first impossible period (or -1), its widest range of power, and a bound on |power|.

    `ranges` gets its least and its most power in the first period from which it can keep its later limits.
    """
    box = np.empty((4, chains.periods))
    for _, first, end in jobs:
        for i in range(first, end):
            link = unpack(chains, i, box)
            empty_at[i], size = reach(box, link)
            width = power = 0.0
            state = abs(link[1])
            for t in range(chains.periods):
                width = max(width, box[HI, t] - box[LO, t])
                power = max(power, -box[LO, t], box[HI, t])
                state = max(state, -box[S_MIN, t], box[S_MAX, t])
            widest[i], largest[i] = width, min(power, 2 * state / link[2])
            if box[HI, 0] > box[LO, 0]:  # a car that has yet to arrive has no choice to narrow
                _keep_viable(box, link, size)
            alpha, start, a, b = link
            ranges[0, i] = clip(drawn(box[S_MIN, 0] - alpha * start, a, b), box[LO, 0], box[HI, 0])
            ranges[1, i] = clip(drawn(box[S_MAX, 0] - alpha * start, a, b), ranges[0, i], box[HI, 0])


@kernel
def middles(jobs: Jobs, chains: Chains, out: FloatArray) -> None:
    """Write each load's profile along the middle of its corridor of states."""
    box = np.empty((4, chains.periods))
    for _, first, end in jobs:
        for i in range(first, end):
            link = unpack(chains, i, box)
            tighten(box, link)
            alpha, before, a, b = link
            for t in range(chains.periods):
                s = 0.5 * (box[S_MIN, t] + box[S_MAX, t])
                out[i, t] = drawn(s - alpha * before, a, b)
                before = s
