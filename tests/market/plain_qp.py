"""The equilibrium as one QP over every load, with pandapower's shift factors. It shares no code with ours."""

import copy

import numpy as np
import pandapower as pp
import piqp
from pandapower.pypower.makePTDF import makePTDF
from scipy import sparse


def plain_qp(net, fleets, reluctance, load_scale, step_hours, price=None, load_mw=None):
    """Return each bus's dispatch and the cost in money. Limits are hard, and the loads have no losses."""
    net, periods = copy.deepcopy(net), len(load_scale)
    pp.rundcpp(net)
    factors = makePTDF(net._ppc["baseMVA"], net._ppc["bus"], net._ppc["branch"])[: len(net.line)]
    factors = np.vstack([np.ones(len(net.bus)), factors])  # the balance comes first
    eye, columns = sparse.eye_array(periods), []  # of each: injections, dynamics, bounds and costs

    def add(bus, sign, low, high, linear, square):
        parts = (np.broadcast_to(part, periods) for part in (low, high, linear, square))
        columns.append((sparse.kron(sign * factors[:, [bus]], eye), *parts))

    for table in ("ext_grid", "gen", "sgen"):
        for index, unit in net[table].iterrows():
            costs = net.poly_cost[(net.poly_cost.et == table) & (net.poly_cost.element == index)]
            given = (costs.cp1_eur_per_mw.sum(), 2 * costs.cp2_eur_per_mw2.sum())
            cost = (price, 0.0) if price is not None and table == "ext_grid" else given
            add(int(unit.bus), 1, unit.get("min_p_mw", -np.inf), unit.get("max_p_mw", np.inf), *cost)
    units, dynamics, starts, places = len(columns), [], [], {bus: [] for bus in fleets}
    for bus, fleet in fleets.items():
        for part in fleet.parts:
            a = {
                name: np.broadcast_to(v, (part.count, periods)[: v.ndim]) for name, v in part.arrays().items()
            }
            for i, middle in enumerate(part.middles()):
                square = reluctance / max((a["p_max"][i] - a["p_min"][i]).max(), 1e-9)
                places[bus].append(len(columns))
                add(bus, -1, a["p_min"][i], a["p_max"][i], -square * middle, square)
                add(bus, 0, a["e_min"][i], a["e_max"][i], 0.0, 0.0)
                change = eye - a["retention"][i] * sparse.eye_array(periods, k=-1)
                dynamics.append(sparse.hstack([-step_hours * eye, change]))
                starts.append(a["retention"][i] * a["e_start"][i] * np.eye(periods)[0])

    demand = np.zeros((len(net.bus), periods))
    for index, load in net.load.iterrows():
        demand[load.bus] += (load_mw or {}).get(index, load.p_mw) * np.asarray(load_scale)
    rating = net.line.max_i_ka * net.bus.vn_kv[net.line.from_bus].to_numpy() * 3**0.5
    limit = np.repeat(
        (rating * net.line.max_loading_percent / 100).fillna(1e4).clip(0, 1e4).to_numpy(), periods
    )
    level, grid = (factors @ demand).ravel(), sparse.csr_array(sparse.hstack([c[0] for c in columns]))
    low, high, linear, square = (np.concatenate([c[k] for c in columns]) for k in range(1, 5))
    own = sparse.block_diag(dynamics)
    own = sparse.hstack([sparse.csr_array((own.shape[0], units * periods)), own])
    matrices = sparse.diags_array(square), sparse.vstack([grid[:periods], own]), grid[periods:]
    P, A, G = map(sparse.csc_matrix, matrices)
    b, middle = np.concatenate([level[:periods], *starts]), level[periods:]
    for precision in (1e-11, 1e-10):  # as exact as rounding allows
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = precision
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = precision / 100
        solver.setup(P, linear, A, b, G, middle - limit, middle + limit, low, high)
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            break
    assert status == piqp.PIQP_SOLVED
    x = solver.result.x
    money = (x * (linear + square * x / 2))[: units * periods].sum() + periods * net.poly_cost.cp0_eur.sum()
    return {bus: x.reshape(-1, periods)[rows].sum(axis=0) for bus, rows in places.items()}, step_hours * money
