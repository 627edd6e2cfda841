import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from tests.scenario.small import write_scenario

NO_AC = "\n[operator]\nac_check = false\n"
DISTURBED = """
[disturbances]
weather_error_k = 1
load_error = 0.05
parameter_error = 0.1
early_departures = 0.3
lost_setpoints = 0.1
lost_bids = 0.2
switching = true
"""
SOUTH = '[{ kind = "tcl", count = 10 }]'
MIXED = {
    SOUTH: """[{ kind = "tcl", count = 3 }, { kind = "battery", count = 3 }, { kind = "power", count = 2 },
    { kind = "ev", count = 4, discharge_power_kw = 5 }, { kind = "tcl", count = 2, ramp_limit_kw = 2 },
    { kind = "deferrable", count = 2, earliest_hour = 17, window_hours = 5 }]"""
}
NIGHT = {"\nhours = 4": "\nhours = 18"}


def finish(sim, decide=lambda seen: {}):
    while not sim.done:
        sim.step(**decide(sim.observe()))
    return sim.summary()


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("mode", ["outer", "negotiated", "central", "uncontrolled"])
def test_stepping_and_looking_gives_the_very_files_of_a_run_on_mosaik(tmp_path, mode):
    path = write_scenario(
        tmp_path, MIXED, DISTURBED + "[output]\nload_power = true\ndevices = true\nplans = true"
    )
    expected = dra.run_scenario(path, tmp_path / "mosaik", mode=mode)
    with dra.Simulation(path, tmp_path / "stepped", mode) as sim:
        assert finish(sim) == expected
    assert files(tmp_path / "stepped") == files(tmp_path / "mosaik")


def test_without_a_folder_nothing_is_written_and_a_seed_replaces_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = finish(dra.Simulation(write_scenario(tmp_path), seed=np.int64(5)))
    assert list(files(tmp_path)) == ["scenario.toml"]
    assert summary == dra.run_scenario(write_scenario(tmp_path, {"seed = 1": "seed = 5"}))


@pytest.mark.parametrize("mode", ["outer", "uncontrolled"])
@pytest.mark.parametrize("length", [None, 6])
def test_a_dispatch_within_reach_is_met_to_rounding(tmp_path, mode, length):
    sim, random = (
        dra.Simulation(write_scenario(tmp_path, MIXED | NIGHT, NO_AC), mode=mode),
        np.random.default_rng(0),
    )
    while not sim.done:
        asked = {name: random.uniform(s.min_mw, s.max_mw) for name, s in sim.observe().sites.items()}
        step = sim.step({name: np.full(length or (), mw) for name, mw in asked.items()})
        assert step.dispatch_mw == asked and step.realised_mw == pytest.approx(asked, abs=1e-8)


@pytest.mark.parametrize("wish_mw", [-1e9, 0.0, 1e9, [1e9, -1e9] * 3, [-1e9, 1e9] * 3])
def test_a_dispatch_beyond_reach_is_met_as_nearly_as_can_be_and_harms_no_load(tmp_path, wish_mw):
    sim, missed_mwh = dra.Simulation(write_scenario(tmp_path, MIXED | NIGHT, NO_AC)), 0.0
    first_mw = np.ravel(wish_mw)[0]
    while not sim.done:
        sites, step = sim.observe().sites, sim.step(dispatch=dict.fromkeys(("north", "south"), wish_mw))
        for name, site in sites.items():
            nearest_mw = min(max(first_mw, site.min_mw), site.max_mw)
            assert step.realised_mw[name] == pytest.approx(nearest_mw, abs=1e-8)
            missed_mwh += abs(first_mw - nearest_mw)
    summary = sim.summary()
    assert summary["undelivered_mwh"] == pytest.approx(missed_mwh) and summary["slack_mwh"] == 0
    assert summary["comfort_violation_kh"] == summary["ev_unserved_kwh"] == summary["other_unserved_kwh"] == 0


