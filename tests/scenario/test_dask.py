import json
import os
import signal

import pandas as pd
import pytest

import dr_aggregator as dra
from tests.scenario.small import write_scenario

distributed = pytest.importorskip("distributed")

MIXED = {'[{ kind = "tcl", count = 10 }]': '[{ kind = "battery", count = 7 }]\nmargin = 0.1'}
MIXED["count = 30"] = "count = 4000"  # enough to be sampled
MIXED["count = 20"] = "count = 1500"
DISTURBED = "\n[operator]\nac_check = false\n[disturbances]\nparameter_error = 0.1\nlost_setpoints = 0.1\n"


@pytest.fixture(scope="module")
def cluster():
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as local:
        yield local


def fleets_after(folder, more, mode):
    folder.mkdir()
    dra.run_scenario(write_scenario(folder, MIXED, DISTURBED + more), out=folder, mode=mode)
    return pd.read_csv(folder / "fleets.csv")


@pytest.mark.parametrize("mode", ["outer", "negotiated"])
@pytest.mark.slow
def test_results_do_not_depend_on_the_shards(tmp_path, cluster, mode):
    alone = fleets_after(tmp_path / "alone", "", mode)
    for shards in (2, 9):
        dask = f'[dask]\nscheduler = "{cluster.scheduler_address}"\nshards = {shards}\n'
        pd.testing.assert_frame_equal(
            fleets_after(tmp_path / str(shards), dask, mode), alone, rtol=1e-12, atol=1e-12
        )


@pytest.mark.slow
def test_killed_worker_stops_the_run_and_keeps_the_steps_done_for_resuming(tmp_path):
    psutil = pytest.importorskip("psutil")
    earlier = set(psutil.Process().children(recursive=True))

    def workers():
        started = set(psutil.Process().children(recursive=True)) - earlier
        return [
            p for p in started if p.status() != psutil.STATUS_ZOMBIE and "spawn_main" in " ".join(p.cmdline())
        ]

    def kill_a_worker(done, _):
        if done == 2:
            os.kill(workers()[0].pid, signal.SIGKILL)

    with pytest.raises(dra.RunError, match="lost a Dask worker in step 2"):
        dra.run_scenario(
            write_scenario(tmp_path, more="\n[dask]\nworkers = 2\n"), tmp_path, progress=kill_a_worker
        )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["steps"]) == ("incomplete", 2)
    assert len(pd.read_csv(tmp_path / "timeseries.csv")) == 4 and not workers()

    dra.run_scenario(write_scenario(tmp_path, more="\n[dask]\nworkers = 1\n"), tmp_path, resume=True)
    dra.run_scenario(write_scenario(tmp_path), tmp_path / "whole")
    got, expected = (pd.read_csv(folder / "fleets.csv") for folder in (tmp_path, tmp_path / "whole"))
    pd.testing.assert_frame_equal(got, expected, rtol=1e-12, atol=1e-12)


def test_a_copy_of_a_simulation_keeps_the_cluster_after_the_original_has_closed(tmp_path):
    with dra.Simulation(write_scenario(tmp_path, more="\n[dask]\nworkers = 1\nshards = 2\n")) as sim:
        sim.step({"north": 0.07})
        twin, expected = sim.copy(), sim.step()
    with twin:
        assert twin.step() == expected
