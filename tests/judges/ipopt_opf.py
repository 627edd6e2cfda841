"""The full multi-period AC OPF, with a variable for every load and period, solved by Ipopt.

Voltages are rectangular, so every constraint is quadratic, and casadi gives the exact sparse Hessian. The
admittances are pandapower's, with the taps that the net came with. Every limit is hard.
"""

import time
from dataclasses import dataclass

import casadi
import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse

from tests.judges.replay import CURTAILMENT_PRICE, bare_copy, numbers

UNKNOWN_TABLES = ("trafo3w", "impedance", "ward", "xward", "motor", "dcline", "svc", "asymmetric_load")


class NoOptimum(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Optimum:
    cost: float
    dispatch: dict  # MW by bus
    generation: pd.DataFrame  # by (table, index); a storage is positive when it discharges
    vm_pu: pd.DataFrame
    prices: pd.DataFrame  # of a MWh at each bus
    reactive_prices: pd.DataFrame  # of a Mvarh
    solve_s: float  # in Ipopt, without building the problem and its derivatives


class Program:
    """A nonlinear program whose variables and constraints are added as arrays."""

    def __init__(self):
        self.variables, self.constraints, self.cost = [], [], 0

    def variable(self, low, high, start=0.0, unit=1.0):
        """Return a vector between bounds. Ipopt sees it in multiples of `unit`."""
        low, high, start, unit = (a.ravel() for a in np.broadcast_arrays(low, high, start, unit))
        x = casadi.MX.sym("x", len(low))
        self.variables.append((x, low / unit, high / unit, np.clip(start, low, high) / unit))
        return x * unit

    def require(self, expression, low, high):
        """Add constraints, and return their positions."""
        first, count = sum(len(row[1]) for row in self.constraints), expression.numel()
        self.constraints.append((expression, np.broadcast_to(low, count), np.broadcast_to(high, count)))
        return first + np.arange(count)

    def solve(self, tolerance):
        """Return a function that evaluates expressions at the optimum, the multipliers, and the seconds."""
        x, *x_data = zip(*self.variables, strict=True)
        g, *g_data = zip(*self.constraints, strict=True)
        x = casadi.vertcat(*x)
        ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance, "mu_strategy": "adaptive", "max_iter": 300}
        # The problem is scaled already, and MUMPS's own scaling only takes time.
        ipopt |= {"mumps_permuting_scaling": 0, "mumps_scaling": 0}
        problem = {"x": x, "f": self.cost, "g": casadi.vertcat(*g)}
        solver = casadi.nlpsol("opf", "ipopt", problem, {"print_time": False, "ipopt": ipopt})
        data = zip(("lbx", "ubx", "x0", "lbg", "ubg"), map(np.concatenate, x_data + g_data), strict=True)
        began = time.perf_counter()
        found = solver(**dict(data))
        seconds = time.perf_counter() - began
        if not solver.stats()["success"]:
            raise NoOptimum(solver.stats()["return_status"])

        def value(expression):
            return casadi.Function("value", [x], [expression])(found["x"]).full().ravel()

        return value, found["lam_g"].full().ravel(), seconds


def times(matrix, vector):
    matrix = sparse.csc_matrix(matrix)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return casadi.mtimes(casadi.DM(matrix), vector)


class Topology:
    """pandapower's matrices of the net without some elements, in MW at 1 pu."""

    def __init__(self, case, out):
        net = bare_copy(case.net)
        for table, index in out:
            net[table].loc[index, "in_service"] = False
        pp.runpp(net, numba=False)
        inner, lookups = net._ppc["internal"], net._pd2ppc_lookups
        self.start, self.admittance = inner["V"], inner["Ybus"] * net.sn_mva
        self.nodes = lookups["bus"][net.bus.index]
        assert self.nodes.max() < len(self.start), "the judge needs every bus to be supplied"

        # A loading is the greater of the currents at the two ends, each as a share of that end's rating.
        line, trafo = net.line, net.trafo
        line_ka = (line.max_i_ka * line.df * line.parallel).to_numpy() * case.loading_limits("line") / 100
        trafo_mva = (trafo.sn_mva * trafo.df * trafo.parallel).to_numpy() * case.loading_limits("trafo") / 100
        ends = []
        for end, (matrix, rated_kv) in enumerate((("Yf", trafo.vn_hv_kv), ("Yt", trafo.vn_lv_kv))):
            limit_ka = np.r_[line_ka, trafo_mva / (np.sqrt(3) * rated_kv.to_numpy())][inner["branch_is"]]
            base_kv = inner["bus"][inner["branch"][:, end].real.astype(int), 9].real
            shares = sparse.diags(net.sn_mva / (np.sqrt(3) * base_kv * limit_ka)) @ inner[matrix]
            ends.append(shares.tocsr()[np.isfinite(limit_ka)])
        self.currents = sparse.vstack(ends)

        self.least, self.most = np.zeros(len(self.start)), np.full(len(self.start), np.inf)
        np.maximum.at(self.least, self.nodes, case.voltage_limits()[0])
        np.minimum.at(self.most, self.nodes, case.voltage_limits()[1])
        self.held = np.zeros(len(self.start), bool)
        for table in (net.gen[net.gen.in_service], net.ext_grid):
            at = lookups["bus"][table.bus.to_numpy(int)]
            self.held[at], self.least[at], self.most[at] = True, table.vm_pu, table.vm_pu
        self.reference = np.arange(len(self.start)) == lookups["bus"][net.ext_grid.bus.iloc[0]]


