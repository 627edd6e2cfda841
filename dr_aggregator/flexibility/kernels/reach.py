"""The states that chains can reach and from which they can keep their later bounds."""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.flexibility.kernels.batch import (
    Links,
    drawn,
    read_box,
    read_links,
    read_rows,
    stored,
    take_run,
    write_rows,
    write_values,
)
from dr_aggregator.flexibility.kernels.chain import (
    BUDGET,
    HI,
    LINEAR,
    LO,
    LOSSY,
    ROUNDING,
    S_MAX,
    S_MIN,
    TOLERANCE,
    Chains,
    clip,
)
from dr_aggregator.flexibility.kernels.lanes import WIDTH, Lanes, Table, new_table, spread, where
from dr_aggregator.flexibility.kernels.threads import Jobs, inlined, kernel

# The rows of a survey, which has a column for each load.
EMPTY_AT, FORM, WIDEST, LARGEST, FIRST_LEAST, FIRST_MOST = range(6)


@inlined
def _reach(box: Table, links: Links) -> tuple[Lanes, Lanes]:
    """Narrow the state bounds to what can be reached; return the first period that cannot, or infinity.

    A bound that is out of reach moves to the nearest state that is not. Also returns the states' magnitude.
    """
    alpha, start, a, b = links
    low = high = start
    size, empty_at = abs(start), spread(np.inf)
    for t in range(box.cells.shape[1]):
        lowest = alpha * low + stored(box[LO, t], a, b)
        highest = alpha * high + stored(box[HI, t], a, b)
        size = max(size, max(abs(lowest), abs(highest)))
        floor, ceiling = box[S_MIN, t], box[S_MAX, t]
        miss = max(max(floor - highest, lowest - ceiling), max(floor - ceiling, box[LO, t] - box[HI, t]))
        empty_at = where(miss > TOLERANCE * size, min(empty_at, t), empty_at)
        low = clip(floor, lowest, highest)
        high = clip(ceiling, low, highest)
        box[S_MIN, t], box[S_MAX, t] = low, high
    return empty_at, size


@inlined
def _keep_viable(box: Table, links: Links, size: Lanes) -> None:
    """Narrow the reachable states to those from which the later bounds can be kept."""
    # Dividing by alpha magnifies rounding from period to period, so it must err on the loose side, and by
    # more than the sweeps overlook.
    slack = 4 * ROUNDING * size
    alpha, _, a, b = links
    forgets, undo, last = alpha < 1e-300, 1.0 / max(alpha, 1e-300), box.cells.shape[1] - 1
    low, high = box[S_MIN, last], box[S_MAX, last]
    for t in range(last, 0, -1):
        u_min, u_max = stored(box[LO, t], a, b), stored(box[HI, t], a, b)
        floor, ceiling = box[S_MIN, t - 1], box[S_MAX, t - 1]
        low = where(forgets, floor, clip((low - (u_max + slack)) * undo, floor, ceiling))
        high = where(forgets, ceiling, clip((high - (u_min - slack)) * undo, floor, ceiling))
        box[S_MIN, t - 1], box[S_MAX, t - 1] = low, high


@inlined
def tighten(box: Table, links: Links) -> Lanes:
    """Narrow the state bounds until each state within them is on a feasible path; return their size."""
    size = _reach(box, links)[1]
    _keep_viable(box, links, size)
    return size


@inlined
def _form(box: Table, links: Links) -> Lanes:
    alpha, start, a, b = links
    last = box.cells.shape[1] - 1
    least, floor, ceiling = box[LO, last], start, box[S_MAX, last]
    for t in range(last):
        least, floor, ceiling = min(least, box[LO, t]), max(floor, box[S_MIN, t]), min(ceiling, box[S_MAX, t])
    # A state that never falls lies between the first and the last.
    budget = (least >= 0.0) & (alpha == 1.0) & (floor == start) & (ceiling == box[S_MAX, last])
    return where(budget, BUDGET, where((least >= 0.0) | (a == b), LINEAR, LOSSY))


