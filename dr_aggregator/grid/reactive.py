"""The reactive power of a net's loads, storages and static generators. Nobody dispatches it."""

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.units import column, set_points


class Reactive:
    """An element follows its profile of Mvar, or else keeps its power factor. A storage keeps its Mvar."""

    def __init__(self, network: Network) -> None:
        net, units = network.net, network.units
        self._per_mw, self._mvar = np.zeros((2, len(units)))
        for table in ("sgen", "load", "storage"):
            frame, power = net[table], set_points(net, table)
            mvar = column(frame, "q_mvar", 0.0) * column(frame, "scaling", 1.0)
            follows = (power != 0) & (table != "storage")
            per_mw = np.divide(mvar, power, out=np.zeros(len(power)), where=follows)
            own = [k for k, unit in enumerate(units) if unit.element[0] == table]
            rows = frame.index.get_indexer([units[k].element[1] for k in own])
            steady = np.where(follows, 0.0, mvar)
            self._per_mw[own], self._mvar[own] = per_mw[rows], steady[rows] * (1 if table == "sgen" else -1)
            if table == "load":
                rows = frame.index.get_indexer(network.loads.index)
                self._load_per_mw, self._load_mvar = per_mw[rows], steady[rows]
            elif table == "storage":
                self.storage_mvar = mvar[frame.index.get_indexer(network.storages.index)]

    def of_loads(self, horizon: Horizon) -> FloatArray:
        """Return what each of the network's fixed loads consumes: (D, loads)."""
        scale = np.reshape(horizon.conditions.load_scale, (-1, 1))
        given = scale * horizon.apply("load_mvar", np.full(horizon.load_mw.shape, np.nan))
        return np.where(np.isnan(given), self._load_per_mw * horizon.load_mw + scale * self._load_mvar, given)

    def of_units(self, horizon: Horizon) -> tuple[FloatArray, FloatArray]:
        """Return a and b, (D, units), such that a unit feeds in a + b × its output."""
        scale = np.reshape(horizon.conditions.renewable_scale, (-1, 1))
        given = scale * horizon.apply("sgen_mvar", np.full(horizon.max_mw.shape, np.nan))
        steady = np.where(np.isnan(given), self._mvar, given)
        return steady * horizon.running, np.where(np.isnan(given), self._per_mw, 0.0)
