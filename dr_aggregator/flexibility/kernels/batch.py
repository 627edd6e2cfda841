"""Chains side by side, one in each lane: moving them between the fleet's arrays and a table of lanes.

A `box` here is a `Table` with the rows of a single chain's box, and a `Links` holds their scalars.
"""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.kernels.chain import HI, LO, S_MAX, S_MIN, Chains
from dr_aggregator.flexibility.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Table,
    in_lane,
    read_tile,
    spread,
    where,
    with_lane,
    write_tile,
)
from dr_aggregator.flexibility.kernels.threads import helper, inlined

Links = tuple[Lanes, Lanes, Lanes, Lanes]  # alpha, the state at the start, a, b


@inlined
def take(rows: Indices, first: int, end: int, batch: Indices) -> Mask:
    """Fill the batch from rows[first:end]; return the lanes that count, since spare ones repeat the last."""
    place = spread(0.0)
    for lane in range(WIDTH):
        batch[lane] = rows[min(first + lane, end - 1)]
        place = with_lane(place, lane, first + lane)
    return place < end


@inlined
def take_run(first: int, end: int, batch: Indices) -> None:
    """Fill the batch with the loads from `first` on; spare lanes repeat the last one before `end`."""
    for lane in range(WIDTH):
        batch[lane] = min(first + lane, end - 1)


@inlined
def read_values(values: FloatArray, batch: Indices) -> Lanes:
    lanes = spread(0.0)
    for lane in range(WIDTH):
        lanes = with_lane(lanes, lane, values[batch[lane]])
    return lanes


@inlined
def write_values(lanes: Lanes, batch: Indices, values: np.ndarray) -> None:
    for lane in range(WIDTH):
        values[batch[lane]] = in_lane(lanes, lane)


@inlined
def read_column(source: FloatArray, batch: Indices, period: int) -> Lanes:
    """Return the batch's entries for one period of a compact table."""
    lanes, t = spread(0.0), min(period, source.shape[1] - 1)
    for lane in range(WIDTH):
        lanes = with_lane(lanes, lane, source[min(batch[lane], len(source) - 1), t])
    return lanes


@helper
def read_rows(source: FloatArray, batch: Indices, out: Table, row: int) -> None:
    """Write the batch's rows of a compact table into out[row]."""
    loads, periods = source.shape
    if periods == 1:
        lanes = read_column(source, batch, 0)
        for t in range(out.cells.shape[1]):
            out[row, t] = lanes
    elif loads == 1 or periods < WIDTH:
        for t in range(periods):
            out[row, t] = read_column(source, batch, t)
    else:
        for t in range(0, periods, WIDTH):
            read_tile(source, batch, min(t, periods - WIDTH), out, row)


@helper
def write_rows(table: Table, row: int, batch: Indices, out: FloatArray) -> None:
    """Write as many periods of table[row] as `out` has columns into the batch's rows of it."""
    periods = out.shape[1]
    if periods < WIDTH:
        for t in range(periods):
            for lane in range(WIDTH):
                out[batch[lane], t] = in_lane(table[row, t], lane)
    else:
        for t in range(0, periods, WIDTH):
            write_tile(table, row, min(t, periods - WIDTH), out, batch)


@inlined
def read_links(chains: Chains, batch: Indices) -> Links:
    return (
        read_values(chains.retention, batch),
        read_values(chains.e_start, batch) * (1.0 / chains.step_hours),
        read_values(chains.charge_efficiency, batch),
        1.0 / read_values(chains.discharge_efficiency, batch),
    )


@helper
def read_box(chains: Chains, batch: Indices, box: Table) -> None:
    for row, source in ((LO, chains.p_min), (HI, chains.p_max), (S_MIN, chains.e_min), (S_MAX, chains.e_max)):
        read_rows(source, batch, box, row)
    per_hour = 1.0 / chains.step_hours
    for t in range(chains.periods):
        box[S_MIN, t] *= per_hour
        box[S_MAX, t] *= per_hour


@inlined
def stored(p: Lanes, a: Lanes, b: Lanes) -> Lanes:
    return p * where(p > 0.0, a, b)


@inlined
def drawn(u: Lanes, a: Lanes, b: Lanes) -> Lanes:
    return u / where(u > 0.0, a, b)
