"""pandapower's AC power flow of one period, as a check on the dispatch."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.conditions import OpfSettings
from dr_aggregator.grid.controllers import check_controllers, controlled_transformers, split_controllers
from dr_aggregator.grid.faults import ZIP_FIELDS, check_for_ac, has_slack
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.internals import FixedStart
from dr_aggregator.grid.network import RATED, Network
from dr_aggregator.grid.reactive import Reactive
from dr_aggregator.grid.units import Element, column, in_service, set_points
from dr_aggregator.grid.voltages import MAX_VM_PU, MIN_VM_PU

# On smaller nets, compiling pandapower's Numba kernels takes longer than they save in a day of steps.
_NUMBA_FROM_BUSES = 500
# The reactance that parts an aggregator from voltage-dependent loads. It is too small to show in a voltage,
# and large enough for rounding to stay below the power flow's tolerance of 1e-8.
_LINK_PU = 1e-6
# pandapower's 1e-8 is per unit, and a start near the solution would stop with an error of about that size.
_FIXED_START_TOLERANCE = 1e-10
_NO_LIMITS_PU = 0.0, 2.0  # what pandapower writes for a bus that was given no limits, if others have some


@dataclass(frozen=True, eq=False)
class AcResult:
    """The state of the grid, by the net's own indices. Everything is NaN unless `converged`."""

    converged: bool
    vm_pu: pd.Series  # by bus; NaN where there is no supply
    loading_percent: pd.Series  # by (table, index), for lines and transformers
    losses_mw: float
    vm_limits_pu: FloatArray | None = None  # (2, buses): the least and the most for each of `vm_pu`


def voltage_limits(net: Any, settings: OpfSettings | None = None) -> FloatArray:
    """Return each bus's least and most voltage, (2, buses): the settings', its own, or else the default."""
    low, high = column(net.bus, "min_vm_pu"), column(net.bus, "max_vm_pu")
    limits = np.array(
        [np.where(low > _NO_LIMITS_PU[0], low, MIN_VM_PU), np.where(high < _NO_LIMITS_PU[1], high, MAX_VM_PU)]
    )
    for side, name in enumerate(("min_vm_pu", "max_vm_pu")):
        if (given := getattr(settings, name, None)) is not None:
            limits[side] = given
    if settings and (settings.min_vm_pu or settings.max_vm_pu) and (crossed := limits[0] > limits[1]).any():
        least, most = limits[:, crossed.argmax()]
        raise InputError(
            f"bus {net.bus.index[crossed.argmax()]} would have min_vm_pu {least:g} above max_vm_pu {most:g}; "
            "give both limits"
        )
    return limits