def solve_ac_opf(case, fixed_mw=None, limits=True, tolerance=1e-8):
    """Return the optimum, or raise `NoOptimum`.

    With `fixed_mw`, by bus, the fleets draw that and the controllable storages rest. Without `limits`,
    voltages and loadings are free and nothing is curtailed.
    """
    net, periods, program = case.net, case.periods, Program()
    assert len(net.ext_grid) == 1 and not any(len(net[table]) for table in UNKNOWN_TABLES)
    assert not numbers(net.load, "controllable", 0).any() and not net.load.filter(like="const_").any(
        axis=None
    )
    known = {out: Topology(case, out) for out in {case.out(t) for t in range(periods)}}
    grids = [known[case.out(t)] for t in range(periods)]
    start, least, most, held, reference = (
        np.concatenate([getattr(grid, name) for grid in grids])
        for name in ("start", "least", "most", "held", "reference")
    )
    firsts = np.cumsum([0] + [len(grid.start) for grid in grids])
    nodes = np.array([first + grid.nodes for first, grid in zip(firsts, grids, strict=False)])

    def at(buses, weights=1.0):
        """Return the matrix that sums powers, (elements, periods) flattened, by period and node."""
        rows = nodes[:, net.bus.index.get_indexer(buses)].T
        entries = np.broadcast_to(weights, rows.shape).ravel(), (rows.ravel(), np.arange(rows.size))
        return sparse.csr_matrix(entries, (len(start), rows.size))

    mw, mvar, outputs, draws = casadi.MX.zeros(len(start)), casadi.MX.zeros(len(start)), {}, {}
    for table in ("ext_grid", "gen", "sgen", "storage", "load"):
        if len(net[table]):
            output, fixed_mvar, mvar_per_mw = _add_units(program, case, table, fixed_mw is None, limits)
            mw += times(at(net[table].bus), output)
            mvar += times(at(net[table].bus, mvar_per_mw), output) + at(net[table].bus) @ fixed_mvar.ravel()
            outputs[table] = output
    if case.fleets:
        buses = list(case.fleets)
        draw = (
            _add_fleets(program, case)
            if fixed_mw is None
            else casadi.MX(np.concatenate([fixed_mw[b] for b in buses]))
        )
        mw -= times(at(buses), draw)
        mvar -= times(at(buses, np.array([[case.mvar_per_mw(bus)] for bus in buses])), draw)

    real, imaginary = (
        program.variable(np.where(reference, part, -2.0), np.where(reference, part, 2.0), part)
        for part in (start.real, start.imag)
    )

    def product(matrices):
        matrix = sparse.block_diag(matrices, "csr")
        return (
            times(matrix.real, real) - times(matrix.imag, imaginary),
            times(matrix.imag, real) + times(matrix.real, imaginary),
        )

    a, b = product([grid.admittance for grid in grids])
    active = program.require(real * a + imaginary * b - mw, 0.0, 0.0)
    reactive = program.require((imaginary * a - real * b - mvar)[np.flatnonzero(~held)], 0.0, 0.0)
    squares = real**2 + imaginary**2
    bounded = np.flatnonzero(~reference & (held | (limits & np.isfinite(most))))
    if len(bounded):
        program.require(squares[bounded], least[bounded] ** 2, most[bounded] ** 2)
    if limits and any(grid.currents.shape[0] for grid in grids):
        a, b = product([grid.currents for grid in grids])
        program.require(a**2 + b**2, -np.inf, 1.0)

    value, multipliers, seconds = program.solve(tolerance)
    reactive_prices = np.zeros(len(start))
    reactive_prices[~held] = multipliers[reactive]
    if case.fleets:
        draws = dict(zip(case.fleets, value(draw).reshape(-1, periods), strict=True))
    generation = {
        table: pd.DataFrame(value(output).reshape(-1, periods).T, columns=net[table].index)
        for table, output in outputs.items()
        if table != "load"
    }
    by_node = (
        np.sqrt(value(squares)),
        multipliers[active] / case.step_hours,
        reactive_prices / case.step_hours,
    )
    by_bus = (pd.DataFrame(values[nodes], columns=net.bus.index) for values in by_node)
    return Optimum(value(program.cost)[0], draws, pd.concat(generation, axis=1), *by_bus, seconds)


