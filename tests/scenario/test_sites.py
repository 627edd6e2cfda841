"""One aggregator on several buses, judged by an aggregator at each of them with the same devices."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.loop import end_state
from dr_aggregator.studies.compare import compare_modes

HEAD = """
[simulation]
start = 2024-07-15T16:00:00
hours = 3
step_minutes = 60
horizon_hours = 4
[grid]
source = "case5"
load_scale = [0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 1.0, 0.55, 1.2, 0.3]
[weather]
temperature_c = 32
[operator]
ac_check = false
[output]
plans = true
"""
BUSES = [3, 1, 2]
ROOMS = {"initial_c": [22.3, 22.7, 22.5, 22.4, 22.6, 22.75], "rated_power_kw": [4, 5, 6, 7, 5, 3]}
# Vehicles 0 and 1 are at the first two buses, and the third bus has none. Vehicle 0 comes twice.
STAYS = {
    "arrival_h": [0, 2, 1],
    "departure_h": [2, 6, 5],
    "energy_kwh": [6, 9, 11],
    "max_power_kw": [7, 7, 4],
}
OWNERS = [0, 0, 1]


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    """They would take longer than the runs. The sample of combinations draws them."""
    monkeypatch.setattr("dr_aggregator.scenario.folder.write_report", lambda out: None)


def fleets(site=None):
    """Return those of the site at this position in BUSES, or of all three."""

    def keys(columns, pick):
        return ", ".join(f"{key} = {np.array(values)[pick].tolist()}" for key, values in columns.items())

    whole = site is None
    stays = np.full(3, True) if whole else np.equal(OWNERS, site)
    log = keys(STAYS | {"vehicle": OWNERS if whole else [0, 0, 0]}, stays)
    rooms = keys(ROOMS, slice(None) if whole else slice(site, None, 3))
    tcls = f'{{ kind = "tcl", count = {6 if whole else 2}, spread = 0, {rooms} }}'
    evs = f', {{ kind = "ev", count = {1 + whole}, log = {{ {log} }} }}' * bool(stays.any())
    return f"fleet = [{tcls}{evs}]\n"


def one(folder, more=""):
    text = f'{HEAD}[[aggregator]]\nname = "town"\nbuses = {BUSES}\n{fleets()}{more}'
    (folder / "one.toml").write_text(text)
    return folder / "one.toml"


def three(folder):
    tables = (f'[[aggregator]]\nname = "{bus}"\nbus = {bus}\n{fleets(k)}' for k, bus in enumerate(BUSES))
    (folder / "three.toml").write_text(HEAD + "".join(tables))
    return folder / "three.toml"


def stepped(path, mode="outer", command=lambda seen: None):
    out = path.with_suffix("")
    with dra.Simulation(path, out, mode) as sim:
        while not sim.done:
            sim.step(command(sim.observe()))
    return lambda table: pd.read_csv(out / f"{table}.csv")


def assert_alike(got, expected, table, **tolerances):
    got, expected = (read(table).drop(columns="aggregator") for read in (got, expected))
    pd.testing.assert_frame_equal(got, expected, **tolerances)


@pytest.mark.parametrize(
    "mode",
    [
        "equilibrium",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("outer", "negotiated", "central", "price")),
    ],
)
def test_one_aggregator_on_three_buses_equals_three(tmp_path, mode):
    got, expected = stepped(one(tmp_path), mode), stepped(three(tmp_path), mode)

    assert_alike(got, expected, "sites", rtol=1e-4, atol=1e-7)
    assert_alike(got, expected, "plans", rtol=1e-4, atol=1e-7)
    sites, series = got("sites"), got("timeseries").set_index("time")
    assert sites.groupby("time")["price"].std().max() > 1  # a line is full
    assert series["bus"].isna().all()
    for key in ("dispatch_mw", "realised_mw", "bid_min_mw", "bid_max_mw", "plan_mwh"):
        sums = expected("timeseries").groupby("time")[key].sum(min_count=1)
        np.testing.assert_allclose(series[key], sums, rtol=1e-4, atol=1e-7)
    bills = (sites["realised_price"] * sites["realised_mw"]).groupby(sites["time"]).sum()
    np.testing.assert_allclose(series["realised_price"] * series["realised_mw"], bills)


@pytest.mark.slow
def test_a_command_by_bus_equals_one_for_each_aggregator(tmp_path):
    def wish(bus, site):
        return site.min_mw + (site.max_mw - site.min_mw) * bus / 2.5  # too much at bus 3

    got = stepped(
        one(tmp_path), command=lambda s: {"town": {b: wish(b, x) for b, x in s.sites["town"].by_bus.items()}}
    )
    expected = stepped(three(tmp_path), command=lambda s: {n: wish(x.bus, x) for n, x in s.sites.items()})

    assert_alike(got, expected, "sites", rtol=1e-9)
    missed = got("sites").eval("dispatch_mw - realised_mw").groupby(got("sites")["bus"]).max()
    assert missed[3] > 1e-4 > 1e-9 > missed[[1, 2]].abs().max()


@pytest.mark.parametrize("periods", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_total_is_met_across_sites_and_beside_setpoints(tmp_path, periods):
    with dra.Simulation(one(tmp_path)) as sim:
        seen = sim.observe()
        town = seen.sites["town"]
        assert (town.bus, list(town.by_bus), town.by_bus[2].fleets) == (None, [1, 2, 3], ["town/tcl-0"])
        assert sum(site.max_mw for site in town.by_bus.values()) == pytest.approx(town.max_mw)
        assert town.by_bus[3].bid["ev"].support(np.eye(4)[:1]) == pytest.approx(0.006)  # all that it needs
        for dispatch, message in (({1: 0, 2: 0}, "lacks bus 3"), ({1: 0, 2: 0, 3: 0, 4: 0}, "names bus 4")):
            with pytest.raises(dra.InputError, match=message):
                sim.step({"town": dispatch})

        total = 0.2 * town.min_mw + 0.8 * town.max_mw
        step = sim.step({"town": np.full(periods, total).squeeze()}, {"town/ev-0": [0.005, 0]})

        assert step.realised_mw["town"] == pytest.approx(total) == step.dispatch_mw["town"]
        assert sum(step.site_mw["town"].values()) == pytest.approx(total)
        assert sim.observe().fleets["town/ev-0"]["power_kw"] == pytest.approx([5, 0])


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["negotiated", "equilibrium"])
def test_a_curtailment_limits_the_sum_of_the_sites(tmp_path, mode):
    event = (
        '[[event]]\nkind = "curtailment"\naggregator = "town"\nafter_hours = 2\nhours = 1\nlimit_mw = 0.015'
    )
    free = stepped(one(tmp_path), mode)("sites").query("time == time.max()")["realised_mw"]
    (tmp_path / "capped").mkdir()
    capped = stepped(one(tmp_path / "capped", event), mode)("timeseries")["realised_mw"]
    assert free.max() < 0.015 < 0.02 < free.sum()
    assert capped[2] == pytest.approx(0.015, rel=1e-3)


@pytest.mark.slow
def test_an_action_has_a_number_for_each_site(tmp_path):
    gymnasium = pytest.importorskip("gymnasium")
    envs = [
        gymnasium.make("dr_aggregator.gym:DemandResponse-v0", scenario=write(tmp_path))
        for write in (one, three)
    ]
    assert envs[0].unwrapped.sites == [("town", 1), ("town", 2), ("town", 3)]
    for env in envs:
        env.reset()
    for _ in range(3):
        (got, reward, *_), (expected, own_reward, *_) = envs[0].step([-1, 0.5, 1]), envs[1].step([1, -1, 0.5])
        assert reward == pytest.approx(own_reward, abs=1e-4)
        got, expected = (
            np.delete(v[3:21].reshape(3, 6), 4, axis=1) for v in (got, expected)
        )  # stored energy
        np.testing.assert_allclose(got, expected[[1, 2, 0]], atol=1e-6)


@pytest.mark.slow
def test_the_equilibrium_values_an_end_state_as_a_negotiation_does(tmp_path, monkeypatch):
    def valued(path, name):
        return compare_modes(path, tmp_path / name, modes=["equilibrium"])["runs"]["equilibrium"]

    # The baselines differ, since a thermostat's first state is drawn by the name of its fleet.
    negotiated, expected = valued(one(tmp_path), "negotiated"), valued(three(tmp_path), "three")
    assert negotiated["end_state"]["cost"] == pytest.approx(expected["end_state"]["cost"], abs=1e-4)
    monkeypatch.setattr(end_state, "_MOST_NEGOTIATED", 0)
    assert valued(one(tmp_path), "equilibrium")["saving"] == pytest.approx(negotiated["saving"], rel=0.01)


@pytest.mark.slow
def test_an_ac_run_without_the_check_records_what_pandapower_finds(tmp_path):
    text, runs = one(tmp_path).read_text().replace("name =", "power_factor = 0.9\nname ="), []
    for check in ("true", "false"):
        keys = f'ac_check = {check}\nnetwork = "ac"\nmin_vm_pu = 0.999'
        (tmp_path / f"{check}.toml").write_text(text.replace("ac_check = false", keys))
        runs.append(stepped(tmp_path / f"{check}.toml", "uncontrolled"))

    for table in ("buses", "branches", "grid", "units"):
        pd.testing.assert_frame_equal(runs[1](table), runs[0](table), rtol=1e-4)
    grid = runs[1]("grid")
    assert grid["max_dc_loading_percent"].isna().all() and set(grid["network"]) == {"ac"}
    assert set(grid["violated_limit_pu"]) == {0.999}
    np.testing.assert_allclose(runs[1]("units").groupby("time")["output_mw"].sum(), grid["generation_mw"])


@pytest.mark.slow
def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "feeders.md").read_text(encoding="utf-8")
    study, program = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("toml", "python"))
    Path("study.toml").write_text(study)
    exec(program, names := {})
    assert list(names["step"].site_mw["town"]) == list(range(1, 33))
