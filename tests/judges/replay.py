"""A dispatch put into a fresh copy of the net, and judged by pandapower's `runpp` alone.

Nothing here, nor in `ipopt_opf.py`, uses `dr_aggregator.grid`: the options are read as the manual has them.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np
import pandapower as pp
import pandas as pd

CURTAILMENT_PRICE = 1000.0
VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT = 0.001, 0.5


@dataclass(frozen=True, eq=False)
class Case:
    """The arguments of a solver. `fleets` has a list of `StorageLoads` for each bus."""

    net: pp.pandapowerNet
    fleets: dict
    load_scale: np.ndarray
    step_hours: float = 1.0
    options: dict = field(default_factory=dict)

    @property
    def periods(self):
        return len(self.load_scale)

    def solve(self, solver, **options):
        options = {"network": "ac"} | self.options | options
        return solver(self.net, self.fleets, self.load_scale, self.step_hours, **options)

    def given(self, **options):
        return replace(self, options=self.options | options)

    def series(self, name, default):
        return np.broadcast_to(self.options.get(name, default), self.periods)

    def mvar_per_mw(self, bus):
        factor = self.options.get("power_factor", 1.0)
        return np.tan(np.arccos(factor.get(bus, 1.0) if isinstance(factor, dict) else factor))

    def powers(self, table):
        """Return MW and Mvar, (periods, rows), of a table's elements before anything is dispatched."""
        frame = self.net[table]
        mw, mvar = (np.tile(numbers(frame, name, 0.0), (self.periods, 1)) for name in ("p_mw", "q_mvar"))
        mw, mvar = mw * numbers(frame, "scaling", 1.0), mvar * numbers(frame, "scaling", 1.0)
        for index, values in self.options.get(f"{table}_mw", {}).items():
            row = frame.index.get_loc(index)
            if table != "storage" and mw[0, row]:
                mvar[:, row] *= np.asarray(values) / mw[0, row]
            mw[:, row] = values
        for index, values in self.options.get(f"{table}_mvar", {}).items():
            mvar[:, frame.index.get_loc(index)] = values
        scale = {"load": self.load_scale, "sgen": self.series("renewable_scale", 1.0)}.get(table, 1.0)
        return mw * np.reshape(scale, (-1, 1)), mvar * np.reshape(scale, (-1, 1))

    def out(self, period):
        return tuple(element for element, out in self.options.get("outages", {}).items() if out[period])

    def voltage_limits(self):
        """Return the least and the most voltage of each bus. pandapower writes 0 and 2 for no limit."""
        limits = []
        for name, blank, default in (("min_vm_pu", 0.0, 0.9), ("max_vm_pu", 2.0, 1.1)):
            own = numbers(self.net.bus, name, blank)
            own = np.where(own == blank, default, own)
            limits.append(np.full_like(own, self.options[name]) if name in self.options else own)
        return limits

    def loading_limits(self, table):
        own = numbers(self.net[table], "max_loading_percent", 0.0)
        return np.where(own > 0, own, self.options.get("default_loading_percent", np.inf))

    def cost_terms(self, table, index):
        """Return a unit's constant, linear and quadratic cost of an hour, (3, periods)."""
        terms, rows = np.zeros((3, self.periods)), self.net.poly_cost
        assert self.net.pwl_cost.empty, "the judges know only polynomial costs"
        if table == "ext_grid" and "price" in self.options:
            terms[1] = self.options["price"]
        elif len(row := rows[(rows.et == table) & (rows.element == index)]):
            terms[:] = row[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy(float).T
        return terms


def numbers(frame, name, default):
    if name not in frame:
        return np.full(len(frame), float(default))
    return np.array([default if pd.isna(value) else value for value in frame[name]], float)


def bare_copy(net):
    """Return a copy without SimBench's year of profiles, which is slow to copy."""
    return copy.deepcopy(pp.pandapowerNet({key: part for key, part in net.items() if key != "profiles"}))


@dataclass(frozen=True, eq=False)
class Replay:
    """What `runpp` finds. Tables have a row for each period; an excess is negative inside the limits."""

    vm_pu: pd.DataFrame
    loading_percent: pd.DataFrame  # by (table, index)
    under_pu: pd.DataFrame
    over_pu: pd.DataFrame
    overload_percent: pd.DataFrame
    losses_mw: np.ndarray
    import_mw: np.ndarray
    curtailed_mw: np.ndarray
    period_costs: np.ndarray  # of generation and curtailment; a broken limit costs nothing

    @property
    def cost(self):
        return self.period_costs.sum()

    @property
    def excess_pu(self):
        return max(self.under_pu.max(axis=None), self.over_pu.max(axis=None), 0.0)

    @property
    def excess_percent(self):
        return max(self.overload_percent.max(axis=None), 0.0)

    @property
    def holds(self):
        return self.excess_pu <= VOLTAGE_TOLERANCE_PU and self.excess_percent <= LOADING_TOLERANCE_PERCENT


def replay(case, dispatch, generation=None):
    """Run `runpp` for each period, with MW by bus and a table of output by (table, index).

    A unit that `generation` lacks stays at its set point, and the external grid takes up the rest. Taps that
    a controller has moved are where the next period starts.
    """
    net, generation = bare_copy(case.net), {} if generation is None else generation
    powers = {table: case.powers(table) for table in ("load", "sgen", "gen", "storage")}
    available = powers["sgen"][0].copy()
    for (table, index), output in generation.items():
        if table != "ext_grid":
            sign = 1 if table in ("sgen", "gen") else -1
            powers[table][0][:, net[table].index.get_loc(index)] = sign * np.asarray(output)
    must_take = numbers(net.sgen, "controllable", 0) == 0
    share = np.divide(powers["sgen"][0], available, out=np.ones_like(available), where=available != 0)
    powers["sgen"][1][:, must_take] *= share[:, must_take]

    drawn = np.reshape(list(dispatch.values()), (-1, case.periods)).T
    if dispatch:
        pp.create_loads(net, list(dispatch), 0.0)
    flexible = drawn, drawn * [case.mvar_per_mw(bus) for bus in dispatch]
    powers["load"] = [np.hstack(pair) for pair in zip(powers["load"], flexible, strict=True)]
    units = [(table, index) for table in ("ext_grid", "gen", "sgen") for index in net[table].index]
    priced = [unit for unit in units if unit[0] == "ext_grid" or unit[1] in _priced(net, unit[0])]
    terms = {unit: case.cost_terms(*unit) for unit in priced}

    rows = []
    for t in range(case.periods):
        for table, (mw, mvar) in powers.items():
            net[table]["p_mw"], net[table]["scaling"] = mw[t], 1.0
            if table != "gen":
                net[table]["q_mvar"] = mvar[t]
        for table, index in case.options.get("outages", {}):
            net[table].loc[index, "in_service"] = (table, index) not in case.out(t)
        pp.runpp(net, run_control=len(net.controller) > 0, numba=False, max_iteration=30)
        running = must_take & net.sgen.in_service.to_numpy(bool)
        curtailed = (available[t] - powers["sgen"][0][t])[running].sum()
        cost = CURTAILMENT_PRICE * curtailed + sum(
            np.polyval(terms[table, index][::-1, t], net[f"res_{table}"].p_mw[index])
            for table, index in priced
            if net[table].in_service[index]
        )
        loading = pd.concat({table: net[f"res_{table}"].loading_percent for table in ("line", "trafo")})
        losses = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
        rows.append((net.res_bus.vm_pu.copy(), loading, losses, net.res_ext_grid.p_mw.sum(), curtailed, cost))

    vm, loading, losses, imported, curtailed, costs = zip(*rows, strict=True)
    vm, loading = (pd.DataFrame(series).reset_index(drop=True) for series in (vm, loading))
    least, most = case.voltage_limits()
    overload = loading - np.concatenate([case.loading_limits("line"), case.loading_limits("trafo")])
    totals = np.array([losses, imported, curtailed, case.step_hours * np.array(costs)])
    return Replay(vm, loading, least - vm, vm - most, overload, *totals)


def _priced(net, table):
    return set(net.poly_cost.element[net.poly_cost.et == table])
