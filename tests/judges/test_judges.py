"""The judges themselves: Ipopt's optimum against `runpp`, `runopp` and a plain LP."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pytest import approx
from scipy.optimize import linprog

from tests.judges import cases
from tests.judges.ipopt_opf import NoOptimum, solve_ac_opf
from tests.judges.replay import Case, replay
from tests.judges.verdict import judge_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["power_factor", "ring_with_outage", "cigre_mv_storages", "case9"])
def test_runpp_finds_ipopts_optimum_on_a_limit_and_at_its_cost(name):
    judge = judge_of(name)
    found = replay(judge.case, judge.best.dispatch, judge.best.generation)
    assert found.cost == approx(judge.best.cost, rel=1e-7)
    np.testing.assert_allclose(found.vm_pu, judge.best.vm_pu, atol=1e-7)
    held = judge.case.net.ext_grid.bus
    closest = max(
        found.under_pu.drop(columns=held).max(axis=None), found.overload_percent.max(axis=None) / 100
    )
    assert closest == approx(0, abs=1e-6)


def test_one_period_costs_what_runopp_finds_with_a_line_at_its_limit():
    net = pn.case9()
    net.line.loc[6, "max_loading_percent"] = 25.0
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -1e4, 1e4
    best = solve_ac_opf(Case(net, {}, np.ones(1)))
    for bus in (*net.gen.bus, *net.ext_grid.bus):
        net.bus.loc[bus, ["min_vm_pu", "max_vm_pu"]] = 1 - 1e-7, 1 + 1e-7
    pp.runopp(net, numba=False)
    assert net.res_line.loading_percent[6] == approx(25, abs=0.01)
    assert best.cost == approx(net.res_cost, rel=1e-5)
    np.testing.assert_allclose(best.prices.loc[0], net.res_bus.lam_p, rtol=1e-3)


def test_households_at_the_external_grid_cost_what_a_plain_lp_finds():
    case = cases.case33bw()
    fleet, prices = case.fleets[17], case.options["price"]
    expected, lags = 0.0, np.subtract.outer(np.arange(24), np.arange(24))
    for part in fleet:
        for k in range(part.count):
            load = {n: np.broadcast_to(a, (part.count, 24)[: a.ndim])[k] for n, a in part.arrays().items()}
            states = load["charge_efficiency"] * np.tril(load["retention"] ** lags)
            left = load["e_start"] * load["retention"] ** np.arange(1, 25)
            rows, sides = np.vstack([states, -states]), np.r_[load["e_max"] - left, left - load["e_min"]]
            expected += linprog(prices, rows, sides, bounds=np.c_[load["p_min"], load["p_max"]]).fun
    cost = solve_ac_opf(replace(case, fleets={0: fleet})).cost - replay(case, {}).cost
    assert cost == approx(expected, rel=1e-6)


def test_a_limit_that_cannot_be_held_has_no_optimum_and_fails_the_replay():
    case = Case(pn.case33bw(), {}, np.ones(1), options={"min_vm_pu": 0.95})
    with pytest.raises(NoOptimum):
        solve_ac_opf(case)
    found = replay(case, {})
    assert not found.holds
    assert found.excess_pu == approx(0.95 - 0.9131, abs=1e-4)  # Baran and Wu's least voltage
