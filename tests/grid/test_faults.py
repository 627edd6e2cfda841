"""Bad data is refused by element and field, and what is left out is named."""

import json
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import ConstControl, DiscreteTapControl

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.unmodelled import GridWarning
from dr_aggregator.market.operator import Operator
from dr_aggregator.scenario.prepare import prepare
from tests.grid.nets import KV, fresh, generator, triangle
from tests.grid.scenarios import script, terminal, write_scenario
from tests.report.pages import words


def mixed():
    net = triangle()
    medium, other, low = pp.create_buses(net, 3, [20.0, 20.0, 10.0])
    pp.create_transformer(net, 1, medium, "25 MVA 110/20 kV", index=5)
    pp.create_transformer3w(net, 1, other, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_shunt(net, 2, 1.0)
    pp.create_ward(net, 2, 1.0, 0.0, 0.0, 0.0)
    pp.create_pwl_cost(net, generator(net, 1, None, 9.0), "gen", [[0, 9, 50]])
    return net


def with_cell(table, index, field, value):
    net = fresh(mixed)
    net[table][field] = net[table][field].astype(object) if field in net[table] else np.nan
    net[table].loc[index, field] = value
    net[table][field] = net[table][field].infer_objects()
    return net


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (("trafo", 5, "shift_degree", np.nan), "trafo 5: shift_degree is missing"),
        (("trafo", 5, "vkr_percent", 40.0), "trafo 5: vkr_percent is 40.0; give less than vk_percent"),
        (("trafo", 5, "sn_mva", 0.0), "trafo 5: sn_mva is 0"),
        (("trafo3w", 0, "shift_lv_degree", np.nan), "trafo3w 0: shift_lv_degree"),
        (("trafo3w", 0, "vk_mv_percent", 0.0), "trafo3w 0: vk_mv_percent"),
        (("line", 1, "x_ohm_per_km", 0.0), "line 1: x_ohm_per_km is 0.0; give a reactance"),
        (("line", 2, "length_km", -1.0), "line 2: length_km"),
        (("line", 2, "to_bus", 77), "line 2: to_bus is 77"),
        (("bus", 2, "vn_kv", np.nan), "bus 2: vn_kv"),
        (("load", 0, "p_mw", "much"), "load 0: p_mw is 'much'"),
        (("load", 0, "bus", 77), "load 0: bus is 77"),
        (("ward", 0, "pz_mw", np.inf), "ward 0: pz_mw is inf"),
        (("poly_cost", 1, "element", 7), "poly_cost row 1 is for gen 7, which is not in the net"),
        (("poly_cost", 1, "et", "sgen"), "poly_cost row 1 is for sgen 0"),
        (("poly_cost", 1, "et", "generator"), "poly_cost row 1: et is 'generator'"),
        (("poly_cost", 1, "cp1_eur_per_mw", "dear"), "poly_cost 1: cp1_eur_per_mw is 'dear'"),
        (("pwl_cost", 0, "et", "storage"), "pwl_cost row 0 is for storage 1"),
        (("pwl_cost", 0, "power_type", "P"), "pwl_cost row 0: power_type"),
    ],
)
def test_a_bad_field_is_named_with_its_element(cell, message):
    with pytest.raises(dra.InputError, match=message):
        dra.solve_opf(with_cell(*cell))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (("gen", 1, "vm_pu", 1.02), "gen 1 has vm_pu 1.02 at bus 1, but gen 0 has vm_pu 1 at bus 1"),
        (("ext_grid", 0, "vm_pu", np.nan), "ext_grid 0: vm_pu"),
        (("line", 0, "r_ohm_per_km", np.nan), "line 0: r_ohm_per_km"),
        (("shunt", 0, "q_mvar", np.nan), "shunt 0: q_mvar"),
        (("load", 0, "const_z_p_percent", 120.0), "load 0: const_z_p_percent"),
    ],
)
def test_what_only_the_ac_check_needs_is_refused_before_a_run_with_it(tmp_path, cell, message):
    net = with_cell(*cell)
    with pytest.raises(dra.InputError, match=f"net.json.*{message}"):
        prepare(write_scenario(tmp_path, net))
    prepare(write_scenario(tmp_path, net, more="[operator]\nac_check = false"))


def test_cost_rows_may_share_an_index():
    net = triangle()
    net.poly_cost.index = [0, 0]
    assert dra.solve_opf(net).cost == pytest.approx(30 * 10 + 60 * 30)


def test_setpoints_conflict_across_a_closed_switch():
    net = triangle()
    pp.create_switch(net, 0, twin := pp.create_bus(net, KV), "b")
    generator(net, twin, 5.0, 1.0, vm_pu=1.05)
    with pytest.raises(dra.InputError, match=r"gen 1 has vm_pu 1\.05 at bus 3, but ext_grid 0"):
        Operator(net, {}, 1).settle(Conditions([1.0]), {})


