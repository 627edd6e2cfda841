import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

import dr_aggregator as dra
from dr_aggregator.simulators import server, wire
from dr_aggregator.simulators.loads import LoadSimulator
from tests.simulators.loop import RUN
from tests.simulators.servers import PATIENCE_S, frame, read_frame, served

INIT = ["init", ["Sim-0"], RUN | {"time_resolution": 1.0}]
STOP = frame([0, 99, ["stop", [], {}]])


@contextmanager
def calling(name, **options):
    with served(name, **options) as (address, outcome), socket.create_connection(address) as peer:
        yield peer, outcome


def call(peer, content):
    peer.sendall(frame([0, 5, content]))
    kind, number, reply = read_frame(peer)
    assert number == 5
    return kind, reply


def test_a_probe_of_the_port_does_not_use_up_the_server():
    with served("Loads") as (address, outcome):
        socket.create_connection(address).close()
        with socket.create_connection(address), socket.create_connection(address) as peer:
            kind, meta = call(peer, INIT)
            peer.sendall(STOP)
            assert outcome.result() is None
    assert (kind, meta["type"]) == (1, "hybrid")


def test_a_server_gives_up_when_nobody_calls():
    with wire.listen(wire.Address.of("0")) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"
        with pytest.raises(dra.RunError, match=r"no orchestrator called within 0\.05 s"):
            server.first_caller(listener, 0.05)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((2_000_000).to_bytes(4, "big"), "2 MB is above the limit of 1 MB"),  # before any of it has come
        (frame(b"\x80\x04not text"), "not JSON"),
        (frame(b"[" * 200_000), "not JSON"),
        (frame({"call": "init"}), r"\[kind, id, content\]"),
        (frame([1, 0, None]), "nothing was asked"),
    ],
    ids=["size", "binary", "depth", "shape", "reply"],
)
def test_a_bad_frame_ends_the_server_with_the_cause(data, cause):
    with calling("Loads", max_message_mb=1) as (peer, outcome):
        peer.sendall(data)
        with pytest.raises(dra.RunError, match=cause):
            outcome.result(PATIENCE_S)


@pytest.mark.parametrize(
    ("name", "content", "error", "cause"),
    [
        ("Loads", ["finalize", [], {}], dra.RunError, "with a method of init"),
        ("Loads", "step", dra.RunError, "a call is"),
        ("Loads", ["step", [-1, {}, 0], {}], dra.RunError, "malformed call of step"),
        ("Loads", ["step", [0, {"a": 1}, 0], {}], dra.RunError, "malformed call of step"),
        ("Loads", ["create", [10**9, "EVFleet"], {}], dra.RunError, "malformed call of create"),
        ("Loads", ["create", [1, "EvFleets"], {}], dra.InputError, "'EvFleets' is unknown"),
        ("Loads", ["create", [1, "EVFleet"], {"count": -1}], dra.InputError, "count"),
        ("Loads", ["create", [1, "EVFleet"], {"count": 1, "policy": "mine:f"}], dra.InputError, "--trust"),
        ("Operator", ["create", [1, "Operator"], {"grid": "net.json"}], dra.InputError, "--trust"),
        ("Recorder", ["create", [1, "Recorder"], {"out": "out"}], dra.InputError, "--trust"),
    ],
)
def test_a_bad_call_is_reported_and_fails_the_server(tmp_path, monkeypatch, name, content, error, cause):
    monkeypatch.chdir(tmp_path)
    with calling(name) as (peer, outcome):
        call(peer, INIT)
        kind, (reported, text) = call(peer, content)
        peer.sendall(STOP)
        with pytest.raises(error, match=cause):
            outcome.result()
    assert (kind, reported) == (2, error.__name__)
    assert cause in text
    assert not list(tmp_path.iterdir())


def test_a_trusted_recorder_writes_where_it_is_told(tmp_path):
    with calling("Recorder", trusted=True) as (peer, outcome):
        call(peer, INIT)
        call(peer, ["create", [1, "Recorder"], {"out": str(tmp_path)}])
        peer.sendall(STOP)
        outcome.result()
    assert (tmp_path / "summary.json").is_file()


def test_a_server_whose_orchestrator_vanishes_fails():
    with calling("Loads") as (peer, outcome):
        call(peer, INIT)
    with pytest.raises(dra.RunError, match="orchestrator left"):
        outcome.result()


def test_a_busy_server_whose_orchestrator_vanishes_is_abandoned(monkeypatch):
    abandoned = threading.Event()
    monkeypatch.setattr(server, "_GRACE_S", 0.05)
    monkeypatch.setattr(LoadSimulator, "setup_done", lambda self: abandoned.wait(PATIENCE_S))
    with calling("Loads", abandon=abandoned.set) as (peer, _):
        peer.sendall(frame([0, 1, ["setup_done", [], {}]]))
    assert abandoned.is_set()


def test_an_operator_answers_init_without_the_slow_imports():
    code = "import sys, dr_aggregator.simulators.operator; print({'pandapower', 'pyomo'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
