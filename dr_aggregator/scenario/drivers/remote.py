"""Simulators in other processes, as the orchestrator sees them.

mosaik's own `cmd` and `connect` wait for a hung simulator forever and only log a remote error. So mosaik
gets a local stand-in for each, which passes the calls on and raises what goes wrong.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import partial
from typing import Any

import mosaik_api_v3
import numpy as np
from pandapower import pandapowerNet

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.scenario.model import Remote
from dr_aggregator.schema import Model, pack
from dr_aggregator.simulators.between import META_KEY, VERSION, decoded, encoded
from dr_aggregator.simulators.nets import net_as_json
from dr_aggregator.simulators.wire import (
    FAILURE,
    LOOPBACK,
    REQUEST,
    Address,
    Connection,
    dial,
    listen,
)

_EXIT_S = 5.0


class _Child:
    """A server of our own, which calls us. It takes no call itself, so it can trust its one peer."""

    def __init__(self, role: str, limits: Remote) -> None:
        self._listener = listen(Address(LOOPBACK, 0))
        options = "--connect", str(Address(*self._listener.getsockname())), "--timeout-s", "0", "--trust"
        limit = "--max-message-mb", str(limits.max_message_mb)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dr_aggregator", "serve", role, *options, *limit],
            stdin=subprocess.DEVNULL,
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join(sys.path)},  # a user's policy is found as it is here
            process_group=0,  # Ctrl-C is for the orchestrator, which then ends its children
        )

    def accept(self, timeout_s: float) -> socket.socket:
        deadline = time.monotonic() + timeout_s
        with self._listener:
            self._listener.settimeout(min(timeout_s, 0.2))
            while self.process.poll() is None and time.monotonic() < deadline:
                with suppress(TimeoutError):
                    return self._listener.accept()[0]
        raise RunError(
            self.fate() or f"it did not start within {timeout_s:g} s; raise remote.start_timeout_s"
        )

    def fate(self) -> str | None:
        try:
            code = self.process.wait(1)
        except subprocess.TimeoutExpired:
            return None
        if code >= 0:
            return f"its process exited with code {code}"
        return f"its process was killed by signal {-code} ({signal.strsignal(-code)})"

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self._listener.close()


class _Party:
    """Stands in for a party of the loop, between two periods."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)


class StandIn(mosaik_api_v3.Simulator):
    """Passes mosaik's calls on to a simulator at an address or in a child process."""

    def __init__(self, role: str, place: Address | _Child, limits: Remote) -> None:
        super().__init__({"models": {}})
        self._place, self._limits, self._calls = place, limits, 0
        where = f"process {place.process.pid}" if isinstance(place, _Child) else str(place)
        self._label = f"the {role} simulator ({where})"
        self._connection: Connection | None = None
        self.takes_calls = False  # between periods, as only our own simulators do

    def init(self, sid: str, time_resolution: float = 1.0, **parameters: Any) -> Any:
        meta = self._call("init", sid, time_resolution=time_resolution, **_plain(parameters))
        if not isinstance(meta, dict) or not isinstance(meta.get("models"), dict):
            raise RunError(f"{self._label}: its reply to init describes no models")
        self.takes_calls = meta.get(META_KEY) == VERSION
        return meta

    def create(self, num: int, model: str, **parameters: Any) -> Any:
        return self._call("create", num, model, **_plain(parameters))

    def setup_done(self) -> None:
        self._call("setup_done")

    def step(self, time: int, inputs: Any, max_advance: int) -> Any:
        return self._call("step", time, inputs, max_advance)

    def get_data(self, outputs: Any) -> Any:
        data = self._call("get_data", outputs)
        if not isinstance(data, dict) or not all(
            key == "time" or (key in outputs and isinstance(values, dict)) for key, values in data.items()
        ):
            raise RunError(f"{self._label}: its reply to get_data is not {{entity: {{attribute: value}}}}")
        return data

    def begin_at(self, step: int) -> None:
        self._call("begin_at", step)

    def party_of(self, eid: str) -> Any:
        return _Party(
            lambda method, *given: decoded(self._call("call_party", eid, method, encoded([*given])))
        )

    def stop(self) -> None:
        """Say that the run has ended well. A server that is closed without this knows that it has not."""
        if self._connection:
            with suppress(OSError):
                self._connection.send(REQUEST, self._calls + 1, ["stop", [], {}], time.monotonic() + _EXIT_S)
        if isinstance(self._place, _Child):
            with suppress(subprocess.TimeoutExpired):
                self._place.process.wait(_EXIT_S)

    def close(self) -> None:
        if isinstance(self._place, _Child):
            self._place.kill()
        if self._connection:
            self._connection.close()

    def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._exchange([method, arguments, keywords])
        except TimeoutError:
            raise RunError(
                f"{self._label} did not answer {method} within {self._limits.reply_timeout_s:g} s; "
                "if it is only slow, raise remote.reply_timeout_s"
            ) from None
        except OSError:
            fate = self._place.fate() if isinstance(self._place, _Child) else None
            raise RunError(f"{self._label} was lost during {method}: {fate or 'see its own log'}") from None
        except (InputError, RunError) as error:
            raise type(error)(f"{self._label}: {error}") from None

    def _exchange(self, call: list[Any]) -> Any:
        if self._connection is None:
            place, wait_s = self._place, self._limits.start_timeout_s
            peer = place.accept(wait_s) if isinstance(place, _Child) else dial(place, wait_s)
            self._connection = Connection(peer, self._limits.max_message_mb)
        self._calls += 1
        deadline = time.monotonic() + self._limits.reply_timeout_s
        self._connection.send(REQUEST, self._calls, call, deadline)
        kind, number, content = self._connection.receive(deadline)
        if kind == REQUEST:
            raise RunError("it calls back into mosaik, which is possible only in a script of your own")
        if number != self._calls:
            raise RunError(f"it replied to call {number} in place of call {self._calls}")
        if kind == FAILURE:
            raise _remote_error(content)
        return content


def _remote_error(content: Any) -> InputError | RunError:
    match content:
        case ["InputError", str(text), *_]:
            return InputError(_printable(text))
        case ["RunError", str(text), *_]:
            return RunError(_printable(text))
        case [str(kind), str(text), *_]:
            return RunError(_printable(f"{kind}: {text}"))
    return RunError(_printable(str(content)))


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text[:4000])


def _plain(value: Any) -> Any:
    """Return parameters in the JSON form that our simulators also accept, without loss."""
    match value:
        case pandapowerNet():
            return net_as_json(value)
        case np.ndarray():
            return pack(value)
        case datetime():
            return value.isoformat()
        case Model() | dict():
            return {key: _plain(part) for key, part in dict(value).items()}
        case list():
            return [_plain(part) for part in value]
    return value


@contextmanager
def stand_ins(remote: Remote, processes: bool) -> Iterator[dict[str, StandIn]]:
    """Yield one for each simulator that runs elsewhere, by its SIM_CONFIG name. No child outlives this."""
    found = {}
    with ExitStack() as stack:
        for name in ("Loads", "Aggregator", "Operator"):
            role = name.lower()
            if (address := getattr(remote, role)) or processes:
                found[name] = StandIn(role, Address.of(address) if address else _Child(role, remote), remote)
                stack.callback(found[name].close)
        yield found
        for stand_in in found.values():
            stand_in.stop()
