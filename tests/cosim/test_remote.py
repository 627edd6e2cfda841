"""Scenarios that name addresses."""

import socket
from contextlib import ExitStack

import pytest

import dr_aggregator as dra
from dr_aggregator.simulators.loads import LoadSimulator
from tests.cosim.runs import assert_incomplete, command, errors_in, remote_table, summary_of
from tests.scenario.small import write_scenario
from tests.simulators.loop import ORDER, tables
from tests.simulators.servers import frame, in_thread, read_frame, served

EVERY_KIND = {
    'fleet = [{ kind = "tcl", count = 10 }]': """fleet = [
    { kind = "tcl", count = 3, cop = [2.1, 2.7, 3.3], deadband_k = { low = 0.5, high = 1 } },
    { kind = "battery", count = 4 },
    { kind = "deferrable", count = 4, earliest_hour = 18 },
    { kind = "block", count = 4, earliest_hour = 19 },
    { kind = "power", count = 2, ramp_limit_kw = 0.2 },
    { kind = "polytope", polytopes = [{ A = [[1, 0], [0, 1], [-1, -1]], b = [2, 2, -1] }] },
    { kind = "ev", sessions = "log.csv" },
]""",
    'source = "case9"': 'source = "case9"\nline_rating_scale = 0.7777777777777777\nprice = [20, 35.5]',
}
LOG = "arrival,departure,energy_kwh\n2024-07-15 17:20,2024-07-15 20:10,7.3\n"
EVENTFUL = """
[output]
load_power = true
[disturbances]
weather_error_k = 0.3
lost_bids = 0.2
[[event]]
kind = "outage"
element = "line"
index = 4
after_hours = 1
hours = 1
"""


@pytest.mark.parametrize("mode", ["outer", "negotiated", "uncontrolled", "central"])
def test_served_simulators_give_the_same_files_as_one_process(tmp_path, mode):
    (tmp_path / "log.csv").write_text(LOG, encoding="utf-8")
    dra.run_scenario(write_scenario(tmp_path, EVERY_KIND, EVENTFUL), tmp_path / "here", mode=mode)
    with ExitStack() as stack:
        servers = {name.lower(): stack.enter_context(served(name)) for name in ORDER}
        table = remote_table(**{role: address for role, (address, _) in servers.items()})
        dra.run_scenario(
            write_scenario(tmp_path, EVERY_KIND, EVENTFUL + table), tmp_path / "there", mode=mode
        )

    assert tables(tmp_path / "there") == tables(tmp_path / "here")
    assert [outcome.result() for _, outcome in servers.values()] == [None] * 3


def run_with(capfd, folder, changes=None, **remote):
    path = write_scenario(folder, changes, remote_table(**remote))
    code, stderr = command(capfd, "run", path, "--out", folder / "out")
    (line,) = errors_in(stderr) or [""]
    return code, line


def test_a_late_starter_is_waited_for(tmp_path, capfd, monkeypatch):
    refusals, connect = [], socket.create_connection

    def refuse_twice(*arguments):
        if len(refusals) < 2:
            refusals.append(arguments)
            raise ConnectionRefusedError
        return connect(*arguments)

    monkeypatch.setattr(socket, "create_connection", refuse_twice)
    with served("Operator") as (address, _):
        assert run_with(capfd, tmp_path, operator=address) == (0, "")
    assert summary_of(tmp_path / "out")["status"] == "complete"


def test_a_simulator_that_never_starts_is_given_up(tmp_path, capfd):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        code, line = run_with(capfd, tmp_path, operator=address, start_timeout_s=0.3)

    assert code == 1
    assert line.startswith(f"error: the operator simulator ({address}): nothing answered")
    assert_incomplete(tmp_path / "out", "within 0.3 s", steps=0)


def test_bad_input_found_by_a_server_exits_2_with_its_message(tmp_path, capfd):
    own_policy = {"bus = 4": 'bus = 4\npolicy = "dr_aggregator.devices.policies:equitable"'}
    with served("Loads") as (address, outcome):
        code, line = run_with(capfd, tmp_path, own_policy, loads=address)

    assert code == 2
    assert line.endswith("would import a module; serve with --trust")
    assert isinstance(outcome.exception(), dra.InputError)


def test_a_mixed_up_address_exits_2(tmp_path, capfd):
    with served("Loads") as (address, _):
        code, line = run_with(capfd, tmp_path, operator=address)
    assert code == 2
    assert "remote.operator: that server has no model Operator" in line


