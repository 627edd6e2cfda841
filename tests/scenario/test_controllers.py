"""Controllers, policies and expectations that a scenario names."""

import threading
from pathlib import Path

import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.studies.compare import compare_modes
from tests.cosim.runs import assert_incomplete, command, errors_in, summary_of, wait_until
from tests.report.pages import words
from tests.scenario.small import write_scenario

NO_AC = "\n[operator]\nac_check = false\n"


def with_controller(folder, body, more="", keys="", head=""):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(f"{head}\ndef control(seen):\n    {body}\n")
    return write_scenario(folder, {"bus = 4": f'bus = 4\ncontroller = "mine:control"\n{keys}'}, NO_AC + more)


def north(out):
    return pd.read_csv(out / "timeseries.csv").query("aggregator == 'north'")


def test_each_scenario_finds_its_own_module_and_that_modules_neighbours(tmp_path):
    for number, mw in enumerate((0.07, 0.08)):
        path = with_controller(tmp_path / str(number), "return MW", head="from helper import MW")
        path.with_name("helper.py").write_text(f"MW = {mw}")
        dra.run_scenario(path, path.parent / "out")
        assert north(path.parent / "out").dispatch_mw.tolist() == [mw] * 4
        assert "Controllers decided: mine:control" in words(path.parent / "out" / "report.html")


def test_a_controller_that_returns_nothing_leaves_it_to_the_mode(tmp_path):
    dra.run_scenario(with_controller(tmp_path, "return None"), tmp_path / "passive")
    dra.run_scenario(write_scenario(tmp_path, more=NO_AC), tmp_path / "plain")
    assert north(tmp_path / "passive").equals(north(tmp_path / "plain"))


