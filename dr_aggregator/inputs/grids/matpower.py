"""A MATPOWER case as a pandapower net with the same admittances, limits and costs.

pandapower's own converter puts the tap on the wrong side of a step-up transformer, turns a transformer's
charging into magnetising current, and switches on the branches that it makes impedances.
"""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pandapower.pypower.idx_bus import (
    BASE_KV,
    BS,
    BUS_I,
    BUS_TYPE,
    GS,
    NONE,
    PD,
    PQ,
    QD,
    REF,
    VA,
    VMAX,
    VMIN,
    ZONE,
)
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.grids.matlab import Case
from dr_aggregator.inputs.record import Repairs

_UNRATED_MVA = 99_999.0  # pandapower needs a rating even where there is no limit
_PER_UNIT_KV = 1.0


def build_net(case: Case, repairs: Repairs) -> Any:
    """Return the net. Bus indices are the file's numbers; other elements are named for their row in it."""
    _check(case)
    net = pp.create_empty_network(sn_mva=case.base_mva)
    _add_buses(net, case, repairs)
    _add_branches(net, case)
    elements = _add_generators(net, case, repairs)
    if len(case.matrices.get("gencost", ())):
        _add_costs(net, case, elements)
    for row, line in zip(case.matrices.get("dcline", ()), case.lines.get("dcline", ()), strict=True):
        start, end, on, mw, *_ = row
        pp.create_dcline(net, int(start), int(end), mw, 100 * row[16], row[15], *row[7:9], in_service=on > 0)
        repairs.add([line], "DC line", "held at its flow PF")
    return net


def _check(case: Case) -> None:
    for name, matrix in case.matrices.items():
        case.refuse(name, np.isnan(matrix).any(axis=1), "holds NaN; give a number")
    numbers = case.matrices["bus"][:, BUS_I]
    case.refuse("bus", pd.Index(numbers).duplicated(), "repeats a bus number; give each bus its own")
    whole = (numbers >= 0) & (numbers < 2**31) & (numbers == numbers.round())
    case.refuse("bus", ~whole, "needs a whole, positive bus number")
    for name, ends in (("gen", 1), ("branch", 2), ("dcline", 2)):
        if name in case.matrices:
            unknown = np.isin(case.matrices[name][:, :ends], numbers).sum(axis=1) < ends
            case.refuse(name, unknown, "names a bus that is not in mpc.bus; correct the number")
    if not (case.matrices["gen"][:, GEN_STATUS] > 0).any():
        raise InputError(f"{case.path} has no generator in service; add one to mpc.gen")


def _add_buses(net: Any, case: Case, repairs: Repairs) -> None:
    bus = case.matrices["bus"]
    numbers, unstated = bus[:, BUS_I].astype(np.int64), bus[:, BASE_KV] <= 0
    repairs.add(case.lines["bus"][unstated], "baseKV is 0", f"{_PER_UNIT_KV:g} kV, per-unit data as given")
    pp.create_buses(
        net,
        len(bus),
        np.where(unstated, _PER_UNIT_KV, bus[:, BASE_KV]),
        index=numbers,
        name=case.bus_names if len(case.bus_names) == len(bus) else numbers.astype(str),
        zone=bus[:, ZONE],
        in_service=bus[:, BUS_TYPE] != NONE,
        max_vm_pu=bus[:, VMAX],
        min_vm_pu=bus[:, VMIN],
    )
    # Negative demand stays a load: as a static generator it could be curtailed.
    loaded = bus[:, [PD, QD]].any(axis=1)
    pp.create_loads(net, numbers[loaded], bus[loaded, PD], bus[loaded, QD], controllable=False)
    shunted = bus[:, [GS, BS]].any(axis=1)
    if shunted.any():
        pp.create_shunts(net, numbers[shunted], q_mvar=-bus[shunted, BS], p_mw=bus[shunted, GS])


