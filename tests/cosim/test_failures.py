"""Failures of a run in one process."""

import asyncio
import signal
from dataclasses import replace

import highspy
import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.devices.kinds.tcl import TCLFleet
from dr_aggregator.scenario.prepare import prepare
from dr_aggregator.scenario.run import run_prepared
from tests.cosim.runs import LONG, assert_incomplete, command, errors_in, started, summary_of, wait_until
from tests.scenario.small import write_scenario
from tests.simulators.servers import PATIENCE_S


@pytest.fixture
def scenario(tmp_path):
    return write_scenario(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def in_third_step(monkeypatch):
    """Arrange for an action to be taken inside a simulator, when two steps are done."""

    def arrange(action):
        offer = TCLFleet.offer

        def acting(fleet, *arguments):
            if fleet.step == 2:
                action()
            return offer(fleet, *arguments)

        monkeypatch.setattr(TCLFleet, "offer", acting)

    return arrange


def test_the_summary_is_true_at_every_step(scenario, out):
    seen = []
    dra.run_scenario(scenario, out, progress=lambda *_: seen.append(summary_of(out)))

    assert [summary["steps"] for summary in seen] == [1, 2, 3, 4]
    assert [summary["status"] for summary in seen] == ["incomplete"] * 3 + ["complete"]


def test_a_solver_time_out_fails_the_run(scenario, out):
    prepared = prepare(scenario)
    hurried = replace(prepared, operator=prepared.operator.model_copy(update={"time_limit_s": 1e-12}))

    with pytest.raises(dra.RunError, match=r"at 2024-07-15 17:00: .* time limit; raise time_limit_s"):
        run_prepared(hurried, out, False, None)
    assert_incomplete(out, "time limit", steps=0)


def test_a_solver_failure_exits_1_with_its_time(scenario, out, capfd, monkeypatch, in_third_step):
    status = highspy.HighsModelStatus.kSolveError
    in_third_step(lambda: monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: status))

    code, stderr = command(capfd, "run", scenario, "--out", out)

    (line,) = errors_in(stderr)
    assert code == 1
    assert line.startswith("error: operator, at 2024-07-15 19:00: HiGHS did not solve")
    assert_incomplete(out, "HiGHS", steps=2)


def test_a_diverging_ac_power_flow_is_counted_and_the_run_goes_on(tmp_path, out):
    # From 18:00 to 21:00, this feeder carries ten times its load, far beyond its voltage collapse.
    changes = {"case9": "case33bw", "[0.7, 0.6, 0.6, 0.7, 0.8, 0.9, 1.0, 0.8]": "[1, 1, 1, 1, 1, 1, 10, 1]"}
    summary = dra.run_scenario(write_scenario(tmp_path, changes | {"hours = 4": "hours = 5"}), out)

    grid = pd.read_csv(out / "grid.csv")
    assert (summary["status"], summary["ac_not_converged"]) == ("complete", 3)
    assert grid["ac_converged"].tolist() == [1, 0, 0, 0, 1]
    assert grid["min_vm_pu"].isna().tolist() == [False, True, True, True, False]


def test_an_unexpected_exception_exits_1_with_its_cause(scenario, out, capfd, in_third_step):
    in_third_step(lambda: {}["lost"])

    code, stderr = command(capfd, "run", scenario, "--out", out)

    assert (code, errors_in(stderr)) == (1, ["error: the run failed with KeyError: 'lost'"])
    assert_incomplete(out, "KeyError", steps=2)


@pytest.mark.parametrize("swallowed", [False, True])
def test_ctrl_c_reaches_the_caller_even_if_a_library_swallows_it(scenario, out, in_third_step, swallowed):
    def press():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if not swallowed:
                raise

    in_third_step(press)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            dra.run_scenario(scenario, out)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert_incomplete(out, "interrupted by SIGINT", steps=2 + swallowed)


def test_a_run_works_inside_a_running_event_loop_as_in_a_notebook(scenario, out):
    async def cell():
        return dra.run_scenario(scenario, out)

    assert asyncio.run(cell())["status"] == "complete"


def test_an_unwritable_folder_exits_2_before_the_run(scenario, capfd):
    code, stderr = command(capfd, "run", scenario, "--out", scenario / "out")  # inside a file

    assert code == 2
    assert stderr.startswith(f"error: cannot write to {scenario / 'out'}")


def test_a_table_that_becomes_unwritable_exits_1_after_the_steps_done(scenario, out, capfd, in_third_step):
    def block():
        if (table := out / "buses.csv").is_file():
            table.unlink()
            table.mkdir()

    in_third_step(block)

    code, stderr = command(capfd, "run", scenario, "--out", out)

    (line,) = errors_in(stderr)
    assert code == 1
    assert line.startswith(f"error: cannot write {out / 'buses.csv'}")
    assert_incomplete(out, "cannot write", steps=2)


def test_earlier_results_are_replaced_only_when_asked(scenario, out, capfd):
    assert command(capfd, "run", scenario, "--out", out)[0] == 0
    before = {path: path.read_bytes() for path in out.iterdir()}
    again = ("run", scenario, "--out", out, "--mode", "uncontrolled")

    code, stderr = command(capfd, *again)
    assert code == 2
    assert stderr.endswith("or pass --overwrite\n")
    with pytest.raises(dra.InputError, match=r"or pass overwrite=True$"):
        dra.run_scenario(scenario, out)
    assert {path: path.read_bytes() for path in out.iterdir()} == before

    assert command(capfd, *again, "--overwrite")[0] == 0
    assert summary_of(out)["scenario"]["simulation"]["mode"] == "uncontrolled"
    assert len(pd.read_csv(out / "grid.csv")) == 4


@pytest.mark.slow
def test_ctrl_c_ends_a_script_with_one_line(tmp_path, out):
    script = "-c", "import sys, dr_aggregator; dr_aggregator.run_scenario(*sys.argv[1:])"
    with started(write_scenario(tmp_path, LONG), out, program=script) as process:
        wait_until(lambda: summary_of(out)["steps"])
        process.send_signal(signal.SIGINT)
        _, stderr = process.communicate(timeout=PATIENCE_S)

    assert (process.returncode, stderr) == (
        130,
        "KeyboardInterrupt: interrupted by SIGINT; the run is incomplete\n",
    )
    assert_incomplete(out, "interrupted by SIGINT")
