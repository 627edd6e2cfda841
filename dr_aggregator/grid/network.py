"""A pandapower net as a DC network. pandapower itself resolves switches, taps and transformers."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid import unmodelled
from dr_aggregator.grid.faults import check_for_dc
from dr_aggregator.grid.internals import DcModel, dc_model
from dr_aggregator.grid.topology import Branches, Topology, label_islands
from dr_aggregator.grid.units import Element, Unit, UnitArrays, column, in_service, read_units, set_points

WINDINGS = ("trafo3w_hv", "trafo3w_mv", "trafo3w_lv")
RATED = ("line", "trafo", "trafo3w")


@dataclass(frozen=True, eq=False)
class Loads:
    """The rows of `net.load` or `net.storage` that are in service, supplied and not controllable."""

    index: list[int]
    node: np.ndarray
    mw: FloatArray


class Network:
    """The DC model of a net. Nodes are pandapower's internal buses; the net given is not modified.

    A line or transformer without `max_loading_percent` takes `default_loading_percent`, or has no limit.
    `warnings` names what is left out or simplified. Nothing changes a network once it is built, so several
    operators may share one.
    """

    def __init__(self, net: Any, default_loading_percent: float | None = None) -> None:
        check_for_dc(net)
        self.net = net = copy_net(net)
        summed = _sum_phases(net)
        solved = without_injections(net)
        model = dc_model(solved)
        self.size, lookup = len(model.demand_mw), model.node_of_bus
        buses = in_service(net.bus).index
        self.nodes = {int(bus): int(lookup[bus]) for bus in buses if 0 <= lookup[bus] < self.size}
        self.branches = _read_branches(net, model, default_loading_percent)
        self.branch_positions = {element: k for k, element in enumerate(self.branches.elements)}
        self.islands = label_islands(self.size, self.branches, self.branches.in_service)
        self.units: tuple[Unit, ...] = read_units(net, self.nodes, self.islands)
        self.unit_arrays = UnitArrays(self.units)
        self.unpriced_grids = self._find_unpriced_grids()
        self.loads, self.storages = self._read_loads("load"), self._read_loads("storage")
        self.fixed_mw = model.demand_mw
        for end in ("from", "to"):
            for bus, mw in zip(net.dcline[f"{end}_bus"], solved.res_dcline[f"p_{end}_mw"], strict=True):
                if bus in self.nodes:
                    self.fixed_mw[self.nodes[bus]] += np.nan_to_num(mw)
        self._topologies: dict[frozenset[int], Topology] = {}
        self.warnings = (*summed, *unmodelled.in_net(self))
        unmodelled.warn(net, self.warnings)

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

    def slack_units(self, islands: np.ndarray, running: np.ndarray) -> np.ndarray:
        """Return which units take up the losses in AC, given each node's island and the units that run.

        They are an island's first external grid, or all if none has a cost, and slack generators. An island
        that has lost its own makes one of its first generator.
        """
        grids: dict[int, Element] = {}
        marked = column(self.net.gen, "slack", 0.0) != 0
        named = {("gen", index) for index in self.net.gen.index[marked]}
        named |= {("ext_grid", index) for indices in self.unpriced_grids for index in indices}
        for unit in self.units:
            if unit.element[0] == "ext_grid":
                named.add(grids.setdefault(self.islands[unit.node], unit.element))
        slack = np.array([unit.element in named for unit in self.units]) & running
        island = islands[self.unit_arrays.nodes]
        for k in np.flatnonzero(self.unit_arrays.holds_voltage & running):
            slack[k] |= not slack[island == island[k]].any()
        return slack

    def _read_loads(self, name: str) -> Loads:
        table = self.net[name]
        kept = table.in_service.to_numpy(dtype=bool) & table.bus.isin(self.nodes).to_numpy()
        kept &= column(table, "controllable", 0.0) == 0
        node = np.array([self.nodes[bus] for bus in table.bus[kept]], dtype=int)
        return Loads(table.index[kept].tolist(), node, set_points(self.net, name)[kept])

    def _find_unpriced_grids(self) -> list[list[int]]:
        """Return each group of external grids that share an island, and that no cost tells apart."""
        costs = self.net.poly_cost, self.net.pwl_cost
        priced = {index for rows in costs for index in rows.element[rows.et == "ext_grid"]}
        by_island: dict[int, list[int]] = {}
        for unit in self.units:
            if unit.element[0] == "ext_grid":
                by_island.setdefault(self.islands[unit.node], []).append(unit.element[1])
        return [grids for grids in by_island.values() if len(grids) > 1 and priced.isdisjoint(grids)]


def copy_net(net: Any) -> Any:
    """Return a copy that no edit of the net can reach, without SimBench's year of profiles."""
    copied = copy.deepcopy(net, {id(net["profiles"]): {}} if "profiles" in net else {})
    copied.pwl_cost["points"] = copied.pwl_cost.points.map(copy.deepcopy)  # pandas shares lists in cells
    return copied


