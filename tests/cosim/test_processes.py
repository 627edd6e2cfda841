"""Real processes. Each takes seconds to start, so a test checks all that it can on one run."""

import os
import signal
import socket
import sys

import pandas as pd
import pytest

import dr_aggregator as dra
from tests.cosim.runs import (
    LONG,
    assert_incomplete,
    command,
    errors_in,
    is_gone,
    servers_of,
    started,
    summary_of,
    wait_until,
)
from tests.scenario.small import write_scenario
from tests.simulators.loop import run_loop, tables
from tests.simulators.servers import PATIENCE_S

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these tests send POSIX signals")


@pytest.mark.slow
def test_processes_give_the_same_files_even_with_a_users_policy(tmp_path, monkeypatch, capfd):
    policy = "import dr_aggregator\ndef evenly(loads):\n    return dr_aggregator.Sharing(0.0, 1.0)\n"
    (tmp_path / "even_policy.py").write_text(policy, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    path = write_scenario(tmp_path, {"bus = 4": 'bus = 4\npolicy = "even_policy:evenly"'})
    children = {}

    here = dra.run_scenario(path, tmp_path / "here", mode="negotiated")
    apart = dra.run_scenario(
        path,
        tmp_path / "apart",
        mode="negotiated",
        processes=True,
        progress=lambda *_: children.update(servers_of(os.getpid())),
    )

    assert apart == here
    assert tables(tmp_path / "apart") == tables(tmp_path / "here")
    assert set(children) == {"loads", "aggregator", "operator"}
    assert all(map(is_gone, children.values()))
    assert capfd.readouterr().err == ""


@pytest.mark.slow
def test_a_killed_simulator_fails_the_run_and_takes_the_others_along(tmp_path, capfd):
    children = {}

    def kill(done, steps):
        if done == 2:
            children.update(servers_of(os.getpid()))
            children["loads"].send_signal(signal.SIGKILL)
            children["operator"].send_signal(signal.SIGSTOP)

    with pytest.raises(dra.RunError, match=r"the loads simulator .* was killed by signal 9"):
        dra.run_scenario(write_scenario(tmp_path), tmp_path / "out", processes=True, progress=kill)

    assert_incomplete(tmp_path / "out", "killed by signal 9", steps=2)
    assert all(map(is_gone, children.values()))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("number", "options"), [(signal.SIGINT, []), (signal.SIGTERM, ["--processes"])])
@pytest.mark.slow
def test_a_signal_ends_the_run_with_one_line_and_the_steps_done(tmp_path, number, options):
    out = tmp_path / "out"
    with started("run", write_scenario(tmp_path, LONG), "--out", out, *options) as process:
        wait_until(lambda: summary_of(out)["steps"] >= 2 or process.poll() is not None)
        children = servers_of(process.pid)
        process.send_signal(number)
        _, stderr = process.communicate(timeout=PATIENCE_S)

    assert process.returncode == 128 + number
    assert errors_in(stderr) == [f"error: interrupted by {number.name}; the run is incomplete"]
    assert_incomplete(out, number.name)
    assert summary_of(out)["steps"] >= 2
    assert len(children) == 3 * len(options)
    assert all(map(is_gone, children.values()))


@pytest.mark.slow
def test_a_killed_orchestrator_leaves_the_truth_and_no_process(tmp_path):
    out = tmp_path / "out"
    with started("run", write_scenario(tmp_path, LONG), "--out", out, "--processes") as process:
        wait_until(lambda: summary_of(out)["steps"] >= 2 or process.poll() is not None)
        children = servers_of(process.pid)
        process.kill()
        _, stderr = process.communicate(timeout=PATIENCE_S)  # the children hold the pipe until they exit

    assert len(children) == 3
    wait_until(lambda: all(map(is_gone, children.values())))
    assert "Traceback" not in stderr
    summary = summary_of(out)
    assert summary["status"] == "incomplete"
    assert len(pd.read_csv(out / "grid.csv")) - summary["steps"] in (0, 1)


@pytest.mark.slow
def test_mosaiks_own_cmd_and_connect_reach_our_servers(tmp_path):
    with started("serve", "operator") as operator:
        *words, address = operator.stdout.readline().split()
        simulators = {
            "Loads": {"cmd": "%(python)s -m dr_aggregator serve loads --connect %(addr)s"},
            "Operator": {"connect": address},
        }
        apart = run_loop(tmp_path / "apart", "negotiated", simulators=simulators)
        _, stderr = operator.communicate(timeout=PATIENCE_S)

    assert (words, address.split(":")[0]) == (["operator", "listening", "on"], "127.0.0.1")
    assert (operator.returncode, stderr) == (0, "")
    assert tables(apart) == tables(run_loop(tmp_path / "here", "negotiated"))


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        (["--listen", "{taken}"], 2, "cannot listen on 127.0.0.1"),
        (["--listen", "nonsense"], 2, "is no address"),
        (["--listen", "0", "--connect", "{taken}"], 2, "not both"),
        (["--timeout-s", "nan"], 2, "--timeout-s from 0"),
        (["--timeout-s", "0.05"], 1, "no orchestrator called"),
    ],
)
def test_serve_says_why_it_cannot(capfd, monkeypatch, options, code, cause):
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # the test's own process keeps its handlers
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = [option.format(taken=taken.getsockname()[1]) for option in options]
        exit_code, stderr = command(capfd, "serve", "loads", *options)
    assert exit_code == code
    assert cause in stderr
