"""Our power flow of many periods, and its slopes, against pandapower's."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.market.operator import Operator
from tests.grid.nets import two_buses

pytestmark = pytest.mark.filterwarnings("ignore::dr_aggregator.grid.unmodelled.GridWarning")
WIDE = {"network": "ac", "min_vm_pu": 0.5, "max_vm_pu": 1.5}


def voltage_dependent():
    net = pn.case33bw()
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0, 70.0
    return net


def with_dc_line():
    net = pn.case9()
    pp.create_dcline(net, 4, 8, 20.0, 1.0, 0.5, 1.0, 1.01)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [pn.example_multivoltage, pn.mv_oberrhein, pn.case118, voltage_dependent, with_dc_line]
)
def test_voltages_loadings_and_output_are_those_of_runpp(make):
    net, scales = make(), [0.6, 0.9]
    result = dra.solve_opf(net, {}, scales, **WIDE)
    for t, scale in enumerate(scales):
        solved, output = copy.deepcopy(net), result.generation.loc[t]
        solved.load["scaling"] *= scale
        for index in solved.gen.index:
            solved.gen.loc[index, ["p_mw", "scaling"]] = output["gen", index], 1.0
        pp.runpp(solved, numba=False, tolerance_mva=1e-9)
        np.testing.assert_allclose(result.vm_pu.loc[t], solved.res_bus.vm_pu, atol=1e-7)
        loading = result.loading_percent.loc[t]
        np.testing.assert_allclose(loading["line"], solved.res_line.loading_percent.fillna(0), atol=1e-4)
        if len(net.trafo):
            np.testing.assert_allclose(loading["trafo"], solved.res_trafo.loading_percent, atol=1e-4)
        if len(net.trafo3w):
            worst = max(loading[f"trafo3w_{side}", 0] for side in ("hv", "mv", "lv"))
            assert worst == pytest.approx(solved.res_trafo3w.loading_percent[0], abs=1e-4)
        np.testing.assert_allclose(output["ext_grid"], solved.res_ext_grid.p_mw, atol=1e-4)


@pytest.mark.slow
def test_an_import_limit_holds_with_the_losses_and_is_used():
    fleet = dra.StorageLoads(0.0, np.full((1, 3), 2.0), [0, 0, 1.5], 1.5)
    options = {"price": [10, 50, 60], "import_limit_mw": 2.6, **WIDE}
    for solve in (dra.solve_central, dra.negotiate, dra.solve_equilibrium):
        result = solve(pn.case33bw(), {17: fleet}, [0.5] * 3, **options)
        net = pn.case33bw()
        net.load["scaling"] = 0.5
        pp.create_load(net, 17, result.dispatch[17][0])
        pp.runpp(net, numba=False)
        assert 2.599 < net.res_ext_grid.p_mw[0] <= 2.6 and not result.slack


@pytest.mark.slow
def test_a_feeder_that_an_outage_cuts_off_has_no_voltage_and_the_rest_goes_on():
    net = pn.case33bw()
    result = dra.solve_opf(net, {}, [1, 1], network="ac", outages={("line", 17): [False, True]})
    assert result.vm_pu.loc[0].notna().all() and result.vm_pu.columns[
        result.vm_pu.loc[1].isna()
    ].tolist() == [18, 19, 20, 21]
    assert [(s.period, s.kind, round(s.mw, 6)) for s in result.slack] == [(1, "unserved", 0.36)]
    net.line.loc[17, "in_service"] = False
    pp.runpp(net, numba=False)
    assert result.generation.loc[1].sum() == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"network": "AC"}, 'network is \'AC\'; give "dc" or "ac"'),
        ({"min_vm_pu": 1.1, "max_vm_pu": 1.0}, "min_vm_pu is 1.1; give less than max_vm_pu"),
        ({"power_factor": 0}, "power_factor is 0; give a number above 0 and at most 1"),
        ({"power_factor": {5: 0.9}}, "power_factor names the aggregator at bus 5, and there is none"),
    ],
)
def test_a_wrong_option_is_named(options, text):
    with pytest.raises(dra.InputError, match=text):
        dra.solve_opf(two_buses(), {}, **options)


def test_what_only_runpp_models_is_refused():
    net = two_buses()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.raises(dra.InputError, match="user_pf_options have enforce_q_lims"):
        dra.solve_opf(net, network="ac")
    net = two_buses()
    pp.create_svc(net, 1, 1.0, -10.0, 1.0, 135.0)
    with pytest.raises(dra.InputError, match=r"svc 0: .* replace it with a gen"):
        dra.solve_opf(net, network="ac")


def settled(net, outage, **settings):
    operator = Operator(net, {}, 1, OpfSettings(network="ac", **settings))
    return operator.settle(Conditions([1.0], price=[50], outages={outage: [True]}), {})


@pytest.mark.slow
def test_an_island_with_generators_has_the_same_voltages_in_the_opf_and_in_runpp():
    found = settled(pn.case9(), ("line", 0))
    assert found.ac.vm_pu.notna().all() and found.ac.vm_pu.min() < 0.9
    np.testing.assert_allclose(found.dc.vm_pu.loc[0], found.ac.vm_pu, atol=1e-7)
    assert "undervoltage" in {slack.kind for slack in found.dc.slack}


@pytest.mark.slow
def test_pv_and_storages_do_not_feed_an_island_whose_voltage_nothing_holds():
    net = pn.case33bw()
    pp.create_sgen(net, 20, 0.3)
    pp.create_storage(net, 21, 0, 1.0, soc_percent=50, min_p_mw=-1, max_p_mw=1, controllable=True)
    found = settled(net, ("line", 17))
    assert [(slack.kind, round(slack.mw, 6)) for slack in found.dc.slack] == [("unserved", 0.36)]


@pytest.mark.slow
def test_two_external_grids_share_the_load_as_in_runpp_step_after_step():
    net = pn.case33bw()
    net.poly_cost, net.ext_grid = net.poly_cost[:0], net.ext_grid.drop(columns=["min_p_mw", "max_p_mw"])
    pp.create_ext_grid(net, 17)
    pp.create_storage(net, 21, 0, 1.0, soc_percent=50, min_p_mw=-1, max_p_mw=1, controllable=True)
    operator = Operator(net, {}, 3, OpfSettings(network="ac"))
    whole = Conditions(np.ones(6), price=[90, 20, -10, 70, 30, 80])
    for step in range(4):
        output = operator.settle(whole.window(step, 3), {}).dc.generation.loc[0]
        net.storage["p_mw"] = -output["storage", 0]
        pp.runpp(net, numba=False)
        np.testing.assert_allclose(output["ext_grid"], net.res_ext_grid.p_mw, atol=1e-6)


@pytest.mark.slow
def test_a_set_point_outside_the_limits_is_warned_of():
    with pytest.warns(UserWarning, match=r"voltage at bus \[5, 7\] is held outside its limits"):
        dra.solve_opf(pn.case14(), network="ac")