def test_a_sites_range_is_what_a_plain_lp_over_its_loads_gives(tmp_path):
    seen = dra.Simulation(
        write_scenario(tmp_path, {"count = 10": "count = 10, spread = 0, initial_c = 22.5"})
    ).observe()
    kept = np.exp(-1 / 4)
    least_kw, most_kw = ((32 - (edge - kept * 22.5) / (1 - kept)) / 5 for edge in (22.8, 22.2))
    site = seen.sites["south"]
    assert (site.min_mw, site.preferred_mw, site.max_mw) == pytest.approx(
        np.array([least_kw, 1.9, most_kw]) / 100
    )
    assert site.bid["tcl"].support([[1, 0, 0, 0, 0, 0]]) == pytest.approx([site.max_mw])
    assert seen.fleets["south/tcl-0"]["max_mw"] == pytest.approx(np.full(10, most_kw / 1000))


@pytest.mark.parametrize("mode", ["negotiated", "central", "uncontrolled"])
def test_setpoints_steer_each_device_while_the_mode_keeps_the_other_fleets(tmp_path, mode):
    sim, missed_mwh = dra.Simulation(write_scenario(tmp_path, NIGHT, NO_AC), mode=mode), 0.0
    wishes_mw = np.resize([0.0, 0.003, 1.0], 20)
    while not sim.done:
        cars = sim.observe().fleets["north/ev-0"]
        sim.step(setpoints={"north/ev-0": wishes_mw})
        allowed_mw = np.clip(wishes_mw, cars["min_mw"], cars["max_mw"])
        assert sim.observe().fleets["north/ev-0"]["power_kw"] == pytest.approx(1000 * allowed_mw)
        missed_mwh += abs((wishes_mw - allowed_mw).sum())
    summary = sim.summary()
    assert summary["ev_unserved_kwh"] == 0 and summary["undelivered_mwh"] == pytest.approx(missed_mwh)
    assert (summary["burden"]["tcl"]["mean_h"] > 0) == (mode != "uncontrolled")


def test_a_dispatch_covers_the_fleets_that_have_setpoints_too(tmp_path):
    sim = dra.Simulation(write_scenario(tmp_path, more=NO_AC))
    rooms, cars = (sim.observe().fleets[f"north/{kind}-0"] for kind in ("tcl", "ev"))
    total_mw = np.clip(0.002, rooms["min_mw"], rooms["max_mw"]).sum() + cars["max_mw"].sum() / 2
    step = sim.step({"north": total_mw}, {"north/tcl-0": 0.002})
    assert step.realised_mw["north"] == pytest.approx(total_mw)
    assert np.median(sim.observe().fleets["north/tcl-0"]["power_kw"]) == pytest.approx(2)


def test_the_operator_plans_the_others_around_a_commanded_aggregator(tmp_path):
    power = '[{ kind = "power", count = 1, min_power_kw = 0, max_power_kw = 1000 }]'
    changes = {SOUTH: power, '[{ kind = "tcl", count = 30 }, { kind = "ev", count = 20 }]': power}
    changes |= {
        '"case9"': '"simple_mv_open_ring_net"\nprice = -10',
        "bus = 8": "bus = 3",
        "[0.7, 0.6, 0.6, 0.7, 0.8, 0.9, 1.0, 0.8]": "1",
    }
    limit = '[[event]]\nkind = "import_limit"\nafter_hours = 0\nhours = 9\nlimit_mw = 6'
    step = dra.Simulation(write_scenario(tmp_path, changes, NO_AC + limit)).step({"north": 0.7})
    assert step.realised_mw == pytest.approx({"north": 0.7, "south": 0.3}) and step.slack_cost == 0


BAD = [
    ({"dispatch": {"north": np.nan}}, "holds nan"),
    ({"dispatch": {"north": np.inf}}, "holds inf"),
    ({"dispatch": {"north": [1, 2]}}, r"shape \(2,\); give one number in MW, or 6"),
    ({"dispatch": {"north": "1"}}, "give one number"),
    ({"dispatch": {"north": None}}, "give one number"),
    ({"dispatch": {"south": 0.01, "nort": 1}}, "did you mean 'north'"),
    ({"dispatch": 0.5}, "give a dict by aggregator"),
    ({"dispatch": {"south": 0}, "setpoints": {"north/ev-1": 0}}, "did you mean 'north/ev-0'"),
    ({"setpoints": {"north/tcl-0": 0, "north/ev-0": np.zeros((20, 1))}}, "or 20: one for each device"),
    ({"setpoints": {"north/ev-0": [[0], [0, 1]]}}, "differing lengths"),
]


