"""A step on a SimBench net equals pandapower's power flow on SimBench's own values."""

import copy
from datetime import UTC, datetime, timedelta

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import dr_aggregator as dra
from dr_aggregator.inputs.grids.simbench_profiles import operator_profiles
from dr_aggregator.scenario.prepare import prepare
from tests.grid.scenarios import idle_steps, script, write_scenario

simbench = pytest.importorskip("simbench")
RURAL = "1-LV-rural1--2-sw"


def original(code):
    return simbench.get_simbench_net(code)


def references(net, first, steps=1, quarters=1):
    """Yield the net after `runpp` on SimBench's values, in steps from the first row with this stamp."""
    net, row = copy.deepcopy(net), net.profiles["load"].time.tolist().index(first)
    net.profiles = {name: rows.iloc[row : row + steps * quarters] for name, rows in net.profiles.items()}
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for step in range(steps):
        for (table, field), frame in values.items():
            net[table][field] = frame.iloc[step * quarters : (step + 1) * quarters].mean()
        pp.runpp(net, numba=False)
        yield net


def assert_same(settled, net):
    np.testing.assert_allclose(settled.ac.vm_pu, net.res_bus.vm_pu, atol=1e-8)
    for table in ("line", "trafo"):
        expected = net[f"res_{table}"].loading_percent
        np.testing.assert_allclose(settled.ac.loading_percent[table], expected, atol=1e-5)


def test_storages_follow_their_profiles(tmp_path):
    settled = next(idle_steps(prepare(write_scenario(tmp_path, RURAL))))
    net = next(references(original(RURAL), "13.01.2016 03:00"))
    assert_same(settled, net)
    assert settled.ac.loading_percent.max() == approx(7.7, abs=0.05)
    pp.rundcpp(net)
    assert settled.dc.generation.loc[0, ("ext_grid", 0)] == approx(net.res_ext_grid.p_mw[0])
    assert net.res_ext_grid.p_mw[0] == approx(0.0102, abs=5e-5)


def test_loads_follow_their_reactive_profiles(tmp_path):
    code = "1-MV-urban--0-sw"
    settled = next(idle_steps(prepare(write_scenario(tmp_path, code, 11, start="2016-01-13T17:15:00"))))
    assert_same(settled, next(references(original(code), "13.01.2016 17:15")))
    assert settled.ac.vm_pu.min() == approx(1.0160, abs=5e-5)


@pytest.mark.parametrize(
    ("start", "first", "minutes"),
    [
        ("2016-10-30T01:30:00", "30.10.2016 01:30", 15),
        ("2024-10-27T01:00:00", "30.10.2016 01:00", 60),
        ("2016-03-27T01:30:00", "27.03.2016 01:30", 15),
        ("2024-07-15T10:00:00", "18.07.2016 10:00", 60),
    ],
)
def test_every_step_matches_across_clock_changes_and_in_other_years(tmp_path, start, first, minutes):
    timing = {"start": start, "step_minutes": minutes, "hours": minutes / 5, "horizon_hours": 1}
    steps = idle_steps(prepare(write_scenario(tmp_path, RURAL, **timing)))
    for settled, net in zip(steps, references(original(RURAL), first, 12, minutes // 15), strict=True):
        assert_same(settled, net)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-HV-mixed--2-sw", "1-EHV-mixed--0-sw"])
def test_nets_with_power_plants_and_several_external_grids_match(tmp_path, code):
    bus = original(code).load.bus.iloc[0]
    prepared = prepare(write_scenario(tmp_path, code, bus, start="2016-01-13T12:00:00"))
    settled, net = next(idle_steps(prepared)), next(references(original(code), "13.01.2016 12:00"))
    for slack in settled.dc.slack:  # SimBench's own schedule overloads lines of the EHV net
        if slack.kind == "curtailment":
            net.sgen.loc[int(slack.element.split()[1]), "p_mw"] -= slack.mw
    pp.runpp(net, numba=False)
    assert_same(settled, net)
    assert any("feed one island and have no costs" in sentence for sentence in prepared.grid_warnings)


def edited():
    net = original(RURAL)
    net.profiles = {name: rows.iloc[18_000:19_500] for name, rows in net.profiles.items()}
    net.storage.scaling, net.storage.q_mvar, net.load.scaling, net.sgen.q_mvar = 0.5, 0.001, 1.2, -0.002
    pp.create_gen(net, 5, 0.01, vm_pu=1.03, profile="PV5", min_p_mw=0.0, max_p_mw=0.02)
    return net


@pytest.mark.slow
def test_an_edited_net_in_json_gives_the_same_in_other_processes(tmp_path):
    path = write_scenario(tmp_path, edited(), 5, start="2016-07-13T11:00:00")
    with pytest.warns(UserWarning, match=r"ignores the tap_pos of trafo \[0\]"):
        dra.run_scenario(path, tmp_path / "out", processes=True)
    found = pd.read_csv(tmp_path / "out" / "buses.csv").groupby("time").vm_pu
    expected = edited()
    pp.create_sgen(expected, 5, -0.001, profile="constant")
    expected.profiles["renewables"] = expected.profiles["renewables"].assign(constant=1.0)
    for (_, vm_pu), net in zip(found, references(expected, "13.07.2016 11:00", 2), strict=True):
        np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu, atol=1e-8)


def test_a_script_can_hand_the_profiles_to_its_operator(tmp_path):
    net, start = original(RURAL), datetime(2024, 7, 15, 17, tzinfo=UTC)
    script(net, tmp_path, **operator_profiles(net, start, timedelta(hours=1), 2))
    expected = next(references(net, "18.07.2016 17:00", quarters=4))
    pp.create_load(expected, 2, pd.read_csv(tmp_path / "timeseries.csv").realised_mw[0])
    pp.runpp(expected, numba=False)
    found = pd.read_csv(tmp_path / "buses.csv").vm_pu[: len(net.bus)]
    np.testing.assert_allclose(found, expected.res_bus.vm_pu, atol=1e-8)


def test_profiles_that_are_not_used_are_named(tmp_path):
    with pytest.warns(UserWarning) as caught:
        dra.solve_opf(original(RURAL))
    assert any("profiles of storage [0, 1, 2, 3, 4] are not used" in str(w.message) for w in caught)

    net = edited()
    pp.create_poly_cost(net, 0, "gen", 20.0)
    told = " ".join(prepare(write_scenario(tmp_path, net, start="2016-07-13T11:00:00")).grid_warnings)
    assert "profiles of gen [0] are not used" in told and "storage" not in told

    told = " ".join(prepare(write_scenario(tmp_path, RURAL, grid="profiles = false")).grid_warnings)
    assert "storage [0, 1, 2, 3, 4] is held at p_mw" in told and "profiles" not in told
