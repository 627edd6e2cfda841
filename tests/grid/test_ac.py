"""The AC check against pandapower's own power flow: controllers, voltage-dependent loads and phases."""

import copy
import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pytest import approx

import dr_aggregator as dra
from dr_aggregator.grid.ac import AcCheck
from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.horizon import Horizon
from dr_aggregator.grid.network import Network
from dr_aggregator.market.operator import Operator
from dr_aggregator.scenario.prepare import prepare
from dr_aggregator.simulators.nets import net_as_json, net_from
from tests.grid.nets import fresh, two_buses
from tests.grid.scenarios import idle_steps, write_scenario

pytestmark = pytest.mark.filterwarnings(
    "ignore::dr_aggregator.grid.unmodelled.GridWarning", "ignore::DeprecationWarning"
)


def settled_ac(net, bus, draw_mw=0.0, **conditions):
    return Operator(net, {"a": bus}, 1).settle(Conditions([1.0], **conditions), {"a": draw_mw}).ac


def cable(**dependence):
    net = fresh(pp.create_empty_network)
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.3, "NAYY 4x150 SE")
    pp.create_load(net, 1, 0.001, **dependence)
    return net


@pytest.mark.parametrize("through_a_switch", [False, True])
@pytest.mark.parametrize(("field", "power"), [("const_z_p_percent", 2), ("const_i_p_percent", 1)])
def test_an_aggregator_draws_constant_power_beside_a_voltage_dependent_load(field, power, through_a_switch):
    net, bus = cable(**{field: 100.0}), 1
    if through_a_switch:
        pp.create_switch(net, 1, bus := pp.create_bus(net, 0.4), "b")
    found, plain, vm_pu = settled_ac(net, bus, 0.12), cable(), 1.0
    for _ in range(5):
        plain.load.p_mw = 0.12 + 0.001 * vm_pu**power
        pp.runpp(plain, numba=False)
        vm_pu = plain.res_bus.vm_pu[1]
    assert found.vm_pu.index.equals(net.bus.index)
    assert found.vm_pu[1] == approx(vm_pu, abs=1e-7)
    assert found.losses_mw == approx(plain.res_line.pl_mw[0], abs=1e-7)
    assert found.loading_percent["line", 0] == approx(68.0, abs=0.05)


def test_an_idle_aggregator_changes_nothing():
    net = cable(q_mvar=0.03, const_z_p_percent=60.0, const_i_q_percent=100.0)
    net.load.p_mw = 0.1
    pp.create_load(net, 1, 0.01)
    found = settled_ac(net, 1)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(found.vm_pu, net.res_bus.vm_pu, atol=1e-8)


@pytest.mark.slow
def test_tap_controllers_run_in_a_scenario(tmp_path):
    net = fresh(pn.mv_oberrhein)
    net.trafo.tap_pos = 0
    for index in net.trafo.index:
        DiscreteTapControl(net, int(index), 1.01, 1.03)
    prepared = prepare(write_scenario(tmp_path, net, net.load.bus.iloc[0]))
    found = next(idle_steps(prepared)).ac
    pp.runpp(net, run_control=True, numba=False)
    np.testing.assert_allclose(found.vm_pu, net.res_bus.vm_pu, atol=1e-8)
    assert found.vm_pu.min() == approx(0.965, abs=5e-4)
    assert prepared.grid_warnings == []


def substation(control=DiscreteTapControl, element="trafo"):
    """Two transformers in parallel on bus 1, and one of three windings on buses 2 and 3."""
    net = fresh(pp.create_empty_network)
    pp.create_buses(net, 4, [110.0, 20.0, 20.0, 10.0])
    pp.create_ext_grid(net, 0)
    for _ in range(2):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_transformer3w(net, 0, 2, 3, "63/25/38 MVA 110/20/10 kV", tap_changer_type="Ratio")
    pp.create_loads(net, [1, 2], [20.0, 15.0], [12.0, 9.0])
    band = (1.0, 1.03) if control is DiscreteTapControl else (1.02,)
    indices, side = ([0, 1], "lv") if element == "trafo" else (0, "mv")
    control(net, indices, *band, element=element, side=side)
    return net


@pytest.mark.parametrize("element", ["trafo", "trafo3w"])
@pytest.mark.parametrize("control", [DiscreteTapControl, ContinuousTapControl])
def test_taps_carry_over_from_step_to_step_as_in_pandapower(control, element):
    net = substation(control, element)
    ConstControl(net, "load", "p_mw", 0)
    operator = Operator(net_from(net_as_json(net), trusted=True), {"a": 1}, 1)
    nominal, taps = net.load[["p_mw", "q_mvar"]].copy(), set()
    for scale in (1.0, 1.6, 1.2, 0.1):
        found = operator.settle(Conditions([scale]), {"a": 0.0}).ac
        net.load[["p_mw", "q_mvar"]] = scale * nominal
        pp.runpp(net, run_control=True, numba=False)
        np.testing.assert_allclose(found.vm_pu, net.res_bus.vm_pu, atol=1e-8)
        taps.add(net[element].tap_pos[0])
    assert len(taps) > 1


