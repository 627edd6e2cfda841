"""One horizon in AC, from each solver: replayed in `runpp`, and set beside Ipopt's optimum."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pytest import approx

import dr_aggregator as dra
from tests.judges import cases
from tests.judges.replay import Case, numbers, replay
from tests.judges.verdict import SOLVERS, Judge, judge_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:the equilibrium was not reached")]

# On case9, prices swing by only about 10 a MWh, and the default reluctance of 5 forgoes 3% of the saving.
RELUCTANCE = {"case9": 1.0}


def replayed(case, solver, reluctance=None):
    """Return a solver's result and its replay, having checked that it holds and is reported truly."""
    result = case.solve(SOLVERS[solver], **({"reluctance": reluctance} if solver == "equilibrium" else {}))
    found = replay(case, result.dispatch, result.generation)
    assert found.holds, f"{found.excess_pu:.5f} pu and {found.excess_percent:.2f}% outside the limits"
    assert {entry.kind for entry in result.slack} <= {"curtailment"}
    np.testing.assert_allclose(result.vm_pu, found.vm_pu, rtol=0, atol=1e-4)
    loading = result.loading_percent[found.loading_percent.columns]
    np.testing.assert_allclose(loading, found.loading_percent.fillna(0), rtol=0, atol=0.05)
    np.testing.assert_allclose(result.losses_mw, found.losses_mw, rtol=0, atol=1e-3 * found.losses_mw.max())
    costs = found.period_costs
    np.testing.assert_allclose(result.period_costs, costs, rtol=0, atol=1e-4 * np.abs(costs).max())
    assert_units_keep_their_limits(case, result.generation)
    if solver != "outer":
        for bus, fleet in case.fleets.items():
            shortfall = dra.Aggregation(fleet).disaggregate(result.dispatch[bus]).shortfall
            assert np.linalg.norm(shortfall) <= 1e-3 * np.linalg.norm(result.dispatch[bus])
    return result, found


def assert_units_keep_their_limits(case, generation):
    net = case.net
    for index, gen in net.gen.iterrows():
        assert generation["gen", index].between(gen.min_p_mw - 1e-4, gen.max_p_mw + 1e-4).all()
    for index, available in zip(net.sgen.index, case.powers("sgen")[0].T, strict=True):
        assert generation["sgen", index].between(np.minimum(available, 0) - 1e-6, available + 1e-6).all()
    for index, storage in net.storage[numbers(net.storage, "controllable", 0) > 0].iterrows():
        charging, first = -generation["storage", index], storage.soc_percent / 100 * storage.max_e_mwh
        energy = first + case.step_hours * charging.cumsum()
        assert charging.between(storage.min_p_mw - 1e-6, storage.max_p_mw + 1e-6).all()
        assert energy.between(storage.min_e_mwh - 1e-6, storage.max_e_mwh + 1e-6).all()
        assert energy.iloc[-1] >= first - 1e-6


@pytest.mark.parametrize("name", cases.CASES)
def test_every_solver_holds_the_limits_and_reaches_99_percent_of_ipopts_saving(name):
    judge = judge_of(name)
    assert not judge.unlimited().holds, "the case's limits bind"
    shares = {
        solver: judge.share(replayed(judge.case, solver, RELUCTANCE.get(name))[1].cost) for solver in SOLVERS
    }
    assert min(shares.values()) >= 0.99, shares


@pytest.mark.parametrize(
    ("name", "seed", "start"), [("case33bw", 1, 9), ("cigre_lv", 2, 15), ("case30", 3, 13), ("case9", 4, 20)]
)
def test_the_same_holds_for_other_households_and_hours(name, seed, start):
    judge = judge_of(name, seed, start)
    assert not judge.unlimited().holds
    assert judge.share(replayed(judge.case, "equilibrium", RELUCTANCE.get(name))[1].cost) >= 0.99


@pytest.mark.parametrize(("solver", "continuous"), [("central", False), ("equilibrium", True)])
def test_the_limits_hold_where_tap_controllers_run(solver, continuous):
    case = cases.tap_changers(continuous=continuous)
    unlimited = Judge(case).unlimited()
    assert not unlimited.holds
    found = replayed(case, solver)[1]
    # The taps move, and the dispatch makes use of them: it is hardly dearer than one without limits.
    uncontrolled = replay(case, {bus: cases.uncontrolled(fleet) for bus, fleet in case.fleets.items()})
    assert found.vm_pu[1].between(1.0099, 1.0301).all()
    assert uncontrolled.cost - found.cost >= 0.95 * (uncontrolled.cost - unlimited.cost)