def _add_branches(net: Any, case: Case) -> None:
    branch = case.matrices["branch"]
    start, end = branch[:, [F_BUS, T_BUS]].astype(np.int64).T
    start_kv, end_kv = net.bus.vn_kv[start].to_numpy(), net.bus.vn_kv[end].to_numpy()
    r, x, b, shift = branch[:, [BR_R, BR_X, BR_B, SHIFT]].T
    tap = np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP])
    rated = (branch[:, RATE_A] > 0) & np.isfinite(branch[:, RATE_A])
    mva, on = np.where(rated, branch[:, RATE_A], _UNRATED_MVA), branch[:, BR_STATUS] > 0
    common = {
        "name": np.array([f"branch {row + 1}" for row in range(len(branch))], dtype=object),
        "in_service": on,
        "max_loading_percent": np.where(rated, 100.0, np.nan),
    }
    ohms, percent = end_kv**2 / case.base_mva, 100 * mva / case.base_mva
    line = {
        "from_buses": start,
        "to_buses": end,
        "r_ohm_per_km": r * ohms,
        "x_ohm_per_km": x * ohms,
        "c_nf_per_km": b / ohms / (2 * np.pi * net.f_hz) * 1e9,
        "max_i_ka": mva / (np.sqrt(3) * end_kv),
    }
    # "hv" is the file's from side, whatever its voltage: both programs put the ratio there.
    trafo = {
        "hv_buses": start,
        "lv_buses": end,
        "sn_mva": mva,
        "vn_hv_kv": start_kv * tap,
        "vn_lv_kv": end_kv,
        "vk_percent": np.copysign(np.hypot(r, x), x) * percent,
        "vkr_percent": r * percent,
        "shift_degree": shift,
    }
    is_line = (tap == 1) & (shift == 0) & (start_kv == end_kv)
    if is_line.any():
        pp.create_lines_from_parameters(net, length_km=1.0, **_rows(line | common, is_line))
    if not is_line.all():
        pp.create_transformers_from_parameters(net, pfe_kw=0, i0_percent=0, **_rows(trafo | common, ~is_line))
    if (charged := ~is_line & on & (b != 0)).any():
        for buses, share in ((start, 0.5 / tap**2), (end, 0.5)):
            mvar = (-b * share * case.base_mva)[charged]
            pp.create_shunts(net, buses[charged], q_mvar=mvar, name=common["name"][charged])


def _rows(columns: dict[str, Any], chosen: np.ndarray | np.integer) -> dict[str, Any]:
    return {name: values[chosen] for name, values in columns.items()}


def _add_generators(net: Any, case: Case, repairs: Repairs) -> list[tuple[str, int]]:
    """Return the table and index that each row of mpc.gen became."""
    gen, bus = case.matrices["gen"], case.matrices["bus"]
    at = net.bus.index.get_indexer(gen[:, GEN_BUS].astype(np.int64))
    on = (gen[:, GEN_STATUS] > 0) & (bus[at, BUS_TYPE] != NONE)
    slack = _slacks(net, case, at, on)
    moved = slack & (bus[at, BUS_TYPE] != REF)
    repairs.add(case.lines["gen"][moved], "no generator at a reference bus", "this one is the slack")
    # pandapower wants one voltage set point a bus.
    voltage = (
        pd.Series(np.where(on, gen[:, VG], np.nan)).groupby(at).transform("first").fillna(1.0).to_numpy()
    )
    buses = net.bus.index.to_numpy()[at]
    common = {
        "name": np.array([f"gen {row + 1}" for row in range(len(gen))], dtype=object),
        "in_service": on,
        "min_p_mw": gen[:, PMIN],
        "max_p_mw": gen[:, PMAX],
        "min_q_mvar": gen[:, QMIN],
        "max_q_mvar": gen[:, QMAX],
    }
    for row in np.flatnonzero(slack):
        angle = bus[at[row], VA]
        pp.create_ext_grid(net, buses[row], voltage[row], angle, controllable=True, **_rows(common, row))
    common |= {"buses": buses, "p_mw": gen[:, PG]}
    tables = np.where(slack, "ext_grid", np.where(bus[at, BUS_TYPE] == PQ, "sgen", "gen"))
    if (chosen := tables == "gen").any():
        pp.create_gens(net, vm_pu=voltage[chosen], controllable=True, **_rows(common, chosen))
    if (chosen := tables == "sgen").any():
        pp.create_sgens(net, q_mvar=gen[chosen, QG], controllable=True, **_rows(common, chosen))
    return list(zip(tables.tolist(), pd.Series(tables).groupby(tables).cumcount().tolist(), strict=True))