def test_a_bad_command_is_refused_and_leaves_the_run_as_it_was(tmp_path):
    path = write_scenario(tmp_path, more=NO_AC)
    sim = dra.Simulation(path)
    while not sim.done:
        for command, advice in BAD:
            with pytest.raises(dra.InputError, match=advice):
                sim.step(**command)
        sim.step()
    assert sim.summary() == finish(dra.Simulation(path))
    with pytest.raises(dra.InputError, match="all 4 steps are done"):
        sim.step()


def test_an_observation_holds_no_truth_that_is_yet_to_come(tmp_path):
    def first_seen(more):
        seen = dra.Simulation(write_scenario(tmp_path, {"T17": "T19"}, "\n[disturbances]\n" + more)).observe()
        return pickle.dumps(seen)

    surprise = (
        '\n[[event]]\nkind = "curtailment"\naggregator = "north"\nafter_hours = 2\nhours = 1\nlimit_mw = 0\n'
    )
    hidden = "parameter_error = 0.5\nearly_departures = 1\nopt_outs = 0.5" + surprise + "notice_hours = 1"
    assert first_seen("") == first_seen(hidden) != first_seen(surprise)

    seen = pickle.loads(first_seen("weather_error_k = 2\nload_error = 0.1\nunknown_arrivals = true"))
    assert (seen.forecast.ambient_c != 32).all() and seen.forecast.demand_mw[0] != pytest.approx(315)
    cars = seen.fleets["north/ev-0"]
    assert 0 < cars["plugged_in"].sum() < 20 and not cars["max_mw"][cars["plugged_in"] == 0].any()
    owed_mwh = cars["needed_kwh"].sum() / 0.92 / 1000
    assert seen.sites["north"].bid["ev"].support([np.ones(6)]) == pytest.approx([owed_mwh])


def test_an_observation_has_the_last_periods_grid_and_is_the_users_own(tmp_path):
    path = write_scenario(tmp_path, {'"case9"': '"case9"\nprice = [10, 20, 30, 40]'})
    with dra.Simulation(path, tmp_path / "out") as sim:
        assert sim.observe().vm_pu.empty and sim.observe().forecast.price.tolist() == [30, 40, 40, 40, 40, 40]
        sim.step()
        seen = sim.observe()
        assert seen.vm_pu.tolist() == pytest.approx(
            pd.read_csv(tmp_path / "out" / "buses.csv").vm_pu.tolist()
        )
        branches = pd.read_csv(tmp_path / "out" / "branches.csv", index_col="element")
        assert seen.loading_percent.to_dict() == pytest.approx(branches.ac_loading_percent.to_dict())
        limits = [site.limit_mw for site in seen.sites.values()]
        for array in (*vars(seen.forecast).values(), *seen.fleets["north/tcl-0"].values(), *limits):
            array[:] = -1
        assert finish(sim) == finish(dra.Simulation(path))


@pytest.mark.parametrize("mode", ["outer", "negotiated", "central"])
def test_a_copy_goes_on_alike_and_on_its_own(tmp_path, mode):
    path = write_scenario(tmp_path, MIXED, DISTURBED)
    expected = finish(dra.Simulation(path, mode=mode))
    with dra.Simulation(path, tmp_path / "out", mode) as sim:
        twins = [sim.copy()]
        sim.step(), sim.step()
        twins += [sim.copy(), copy.deepcopy(sim).copy()]
        assert finish(sim.copy(), lambda seen: {"dispatch": {"north": 9}}) != expected
        assert finish(sim) == expected
    assert [finish(twin) for twin in twins] == [expected] * 3


def test_a_run_that_is_left_early_says_so_in_its_folder(tmp_path):
    with dra.Simulation(write_scenario(tmp_path), tmp_path / "out") as sim:
        cost = sim.step().cost
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["status"], summary["steps"], summary["cost"]) == ("incomplete", 1, cost)
    assert (tmp_path / "out" / "report.html").is_file()
    with pytest.raises(dra.InputError, match="closed"):
        sim.step()
    with pytest.raises(dra.InputError, match="overwrite=True"):
        dra.Simulation(tmp_path / "scenario.toml", tmp_path / "out")