def test_a_program_overrules_the_controller(tmp_path):
    sim = dra.Simulation(with_controller(tmp_path, "return 0.07"))
    assert [sim.step(given).dispatch_mw["north"] for given in (None, {"north": 0.08})] == [0.07, 0.08]


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (
            "raise ValueError('the tariff is missing')",
            "raised ValueError: the tariff is missing (mine.py, line 4)",
        ),
        ("raise SystemExit(0)", "raised SystemExit: 0"),
        ("return float('nan')", "unusable command: the dispatch of 'north' holds nan"),
        ("return {'south': 1}", "'south' is not its own"),
        ("seen.memory['x'] = object()", "cannot be saved"),
        ("while True: pass", "no answer within 1 s; if it is only slow, raise controller_timeout_s"),
    ],
)
def test_a_failing_controller_ends_the_run_with_its_message_and_the_steps_done(
    tmp_path, capfd, action, cause
):
    path = with_controller(tmp_path, f"if seen.step == 2:\n        {action}", keys="controller_timeout_s = 1")
    code, stderr = command(capfd, "run", path, "--out", tmp_path / "out")
    (line,) = errors_in(stderr)
    assert code == 1 and cause in line
    assert line.startswith("error: controller 'mine:control' of aggregator 'north', at 2024-07-15 19:00")
    assert_incomplete(tmp_path / "out", cause, steps=2)
    wait_until(lambda: "controller" not in [thread.name for thread in threading.enumerate()])


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (None, "put mine.py beside the scenario file"),
        ("def other(seen): pass", "has no function control"),
        ("def control(seen)", "raised SyntaxError"),
        ("import no_such_package", r"No module named 'no_such_package' \(mine.py, line 1\)"),
    ],
)
def test_a_controller_that_cannot_be_loaded_is_refused_before_the_run(tmp_path, text, advice):
    path = with_controller(tmp_path, "pass")
    path.with_name("mine.py").unlink() if text is None else path.with_name("mine.py").write_text(text)
    with pytest.raises(dra.InputError, match=rf"aggregator\[0\].controller: .*{advice}"):
        dra.run_scenario(path, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def expecting(figure, **bounds):
    return f'\n[[expect]]\nfigure = "{figure}"\n' + "".join(f"{key} = {v}\n" for key, v in bounds.items())


@pytest.mark.parametrize(
    ("last", "code", "shown"),
    [
        (expecting("loads", at_least=60, at_most=60), 0, "loads is 60; expected at least 60 and at most 60"),
        (expecting("loads", at_most=59), 3, "loads is 60; expected at most 59"),
        (expecting("min_vm_pu", at_least=0), 3, "min_vm_pu has no value in this run"),
    ],
)
def test_expectations_are_shown_as_met_or_not_and_decide_the_exit(tmp_path, capsys, last, code, shown):
    path = write_scenario(tmp_path, more=NO_AC + expecting("burden.tcl.max_h", at_most=4) + last)
    said = []

    class Capture:
        def readouterr(self):
            said.append(capsys.readouterr())
            return said[-1]

    assert command(Capture(), "run", path, "--out", tmp_path / "out")[0] == code
    page = words(tmp_path / "out" / "report.html")
    assert "expectation met: burden.tcl.max_h is" in said[0].out and "Expectation met. burden" in page
    assert f"expectation {'NOT MET' if code else 'met'}: {shown}" in said[0].out
    assert f"Expectation {'not met' if code else 'met'}. {shown}" in page
    assert [each["met"] for each in summary_of(tmp_path / "out")["expectations"]] == [True, not code]


def test_every_number_of_a_summary_can_be_expected_and_an_unfinished_run_meets_nothing(tmp_path):
    summary = dra.run_scenario(write_scenario(tmp_path), tmp_path / "out", mode="negotiated")
    figures = [key for key, value in summary.items() if isinstance(value, int | float)]
    figures.remove("format_version")
    sim = dra.Simulation(write_scenario(tmp_path, more="".join(expecting(f, at_least=-1) for f in figures)))
    sim.step()
    assert [each["met"] for each in sim.summary()["expectations"]] == [False] * len(figures)


@pytest.mark.parametrize(
    ("more", "advice"),
    [
        (expecting("ev_unserved", at_most=0), "did you mean 'ev_unserved_kwh'"),
        (expecting("cost"), "give at_most, at_least or both"),
        (expecting("cost", at_least=2, at_most=1), "swap them"),
        (expecting("burden.battery.max_h", at_most=1), "choose a kind among ev, tcl"),
    ],
)
def test_a_senseless_expectation_is_refused_before_the_run(tmp_path, more, advice):
    with pytest.raises(dra.InputError, match=rf"expect\[0\].*{advice}"):
        dra.Simulation(write_scenario(tmp_path, more=more))


@pytest.mark.slow
def test_the_example_rule_meets_its_expectations_and_ranks_below_the_optimum(tmp_path):
    runs = compare_modes(Path(__file__).parents[2] / "scenarios" / "own_controller.toml", tmp_path)["runs"]
    rule = runs["controller"]
    assert [each["met"] for each in rule["expectations"]] == [True] * 3
    assert (
        0 < rule["saving_share"] < 1 and runs["central"]["rank"] < rule["rank"] < runs["uncontrolled"]["rank"]
    )
    assert "Your controller saved" in words(tmp_path / "compare.html")
    assert "controller" not in summary_of(tmp_path / "negotiated")["scenario"]["aggregator"][0]


def test_a_memory_behaves_in_every_step_as_it_does_after_a_checkpoint(tmp_path):
    body = """m = seen.memory
    if not m:
        m["a"] = m["b"] = [0.0]
    m["a"][0] += 0.01
    return m["b"][0]"""
    sim = dra.Simulation(with_controller(tmp_path, body))
    assert [sim.step().dispatch_mw["north"] for _ in range(3)] == [0.01] * 3


@pytest.mark.slow
def test_files_beside_a_policy_do_not_hide_the_standard_library_from_a_child(tmp_path):
    (tmp_path / "signal.py").write_text("raise ImportError")
    (tmp_path / "own.py").write_text("import dr_aggregator as dra\n\npolicy = lambda loads: dra.Sharing()\n")
    path = write_scenario(tmp_path, {"bus = 4": 'bus = 4\npolicy = "own:policy"'}, NO_AC)
    assert dra.run_scenario(path, tmp_path / "out", processes=True)["status"] == "complete"
