"""Runs in surroundings that are not ideal: read-only folders, plain scripts, and users' code with bugs."""

import json
import os
import signal
import subprocess
import sys

import mosaik
import pytest

import dr_aggregator as dra
from tests.scenario.small import write_scenario

DASK = "\n[operator]\nac_check = false\n[dask]\nworkers = 1\n"
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def test_kernels_run_without_a_cache_where_no_folder_can_be_written(tmp_path):
    # Permissions do not stop root, so the attempts to write are made to fail.
    code = """
import os, tempfile
def refuse(*arguments, **keywords):
    raise PermissionError(13, "Read-only file system")
import numba, numpy, scipy.optimize
os.makedirs = tempfile.TemporaryFile = refuse
import dr_aggregator as dra
print(dra.StorageLoads(0, [[1, 2]], 0, 9).widths()[0])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=ENVIRONMENT)
    assert (done.returncode, done.stdout) == (0, "2.0\n")
    assert done.stderr.count("set NUMBA_CACHE_DIR") == 1


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_on_dask_once(tmp_path):
    write_scenario(tmp_path, more=DASK)
    (tmp_path / "script.py").write_text(
        "import dr_aggregator as dra\nprint('begun')\nprint(dra.run_scenario('scenario.toml')['status'])\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], capture_output=True, text=True, cwd=tmp_path, env=ENVIRONMENT
    )
    assert (done.stdout, done.stderr) == ("begun\ncomplete\n", "")


@pytest.mark.slow
def test_ctrl_c_on_dask_ends_in_one_line(tmp_path):
    path = write_scenario(tmp_path, {"\nhours = 4": "\nhours = 60"}, DASK)
    command = [sys.executable, "-m", "dr_aggregator", "run", path, "--out", tmp_path]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        assert run.stderr.readline().startswith("steps")
        os.killpg(run.pid, signal.SIGINT)  # a terminal signals the workers too
        lines = [line for line in run.stderr if not line.startswith("steps")]
    assert (run.returncode, lines) == (130, ["error: interrupted by SIGINT; the run is incomplete\n"])
    assert json.loads((tmp_path / "summary.json").read_text())["failure"] == "interrupted by SIGINT"


def test_a_dask_client_need_not_be_the_default_one(tmp_path):
    distributed = pytest.importorskip("distributed")
    run = {"start_date": "2024-07-15T17:00:00", "hours": 1, "step_minutes": 60, "horizon_hours": 2}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, host="127.0.0.1", **quiet) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        mosaik.World(dra.SIM_CONFIG, skip_greetings=True, configure_logging=False) as world,
    ):
        with world.group():
            fleet = world.start("Loads", **run).PowerFleet(count=4, dask={"client": client, "shards": 2})
            aggregator = world.start("Aggregator", **run).Aggregator(bus=4)
            operator = world.start("Operator", **run).Operator(grid="case9", ac_check=False)
        recorder = world.start("Recorder", **run).Recorder(out=tmp_path)
        dra.connect_loop(world, operator, {aggregator: [fleet]}, recorder)
        world.run(until=3600, print_progress=False)
    assert json.loads((tmp_path / "summary.json").read_text())["realised_mwh"] == pytest.approx(4 * 0.0005)


@pytest.mark.parametrize("more", ["", DASK])
def test_a_bug_in_a_policy_is_named_with_its_line(tmp_path, monkeypatch, more):
    (tmp_path / "buggy.py").write_text("def policy(loads):\n    return loads.rnage_mw\n")
    monkeypatch.syspath_prepend(tmp_path)
    path = write_scenario(tmp_path, {"bus = 8": 'bus = 8\npolicy = "buggy:policy"'}, more)
    with pytest.raises(
        dra.RunError, match=r"policy\(\) raised AttributeError: .*\(buggy.py, line 2\)$"
    ) as caught:
        dra.run_scenario(path, tmp_path / "out")
    assert "worker" not in str(caught.value)