class AcCheck:
    """A copy of the net with a load of constant power at each of `buses`, by default of power factor 1.

    No power flow starts from the last one, so a result depends only on the arguments of `run` and `state()`.
    """

    def __init__(
        self,
        network: Network,
        buses: list[int],
        settings: OpfSettings | None = None,
        mvar_per_mw: FloatArray | None = None,
    ) -> None:
        check_for_ac(network.net, network.nodes)
        check_controllers(network.net)
        self._net = net = copy.deepcopy(network.net)
        self._buses, self._limits = network.net.bus.index, voltage_limits(net, settings)
        self._network, self._reactive = network, Reactive(network)
        self._dispatched_in_ac = settings is not None and settings.network == "ac"
        self._mvar_per_mw = np.zeros(len(buses)) if mvar_per_mw is None else mvar_per_mw
        self._stand_ins = self._replace_further_grids(network)
        self._links_pu = self._add_aggregators(network, buses)
        self._draw_rows = np.arange(len(network.net.load), len(net.load))
        self._load_rows = net.load.index.get_indexer(network.loads.index)
        self._storage_rows = net.storage.index.get_indexer(network.storages.index)
        self._nominal, self._units = {}, {}
        elements = [self._stand_ins.get(unit.element, unit.element) for unit in network.units]
        for table in ("load", "sgen", "gen", "storage"):
            frame = net[table]
            reactive = column(frame, "q_mvar", 0.0) * column(frame, "scaling", 1.0)
            self._nominal[table] = (set_points(net, table), reactive)
            frame["scaling"] = 1.0
            units = [k for k, element in enumerate(elements) if element[0] == table]
            self._units[table] = (units, frame.index.get_indexer([elements[k][1] for k in units]))
        self._rated = [table for table in RATED if len(net[table])]
        labels = [(table, index) for table in self._rated for index in net[table].index]
        self._labels = pd.MultiIndex.from_tuples(labels, names=["table", "index"])

        net.controller = net.controller.loc[split_controllers(net)[0].index]
        self._tapped = controlled_transformers(net)
        for table in self._tapped:
            net[table]["tap_pos"] = column(net[table], "tap_pos")  # a continuous controller needs floats
        net.user_pf_options = {
            key: value
            for key, value in net.user_pf_options.items()
            if key != "recycle" and not (isinstance(value, str) and value == "results")  # warm starts
        }
        self._untouched = copy.deepcopy(net)

    def state(self) -> dict[str, Any]:
        """Return what one step leaves to the next: the positions of the controlled taps, by table."""
        return {
            table: self._net[table].tap_pos.loc[indices].to_numpy(dtype=float, copy=True)
            for table, indices in self._tapped.items()
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state()` of a check on the same net."""
        if {t: np.shape(taps) for t, taps in state.items()} != {
            t: (len(i),) for t, i in self._tapped.items()
        }:
            raise InputError("the saved tap positions are those of another net; use the net of that run")
        for table, indices in self._tapped.items():
            self._net[table].loc[indices, "tap_pos"] = np.array(state[table], dtype=float)

    def run(self, horizon: Horizon, output_mw: FloatArray, draw_mw: FloatArray) -> AcResult:
        """Solve the horizon's first period. The slack bus takes up the losses and any imbalance."""
        now = (element for element, mask in horizon.conditions.outages.items() if np.ravel(mask)[0])
        elements = (self._stand_ins.get(element, element) for element in now)
        out = [(table, index) for table, index in elements if self._net[table].at[index, "in_service"]]
        if not out and (start := self._fixed_start):
            self._set_power(start.net, horizon, output_mw, draw_mw)
            if _converges(start.net, start.solve):  # or else a cold start still may
                return self._result(start.net)

        net, before = self._net, self.state()
        self._set_power(net, horizon, output_mw, draw_mw)
        self._switch(out, on=False)
        slacks = net.gen.slack.copy()
        if self._dispatched_in_ac:
            self._appoint_slacks(horizon)
        if self._converges_cold(net):
            net.gen["slack"] = slacks
            self._switch(out, on=True)
            return self._result(net)
        # A failure leaves the taps anywhere, and pandapower's auxiliary elements in the net.
        self._net = copy.deepcopy(self._untouched)
        self.restore(before)
        unknown = pd.Series(np.nan, self._buses), pd.Series(np.nan, self._labels)
        return AcResult(False, *unknown, np.nan, self._limits)

    @cached_property
    def _fixed_start(self) -> FixedStart | None:
        """The net solved at its own set points, unless something in it needs a full power flow each time."""
        # Recycling loses the generators that stand for a DC line.
        if self._tapped or len(self._net.dcline) or self._net.user_pf_options:
            return None
        net = copy.deepcopy(self._untouched)
        for table, (power, reactive) in self._nominal.items():
            net[table]["p_mw"] = power
            if table != "gen":
                net[table]["q_mvar"] = reactive
        return FixedStart(net) if self._converges_cold(net, tolerance_mva=_FIXED_START_TOLERANCE) else None

    def _result(self, net: Any) -> AcResult:
        results = [net[f"res_{table}"] for table in self._rated]
        loading = np.concatenate([[], *(result.loading_percent.to_numpy() for result in results)])
        losses = sum(np.nansum(r.pl_mw.to_numpy()) for r in (*results, net.res_impedance) if len(r))
        vm_pu = net.res_bus.vm_pu.reindex(self._buses).copy()
        return AcResult(True, vm_pu, pd.Series(loading, self._labels), float(losses), self._limits)

    def _set_power(self, net: Any, horizon: Horizon, output_mw: FloatArray, draw_mw: FloatArray) -> None:
        steady, per_mw = self._reactive.of_units(horizon)
        output_mvar = steady[0] + per_mw[0] * output_mw
        for table, nominal in self._nominal.items():
            (power, reactive), (units, rows) = np.array(nominal), self._units[table]
            sign = -1 if table in ("load", "storage") else 1
            power[rows], reactive[rows] = sign * output_mw[units], sign * output_mvar[units]
            if table == "load":
                fixed, drawn = self._load_rows, self._draw_rows
                power[fixed], reactive[fixed] = horizon.load_mw[0], self._reactive.of_loads(horizon)[0]
                of_link = self._links_pu * np.square(draw_mw) * (1 + self._mvar_per_mw**2) / net.sn_mva
                power[drawn], reactive[drawn] = draw_mw, self._mvar_per_mw * draw_mw - of_link
            elif table == "storage":
                power[self._storage_rows] = horizon.storage_mw[0]
            net[table]["p_mw"] = power
            if table != "gen":
                net[table]["q_mvar"] = reactive

    def _appoint_slacks(self, horizon: Horizon) -> None:
        """Give an island that an outage has cut off the slack that it has in the OPF."""
        topology = next(topology for topology, periods in horizon.topologies.items() if periods[0])
        units, rows = self._units["gen"]
        slack = self._network.slack_units(topology.islands, horizon.running[0])[units]
        self._net.gen.loc[self._net.gen.index[rows[slack]], "slack"] = True

    def _switch(self, elements: list[Element], *, on: bool) -> None:
        for table, index in elements:
            self._net[table].at[index, "in_service"] = on

    def _converges_cold(self, net: Any, **options: float) -> bool:
        numba = len(net.bus) >= _NUMBA_FROM_BUSES
        return _converges(net, lambda: pp.runpp(net, run_control=bool(self._tapped), numba=numba, **options))

    def _add_aggregators(self, network: Network, buses: list[int]) -> FloatArray:
        """Add their loads, and return the reactance behind which each one is.

        pandapower gives all the power at a node one voltage dependence. Where a load has any, the aggregator
        therefore gets a bus of its own.
        """
        net, loads = self._net, in_service(network.net.load)
        dependent = np.any([column(loads, field, 0.0) != 0 for field in ZIP_FIELDS], axis=0)
        nodes = {network.nodes.get(bus) for bus in loads.bus[dependent]}
        apart = np.array([network.nodes[bus] in nodes for bus in buses], dtype=bool)
        places = np.array(buses, dtype=int)
        for k in np.flatnonzero(apart):
            places[k] = pp.create_bus(net, net.bus.vn_kv[buses[k]])
            pp.create_impedance(net, buses[k], places[k], 0.0, _LINK_PU, net.sn_mva)
        if len(places):
            pp.create_loads(net, places, p_mw=0.0)
        return _LINK_PU * apart

    def _replace_further_grids(self, network: Network) -> dict[Element, Element]:
        """Keep one external grid in each island as its slack, and hold the others at their dispatch.

        Without costs that dispatch is arbitrary, so those all stay slacks, as in the net.
        """
        net, supplied, stand_ins = self._net, set(), {}
        unpriced = {index for grids in network.unpriced_grids for index in grids}
        for unit in network.units:
            table, index = unit.element
            if table != "ext_grid" or index in unpriced:
                continue
            if network.islands[unit.node] in supplied:
                net.ext_grid.at[index, "in_service"] = False
                grid = net.ext_grid.loc[index]
                stand_ins[unit.element] = ("gen", int(pp.create_gen(net, grid.bus, 0.0, vm_pu=grid.vm_pu)))
            supplied.add(network.islands[unit.node])
        return stand_ins


def _converges(net: Any, solve: Callable[[], None]) -> bool:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # overflow and singular matrices, on the way to diverging
            solve()
    except (pp.LoadflowNotConverged, ControllerNotConverged, NetCalculationNotConverged):
        return False
    except Exception as error:  # pandapower reports bad data with exceptions of any type
        if not has_slack(net):  # after an outage
            return False
        raise InputError(
            f"pandapower cannot run an AC power flow on this net ({type(error).__name__}: {error}); "
            "mend the net, or turn ac_check off"
        ) from error
    return True
