"""The operator from step to step."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pytest import approx

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.market.operator import Operator
from tests.grid.nets import at_dispatch, box, generator, random_bid, slacks, supply, triangle, two_buses


def test_an_updated_operator_equals_a_fresh_one_whatever_changes():
    net, rng, periods = pn.case30(), np.random.default_rng(2), 8
    buses = {"north": 7, "south": 29, "twin": 7}
    operator = Operator(net, buses, periods)
    shapes = [((1.0, 0),), ((1.0, 0),), ((0.9, 0), (1.0, 0)), (), ((1.0, 0),)]
    events = [
        {},
        {"outages": {("line", 6): np.arange(periods) > 3}, "caps_mw": {"north": 1.0}},
        {"outages": {("line", 6): np.arange(periods) > 2, ("gen", 1): True}, "price": 3.0},
        {"import_limit_mw": 30.0},
        {},
    ]
    for step, (families, event) in enumerate(zip(shapes, events, strict=True)):
        conditions = Conditions(rng.uniform(0.7, 1.2, periods), **event)
        names = [name for k, name in enumerate(buses) if k != step - 2]
        bids = {n: {k: random_bid(rng, periods, families, step) for k in range(1 + step % 2)} for n in names}
        fixed = {"south": rng.uniform(0, 1, periods)}
        fresh = Operator(net, buses, periods).dispatch(conditions, bids, fixed)
        assert operator.dispatch(conditions, bids, fixed).cost == approx(fresh.cost, rel=1e-7)
        operator.settle(conditions, dict.fromkeys(buses, 1.0), ac_check=False)


def test_a_lost_bid_is_replaced_by_its_fixed_profile():
    operator = Operator(two_buses(), {"a": 1, "b": 0}, 2)
    conditions, bid = Conditions([1.0, 1.0]), box([1.0, 2.0], [5.0, 5.0])
    operator.dispatch(conditions, {"a": {"ev": bid, "tcl": bid}, "b": {"ev": bid}})
    result = operator.dispatch(conditions, {"a": {"ev": bid}}, {"a": [3.0, 3.0], "b": [7.0, 8.0]})
    assert result.dispatch["a"] == approx([4, 5])
    assert result.dispatch["b"] == approx([7, 8])


def test_settlement_prices_what_was_really_drawn():
    operator = Operator(triangle(), {"a": 2}, 2, OpfSettings(step_hours=0.25))
    settled = operator.settle(Conditions([1.0, 0.1]), {"a": 6.0}).dc
    assert settled.cost == approx(0.25 * (2100 + 6 * 50))
    assert settled.dispatch_prices["a"] == approx([50])
    # With the generator at its 100 MW, the line carries 2/3 × 20 + 1/3 × 100 MW.
    overloaded = operator.settle(Conditions([1.0]), {"a": 30.0}).dc
    assert slacks(overloaded) == [(0, "overload", "line 2", round(20 / 3, 6))]


def test_ramps_start_from_the_settled_output_and_prepare_for_the_plan():
    net = two_buses(min_p_mw=0.0, max_p_mw=50.0)
    generator(net, 1, 30.0, 100.0)
    operator = Operator(net, {"a": 1}, 2, OpfSettings(ramp_mw_per_h=10.0))
    conditions = Conditions([1.0, 1.0])
    operator.dispatch(conditions, {"a": {"ev": box([0.0, 45.0], [0.0, 45.0])}})
    assert operator.settle(conditions, {"a": 2.0}).dc.generation.loc[0, ("gen", 0)] == approx(35)
    assert operator.dispatch(conditions, {}).generation["gen", 0].tolist() == approx([25, 15])


def test_the_ac_check_equals_a_fresh_power_flow_in_every_step():
    net = triangle(buses=(10, 500, 42), gen=7)
    net.load.scaling = 0.5
    generator(net, 42, 1.0, 100.0, index=3, in_service=False)
    pp.create_sgen(net, 500, 8.0, q_mvar=2.0)
    supply(net, 500, 5.0, min_p_mw=0.0, max_p_mw=12.0)
    operator = Operator(net, {"a": 42}, 1)
    steps = [(1.0, 3.0, None), (1.5, 9.0, None), (0.7, 1.0, ("line", 0)), (0.9, -2.0, ("line", 0))]
    for scale, mw, out in [*steps, (1.0, 0.0, ("gen", 7)), (1.6, 4.0, None), (1.2, 4.0, None)]:
        settled = operator.settle(Conditions([scale], outages={out: True} if out else {}), {"a": mw})
        expected = at_dispatch(net, settled.dc)
        expected.load.scaling *= scale
        pp.create_load(expected, 42, mw)
        if out:
            expected[out[0]].loc[out[1], "in_service"] = False
        pp.runpp(expected, numba=False)
        assert settled.ac.converged
        assert settled.ac.vm_pu.to_dict() == approx(expected.res_bus.vm_pu.to_dict())
        np.testing.assert_allclose(
            settled.ac.loading_percent["line"], expected.res_line.loading_percent, atol=1e-5
        )
        assert settled.ac.losses_mw == approx(expected.res_line.pl_mw.sum(), abs=1e-6)


def test_a_diverging_power_flow_is_reported_and_the_next_one_recovers():
    operator = Operator(two_buses(), {"a": 1}, 1)
    first, diverged, last = (operator.settle(Conditions([1.0]), {"a": mw}).ac for mw in (1.0, 9000.0, 1.0))
    assert not diverged.converged
    assert diverged.vm_pu.isna().all()
    assert last.vm_pu.tolist() == approx(first.vm_pu.tolist())
    assert not operator.settle(Conditions([1.0], outages={("ext_grid", 0): True}), {"a": 1.0}).ac.converged


def test_a_time_out_raises_and_gives_no_dispatch():
    with pytest.raises(dra.RunError, match="time limit"):
        dra.solve_opf(triangle(), time_limit_s=1e-9)


def test_unknown_and_missing_aggregators_are_named():
    operator, conditions = Operator(two_buses(), {"a": 1}, 1), Conditions([1.0])
    with pytest.raises(dra.InputError, match='"b" is not among'):
        operator.dispatch(conditions, {"b": {"ev": box([0.0], [1.0])}})
    with pytest.raises(dra.InputError, match='"a" has no realised power'):
        operator.settle(conditions, {})
    with pytest.raises(dra.InputError, match="cover 2 periods"):
        operator.dispatch(Conditions([1.0, 1.0]), {})