def test_an_exception_in_a_server_exits_1_after_the_steps_done(tmp_path, capfd, monkeypatch):
    step = LoadSimulator.step
    monkeypatch.setattr(
        LoadSimulator, "step", lambda s, time, *rest: step(s, time, *rest) if time < 2 else 1 / 0
    )
    with served("Loads") as (address, outcome):
        code, line = run_with(capfd, tmp_path, loads=address)

    assert (code, line) == (1, f"error: the loads simulator ({address}): ZeroDivisionError: division by zero")
    assert_incomplete(tmp_path / "out", "ZeroDivisionError", steps=2)
    assert isinstance(outcome.exception(), dra.RunError)


def foreign_loads(misbehave):
    """Return loads that speak the protocol by hand, and send `misbehave(id)` as their third offer."""
    fleets = []

    def talk(peer):
        while request := read_frame(peer):
            _, number, (method, arguments, _) = request
            if method == "init":
                reply = LoadSimulator().meta
            elif method == "create":
                fleets.append(f"Fleet-{len(fleets)}")
                reply = [{"eid": fleets[-1], "type": arguments[1]}]
            elif method == "step":
                time, inputs, _ = arguments
                reply = time + 1
            elif method == "get_data" and time < 2:
                message = {"report": {"version": 1, "power_mw": 1}} if inputs else {"offer": {"version": 1}}
                reply = dict.fromkeys(fleets, message)
            elif method == "get_data":
                if (data := misbehave(number)) is None:
                    return
                peer.sendall(data)
                continue
            else:
                reply = None
            peer.sendall(frame([1, number, reply]))

    return in_thread(talk)


def offering(message):
    return lambda number: frame([1, number, {f"Fleet-{i}": {"offer": message} for i in range(3)}])


@pytest.mark.parametrize(
    ("misbehave", "cause"),
    [
        (lambda number: None, "was lost during get_data"),
        (lambda number: b"", "did not answer get_data within 2 s"),
        (lambda number: (5_000_000).to_bytes(4, "big"), "5 MB is above the limit of 1 MB"),
        (lambda number: frame(b"<html>"), "not JSON"),
        (lambda number: frame([1, number + 7, {}]), "in place of call"),
        (lambda number: frame([1, number, [1, 2]]), "its reply to get_data"),
        (lambda number: frame([0, 0, ["get_progress", [], {}]]), "calls back into mosaik"),
        (lambda number: frame([2, number, ["NullPointerException", "oops", "at Main"]]), "Exception: oops"),
        (lambda number: frame([2, number, "broken\x1b[2J"]), "broken?[2J"),
        (offering({"version": 2}), "malformed Offer message from Loads-0.Fleet-0: version"),
    ],
    ids=["gone", "hung", "huge", "text", "id", "shape", "request", "error", "escape", "version"],
)
def test_a_misbehaving_simulator_exits_1_after_the_steps_done(tmp_path, capfd, misbehave, cause):
    with foreign_loads(misbehave) as (address, _):
        code, line = run_with(capfd, tmp_path, loads=address, reply_timeout_s=2, max_message_mb=1)

    assert code == 1
    assert cause in line
    assert_incomplete(tmp_path / "out", cause, steps=2)


@pytest.mark.parametrize(
    ("more", "options", "cause"),
    [
        ('[dask]\n[remote]\nloads = "127.0.0.1:1"', [], "take them out of [remote]"),
        ('[dask]\n[remote]\naggregator = "127.0.0.1:1"', [], "take them out of [remote]"),
        ("[dask]", ["--processes"], "run without --processes"),
        ('[remote]\nloads = "somewhere"', [], "remote.loads: 'somewhere' is no address"),
        ('[remote]\nloads = "127.0.0.1:70000"', [], "is no address"),
        ('[remote]\nloads = "1"\noperator = "127.0.0.1:1"', [], "an address of its own"),
        ('[remote]\nrecorder = "127.0.0.1:1"', [], "remote.recorder: unknown key"),
    ],
)
def test_what_cannot_run_apart_is_refused_before_the_run(tmp_path, capfd, more, options, cause):
    code, stderr = command(
        capfd, "run", write_scenario(tmp_path, more=more), "--out", tmp_path / "o", *options
    )

    assert code == 2
    assert cause in stderr
    assert not (tmp_path / "o").exists()