def test_a_tap_controller_needs_a_tap_changer(tmp_path):
    net = fresh(mixed)
    DiscreteTapControl(net, 5, 0.99, 1.01)
    net.trafo.tap_max = np.nan
    with pytest.raises(dra.InputError, match="trafo 5: tap_max is missing, and controller 0"):
        prepare(write_scenario(tmp_path, net))


class OwnTapControl(DiscreteTapControl):
    pass


def untyped_tap(net):
    net.trafo[["tap_pos", "tap_changer_type"]] = 2, None


def blended(net):
    pp.create_load(net, 2, 1.0, const_z_p_percent=100.0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda net: ConstControl(net, "load", "p_mw", 0), {}, "controller [0] (ConstControl) is not run"),
        (lambda net: OwnTapControl(net, 5, 0.9, 1.1), {}, "(OwnTapControl) is not run"),
        (lambda net: DiscreteTapControl(net, 5, 0.9, 1.1), {}, "runs only in an AC check"),
        (untyped_tap, {}, "ignores the tap_pos of trafo [5]"),
        (blended, {}, "voltage dependence of load [1] is blended"),
        (lambda net: pp.create_storage(net, 1, -1.0, 1.0), {}, "storage [0] is held at p_mw"),
        (lambda net: pp.create_poly_cost(net, 0, "load", 5.0), {}, "poly_cost [2] is not counted"),
        (
            lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 1, 1]], power_type="q", check=False),
            {},
            "reactive power in pwl_cost [1]",
        ),
        (lambda net: None, {"renewable_scale": [1.0, 0.5]}, "renewable_scale has no effect: "),
        (
            lambda net: pp.create_sgens(net, [1, 2], 1.0, scaling=[1.0, 0.0]),
            {"renewable_scale": 0.5},
            "no effect on sgen [1], whose scaling is 0",
        ),
        (lambda net: net.load.drop(0, inplace=True), {"load_scale": [1, 2]}, "load_scale has no effect"),
    ],
)
def test_what_is_left_out_is_named_in_one_warning(change, options, message):
    net = fresh(mixed)
    change(net)
    with pytest.warns(GridWarning) as caught:
        dra.solve_opf(net, **{"load_scale": [1.0, 1.0]} | options)
    assert [message in str(w.message) for w in caught if w.category is GridWarning] == [True]


@pytest.mark.filterwarnings("error::dr_aggregator.grid.unmodelled.GridWarning")
@pytest.mark.parametrize("make", [mixed, pn.case30, pn.simple_mv_open_ring_net])
def test_a_net_that_is_modelled_in_full_gives_no_warning(make):
    net = fresh(make)
    ConstControl(net, "load", "p_mw", 0, in_service=False)
    dra.solve_opf(net, load_scale=[0.5])


def test_tap_controllers_are_named_when_a_scenario_has_no_ac_check(tmp_path):
    net = fresh(mixed)
    DiscreteTapControl(net, 5, 0.99, 1.01)
    (told,) = prepare(write_scenario(tmp_path, net, more="[operator]\nac_check = false")).grid_warnings
    assert "(DiscreteTapControl) runs only in an AC check" in told


@pytest.mark.filterwarnings("error::dr_aggregator.grid.unmodelled.GridWarning", "ignore::DeprecationWarning")
def test_a_warning_reaches_both_terminals_the_summary_and_the_report_once(tmp_path):
    path, out = write_scenario(tmp_path, "mv_oberrhein", 103, grid="renewable_scale = 0.5"), tmp_path / "out"
    texts = terminal("check", path), terminal("run", path, "--out", out), words(out / "report.html")
    (sentence,) = json.loads((out / "summary.json").read_text(encoding="utf-8"))["grid_warnings"]
    assert sentence.startswith("renewable_scale has no effect on sgen [0, 1,")
    assert [text.count(sentence) for text in texts] == [1, 1, 1]


def test_a_script_gets_each_warning_once(tmp_path):
    net = fresh(mixed)
    ConstControl(net, "load", "p_mw", 0)
    DiscreteTapControl(net, 5, 0.9, 1.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        script(net, tmp_path, renewable_scale=[1.0, 0.5])
    told = [str(w.message)[:29] for w in caught if w.category is GridWarning]
    assert told == ["controller [0] (ConstControl)", "renewable_scale has no effect"]


def test_a_net_that_is_edited_after_the_operator_took_it_changes_nothing(tmp_path):
    net = fresh(mixed)
    net.pwl_cost.at[0, "points"] = [[0, 9, 50]]

    def edit():
        net.load.p_mw *= 0.5
        net.pwl_cost.points[0][0][2] = 1

    assert script(net, tmp_path / "edited", after_creation=edit) == script(fresh(mixed), tmp_path / "plain")


def test_the_simulators_seed_fixes_a_drawn_net(tmp_path):
    name = "create_kerber_landnetz_kabel_1"
    runs = [script(name, tmp_path / str(k), seed) for k, seed in enumerate((1, 1, 2))]
    losses = [text.splitlines()[1].split(",")[7] for text in runs]
    assert runs[0] == runs[1] and losses[0] != losses[2]
