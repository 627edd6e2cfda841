import json
import signal
import zipfile

import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.results.checkpoint import read_checkpoint, write_checkpoint
from dr_aggregator.scenario import resume
from tests.cosim.runs import command, started, summary_of, wait_until
from tests.loop.test_simulation import DISTURBED, MIXED, files
from tests.scenario.small import write_scenario


class Stop(Exception):
    pass


def stopped(path, out, after, **options):
    def stop(done, _):
        if done == after:
            raise Stop

    with pytest.raises(dra.RunError, match="Stop"):
        dra.run_scenario(path, out, progress=stop, **options)
    return out


def resumed(path, out, **options):
    steps = []
    dra.run_scenario(path, out, resume=True, progress=lambda done, _: steps.append(done), **options)
    return steps


@pytest.fixture
def at_every_step(monkeypatch):
    monkeypatch.setattr(resume, "_WORK_PER_CHECKPOINT", 0)


@pytest.mark.parametrize("mode", ["outer", "negotiated", "central", "uncontrolled"])
@pytest.mark.slow
def test_a_run_that_is_stopped_after_each_step_ends_with_the_same_files(tmp_path, at_every_step, mode):
    path = write_scenario(tmp_path, MIXED, DISTURBED + "[output]\ndevices = true\nplans = true")
    dra.run_scenario(path, tmp_path / "whole", mode=mode)
    for after in (1, 2, 3):
        out = stopped(path, tmp_path / "pieces", after, mode=mode, resume=True)
    assert resumed(path, out, mode=mode) == [4]
    assert files(out) == files(tmp_path / "whole")


def test_tap_positions_and_ramps_carry_over(tmp_path, at_every_step):
    import pandapower as pp
    import pandapower.networks

    net = pandapower.networks.mv_oberrhein()
    for index in net.trafo.index:
        pp.control.DiscreteTapControl(
            net, index, 1.0, 1.08
        )  # so wide that the taps stay where the peak left them
    pp.to_json(net, tmp_path / "net.json")
    changes = {'"case9"': '"net.json"', "[0.7, 0.6, 0.6, 0.7, 0.8, 0.9, 1.0, 0.8]": "[2, 2, 2, 0.8]"}
    path = write_scenario(tmp_path, changes, "[operator]\nramp_mw_per_h = 5")
    dra.run_scenario(path, tmp_path / "whole")
    assert resumed(path, stopped(path, tmp_path / "pieces", 2)) == [3, 4]
    assert files(tmp_path / "pieces") == files(tmp_path / "whole")


def test_steps_after_the_checkpoint_and_a_torn_row_are_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr(resume, "_WORK_PER_CHECKPOINT", 1e9)
    path = write_scenario(tmp_path)
    dra.run_scenario(path, tmp_path / "whole")
    with (stopped(path, tmp_path / "out", 3) / "buses.csv").open("a") as table:
        table.write("2024-07-15T20:00:00-04:00,0,2")
    assert resumed(path, tmp_path / "out") == [2, 3, 4]
    assert files(tmp_path / "out") == files(tmp_path / "whole")
    assert resumed(path, tmp_path / "out") == [] and resumed(path, tmp_path / "new") == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_with_the_same_files(tmp_path):
    path = write_scenario(tmp_path, MIXED | {"\nhours = 4": "\nhours = 60"}, DISTURBED)
    dra.run_scenario(path, tmp_path / "whole", mode="negotiated")
    arguments = "run", path, "--out", tmp_path / "out", "--mode", "negotiated", "--resume"
    for least in (0, 15, 40):
        with started(*arguments) as process:
            wait_until(
                lambda n=least: (
                    (tmp_path / "out" / "checkpoint.npz").exists()
                    and summary_of(tmp_path / "out")["steps"] >= n
                )
            )
            process.kill()
            assert process.wait() == -signal.SIGKILL
    assert 1 < resumed(path, tmp_path / "out", mode="negotiated")[0] < 60
    assert files(tmp_path / "out") == files(tmp_path / "whole")


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"seed = 1": "seed = 2"}, "simulation.seed"),
        ({'"outer"': '"central"'}, "simulation"),
        ({"count = 20": "count = 20, energy_kwh = 11"}, "fleets"),
        ({"bus = 8": "bus = 8\nmargin = 0.1"}, "aggregators"),
        ({'"case9"': '"case9"\nline_rating_scale = 2'}, "grid"),
        ({"0.9, 1.0": "0.9, 1.01"}, "load_scale"),
        ({"= 32": "= 33"}, "weather"),
    ],
)
def test_a_checkpoint_of_another_scenario_is_refused_and_nothing_is_lost(tmp_path, capfd, changes, part):
    before = files(out := stopped(write_scenario(tmp_path), tmp_path / "out", 2))
    code, stderr = command(capfd, "run", write_scenario(tmp_path, changes), "--out", out, "--resume")
    assert code == 2 and "is of another scenario, which differs in" in stderr and part in stderr
    assert files(out) == before


def test_a_checkpoint_is_versioned_arrays_and_a_bad_one_is_refused(tmp_path):
    path = write_scenario(tmp_path)
    file = stopped(path, tmp_path / "out", 2) / "checkpoint.npz"
    with np.load(file, allow_pickle=False) as archive:
        members = dict(archive)
    header = json.loads(members["header"].tobytes())
    assert header["format_version"] == 1 and zipfile.is_zipfile(file)
    whole = file.read_bytes()

    def refused(advice):
        with pytest.raises(dra.InputError, match=advice):
            resumed(path, file.parent)

    np.savez(file, header=np.frombuffer(json.dumps(header | {"format_version": 2}).encode(), np.uint8))
    refused("format_version is 2; this release reads 1")
    file.write_bytes(whole[: len(whole) // 2])
    refused("is damaged")
    np.savez(file, header=np.array([print], dtype=object))
    refused("is damaged")
    file.write_bytes(whole)
    file.with_name("fleets.csv").unlink()
    refused("fleets.csv has lost rows")
    file.unlink()
    refused("without a checkpoint, so there is nothing to resume; .* overwrite=True")


def test_plain_data_comes_back_from_a_checkpoint_as_it_was(tmp_path):
    state = {"a": [1, 0.1, None, True, "°", float("inf")], "b": {"c": np.eye(2), "d": np.zeros((3, 0), bool)}}
    write_checkpoint(tmp_path, resume.Checkpoint({}, 1, {}, state))
    np.testing.assert_equal(read_checkpoint(tmp_path).state, state)


def test_a_complete_run_is_judged_again_but_not_run_again(tmp_path):
    dra.run_scenario(write_scenario(tmp_path), tmp_path / "out")
    path = write_scenario(tmp_path, more='[[expect]]\nfigure = "loads"\nat_most = 1')
    assert resumed(path, tmp_path / "out") == []
    assert [each["met"] for each in summary_of(tmp_path / "out")["expectations"]] == [False]
    with pytest.raises(dra.InputError, match="of another scenario"):
        resumed(write_scenario(tmp_path, {"seed = 1": "seed = 2"}), tmp_path / "out")
