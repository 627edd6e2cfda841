"""What a settlement offers besides its tables, against optima worked out by hand."""

import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.grid.network import Network
from dr_aggregator.market.operator import Operator
from tests.grid.nets import generator, triangle, two_buses


def settle(net, buses, mw=0.0, **conditions):
    operator = Operator(net, buses, 1)
    return operator.settle(Conditions([1.0], **conditions), dict.fromkeys(buses, mw), ac_check=False)


def test_operators_share_a_ready_network(monkeypatch):
    network = Network(triangle())
    monkeypatch.delattr(Network, "__init__")
    assert settle(network, {"a": 2}, 6.0).dc.cost == approx(2100 + 6 * 50)
    assert settle(network, {"b": 0}, 6.0).dc.cost == approx(2100 + 6 * 10)


def test_tables_wait_until_they_are_asked_for_and_outlast_later_steps(monkeypatch):
    operator = Operator(triangle(), {"a": 2}, 1)
    with monkeypatch.context() as patch:
        patch.delattr(pd, "DataFrame")
        first, _ = (operator.settle(Conditions([1.0]), {"a": mw}, ac_check=False) for mw in (6.0, 30.0))
        assert first.solution.cost == approx(2400)
        assert first.prices == first.energy_prices == approx({"a": 50})
    assert first.dc.generation.loc[0].tolist() == approx([24, 72])
    assert first.dc is first.dc


def test_the_arrays_hold_the_settled_period_alone_under_ramp_limits():
    operator = Operator(two_buses(limit_mw=60.0), {"a": 1}, 2, OpfSettings(ramp_mw_per_h=1.0))
    settled = operator.settle(Conditions([1.0, 2.0]), {"a": 2.0}, ac_check=False)
    assert settled.solution.cost == approx(520)
    assert settled.solution.slack == ()
    assert settled.solution.output_mw.tolist() == [[approx(52)]]
    assert settled.horizon.load_mw.tolist() == [[50]]


def test_without_slack_energy_costs_the_nodal_price():
    assert settle(triangle(), {"a": 2, "b": 1, "c": 0}).energy_prices == approx({"a": 50, "b": 30, "c": 10})


def test_with_slack_energy_costs_what_the_dearest_running_unit_does():
    net = triangle()
    generator(net, 0, 80.0, 50.0, min_mw=5.0)  # stays at its minimum
    generator(net, 0, 90.0, 50.0, p_mw=5.0, controllable=False)
    settled = settle(net, {"a": 2, "b": 0}, 30.0)
    assert settled.prices["a"] > 1000
    assert settled.energy_prices == approx({"a": 30, "b": 30})


@pytest.mark.parametrize(
    ("mw", "event", "kind"),
    [
        (20.0, {}, "overload"),
        (0.0, {"import_limit_mw": 1.0}, "import_limit"),
        (0.0, {"renewable_scale": 100.0}, "curtailment"),
        (0.0, {"outages": {("ext_grid", 0): True}}, "unserved"),
    ],
)
def test_on_a_feeder_energy_costs_the_external_price_whatever_the_slack(mw, event, kind):
    net = two_buses(limit_mw=60.0)
    pp.create_sgen(net, 1, 5.0)
    settled = settle(net, {"a": 1}, mw, price=-7.0, **event)
    assert [slack.kind for slack in settled.solution.slack] == [kind]
    assert settled.energy_prices == {"a": -7.0}


@pytest.mark.parametrize(("curve", "expected"), [("quadratic", 20 + 2 * 0.5 * 10), ("piecewise", 25)])
def test_the_marginal_cost_is_that_of_the_last_megawatt(curve, expected):
    net = two_buses(limit_mw=30.0)
    gen = generator(net, 1, None, 10.0)
    if curve == "quadratic":
        pp.create_poly_cost(net, gen, "gen", 20.0, cp2_eur_per_mw2=0.5)
    else:
        pp.create_pwl_cost(net, gen, "gen", [[0, 4, 15.0], [4, 10, 25.0], [10, 20, 99.0]])
    assert settle(net, {"a": 1}).energy_prices == approx({"a": expected})


def test_with_every_unit_at_its_minimum_energy_costs_the_cheapest_next_megawatt():
    net = two_buses(load_mw=1.0, min_p_mw=0.0)
    pp.create_pwl_cost(net, generator(net, 1, None, 10.0, min_mw=4.0), "gen", [[0, 4, 2.0], [4, 10, 6.0]])
    assert settle(net, {"a": 1}).energy_prices == approx({"a": 6})
