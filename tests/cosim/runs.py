"""Running the command, here or in a process, and reading what it leaves."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import pytest

from dr_aggregator.cli import main
from tests.simulators.servers import PATIENCE_S

LONG = {"hours = 4": "hours = 2000"}  # it never ends before a test has stopped it


def command(capfd, *arguments):
    """Run the command in this process. Return its exit code and what it wrote to stderr."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as end:
        patch.setattr(sys, "argv", ["dr-aggregator", *map(str, arguments)])
        main()
    return end.value.code, capfd.readouterr().err


@contextmanager
def started(*arguments, program=("-m", "dr_aggregator")):
    """Yield the command's process; whatever the test leaves of it and its children is killed."""
    with subprocess.Popen(
        [sys.executable, *program, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts its background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def servers_of(process):
    return {
        child.cmdline()[child.cmdline().index("serve") + 1]: child
        for child in psutil.Process(process).children()
        if not is_gone(child) and "serve" in child.cmdline()
    }


def summary_of(out):
    path = out / "summary.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"steps": 0}


def assert_incomplete(out, cause, steps=None):
    """The summary gives the cause, and its totals are those of the steps in the tables."""
    summary = summary_of(out)
    assert summary["status"] == "incomplete"
    assert cause in summary["failure"]
    assert steps is None or summary["steps"] == steps
    if summary["steps"]:
        grid = pd.read_csv(out / "grid.csv")
        assert len(grid) == summary["steps"]
        assert summary["cost"] == pytest.approx(grid["cost"].sum())


def errors_in(stderr):
    """Return the lines that are not progress."""
    return [line for line in stderr.splitlines() if not line.startswith("steps: ")]


def remote_table(**keys):
    lines = (f"{key} = {json.dumps(str(v) if isinstance(v, tuple) else v)}\n" for key, v in keys.items())
    return "[remote]\n" + "".join(lines)
