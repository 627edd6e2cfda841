"""Nets as users have them."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pytest import approx

import dr_aggregator as dra
from tests.grid.nets import (
    KV,
    assert_flows_are_physical,
    box,
    generator,
    line,
    slacks,
    supply,
    triangle,
    two_buses,
)


def transformer(net, high, low, shift_degree=0.0, **options):
    kv = net.bus.vn_kv
    pp.create_transformer_from_parameters(
        net, high, low, 100.0, kv[high], kv[low], 0.3, 12.0, 0.0, 0.0, shift_degree, **options
    )


def test_results_are_keyed_by_the_users_indices():
    net = triangle(buses=(10, 500, 42), gen=7)
    generator(net, 42, 1.0, 100.0, index=3, in_service=False)
    generator(net, 42, 2.0, 100.0, p_mw=6.0, index=5, controllable=False)
    net.line.index = [8, 2, 4]
    result = dra.solve_opf(net, {42: box([6.0], [6.0])})
    assert result.generation.loc[0].to_dict() == approx({("ext_grid", 0): 30, ("gen", 7): 60, ("gen", 5): 6})
    assert result.prices.loc[0].to_dict() == approx({10: 10, 500: 30, 42: 50})
    assert result.flows.loc[0].to_dict() == approx({8: -10, 2: 50, 4: 40})
    assert result.loading_percent.loc[0, ("line", 4)] == approx(100)
    assert result.cost == approx(dra.solve_opf(triangle()).cost + 12) == approx(2112)


def test_each_island_has_its_own_balance():
    net = two_buses()
    a, b = pp.create_buses(net, 2, KV)
    supply(net, a, 70.0)
    line(net, a, b)
    result = dra.solve_opf(net, {b: box([5.0], [9.0])})
    assert result.prices.loc[0].tolist() == approx([10, 10, 70, 70])
    assert result.flows.loc[0].tolist() == approx([50, 5])


def test_an_aggregator_needs_a_known_and_supplied_bus():
    net = two_buses()
    pp.create_bus(net, KV, index=9)
    pp.create_bus(net, KV, index=4, in_service=False)
    for bus, message in [(9, "has no supply"), (4, "is out of service"), (70, "is not in the net")]:
        with pytest.raises(dra.InputError, match=f"bus {bus} .*{message[3:]}"):
            dra.solve_opf(net, {bus: box([0.0], [1.0])})


def test_an_unsupplied_load_is_named_and_its_bus_has_no_price():
    net = two_buses()
    pp.create_load(net, pp.create_bus(net, KV), 5.0, index=33)
    with pytest.warns(UserWarning, match=r"load \[33\]"):
        result = dra.solve_opf(net)
    assert result.cost == approx(500)
    assert np.isnan(result.prices.loc[0, 2])


def test_a_phase_shifter_in_a_mesh_moves_the_flows_up_to_its_limit():
    net = triangle()
    transformer(net, 1, 2, shift_degree=-10.0, max_loading_percent=126.0)
    net.line.max_loading_percent = np.nan
    generator(net, 2, 40.0, 100.0)
    result = dra.solve_opf(net)
    assert_flows_are_physical(net, result)
    assert result.branch_flows.loc[0, ("trafo", 0)] == approx(126)
    assert not result.slack


def test_a_radial_transformer_may_shift_by_150_degrees():
    net = two_buses()
    low = pp.create_bus(net, 20.0)
    transformer(net, 1, low, shift_degree=150.0, max_loading_percent=100.0)
    pp.create_load(net, low, 20.0)
    result = dra.solve_opf(net)
    assert_flows_are_physical(net, result)
    assert result.cost == approx(700)


def test_connected_external_grids_are_dispatched_by_price_without_wheeling():
    net = two_buses(limit_mw=80.0)
    supply(net, 1, 50.0)
    result = dra.solve_opf(net, {}, load_scale=[1.0, 2.0])
    np.testing.assert_allclose(result.generation, [[50, 0], [80, 20]], atol=1e-6)
    assert_flows_are_physical(net, result)


def test_switches_open_lines_and_join_buses():
    net = triangle()
    pp.create_switch(net, 2, 2, "l", closed=False)
    twin, far = pp.create_buses(net, 2, KV)
    pp.create_switch(net, 2, twin, "b")
    pp.create_switch(net, 2, far, "b", z_ohm=0.1)
    pp.create_load(net, twin, 4.0)
    pp.create_load(net, far, 6.0)
    result = dra.solve_opf(net)
    assert result.flows.loc[0].tolist() == approx([100, 100, 0])
    assert result.branch_flows.loc[0, ("switch", 2)] == approx(6)
    assert result.prices.loc[0, twin] == result.prices.loc[0, 2] == approx(10)


def test_every_other_element_enters_as_in_pandapowers_power_flow():
    net = triangle()
    medium, low = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    pp.create_transformer3w(
        net, 1, medium, low, "63/25/38 MVA 110/20/10 kV", tap_pos=3, max_loading_percent=40.0
    )
    pp.create_load(net, medium, 30.0, scaling=0.5)
    generator(net, medium, 80.0, 20.0)
    pp.create_sgen(net, low, 4.0, scaling=0.5)
    pp.create_gen(net, low, 4.0, scaling=0.25, controllable=False)
    pp.create_impedance(net, 0, 1, 0.01, 0.2, 100.0)
    pp.create_ward(net, 1, 1.0, 0.0, 2.0, 0.0)
    pp.create_xward(net, 2, 1.5, 0.0, 0.5, 0.0, 1.0, 10.0, 1.0)
    pp.create_shunt(net, 2, 1.0, p_mw=0.7)
    pp.create_storage(net, 1, 3.0, 10.0, scaling=0.5)
    pp.create_motor(net, 1, 2.0, 0.9, efficiency_percent=80.0)
    pp.create_dcline(net, 0, 2, 20.0, 2.0, 0.5, 1.0, 1.0)
    result = dra.solve_opf(net)
    assert_flows_are_physical(net, result)
    assert result.branch_flows.loc[0, ("trafo3w_mv", 0)] == approx(0.4 * 25)
    assert result.generation.loc[0, [("sgen", 0), ("gen", 2)]].tolist() == approx([2, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_storage(net, 1, 0.0, 9.0, controllable=True, index=4), "storage 4"),
        (lambda net: pp.create_asymmetric_load(net, 1, p_a_mw=np.nan), "asymmetric_load 0: p_a_mw"),
        (lambda net: pp.create_tcsc(net, 0, 1, 1, -10, 5, 140), "tcsc 0"),
        (lambda net: pp.create_load(net, 1, np.nan, index=6), "load 6"),
        (lambda net: generator(net, 1, 5.0, max_mw=1.0, min_mw=2.0), "gen 1: min_p_mw"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "external grid"),
        (
            lambda net: pp.create_line_from_parameters(net, 0, 1, 1.0, 0.1, 0.0, 0.0, 1.0),
            "line 3: x_ohm_per_km",
        ),
        (lambda net: pp.create_poly_cost(net, 0, "gen", 1.0, check=False), "gen 0 has two rows"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 9, 1]], check=False), "gen 0 has two rows"),
        (
            lambda net: pp.create_pwl_cost(net, generator(net, 1, None, 9.0), "gen", [[0, 4, 7], [4, 9, 5]]),
            "gen 1: its piecewise cost is not convex",
        ),
        (
            lambda net: pp.create_pwl_cost(net, generator(net, 1, None, 9.0), "gen", [[0, 4, 5], [6, 9, 7]]),
            "gen 1: .* adjoining",
        ),
        (
            lambda net: pp.create_poly_cost(net, generator(net, 1, None, 9.0), "gen", 1, cp2_eur_per_mw2=-1),
            "gen 1: its cost is not convex",
        ),
        (lambda net: generator(net, 1, 30_000.0, 9.0), "gen 1 costs .* slack_prices"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, message):
    net = triangle()
    change(net)
    with pytest.raises(dra.InputError, match=message):
        dra.solve_opf(net)


def test_piecewise_costs_of_one_and_three_segments():
    net = two_buses(min_p_mw=0.0, max_p_mw=10.0)
    pp.create_pwl_cost(net, generator(net, 1, None, 15.0), "gen", [[0, 15, 25]])
    pp.create_pwl_cost(net, generator(net, 1, None, 60.0), "gen", [[0, 10, 5], [10, 20, 20], [20, 60, 40]])
    result = dra.solve_opf(net, {}, load_scale=[0.5, 1.0])
    assert result.cost == approx((100 + 50 + 100) + (100 + 375 + 50 + 200 + 200))
    assert result.prices[1].tolist() == approx([20, 40])


@pytest.mark.parametrize(
    ("add_cost", "consumed", "value"),
    [
        (lambda net: pp.create_poly_cost(net, 1, "load", -30.0), 20, 600),
        (lambda net: pp.create_poly_cost(net, 1, "load", 30.0), 2, -60),
        (lambda net: pp.create_poly_cost(net, 1, "load", -30.0, cp2_eur_per_mw2=1.0), 10, 200),
        (lambda net: pp.create_pwl_cost(net, 1, "load", [[0, 8, -30], [8, 20, -5]]), 8, 240),
    ],
)
def test_a_controllable_loads_cost_is_charged_on_its_consumption(add_cost, consumed, value):
    net = two_buses()
    pp.create_load(net, 1, 5.0, controllable=True, min_p_mw=2.0, max_p_mw=20.0)
    add_cost(net)
    result = dra.solve_opf(net)
    assert result.generation.loc[0, ("load", 1)] == approx(-consumed, abs=2e-3)
    assert result.cost == approx(10 * (50 + consumed) - value)


@pytest.mark.parametrize("make", [pn.mv_oberrhein, lambda: pn.create_cigre_network_mv("all")])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_net_without_costs_or_limits_buys_at_the_price_series(make):
    net = make()
    pp.rundcpp(net)
    imported = net.res_ext_grid.p_mw.sum()
    assert dra.solve_opf(net).cost == approx(imported)
    assert dra.solve_opf(net, {}, [1.0, 1.0], 0.5, price=[40.0, -6.0]).cost == approx(17 * imported)


def test_a_default_loading_limits_the_branches_that_have_none():
    net = two_buses()
    assert not dra.solve_opf(net).slack
    assert slacks(dra.solve_opf(net, default_loading_percent=4.0)) == [(0, "overload", "line 0", 10)]


def test_unlimited_trade_is_bounded_by_the_lines_or_refused():
    net = two_buses(limit_mw=30.0)
    generator(net, 1, 4.0, np.nan)
    assert dra.solve_opf(net).cost == approx(4 * 80 - 10 * 30)
    net.line.max_loading_percent = np.nan
    with pytest.raises(dra.InputError, match="without bound"):
        dra.solve_opf(net)