@pytest.mark.parametrize("control", [DiscreteTapControl, ContinuousTapControl])
def test_a_result_depends_only_on_the_arguments_and_the_state(control):
    net = substation(control)
    pp.create_dcline(net, 0, 3, 1.0, 0.0, 0.0, 1.0, 1.0)
    pp.set_user_pf_options(net, init="results")
    network = Network(net)
    steps = [(1.0, 0.0, {}), (1.7, 2.0, {}), (1.0, 9e3, {}), (0.6, 1.0, {("trafo", 1): True})]
    steps += [(1.0, 0.0, {("ext_grid", 0): True}), (1.2, 0.0, {}), (0.2, -3.0, {})]
    whole, states, converged = AcCheck(network, [1]), [], []
    for scale, draw_mw, outages in steps:
        arguments = Horizon(network, Conditions([scale], outages=outages)), np.zeros(1), np.array([draw_mw])
        resumed = AcCheck(network, [1])
        states.append(json.dumps(whole.state(), default=list))
        resumed.restore(json.loads(states[-1]))
        expected, found = whole.run(*arguments), resumed.run(*arguments)
        np.testing.assert_array_equal(found.vm_pu, expected.vm_pu)
        np.testing.assert_array_equal(found.loading_percent, expected.loading_percent)
        converged.append(found.converged)
    assert converged == [True, True, False, True, False, True, True]
    assert states[1] != states[2] == states[3]  # a step without a solution moves no tap
    with pytest.raises(dra.InputError, match="another net"):
        whole.restore({})


@pytest.mark.parametrize("make", [pn.case30, pn.example_multivoltage])
def test_without_controllers_no_step_leaves_a_trace_in_the_next(make):
    net = fresh(make)
    network, bus = Network(net), int(net.load.bus.iloc[0])
    whole = AcCheck(network, [bus])
    output = [
        0.0 if table == "ext_grid" else net[table].p_mw[i] for table, i in network.unit_arrays.positions
    ]
    steps = [(0.5, 1.0, {}), (1.0, 9e5, {}), (1.1, 0.0, {}), (1.0, 2.0, {("line", 1): True}), (0.8, -1.0, {})]
    for scale, draw_mw, outages in steps:
        horizon = Horizon(network, Conditions([scale], outages=outages))
        arguments = horizon, scale * np.array(output), np.array([draw_mw])
        expected, found = AcCheck(network, [bus]).run(*arguments), whole.run(*arguments)
        assert (found.converged, whole.state()) == (draw_mw < 9e5, {})
        np.testing.assert_array_equal(found.vm_pu, expected.vm_pu)
        np.testing.assert_array_equal(found.loading_percent, expected.loading_percent)
        np.testing.assert_array_equal(found.losses_mw, expected.losses_mw)


def test_controllers_that_never_settle_give_no_solution():
    net = substation()
    net.controller.object[0].vm_upper_pu = 1.0001
    assert not settled_ac(net, 1).converged


@pytest.mark.slow
def test_tap_controllers_run_in_another_process(tmp_path):
    net = substation(ContinuousTapControl)
    dra.run_scenario(write_scenario(tmp_path, net), tmp_path / "out", processes=True)
    pp.create_load(net, 1, 0.001)
    pp.runpp(net, run_control=True, numba=False)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "buses.csv").vm_pu[:4], net.res_bus.vm_pu)


def test_an_untrusted_operator_refuses_controllers_with_the_remedy():
    with pytest.raises(dra.InputError, match=r"DiscreteTapControl.*serve with --trust"):
        net_from(net_as_json(substation()), trusted=False)


def test_phases_are_summed_and_scaled_like_other_loads(tmp_path):
    prepared = prepare(write_scenario(tmp_path, "ieee_european_lv_asymmetric", 34, grid="load_scale = 2"))
    found, net = next(idle_steps(prepared)), pn.ieee_european_lv_asymmetric()
    net.asymmetric_load.scaling *= 2
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(found.ac.vm_pu, net.res_bus.vm_pu, atol=1e-8)
    assert found.dc.generation.iloc[0].sum() == approx(net.res_asymmetric_load.p_mw.sum())
    (note,) = prepared.grid_warnings
    assert "asymmetric_load" in note and "summed" in note


def test_an_asymmetric_generator_feeds_in():
    net = two_buses()
    pp.create_asymmetric_sgen(net, 1, 1.0, 2.0, 4.0, q_b_mvar=3.0, scaling=0.5)
    assert dra.solve_opf(net).cost == approx(10 * (50 - 3.5))
    found = settled_ac(net, 1)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(found.vm_pu, net.res_bus.vm_pu, atol=1e-8)


def test_windows_of_profiles_reach_every_kind_of_element():
    net = two_buses()
    pp.create_storage(net, 1, 9.0, 1.0, index=4)
    pp.create_sgen(net, 1, 5.0, 1.0, index=7)
    pp.create_gen(net, far := pp.create_bus(net, 110.0), 0.0, max_p_mw=99.0, index=2)
    pp.create_line(net, 1, far, 9.0, "149-AL1/24-ST1A 110.0")
    given = {"load_mw": 0, "load_mvar": 0, "storage_mw": 4, "sgen_mw": 7, "sgen_mvar": 7, "gen_mw": 2}
    series = {name: [40.0 / k, 20.0 / k] for k, name in enumerate(given, 1)}
    whole = Conditions([1.0, 1.0], **{name: {index: series[name]} for name, index in given.items()})
    operator, expected = Operator(net, {}, 1), copy.deepcopy(net)
    for step in range(2):
        found = operator.settle(whole.window(step, 1), {})
        for name, index in given.items():
            table, unit = name.split("_")
            expected[table].loc[index, "p_mw" if unit == "mw" else "q_mvar"] = series[name][step]
        pp.runpp(expected, numba=False)
        np.testing.assert_allclose(found.ac.vm_pu, expected.res_bus.vm_pu, atol=1e-8)
        pp.rundcpp(expected)
        assert found.dc.flows.loc[0].tolist() == approx(expected.res_line.p_from_mw.tolist())