def _add_units(program, case, table, storing, curtailing):
    """Return a table's output, and its reactive output as a fixed part and a part for each MW."""
    frame, hours = case.net[table], case.step_hours
    sign = -1 if table in ("load", "storage") else 1
    given, mvar = (sign * values.T for values in case.powers(table))
    on = np.array([[(table, k) not in case.out(t) for t in range(case.periods)] for k in frame.index])
    on &= frame.in_service.to_numpy(bool)[:, None]
    if table == "load":
        return casadi.MX((given * on).ravel()), mvar * on, 0.0

    free = numbers(frame, "controllable", table == "gen").astype(bool) | (table == "ext_grid")
    free = free[:, None] & ~frame.index.isin(list(case.options.get("gen_mw", {})) * (table == "gen"))[:, None]
    low = numbers(frame, "min_p_mw", -np.inf if table == "ext_grid" else 0.0)[:, None]
    high = numbers(frame, "max_p_mw", np.inf)[:, None]
    must_take, mvar_per_mw = ~free & (table == "sgen") & (given > 0) & on, 0.0
    if table == "sgen":
        assert not free.any(), "the judge knows only static generators that are not controllable"
        mvar_per_mw = np.divide(mvar, given, out=np.zeros_like(given), where=must_take)
        mvar = np.where(must_take, 0.0, mvar)
    elif table == "storage":
        low, high = -high * storing, -low * storing
    low, high = (np.where(free, bound, given) for bound in (low, high))
    low, high = np.where(on & ~(must_take & curtailing), low, 0.0), np.where(on, high, 0.0)
    unit = np.where(np.isfinite(high - low) & (high > low), np.maximum(high - low, 1e-3), 1.0)
    output = program.variable(low, high, np.where(free & (table == "storage"), 0.0, given), unit)

    terms = np.stack([case.cost_terms(table, index) for index in frame.index], axis=1) * on
    terms[0] += CURTAILMENT_PRICE * given * must_take
    terms[1] -= CURTAILMENT_PRICE * must_take
    constant, linear, quadratic = hours * terms.reshape(3, -1)
    program.cost += constant.sum() + casadi.dot(casadi.DM(linear), output)
    if quadratic.any():
        program.cost += casadi.dot(casadi.DM(quadratic), output**2)
    if table == "storage" and storing:
        for row in np.flatnonzero(free):
            storage = frame.iloc[row]
            first = storage.soc_percent / 100 * storage.max_e_mwh
            least = np.r_[np.full(case.periods - 1, storage.min_e_mwh), first]
            spent = hours * casadi.cumsum(output[row * case.periods : (row + 1) * case.periods])
            program.require((first - spent) / storage.max_e_mwh, least / storage.max_e_mwh, 1.0)
    return output, mvar * on, mvar_per_mw


def _add_fleets(program, case):
    """Add every load's power and state, and return what the fleets draw, (buses, periods) flattened."""
    parts = [(k, part) for k, fleet in enumerate(case.fleets.values()) for part in fleet]

    def stacked(name, *shape):
        return np.concatenate(
            [np.broadcast_to(p.arrays().get(name, 1.0), (p.count, *shape)) for _, p in parts]
        )

    low, high, e_min, e_max, scale = (
        stacked(name, case.periods) for name in ("p_min", "p_max", "e_min", "e_max", "power_scale")
    )
    retention, first, charging = map(stacked, ("retention", "e_start", "charge_efficiency"))
    lossless = (charging == 1) & (stacked("discharge_efficiency") == 1)
    assert (lossless | (low.min(axis=1) >= 0)).all(), "the judge knows no losses in loads that discharge"
    gain = case.step_hours * charging

    # A limit that the earlier ones imply is dropped, since it would make the problem degenerate.
    least, most = first, first
    for t in range(case.periods):
        least, most = retention * least + gain * low[:, t], retention * most + gain * high[:, t]
        e_min[e_min[:, t] <= least, t], e_max[e_max[:, t] >= most, t] = -np.inf, np.inf
        least, most = np.maximum(least, e_min[:, t]), np.minimum(most, e_max[:, t])

    unit = np.maximum(np.abs([low, high]).max(axis=(0, 2)), 1e-6)[:, None]
    power = program.variable(low, high, 0.0, unit)
    energy = program.variable(e_min, e_max, first[:, None], unit)
    before = sparse.kron(sparse.diags(retention), sparse.eye(case.periods, k=-1))
    carried = np.outer(retention * first, np.eye(case.periods)[0]).ravel()
    change = energy - times(before, energy) - carried - power * np.repeat(gain, case.periods)
    program.require(change / np.repeat(unit, case.periods), 0.0, 0.0)
    sites = np.concatenate([np.full(part.count, k) for k, part in parts])
    members = sparse.csr_matrix((np.ones(len(sites)), (sites, np.arange(len(sites)))))
    return times(sparse.kron(members, sparse.eye(case.periods)), power * scale.ravel())
