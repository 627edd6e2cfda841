"""pandapower's AC power flow of one period, as a check on the DC dispatch."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.units import Element, column, set_points

# On smaller nets, compiling pandapower's Numba kernels takes longer than they save in a day of steps.
_NUMBA_FROM_BUSES = 500


@dataclass(frozen=True, eq=False)
class AcResult:
    """The state of the grid, by the net's own indices. Everything is NaN unless `converged`."""

    converged: bool
    vm_pu: pd.Series  # by bus; NaN where there is no supply
    loading_percent: pd.Series  # by (table, index), for lines and transformers
    losses_mw: float


class AcCheck:
    """A copy of the net with a load of unity power factor at each of `buses`."""

    def __init__(self, network: Network, buses: list[int]) -> None:
        self._net = net = copy.deepcopy(network.net)
        self._stand_ins = self._replace_further_grids(network)
        for bus in buses:
            pp.create_load(net, bus, p_mw=0.0)
        self._draw_rows = np.arange(len(network.net.load), len(net.load))
        self._load_rows = net.load.index.get_indexer(network.loads.index)
        self._nominal, self._units = {}, {}
        elements = [self._stand_ins.get(unit.element, unit.element) for unit in network.units]
        for table in ("load", "sgen", "gen"):
            frame = net[table]
            reactive = column(frame, "q_mvar", 0.0) * column(frame, "scaling", 1.0)
            self._nominal[table] = (set_points(net, table), reactive)
            frame["scaling"] = 1.0
            units = [k for k, element in enumerate(elements) if element[0] == table]
            self._units[table] = (units, frame.index.get_indexer([elements[k][1] for k in units]))
        self._rated = [table for table in ("line", "trafo", "trafo3w") if len(net[table])]
        labels = [(table, index) for table in self._rated for index in net[table].index]
        self._labels = pd.MultiIndex.from_tuples(labels, names=["table", "index"])
        self._out: set[Element] = set()
        self._warm = False

    def run(self, horizon: Horizon, output_mw: FloatArray, draw_mw: FloatArray) -> AcResult:
        """Solve the horizon's first period. The slack bus takes up the losses and any imbalance."""
        net = self._net
        self._set_outages(horizon)
        for table, (nominal, reactive) in self._nominal.items():
            power, (units, rows) = nominal.copy(), self._units[table]
            power[rows] = -output_mw[units] if table == "load" else output_mw[units]
            scale = np.ones(len(power))
            if table == "load":
                power[self._load_rows], power[self._draw_rows] = horizon.load_mw[0], draw_mw
                scale[self._load_rows] = np.ravel(horizon.conditions.load_scale)[0]
            net[table]["p_mw"] = power
            if table != "gen":
                net[table]["q_mvar"] = reactive * np.divide(power, nominal, out=scale, where=nominal != 0)

        # A warm start can fail where a cold one succeeds.
        self._warm = (self._warm and self._converges(warm=True)) or self._converges(warm=False)
        if not self._warm:
            return AcResult(False, pd.Series(np.nan, net.bus.index), pd.Series(np.nan, self._labels), np.nan)
        results = [net[f"res_{table}"] for table in self._rated]
        loading = np.concatenate([[], *(result.loading_percent.to_numpy() for result in results)])
        losses = sum(np.nansum(r.pl_mw.to_numpy()) for r in (*results, net.res_impedance) if len(r))
        return AcResult(True, net.res_bus.vm_pu.copy(), pd.Series(loading, self._labels), float(losses))

    def _converges(self, warm: bool) -> bool:
        net = self._net
        # Recycling keeps the admittances, but loses the generators that stand for a DC line.
        recycle = {"bus_pq": True, "gen": True, "trafo": False} if warm and not len(net.dcline) else None
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # overflow and singular matrices, on the way to diverging
                pp.runpp(net, recycle=recycle, numba=len(net.bus) >= _NUMBA_FROM_BUSES)
        except (pp.LoadflowNotConverged, UserWarning):  # the second: an outage has left no slack bus
            return False
        return True

    def _set_outages(self, horizon: Horizon) -> None:
        now = (element for element, mask in horizon.conditions.outages.items() if np.ravel(mask)[0])
        out = {self._stand_ins.get(element, element) for element in now}
        out = {e for e in out if e in self._out or self._net[e[0]].at[e[1], "in_service"]}
        for table, index in out ^ self._out:
            self._net[table].at[index, "in_service"] = (table, index) not in out
            self._warm = False
        self._out = out

    def _replace_further_grids(self, network: Network) -> dict[Element, Element]:
        """Keep one external grid in each island as its slack, and hold the others at their dispatch."""
        net, supplied, stand_ins = self._net, set(), {}
        for unit in network.units:
            table, index = unit.element
            if table == "ext_grid" and network.islands[unit.node] in supplied:
                net.ext_grid.at[index, "in_service"] = False
                grid = net.ext_grid.loc[index]
                stand_ins[unit.element] = ("gen", int(pp.create_gen(net, grid.bus, 0.0, vm_pu=grid.vm_pu)))
            elif table == "ext_grid":
                supplied.add(network.islands[unit.node])
        return stand_ins
