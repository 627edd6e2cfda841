"""No Docker engine is used: the compose file's commands run as processes on loopback."""

import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

import dr_aggregator as dra
from tests.cosim.runs import errors_in, started, summary_of
from tests.simulators.loop import tables
from tests.simulators.servers import PATIENCE_S

DOCKER = Path(__file__).parents[2] / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text(encoding="utf-8"))
SERVERS = ("loads", "aggregator", "operator")


def test_the_services_are_closed_off_and_not_root():
    lines = [
        line.split() for line in (DOCKER / "Dockerfile").read_text(encoding="utf-8").splitlines() if line
    ]
    last = {keyword: arguments for keyword, *arguments in lines}
    copied = [path for words in lines if words[0] == "COPY" and "--" not in words[1] for path in words[1:-1]]
    let_in = (DOCKER / "Dockerfile.dockerignore").read_text(encoding="utf-8").split()

    assert last["FROM"][0].endswith("-slim")
    assert last["USER"] == ["app"]
    assert last["ENTRYPOINT"] == ['["dr-aggregator"]']
    assert copied
    assert all((DOCKER.parent / path).exists() and f"!{path}" in let_in for path in copied)
    assert set(COMPOSE["services"]) == {*SERVERS, "orchestrator"}
    for service in COMPOSE["services"].values():
        assert "ports" not in service
        assert [COMPOSE["networks"][name]["internal"] for name in service["networks"]] == [True]
        assert (DOCKER / service["build"]["context"] / service["build"]["dockerfile"]).is_file()


@pytest.mark.skipif(sys.platform == "win32", reason="the processes are started in a POSIX way")
@pytest.mark.slow
def test_the_compose_files_commands_run_the_scenario(tmp_path):
    services = COMPOSE["services"]
    mounts = dict(volume.split(":")[:2] for volume in services["orchestrator"]["volumes"])
    assert "results" in COMPOSE["volumes"]
    places = {mounts["results"]: tmp_path / "results", mounts["./scenario.toml"]: tmp_path / "scenario.toml"}
    with ExitStack() as stack:
        for name in SERVERS:
            spare = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            places[f"{name}:5678"] = f"127.0.0.1:{spare.getsockname()[1]}"
    together = text = (DOCKER / "scenario.toml").read_text(encoding="utf-8")
    for name in SERVERS:
        text = text.replace(f"{name}:5678", places[f"{name}:5678"])
        together = together.replace(f'{name} = "{name}:5678"', "")
    (tmp_path / "scenario.toml").write_text(text, encoding="utf-8")
    (tmp_path / "together.toml").write_text(together, encoding="utf-8")

    with ExitStack() as stack:

        def start(name):
            return stack.enter_context(
                started(*(places.get(word, word) for word in services[name]["command"]))
            )

        processes = [start(name) for name in ("orchestrator", *SERVERS)]
        dra.run_scenario(tmp_path / "together.toml", tmp_path / "together")
        for process in processes:
            _, stderr = process.communicate(timeout=PATIENCE_S)
            assert (process.returncode, errors_in(stderr)) == (0, [])

    assert summary_of(tmp_path / "results")["status"] == "complete"
    assert tables(tmp_path / "results") == tables(tmp_path / "together")