def _sum_phases(net: Any) -> list[str]:
    """Turn asymmetric loads and generators into balanced ones, and return a sentence on each table."""
    sentences = []
    for table, create in (("load", pp.create_loads), ("sgen", pp.create_sgens)):
        name = f"asymmetric_{table}"
        if len(rows := in_service(net[name])):
            p_mw, q_mvar = (
                sum(column(rows, field.format(phase)) for phase in "abc")
                for field in ("p_{}_mw", "q_{}_mvar")
            )
            made = create(net, rows.bus.to_numpy(), p_mw, q_mvar, scaling=column(rows, "scaling"))
            sentences.append(
                f"The phases of {unmodelled.named(name, rows.index)} are summed, as "
                f"{unmodelled.named(table, made)}. Unbalance is not modelled, so a single phase can have a "
                "worse voltage and loading than the results show."
            )
        net[name] = net[name].iloc[:0]
    return sentences


def without_injections(net: Any) -> Any:
    """Return a copy after a DC power flow with no loads or generation, and with ratings as its limits."""
    solved = copy.deepcopy(net)
    for table in ("load", "sgen", "gen", "storage"):
        solved[table]["p_mw"] = 0.0
        solved[table]["scaling"] = 1.0
        if table != "gen":
            solved[table]["q_mvar"] = 0.0
    for table in RATED:
        solved[table]["max_loading_percent"] = 100.0
    try:
        pp.rundcpp(solved)
    except Exception as error:  # pandapower reports bad data with exceptions of any type
        raise InputError(
            f"pandapower cannot run a DC power flow on this net ({type(error).__name__}: {error}); look for "
            "the cause with pandapower.diagnostic, in elements out of service too"
        ) from error
    return solved


def _read_branches(net: Any, model: DcModel, default_percent: float | None) -> Branches:
    elements: list[Element] = []
    percent = []
    for name, index in model.branch_tables.items():
        kinds = WINDINGS if name == "trafo3w" else (name,)
        elements += [(kind, int(i)) for kind in kinds for i in index]
        if name in RATED:
            given = column(net[name], "max_loading_percent", default_percent or np.inf)
            percent.append(np.tile(given, len(kinds)))
        else:
            percent.append(np.full(len(index), 100.0 if name == "impedance" else np.inf))
    on, reactance = model.in_service, model.reactance_pu
    rating = np.where(model.rating_mw > 0, model.rating_mw, np.inf)  # 0 and NaN mean no limit
    share = np.concatenate([[], *percent]) / 100
    for broken, fault in (
        (~np.isfinite(model.shift_degree), "its phase shift is missing, for want of a tap_ field"),
        (~np.isfinite(reactance) | (reactance == 0), "its reactance is 0 or missing"),
        (share < 0, "max_loading_percent is negative"),
    ):
        if (broken & on).any():
            name, number = elements[np.argmax(broken & on)]
            raise InputError(f"{name} {number}: {fault}; mend it or take it out of service")
    return Branches(
        elements=tuple(elements),
        start=model.start,
        end=model.end,
        in_service=on,
        mw_per_rad=model.base_mva / np.where(on, reactance, np.inf),
        shift_rad=np.radians(np.where(on, model.shift_degree, 0.0)),
        rating_mw=rating,
        limit_mw=rating * np.where(share > 0, share, np.inf),
    )
