import json

import numpy as np
import pandapower as pp
import pandapower.control
import pandapower.networks
import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.simulators.nets import net_as_json, net_from


def awkward_net():
    net = pp.create_empty_network(sn_mva=1 / 3)
    for index in (500, 10, 42):
        pp.create_bus(net, 20 / 3, index=index, name="007")
    pp.create_ext_grid(net, 500, index=7, max_p_mw=np.inf, min_p_mw=-np.inf)
    pp.create_line_from_parameters(net, 500, 10, 0.1 + 0.2, 1e-7 / 3, 2e-18 / 7, 0.0, 1e22 / 3, index=9)
    pp.create_gen(net, 42, 1.0, index=3, in_service=False)
    pp.create_pwl_cost(net, 7, "ext_grid", [[0, 1e-4 / 3, 100 / 7], [1e-4 / 3, 5, 20]])
    return net


@pytest.mark.parametrize("make", [awkward_net, pp.networks.case300])
def test_a_net_crosses_as_json_with_every_bit_and_index(make):
    net = make()
    crossed = net_from(net_as_json(net), trusted=False)

    assert crossed.sn_mva == net.sn_mva
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("_", "res_")):
            numbers = table.select_dtypes(["number", "bool"])
            pd.testing.assert_frame_equal(
                crossed[name][numbers.columns], numbers, check_exact=True, check_index_type=False
            )
    assert crossed.pwl_cost.points.tolist() == net.pwl_cost.points.tolist()


def test_pandapowers_own_json_is_accepted():
    assert len(net_from(pp.to_json(pp.networks.case9()), trusted=False).bus) == 9


def test_a_file_is_opened_only_for_a_trusted_peer(tmp_path):
    pp.to_json(pp.networks.case9(), path := str(tmp_path / "net.json"))

    with pytest.raises(dra.InputError, match="--trust"):
        net_from(path, trusted=False)
    assert len(net_from(path, trusted=True).bus) == 9


def test_json_that_points_at_a_file_is_refused(tmp_path):
    document = json.loads(pp.to_json(pp.networks.case9()))
    table = document["_object"]["bus"]
    (tmp_path / "bus.json").write_text(table["_object"], encoding="utf-8")
    table["_object"] = str(tmp_path / "bus.json")

    with pytest.raises(dra.InputError, match="not pandapower's JSON"):
        net_from(json.dumps(document), trusted=False)


def test_objects_inside_a_table_are_built_only_for_a_trusted_peer():
    net = pp.networks.case9()
    pandapower.control.ConstControl(net, "load", "p_mw", 0)

    with pytest.raises(dra.InputError, match=r"ConstControl.*--trust"):
        net_from(net_as_json(net), trusted=False)
    assert len(net_from(net_as_json(net), trusted=True).controller) == 1


@pytest.mark.parametrize("grid", ["{", '{"a": 1}', 7, {"bus": []}])
def test_what_is_no_net_is_refused(grid):
    with pytest.raises(dra.InputError, match=r"^grid: "):
        net_from(grid, trusted=False)