def test_the_dc_dispatch_breaks_the_voltage_limit_that_the_ac_dispatch_holds():
    case = cases.case33bw()
    assert replay(case, case.solve(dra.solve_central, network="dc").dispatch).excess_pu > 0.01


def test_prices_are_the_cost_of_one_more_mw_in_runpp_where_no_limit_binds():
    case = Case(pn.case33bw(), {}, np.array([0.4, 1.0]), options={"price": np.array([-20.0, 100.0])})
    prices = case.solve(SOLVERS["outer"]).prices
    for bus in (1, 17, 24, 32):
        more, less = (replay(case, {bus: np.full(2, mw)}).period_costs for mw in (1e-3, -1e-3))
        np.testing.assert_allclose(prices[bus], (more - less) / 2e-3, rtol=1e-4)
    assert prices.loc[1, 17] > 110


@pytest.mark.parametrize("name", ["power_factor", "cigre_mv", "case9", "case30"])
def test_prices_are_ipopts_multipliers_where_limits_bind(name):
    judge = judge_of(name)
    result, best = judge.case.solve(dra.solve_central), judge.best
    tolerance = 0.01 * best.prices.abs().mean(axis=None)
    np.testing.assert_allclose(result.prices, best.prices, rtol=0, atol=tolerance)
    for bus, prices in result.dispatch_prices.items():
        expected = best.prices[bus] + judge.case.mvar_per_mw(bus) * best.reactive_prices[bus]
        np.testing.assert_allclose(prices, expected, rtol=0, atol=tolerance)


def overstretched(load_scale, **options):
    """Return case33bw with vehicles at its far end, which would like to charge in period 1."""
    vehicles = dra.StorageLoads(0.0, np.full((10, 3), 0.02), [0, 0, 0.02], 0.02)
    options = {"price": np.array([90.0, 20.0, 100.0])} | options
    return Case(pn.case33bw(), {17: [vehicles]}, np.array(load_scale), options=options)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_voltage_that_cannot_be_held_is_broken_least_and_named(solver):
    case = overstretched([0.3, 1.0, 0.3], min_vm_pu=0.94)
    result = case.solve(SOLVERS[solver])
    found = replay(case, result.dispatch, result.generation)
    assert found.excess_pu == approx(replay(case, {}).excess_pu, abs=1e-4)
    assert found.under_pu.drop(index=1).max(axis=None) <= 1e-3
    worst = max(result.slack, key=lambda entry: entry.pu)
    assert (worst.kind, worst.element, worst.period) == ("undervoltage", "bus 17", 1)
    for entry in result.slack:
        assert entry.pu == approx(found.under_pu.loc[entry.period, int(entry.element.split()[1])], abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_loading_that_cannot_be_held_is_broken_least_and_named(solver):
    case = overstretched([0.3, 1.0, 0.3])
    case.net.line.loc[0, "max_i_ka"] = 0.15
    result = case.solve(SOLVERS[solver])
    found = replay(case, result.dispatch, result.generation)
    assert found.excess_percent == approx(replay(case, {}).excess_percent, abs=0.05)
    (entry,) = result.slack
    assert (entry.kind, entry.element, entry.period) == ("overload", "line 0", 1)
    assert entry.mw == approx(found.excess_percent / 100 * np.sqrt(3) * 12.66 * 0.15, rel=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_period_without_a_power_flow_is_named_and_the_others_hold(solver):
    case = overstretched([0.3, 5.0, 0.3])
    result = case.solve(SOLVERS[solver])
    (collapse,) = [entry for entry in result.slack if entry.kind == "collapse"]
    assert (collapse.element, collapse.period) == ("bus 17", 1)
    solvable = 5.0 - collapse.mw / case.net.load.p_mw.sum()
    replay(replace(case, load_scale=np.array([0.999 * solvable])).given(price=1.0), {})
    with pytest.raises(pp.LoadflowNotConverged):
        replay(replace(case, load_scale=np.array([1.1 * solvable])).given(price=1.0), {})
    assert result.dispatch[17][1] == approx(0, abs=1e-5)
    others = replace(case, load_scale=np.full(3, 0.3))
    np.testing.assert_allclose(result.vm_pu[::2], replay(others, result.dispatch).vm_pu[::2], atol=1e-4)
    assert {entry.period for entry in result.slack} == {1}
