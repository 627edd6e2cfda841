"""A voltage outside its limits is told on the terminal, in the summary and in the report."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.grid.network import Network
from dr_aggregator.loop.messages import Settlement
from dr_aggregator.loop.settlement import SettlementWriter
from dr_aggregator.loop.sites.roster import Roster
from dr_aggregator.market.operator import Operator
from dr_aggregator.report.notices.limits import voltage_notice
from dr_aggregator.report.run import write_report
from dr_aggregator.results.tables import append_rows
from tests.grid.nets import KV, line, two_buses
from tests.grid.scenarios import script, terminal
from tests.report.pages import figure, words
from tests.results.folders import write_run


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def limits_drawn(folder):
    return [shape["y0"] for shape in figure(folder / "report.html", "Bus voltages")["layout"]["shapes"]]


def feeder(**limits):
    """Bus 2 is at about 0.992 pu, and is the only one that is given limits."""
    net = two_buses()
    line(net, 1, far := pp.create_bus(net, KV, **limits))
    pp.create_load(net, far, 5.0)
    return net


@pytest.mark.slow
def test_a_night_of_charging_on_case33bw_warns_everywhere(tmp_path):
    shown = terminal("run", Path(__file__).with_name("case33bw_night.toml"), "--out", tmp_path)
    summary, buses = summary_of(tmp_path), pd.read_csv(tmp_path / "buses.csv")
    worst = buses.loc[buses.vm_pu.idxmin()]
    assert worst.vm_pu < 0.8
    assert summary["voltage_violation_steps"] == buses.time[buses.vm_pu < 0.9].nunique()
    assert summary["max_voltage_violation_pu"] == approx(0.9 - worst.vm_pu)
    told = f"{worst.vm_pu:.4f} pu at bus {worst.bus} on {worst.time[:10]} {worst.time[11:16]}"
    assert told in voltage_notice(summary) and 'set network = "ac"' in voltage_notice(summary)
    assert "Highest loading" not in words(tmp_path / "report.html")
    assert voltage_notice(summary) in shown and voltage_notice(summary) in words(tmp_path / "report.html")
    assert limits_drawn(tmp_path) == [0.9, 1.1]


@pytest.mark.parametrize(("key", "limit"), [("min_vm_pu", 0.999), ("max_vm_pu", 0.95)])
def test_a_scripts_folder_is_judged_by_the_nets_own_limits(tmp_path, key, limit):
    script(feeder(**{key: limit}), tmp_path)
    write_report(tmp_path)
    summary, buses = summary_of(tmp_path), pd.read_csv(tmp_path / "buses.csv")
    assert summary["voltage_violation_steps"] == 2
    assert summary["max_voltage_violation_pu"] == approx((buses.vm_pu[buses.bus == 2] - limit).abs().max())
    assert "pu at bus 2 on 2024-07-15" in words(tmp_path / "report.html")
    assert limit in limits_drawn(tmp_path)


def test_without_ac_results_there_is_no_figure_and_no_warning(tmp_path):
    script(feeder(min_vm_pu=0.999), tmp_path, ac_check=False)
    summary = summary_of(tmp_path)
    assert (summary["voltage_violation_steps"], summary["max_voltage_violation_pu"]) == (None, None)
    assert voltage_notice(summary) is None


@pytest.mark.parametrize(
    ("limits", "supply_pu", "sent"),
    [
        ({}, 0.8, None),
        ({"min_vm_pu": 0.95}, 1.0, None),
        ({"min_vm_pu": 0.95}, 0.93, [0.9, 0.9, 0.95]),
        ({"min_vm_pu": 0.7}, 0.8, [0.9, 0.9, 0.7]),
    ],
)
def test_limits_are_sent_only_where_the_default_ones_would_mislead(limits, supply_pu, sent):
    net = feeder(**limits)
    net.ext_grid.vm_pu = supply_pu
    settled = Operator(net, {}, 1).settle(Conditions([1.0]), {})
    message = dict(SettlementWriter(Network(net), Roster({}), OpfSettings()).message(settled, None, {}))
    assert ("min_vm_pu" in message, "max_vm_pu" in message) == (bool(sent), bool(sent))
    np.testing.assert_equal(Settlement.receive(message, "operator").min_vm_pu, sent)


def test_a_folder_from_before_the_limits_were_recorded_warns_too(tmp_path):
    summary = write_run(tmp_path, 3, grid={"min_vm_pu": [0.85, 0.77, None], "max_vm_pu": [1.0, 1.12, None]})
    for key in ("voltage_violation_steps", "max_voltage_violation_pu", "worst_voltage"):
        del summary[key]
    (tmp_path / "summary.json").write_text(json.dumps(summary), encoding="utf-8")
    time = "2024-07-15T00:30:00-04:00"
    append_rows(tmp_path, "buses", [{"time": time, "bus": b, "vm_pu": v} for b, v in ((3, 1.12), (17, 0.77))])
    write_report(tmp_path)
    told = "by up to 0.1300 pu: 0.7700 pu"
    assert (
        f"In 2 steps the AC voltage of a bus was outside its limits, {told} at bus 17 on 2024-07-15 00:30"
        in (words(tmp_path / "report.html"))
    )
    assert told in voltage_notice(summary)
    assert voltage_notice({"min_vm_pu": 0.9 - 1e-9, "max_vm_pu": 1.1}) is voltage_notice({}) is None