def _slacks(net: Any, case: Case, at: np.ndarray, on: np.ndarray) -> np.ndarray:
    """Mark one generator an island: the first at a reference bus, or else the largest."""
    branch, live = case.matrices["branch"], net.bus.in_service.to_numpy()
    start, end = (net.bus.index.get_indexer(branch[:, side].astype(np.int64)) for side in (F_BUS, T_BUS))
    closed = (branch[:, BR_STATUS] > 0) & live[start] & live[end]
    links = coo_array((np.ones(closed.sum()), (start[closed], end[closed])), shape=(len(live),) * 2)
    island = connected_components(links, directed=False)[1][at]
    merit = np.where(case.matrices["bus"][at, BUS_TYPE] == REF, np.inf, case.matrices["gen"][:, PMAX])
    return np.isin(np.arange(len(at)), pd.Series(merit)[on].groupby(island[on]).idxmax())


def _add_costs(net: Any, case: Case, elements: list[tuple[str, int]]) -> None:
    count = len(elements)
    if len(case.matrices["gencost"]) not in (count, 2 * count):
        raise InputError(f"{case.path}: mpc.gencost needs a row for each of the {count} generators")
    cost = case.matrices["gencost"][:count]  # a second half prices reactive power
    model, terms = cost[:, 0], cost[:, 3].astype(int)
    case.refuse("gencost", ~np.isin(model, (1, 2)), "needs model 1 (piecewise) or 2 (polynomial)")
    numbers = np.where(model == 1, 2 * terms, terms)
    wrong = (numbers > cost.shape[1] - 4) | (terms < np.where(model == 1, 2, 0))
    case.refuse("gencost", wrong, "does not hold the n points or coefficients that it announces")
    polynomials = []
    for row, (table, index) in enumerate(elements):
        data, this = cost[row, 4 : 4 + numbers[row]], np.arange(count) == row
        if model[row] == 2:
            case.refuse("gencost", this & data[:-3].any(), "is cubic or higher; use a quadratic cost")
            polynomials.append((index, table, *np.concatenate([np.zeros(3), data])[-3:]))
            continue
        mw, money = data.reshape(-1, 2).T
        case.refuse("gencost", this & (np.diff(mw) <= 0).any(), "needs points in rising order of MW")
        slopes = np.diff(money) / np.diff(mw)
        pp.create_pwl_cost(
            net, index, table, np.column_stack([mw[:-1], mw[1:], slopes]).tolist(), check=False
        )
        unit = net[table].loc[index]
        if unit.in_service and abs(constant := money[0] - slopes[0] * mw[0]) > 1e-9:
            # pandapower's piecewise costs have no constant, so a unit of 0 MW carries it.
            carrier = pp.create_sgen(
                net,
                unit.bus,
                0.0,
                name=f"no-load cost of {unit['name']}",
                controllable=True,
                **dict.fromkeys(("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"), 0.0),
            )
            polynomials.append((carrier, "sgen", 0.0, 0.0, constant))
    if polynomials:
        indices, tables, squares, linears, constants = map(list, zip(*polynomials, strict=True))
        pp.create_poly_costs(
            net, indices, tables, linears, cp0_eur=constants, cp2_eur_per_mw2=squares, check=False
        )
