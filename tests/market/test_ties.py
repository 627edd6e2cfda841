"""Among equally cheap plans, each solver takes the one with the least sum of squares."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog, minimize

import dr_aggregator as dra
from dr_aggregator.flexibility.bids.margin import WithMargin
from dr_aggregator.flexibility.bids.tangent import tangent_bid
from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.lp import ties
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.rounds import answer_query
from tests.grid.nets import generator, two_buses
from tests.market import cases

EXACT, NEGOTIATED = 1e-5, 0.03  # of the peak


def outer(net, fleets, **options):
    return dra.solve_opf(net, {bus: dra.Aggregation([f]).outer_bid() for bus, f in fleets.items()}, **options)


each_solver = pytest.mark.parametrize(
    ("solve", "precision"), [(outer, EXACT), (dra.solve_central, EXACT), (dra.negotiate, NEGOTIATED)]
)


def vehicle(need_mwh, max_mw=10.0, periods=8):
    """One load, so that its outer bid is exact."""
    return dra.StorageLoads(0.0, np.full((1, periods), max_mw), need_mwh * np.eye(periods)[-1], need_mwh)


def assert_dispatch(result, expected, precision):
    for bus, mw in expected.items():
        assert result.dispatch[bus] == approx(mw, abs=precision * np.abs(mw).max())


@each_solver
@pytest.mark.parametrize("mw", [1e-3, 1.0, 1e3])
def test_a_constant_price_spreads_the_charging_at_any_size(solve, precision, mw):
    result = solve(two_buses(), {1: vehicle(16 * mw, 10 * mw)}, load_scale=np.ones(8), price=40.0)
    assert_dispatch(result, {1: np.full(8, 2 * mw)}, precision)
    assert result.cost == approx(40 * (8 * 50 + 16 * mw), rel=1e-12)
    assert result.prices.to_numpy() == approx(40)


@each_solver
def test_a_price_that_is_a_hundredth_of_a_cent_higher_is_no_tie(solve, precision):
    price = np.repeat([40.0001, 40.0], 4)
    result = solve(two_buses(), {1: vehicle(16)}, load_scale=np.ones(8), price=price)
    assert_dispatch(result, {1: np.repeat([0, 4], 4)}, precision)
    assert result.cost == approx(50 * price.sum() + 40 * 16, rel=1e-12)


@each_solver
def test_a_line_that_only_the_flat_plan_would_overload_is_heeded(solve, precision):
    for tight in (0, 3, 7):  # the LP's vertex leaves at least one of these idle
        load_mw, expected = np.full(8, 50.0), np.full(8, 15 / 7)
        load_mw[tight], expected[tight] = 69.0, 1.0
        options = {"load_scale": load_mw / 50, "price": 40.0}
        result = solve(two_buses(limit_mw=70.0), {1: vehicle(16)}, **options)
        assert_dispatch(result, {1: expected}, precision)
        assert not result.slack and result.flows[0].max() <= 70 + 1e-7
        assert result.flows[0].to_numpy() == approx(load_mw + result.dispatch[1])


@each_solver
def test_a_cap_in_the_cheap_hours_spreads_the_rest_over_the_dear_ones(solve, precision):
    options = {"price": np.repeat([30.0, 90.0], 4), "caps_mw": {1: np.repeat([3.0, np.inf], 4)}}
    result = solve(two_buses(), {1: vehicle(16)}, load_scale=np.ones(8), **options)
    assert_dispatch(result, {1: np.repeat([3, 1], 4)}, precision)
    assert result.cost == approx(30 * 212 + 90 * 204, rel=1e-10)


@each_solver
def test_a_cheap_generator_is_used_up_before_anything_is_flattened(solve, precision):
    net = two_buses(min_p_mw=0.0)
    generator(net, 0, 5.0, max_mw=53.0)
    result = solve(net, {1: vehicle(16)}, load_scale=np.repeat([1.0, 1.2], 4))
    assert_dispatch(result, {1: np.repeat([3, 1], 4)}, precision)
    assert result.generation["gen", 0].to_numpy() == approx(53)


@each_solver
def test_two_aggregators_share_a_valley_that_quadratic_costs_fill(solve, precision):
    net = two_buses()
    net.poly_cost["cp2_eur_per_mw2"] = 0.1
    valley_mw = np.array([2.0, 6.0, 4.0, 8.0])
    fleets = {0: vehicle(12, periods=4), 1: vehicle(8, periods=4)}
    result = solve(net, fleets, load_scale=1 - valley_mw / 50)
    # The chords resolve the generator's output to 1/19,683 of the 48 MW of demand.
    assert_dispatch(result, {0: valley_mw / 2 + 0.5, 1: valley_mw / 2 - 0.5}, max(precision, 1e-3))


@each_solver
def test_a_lossy_battery_spreads_its_trade_over_each_level_of_a_tariff(solve, precision):
    losses = {"charge_efficiency": 0.8, "discharge_efficiency": 0.9}
    battery = dra.StorageLoads(-5.0, np.full((1, 8), 5.0), 0.0, 4.0, **losses)
    result = solve(two_buses(), {1: battery}, load_scale=np.ones(8), price=np.repeat([30.0, 90.0], 4))
    if solve is outer:  # whose bid promises more
        assert np.ptp(result.dispatch[1].reshape(2, 4), axis=1) == approx(0, abs=1e-4)
    else:
        assert_dispatch(result, {1: np.repeat([1 / 0.8, -0.9], 4)}, precision)


@each_solver
def test_a_general_polytope_ties_at_unequal_prices(solve, precision):
    load = dra.Polytope(np.vstack([np.eye(2), -np.eye(2), [-1, -2]]), [9, 9, 0, 0, -5])
    result = solve(two_buses(), {1: load}, load_scale=np.ones(2), price=[10.0, 20.0])
    assert_dispatch(result, {1: np.array([1, 2])}, precision)


@pytest.mark.parametrize(("solve", "precision"), [(dra.solve_central, 1e-4), (dra.negotiate, NEGOTIATED)])
@pytest.mark.parametrize("seed", range(3))
def test_unlike_vehicles_behind_one_line_equal_a_plain_qp(solve, precision, seed):
    rng, periods, count = np.random.default_rng(seed), 8, 3
    fleets = {bus: cases.vehicles(rng, count, periods, 9.0)[0] for bus in (1, 2)}
    price, net = np.repeat(rng.permutation([30.0, 60.0]), 4), two_buses(limit_mw=57.0)
    pp.create_switch(net, 1, pp.create_bus(net, 110.0), "b")
    result = solve(net, fleets, load_scale=np.ones(periods), step_hours=3.0, price=price)

    arrays = [fleet.arrays() for fleet in fleets.values()]
    bounds = [(0, mw) for a in arrays for mw in a["p_max"].ravel()]
    needs = np.concatenate([a["e_max"][:, 0] for a in arrays]) / 3
    energy, line = np.kron(np.eye(2 * count), np.ones(periods)), np.tile(np.eye(periods), 2 * count)
    draws = np.kron(np.eye(2), np.tile(np.eye(periods), count))
    cheapest = linprog(price @ line, line, np.full(periods, 7), energy, needs, bounds)
    rows, limits = np.vstack([line, price @ line]), np.append(np.full(periods, 7), cheapest.fun + 1e-7)
    flattest = minimize(
        lambda x: (np.sum((draws @ x) ** 2) / 2, draws.T @ draws @ x),
        cheapest.x,
        jac=True,
        bounds=bounds,
        constraints=[
            {"type": "eq", "fun": lambda x: energy @ x - needs, "jac": lambda x: energy},
            {"type": "ineq", "fun": lambda x: limits - rows @ x, "jac": lambda x: -rows},
        ],
        options={"ftol": 1e-11},
    )
    assert_dispatch(result, dict(zip(fleets, (draws @ flattest.x).reshape(2, -1), strict=True)), precision)
    assert result.cost == approx(3 * (50 * price.sum() + cheapest.fun), rel=1e-9)


def test_the_rest_is_flattened_around_what_a_margin_holds_back():
    loads = WithMargin(vehicle(16), np.array([10.0, 6, 0, 0, 0, 0, 0, 0]), 0.25)
    operator, conditions = Operator(two_buses(), {1: 1}, 8), Conditions(np.ones(8), price=40.0)
    talks = operator.negotiate(conditions, {1: {"ev": tangent_bid(loads)}})
    while talks.queries:
        talks.receive({1: answer_query(talks.queries[1], {"ev": loads})})
    assert_dispatch(talks.result(), {1: np.append(2.5, np.full(7, 13.5 / 7))}, NEGOTIATED)


@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_flattening_keeps_to_max_rounds_and_to_the_bound(rounds):
    fleets = {1: vehicle(16, periods=24)}
    result = dra.negotiate(two_buses(), fleets, np.ones(24), max_rounds=rounds, price=40.0)
    assert result.rounds <= rounds
    assert result.lower_bound <= result.cost == approx(40 * (24 * 50 + 16), rel=1e-12)
    assert result.dispatch[1].sum() == approx(16) and result.dispatch[1].min() >= 0
    assert result.dispatch[1].max() < 10


@each_solver
def test_if_piqp_fails_the_cheapest_plan_stands_with_a_warning(monkeypatch, solve, precision):
    def fail(*_):
        raise dra.RunError("no luck")

    monkeypatch.setattr(ties, "minimise", fail)
    with pytest.warns(UserWarning, match="maybe not the flattest .no luck"):
        result = solve(two_buses(), {1: vehicle(16)}, load_scale=np.ones(8), price=40.0)
    assert result.dispatch[1].sum() == approx(16) and result.cost == approx(40 * 416)


@pytest.mark.parametrize("solve", [outer, dra.solve_central])
def test_without_a_tie_no_quadratic_program_is_solved(monkeypatch, solve):
    monkeypatch.delattr(ties, "minimise")
    result = solve(two_buses(), {1: vehicle(16)}, load_scale=np.ones(8), price=np.arange(10.0, 18.0))
    assert result.dispatch[1] == approx([10, 6, 0, 0, 0, 0, 0, 0])


NIGHT = """
[simulation]
start = 2024-07-15T18:00:00
hours = 12
step_minutes = 60
horizon_hours = 12
[grid]
source = "case33bw"
price = 40
[operator]
ac_check = false
[[aggregator]]
name = "homes"
bus = 4
[[aggregator.fleet]]
kind = "ev"
count = 4
[aggregator.fleet.log]
vehicle = [0, 1, 2, 3]
arrival_h = [0, 0, 0, 0]
departure_h = [12, 12, 12, 12]
energy_kwh = [6, 10, 12, 20]
max_power_kw = [7, 7, 11, 11]
"""


@pytest.mark.parametrize(
    ("mode", "precision"), [("outer", 1e-3), ("central", 1e-3), ("negotiated", NEGOTIATED)]
)
def test_a_night_at_a_constant_price_is_charged_evenly_in_the_closed_loop(tmp_path, mode, precision):
    (tmp_path / "night.toml").write_text(NIGHT, encoding="utf-8")
    summary = dra.run_scenario(tmp_path / "night.toml", tmp_path, mode=mode)
    assert summary["ev_unserved_kwh"] == approx(0, abs=1e-6)
    drawn_kw = 1000 * pd.read_csv(tmp_path / "timeseries.csv").realised_mw.to_numpy()
    assert drawn_kw == approx(np.full(12, 48 / 12), rel=precision)
