"""pandapower's own models of a net. This is the only file that touches its private attributes."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_brch import BR_R, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, NONE, PD, QD, VA
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, VG
from pandapower.pypower.makeYbus import branch_vectors

from dr_aggregator.flexibility.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class DcModel:
    """Nodes are the supplied buses once switches are resolved. Branch arrays follow `branch_tables`."""

    node_of_bus: np.ndarray  # by bus index; outside `demand_mw` for a bus without supply
    demand_mw: FloatArray  # by node, shunts included
    branch_tables: dict[str, list[int]]  # the indices in each table; a trafo3w makes three branches
    start: np.ndarray
    end: np.ndarray
    in_service: np.ndarray
    reactance_pu: FloatArray
    shift_degree: FloatArray
    rating_mw: FloatArray
    base_mva: float


def dc_model(solved: Any) -> DcModel:
    """Return the model that `rundcpp` has left in a net."""
    case, lookups = solved._ppc, solved._pd2ppc_lookups
    buses, branches = case["bus"].real, case["branch"].real
    supplied = buses[: int((buses[:, BUS_TYPE] != NONE).sum())]  # pandapower sorts these first
    tables = {}
    for name in sorted(lookups["branch"], key=lookups["branch"].get):
        index = solved[name].index
        tables[name] = (index[solved._impedance_bb_switches] if name == "switch" else index).tolist()
    return DcModel(
        node_of_bus=lookups["bus"],
        demand_mw=supplied[:, PD] + supplied[:, GS],
        branch_tables=tables,
        start=branches[:, F_BUS].astype(int),
        end=branches[:, T_BUS].astype(int),
        in_service=np.array(case["internal"]["branch_is"], dtype=bool),
        reactance_pu=branches[:, BR_X] * np.where(branches[:, TAP] == 0, 1.0, branches[:, TAP]),
        shift_degree=branches[:, SHIFT],
        rating_mw=branches[:, RATE_A],
        base_mva=case["baseMVA"],
    )


@dataclass(frozen=True, eq=False)
class AcData:
    """What the AC power flow needs beyond a `DcModel`, by its nodes and branches."""

    admittances: np.ndarray  # (4, branches): y_ff, y_ft, y_tf and y_tt, per unit; 0 out of service
    resistances_pu: FloatArray
    shunts_mva: np.ndarray  # as admittances
    demand_mvar: FloatArray
    base_kv: FloatArray
    holders: np.ndarray  # how many elements hold the node's voltage
    set_pu: FloatArray  # at which they hold it; 0 where there are none
    angles_rad: FloatArray  # of the DC power flow
    base_mva: float


def ac_model(solved: Any) -> AcData:
    """Return more of the model that `rundcpp` has left in a net."""
    case = solved._ppc
    buses, on = case["bus"].real, np.array(case["internal"]["branch_is"], dtype=bool)
    buses = buses[: int((buses[:, BUS_TYPE] != NONE).sum())]
    admittances = np.zeros((4, len(on)), complex)
    admittances[[[3], [0], [1], [2]], on] = branch_vectors(case["branch"].real[on], on.sum())
    units = case["gen"].real
    units = units[(units[:, GEN_STATUS] > 0) & (units[:, GEN_BUS] < len(buses))]
    nodes, set_pu = units[:, GEN_BUS].astype(int), np.zeros(len(buses))
    set_pu[nodes] = units[:, VG]
    return AcData(
        admittances,
        np.where(on, case["branch"].real[:, BR_R], 0.0),
        buses[:, GS] + 1j * buses[:, BS],
        buses[:, QD],
        buses[:, BASE_KV],
        np.bincount(nodes, minlength=len(buses)),
        set_pu,
        np.radians(buses[:, VA]),
        case["baseMVA"],
    )


class FixedStart:
    """Solves a net again for other powers, always from the solution that `runpp` has just left in it.

    Keeping the admittances is several times quicker than a cold start, and unlike a start from the last
    solution it carries nothing from one call to the next.
    """

    def __init__(self, solved: Any) -> None:
        self.net, self._case = solved, copy.deepcopy(solved._ppc)

    def solve(self) -> None:
        self.net["_ppc"] = copy.deepcopy(self._case)
        pp.runpp(self.net, recycle={"bus_pq": True, "gen": True, "trafo": False})
