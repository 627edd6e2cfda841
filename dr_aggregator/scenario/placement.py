"""A scenario's `bus` and `buses` as the bus of each device."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.units import set_points

MOST_PLACED = 100_000_000  # devices of a fleet on many buses: this process holds the bus of each


@dataclass(frozen=True, eq=False)
class BusColumn:
    """The bus of each device in a table, and the line of the file that gives it."""

    file: str
    buses: FloatArray
    lines: Indices


def buses_in_turn(wanted: str | list[int] | BusColumn, count: int, network: Network) -> Indices:
    """Return the buses that `count` devices take one after another. Each is in the net and has supply."""
    if count > MOST_PLACED and not (isinstance(wanted, list) and len(wanted) == 1):
        raise InputError(f"it places {count:,} devices, and the limit is {MOST_PLACED:,}; lower count")
    if isinstance(wanted, str):
        return _over_loads(count, network)
    if isinstance(wanted, list):
        for entry, listed in enumerate(wanted):
            network.node_of(listed, f"entry {entry + 1} of {len(wanted)}")
        return np.array(wanted)
    if (wrong := np.flatnonzero(~np.isin(wanted.buses, list(network.nodes)))).size:
        bus, others = float(wanted.buses[wrong[0]]), f", the first of {wrong.size:,} such" * (wrong.size > 1)
        place = f"{wanted.file}, line {wanted.lines[wrong[0]]} (row {wrong[0] + 1} of the devices{others})"
        if not bus.is_integer():
            raise InputError(f"{place}: bus is {bus:g}; give an index of the net's bus table")
        network.node_of(int(bus), place)
    return wanted.buses.astype(np.int64)


def devices_by_bus(fleets: Iterable[tuple[Indices, int]]) -> dict[int, int]:
    """Return the number of devices by ascending bus. A fleet is given as its buses in turn and its count."""
    devices = Counter[int]()
    for in_turn, count in fleets:
        rounds, rest = divmod(count, len(in_turn))
        buses, positions = np.unique(in_turn, return_inverse=True)
        counts = np.bincount(positions, rounds + (np.arange(len(in_turn)) < rest)).astype(np.int64)
        devices += Counter(dict(zip(buses.tolist(), counts.tolist(), strict=True)))
    return dict(sorted(devices.items()))


def _over_loads(count: int, network: Network) -> Indices:
    loads, sizes_mw = network.net.load, set_points(network.net, "load")
    served = loads.in_service.to_numpy(dtype=bool) & loads.bus.isin(network.nodes).to_numpy()
    if not served.any():
        raise InputError('"loads" needs a load that is in service and has supply; give a list of buses')
    if not (sizes_mw[served] > 0).any():
        sizes_mw = np.ones(len(loads))
    served &= sizes_mw > 0
    counts = apportioned(count, sizes_mw[served])
    owners = np.repeat(np.arange(len(counts)), counts)
    # Interleaved, so that an order in a table or a log, such as by arrival, becomes none along the feeder.
    places = (np.arange(count) - (np.cumsum(counts) - counts)[owners] + 0.5) / counts[owners]
    return loads.bus.to_numpy(dtype=np.int64)[served][owners[np.argsort(places, kind="stable")]]


def apportioned(count: int, sizes: FloatArray) -> Indices:
    """Return whole shares of `count` in proportion to these positive sizes.

    If there is enough for all, none gets less than one, and the others share the rest in proportion.
    """
    quotas = count * (sizes / sizes.sum())
    if count >= len(sizes):
        # Raising the k smallest to one lowers the others' scale, and the right k lowers it most.
        larger = np.cumsum(np.sort(sizes)[::-1])[::-1]
        quotas = np.maximum(sizes * ((count - np.arange(len(sizes))) / larger).min(), 1)
    whole = np.floor(quotas + 1e-9)
    # Rounding the running sum spreads what is left along the table, where the largest remainders would tie.
    extra = np.diff(np.floor(np.cumsum(np.maximum(quotas - whole, 0)) + 0.5), prepend=0)
    return (whole + extra).astype(np.int64)
