"""Profiles, ramps, events and slack, against arithmetic."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import dr_aggregator as dra
from dr_aggregator.grid.conditions import SlackPrices
from tests.grid.nets import box, generator, slacks, triangle, two_buses


def test_too_much_and_too_little_demand_are_priced_and_reported_with_their_period():
    net = two_buses(min_p_mw=20.0, max_p_mw=60.0)
    result = dra.solve_opf(net, {}, [0.1, 1.0, 1.5], 0.5, slack_prices=SlackPrices(imbalance=900.0))
    assert slacks(result) == [(0, "surplus", "bus 0", 15), (2, "unserved", "bus 0", 15)]
    assert result.prices[1].tolist() == approx([-900, 10, 900])
    assert result.slack_cost == approx(0.5 * 30 * 900)
    assert result.cost == approx(0.5 * 130 * 10 + result.slack_cost)


def test_ramps_make_a_unit_start_early():
    net = two_buses(min_p_mw=0.0, max_p_mw=50.0)
    generator(net, 1, 30.0, 100.0)
    result = dra.solve_opf(net, {}, [1.0, 1.0, 1.0, 1.5], 0.5, ramp_mw_per_h=20.0)
    assert result.generation["gen", 0].tolist() == approx([0, 5, 15, 25])


def test_a_ramp_that_cannot_be_kept_is_reported():
    result = dra.solve_opf(two_buses(), {}, [1.0, 2.0], ramp_mw_per_h={("ext_grid", 0): 30.0})
    assert slacks(result) == [(1, "ramp", "ext_grid 0", 20)]


def test_profiles_replace_set_points_and_are_then_scaled():
    net = two_buses()
    pp.create_load(net, 1, 7.0, index=9, scaling=3.0)
    pp.create_sgen(net, 1, 10.0, index=4)
    pp.create_sgen(net, 1, 100.0, index=2)
    profiles = {"load_mw": pd.DataFrame({9: [1.0, 2.0]}), "sgen_mw": {2: [3.0, 4.0]}}
    result = dra.solve_opf(net, {}, [1.0, 2.0], renewable_scale=[0.0, 0.5], **profiles)
    assert result.flows[0].tolist() == approx([51, 104 - 7])


@pytest.mark.parametrize(("controllable", "slack"), [(True, []), (False, [(1, "curtailment", "sgen 0", 20)])])
def test_curtailment_is_free_only_for_a_controllable_static_generator(controllable, slack):
    net = two_buses(limit_mw=30.0)
    pp.create_sgen(net, 1, 100.0, controllable=controllable)
    result = dra.solve_opf(net, {}, [1.0, 1.0], renewable_scale=[0.6, 1.0])
    assert result.generation["sgen", 0].tolist() == approx([60, 80])
    assert slacks(result) == slack
    assert result.cost == approx(-400 + 20_000 * len(slack))


def test_a_price_replaces_the_whole_cost_of_the_external_grid():
    net = two_buses()
    net.poly_cost[["cp0_eur", "cp2_eur_per_mw2"]] = 5.0
    assert dra.solve_opf(net, {}, [1.0, 1.0], price=[3.0, 4.0]).cost == approx(350)


def test_an_import_limit_calls_on_local_generation_before_slack():
    net = two_buses()
    generator(net, 1, 30.0, 15.0)
    result = dra.solve_opf(net, {}, [1.0] * 3, import_limit_mw=[np.inf, 40.0, 30.0])
    assert result.generation["gen", 0].tolist() == approx([0, 10, 15])
    assert result.prices[1].tolist() == approx([10, 30, 10_010])
    assert slacks(result) == [(2, "import_limit", "ext_grid", 5)]


def test_a_cap_holds_an_aggregator_down_as_far_as_its_bid_allows():
    bid = box([2.0] * 3, [9.0] * 3)
    result = dra.solve_opf(two_buses(), {1: bid}, [1.0] * 3, price=-5.0, caps_mw={1: [np.inf, 4.0, 0.5]})
    assert result.dispatch[1] == approx([9, 4, 2])
    assert slacks(result) == [(2, "cap", "the aggregator at bus 1", 1.5)]


def test_an_outage_equals_a_net_without_the_element_in_those_periods():
    net = triangle()
    generator(net, 2, 70.0, 100.0)
    net.poly_cost["cp0_eur"] = 11.0
    elements = [("line", 1), ("line", 2), ("gen", 0)]
    outages = {element: np.arange(4) == k for k, element in enumerate(elements)}
    result = dra.solve_opf(net, {}, [1.0] * 4, outages=outages)
    total = dra.solve_opf(net).cost
    for period, (table, index) in enumerate(elements):
        net[table].loc[index, "in_service"] = False
        without = dra.solve_opf(net)
        net[table].loc[index, "in_service"] = True
        total += without.cost
        np.testing.assert_allclose(result.flows.loc[period], without.flows.loc[0], atol=1e-6)
        np.testing.assert_allclose(result.prices.loc[period], without.prices.loc[0])
    assert result.cost == approx(total)


def test_an_outage_that_cuts_off_a_load_leaves_it_unserved():
    result = dra.solve_opf(two_buses(), {}, [1.0, 1.0], outages={("line", 0): [False, True]})
    assert slacks(result) == [(1, "unserved", "bus 1", 50)]
    assert result.flows[0].tolist() == approx([50, 0])


def test_a_unit_trips_and_returns_regardless_of_its_ramp():
    result = dra.solve_opf(
        triangle(), {}, [1.0, 0.5, 1.0], ramp_mw_per_h=1.0, outages={("gen", 0): [0, 1, 0]}
    )
    assert result.generation["gen", 0].tolist() == approx([60, 0, 60])
    assert not result.slack


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load_scale": []}, "load_scale has shape"),
        ({"load_scale": [1.0, np.nan]}, "load_scale is nan in period 1"),
        ({"price": [1.0, 2.0]}, "price has shape"),
        ({"step_hours": 0}, "step_hours"),
        ({"prices": [1.0]}, "'prices' is not an option"),
        ({"load_mw": {5: [1.0]}}, "load 5"),
        ({"outages": {("line", 5): [True]}}, "line 5"),
        ({"outages": {"line": [True]}}, "table, index"),
        ({"caps_mw": {"south": [1.0]}}, "south"),
        ({"ramp_mw_per_h": {("gen", 5): 1.0}}, "gen', 5"),
        ({"ramp_mw_per_h": -1.0}, "ramp_mw_per_h of gen 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dra.InputError, match=message):
        dra.solve_opf(triangle(), **options)
