"""A pandapower net as a DC network. pandapower itself resolves switches, taps and transformers."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_brch import BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BUS_TYPE, GS, NONE, PD

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.topology import Branches, Topology, label_islands
from dr_aggregator.grid.units import Element, Unit, column, read_units, set_points

WINDINGS = ("trafo3w_hv", "trafo3w_mv", "trafo3w_lv")
_RATED = ("line", "trafo", "trafo3w")
_REFUSED = (
    *("asymmetric_load", "asymmetric_sgen", "tcsc", "ssc"),
    *("vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc"),
)


@dataclass(frozen=True, eq=False)
class Loads:
    """The rows of `net.load` that are in service, supplied and not controllable."""

    index: list[int]
    node: np.ndarray
    mw: FloatArray


class Network:
    """The DC model of a net. Nodes are pandapower's internal buses; the net given is not modified.

    A line or transformer without `max_loading_percent` takes `default_loading_percent`, or has no limit.
    """

    def __init__(self, net: Any, default_loading_percent: float | None = None) -> None:
        _refuse_unmodelled(net)
        self.net = copy.deepcopy(net)
        solved = _without_injections(net)
        bus_table, lookup = solved._ppc["bus"].real, solved._pd2ppc_lookups["bus"]
        self.size = int((bus_table[:, BUS_TYPE] != NONE).sum())  # pandapower sorts supplied buses first
        buses = net.bus.index[net.bus.in_service.to_numpy(dtype=bool)]
        self.nodes = {int(bus): int(lookup[bus]) for bus in buses if 0 <= lookup[bus] < self.size}
        self.branches = _read_branches(net, solved, default_loading_percent)
        self.islands = label_islands(self.size, self.branches, self.branches.in_service)
        self.units: tuple[Unit, ...] = read_units(net, self.nodes, self.islands)
        self.loads = self._read_loads()
        self.fixed_mw = bus_table[: self.size, PD] + bus_table[: self.size, GS]
        for end in ("from", "to"):
            for bus, mw in zip(net.dcline[f"{end}_bus"], solved.res_dcline[f"p_{end}_mw"], strict=True):
                if bus in self.nodes:
                    self.fixed_mw[self.nodes[bus]] += np.nan_to_num(mw)
        self._topologies: dict[frozenset[int], Topology] = {}
        self._warn_of_unsupplied()

    def node_of(self, bus: int, owner: str) -> int:
        """Return the node of a bus, or say why `owner` cannot be connected there."""
        if bus in self.nodes:
            return self.nodes[bus]
        index = self.net.bus.index
        if bus in index:
            raise InputError(f"{owner}: bus {bus} is out of service or has no supply; choose another bus")
        raise InputError(f"{owner}: bus {bus!r} is not in the net (buses {index.min()}–{index.max()})")

    def topology(self, out: frozenset[int]) -> Topology:
        """Return the network with the branches at these positions switched off."""
        if out not in self._topologies:
            on = self.branches.in_service.copy()
            on[list(out)] = False
            weights = np.bincount(self.loads.node, np.maximum(self.loads.mw, 0.0), self.size)
            self._topologies[out] = Topology(self.branches, on, weights.astype(float))
        return self._topologies[out]

    def _read_loads(self) -> Loads:
        table = self.net.load
        kept = table.in_service.to_numpy(dtype=bool) & table.bus.isin(self.nodes).to_numpy()
        kept &= column(table, "controllable", 0.0) == 0
        node = np.array([self.nodes[bus] for bus in table.bus[kept]], dtype=int)
        return Loads(table.index[kept].tolist(), node, set_points(self.net, "load")[kept])

    def _warn_of_unsupplied(self) -> None:
        for name in ("load", "sgen", "gen", "storage", "motor", "ward", "xward"):
            table = self.net[name]
            lost = table.index[table.in_service.astype(bool) & ~table.bus.isin(self.nodes)].tolist()
            if lost:
                warnings.warn(f"{name} {lost} left out of the OPF: no supply at the bus", stacklevel=2)


def _refuse_unmodelled(net: Any) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"the grid must be a pandapower net, not {type(net).__name__}; see read_grid")
    for name in _REFUSED:
        if name in net and len(active := np.flatnonzero(column(net[name], "in_service", 1.0))):
            raise InputError(
                f"{name} {net[name].index[active[0]]}: the DC OPF does not model this kind of element; "
                "replace it or take it out of service"
            )
    storage = net.storage
    if len(active := np.flatnonzero(column(storage, "controllable", 0.0) * column(storage, "in_service"))):
        raise InputError(
            f"storage {storage.index[active[0]]} is controllable, but the OPF does not track its energy; "
            "set controllable=False to hold it at p_mw, or bid it as a battery"
        )
    set_points(net, "storage")


def _without_injections(net: Any) -> Any:
    """Return a copy after a DC power flow with no loads or generation, and with ratings as its limits."""
    solved = copy.deepcopy(net)
    for table in ("load", "sgen", "gen"):
        solved[table]["p_mw"] = 0.0
        solved[table]["scaling"] = 1.0
    for table in _RATED:
        solved[table]["max_loading_percent"] = 100.0
    try:
        pp.rundcpp(solved)
    except Exception as error:  # pandapower reports bad data with exceptions of any type
        raise InputError(
            f"pandapower cannot run a DC power flow on this net ({type(error).__name__}: {error}); it needs "
            "an external grid or slack generator in service, and a reactance other than 0 on every branch"
        ) from error
    return solved


def _read_branches(net: Any, solved: Any, default_percent: float | None) -> Branches:
    table = solved._ppc["branch"].real
    elements: list[Element] = []
    percent = []
    for name, (first, last) in sorted(solved._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        index = net[name].index
        if name == "switch":
            index = index[solved._impedance_bb_switches]
        elements += [(kind, int(i)) for kind in (WINDINGS if name == "trafo3w" else (name,)) for i in index]
        if name in _RATED:
            given = column(net[name], "max_loading_percent", default_percent or np.inf)
            percent.append(np.resize(given, last - first))
        else:
            percent.append(np.full(last - first, 100.0 if name == "impedance" else np.inf))
    on = np.array(solved._ppc["internal"]["branch_is"], dtype=bool)
    reactance = table[:, BR_X] * np.where(table[:, TAP] == 0, 1.0, table[:, TAP])
    rating = np.where(table[:, RATE_A] > 0, table[:, RATE_A], np.inf)  # 0 and NaN mean no limit
    share = np.concatenate([[], *percent]) / 100
    for broken, fault in (
        (~np.isfinite(reactance + table[:, SHIFT]) | (reactance == 0), "its reactance is 0 or missing"),
        (share < 0, "max_loading_percent is negative"),
    ):
        if (broken & on).any():
            name, index = elements[np.argmax(broken & on)]
            raise InputError(f"{name} {index}: {fault}; mend it or take it out of service")
    return Branches(
        elements=tuple(elements),
        start=table[:, F_BUS].astype(int),
        end=table[:, T_BUS].astype(int),
        in_service=on,
        mw_per_rad=solved._ppc["baseMVA"] / np.where(on, reactance, np.inf),
        shift_rad=np.radians(np.where(on, table[:, SHIFT], 0.0)),
        rating_mw=rating,
        limit_mw=rating * np.where(share > 0, share, np.inf),
    )
