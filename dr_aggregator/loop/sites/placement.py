"""A fleet's view of the sites: at which bus each of its devices is."""

from typing import Any

import numpy as np

from dr_aggregator.devices.fleet import MW, Fleet, Indices
from dr_aggregator.devices.shards.fleet import ShardedFleet
from dr_aggregator.flexibility.arrays import FloatArray


def own_sites(in_turn: Indices | None, count: int) -> Indices:
    """Return the positions among a fleet's own buses, which its devices take in turn."""
    return np.zeros(1, np.int64) if in_turn is None else np.unique(in_turn[:count], return_inverse=True)[1]


class Placement:
    """The devices take the buses of `in_turn` one after another. With none, they have the aggregator's."""

    def __init__(self, fleet: Fleet | ShardedFleet, count: int, in_turn: Indices | None) -> None:
        self._fleet, self._count = fleet, count
        self.buses: list[int] | None = None
        self._sites: Indices | None = None  # of each device, as a position in `buses`, if those are several
        self._told: Indices = np.empty(0, np.int64)  # the numbers by which shards know `buses`
        if in_turn is not None:
            buses, sites = np.unique(in_turn[:count], return_inverse=True)
            self.buses = buses.tolist()
            if len(buses) > 1:
                self._sites = np.resize(sites, count)
                self.number_sites(np.arange(len(buses)))

    def offer_keys(self, has_set: bool) -> dict[str, Any]:
        if has_set and self._sites is not None and isinstance(self._fleet, Fleet):
            return {"buses": self.buses, "sites": self._sites[self._fleet.members()]}
        return {"buses": self.buses}

    def number_sites(self, positions: Indices) -> None:
        """Tell shards where `buses` are among the aggregator's sites. Their rows never reach it."""
        if isinstance(self._fleet, ShardedFleet) and not np.array_equal(positions, self._told):
            self._told = positions
            self._fleet.place(
                positions[np.zeros(self._count, np.intp) if self._sites is None else self._sites]
            )

    def summed(self, values: FloatArray) -> float | FloatArray:
        """Return the sum of the devices' values, for each bus if there are several."""
        return float(values.sum()) if self._sites is None else np.bincount(self._sites, values).astype(float)

    def power_mw(self) -> FloatArray | None:
        """Return the last period's power at each bus, if there are several."""
        if self._sites is None:
            return None
        if isinstance(self._fleet, Fleet):
            return np.asarray(self.summed(self._fleet.power_kw)) * MW
        return self._fleet.power_by_site(int(self._told[-1]) + 1)[self._told]