@kernel
def survey(jobs: Jobs, chains: Chains, out: FloatArray) -> None:
    """Find each load's first impossible period, its form, its widest range of power and a bound on |power|.

    Also finds its least and its most power in the first period from which it can keep its later limits.
    All of these are drawn power.
    """
    scale, highest = chains.power_scale, 0.0
    quickest = BUDGET  # whose Jacobian takes all periods to count alike
    for factor in scale:
        highest, quickest = max(highest, factor), quickest if factor == 1.0 else LINEAR
    box, batch = new_table(4, chains.periods), np.empty(WIDTH, np.int64)
    for _, first, end in jobs:
        for at in range(first, end, WIDTH):
            take_run(at, end, batch)
            read_box(chains, batch, box)
            alpha, start, a, b = links = read_links(chains, batch)
            form = max(_form(box, links), quickest)
            empty_at, size = _reach(box, links)
            width = power = spread(0.0)
            state = abs(start)
            for t in range(chains.periods):
                width = max(width, (box[HI, t] - box[LO, t]) * scale[t])
                power = max(power, max(-box[LO, t], box[HI, t]))
                state = max(state, max(-box[S_MIN, t], box[S_MAX, t]))
            _keep_viable(box, links, size)
            least = clip(drawn(box[S_MIN, 0] - alpha * start, a, b), box[LO, 0], box[HI, 0])
            most = clip(drawn(box[S_MAX, 0] - alpha * start, a, b), least, box[HI, 0])
            largest = min(power, 2 * state / a) * highest
            for row, lanes in enumerate((empty_at, form, width, largest, least * scale[0], most * scale[0])):
                write_values(lanes, batch, out[row])


@kernel
def middles(jobs: Jobs, chains: Chains, out: FloatArray) -> None:
    """Write each load's profile along the middle of its corridor of states."""
    box, power, batch = new_table(4, chains.periods), new_table(1, chains.periods), np.empty(WIDTH, np.int64)
    for _, first, end in jobs:
        for at in range(first, end, WIDTH):
            take_run(at, end, batch)
            read_box(chains, batch, box)
            alpha, before, a, b = links = read_links(chains, batch)
            tighten(box, links)
            for t in range(chains.periods):
                s = 0.5 * (box[S_MIN, t] + box[S_MAX, t])
                power[0, t] = drawn(s - alpha * before, a, b) * chains.power_scale[t]
                before = s
            write_rows(power, 0, batch, out)


@kernel
def narrow(
    jobs: Jobs,
    chains: Chains,
    profiles: FloatArray,
    upper: bool,
    shares: FloatArray,
    powers: FloatArray,
    energies: FloatArray,
) -> None:
    """Write the bounds of one side, moved towards feasible profiles by `shares`, (2, D), of the way.

    The way of the energy counts from the last state that lets a load keep its later bounds.
    """
    box, path, batch = new_table(4, chains.periods), new_table(2, chains.periods), np.empty(WIDTH, np.int64)
    power_row, state_row = (HI, S_MAX) if upper else (LO, S_MIN)
    for _, first, end in jobs:
        for at in range(first, end, WIDTH):
            take_run(at, end, batch)
            read_box(chains, batch, box)
            read_rows(profiles, batch, path, 0)
            alpha, start, a, b = links = read_links(chains, batch)
            tighten(box, links)
            s = start
            for t in range(chains.periods):
                p = clip(path[0, t] * (1.0 / chains.power_scale[t]), box[LO, t], box[HI, t])
                s = alpha * s + stored(p, a, b)
                power = box[power_row, t] + shares[0, t] * (p - box[power_row, t])
                kept = clip(s, box[S_MIN, t], box[S_MAX, t])
                state = box[state_row, t] + shares[1, t] * (kept - box[state_row, t])
                if upper and t == 0:  # it is applied, so it gets the true limit and not the hull's
                    power = clip(drawn(state - alpha * start, a, b), p, power)
                path[0, t], path[1, t] = power, state * chains.step_hours
            write_rows(path, 0, batch, powers)
            write_rows(path, 1, batch, energies)


@kernel
def follow(jobs: Jobs, chains: Chains, profiles: FloatArray, cuts: FloatArray) -> None:
    """Step each load's true state along the start of its profile, and cut that to what the state allows.

    Changes `profiles`, and writes each load's largest cut.
    """
    box, power, batch = new_table(4, chains.periods), new_table(1, chains.periods), np.empty(WIDTH, np.int64)
    for _, first, end in jobs:
        for at in range(first, end, WIDTH):
            take_run(at, end, batch)
            read_box(chains, batch, box)
            read_rows(profiles, batch, power, 0)
            alpha, s, a, b = links = read_links(chains, batch)
            tighten(box, links)
            cut = spread(0.0)
            for t in range(profiles.shape[1]):
                s *= alpha
                allowed = clip(power[0, t], drawn(box[S_MIN, t] - s, a, b), drawn(box[S_MAX, t] - s, a, b))
                allowed = clip(allowed, box[LO, t], box[HI, t])
                cut = max(cut, abs(allowed - power[0, t]))
                power[0, t] = allowed
                s += stored(allowed, a, b)
            write_rows(power, 0, batch, profiles)
            write_values(cut, batch, cuts)
