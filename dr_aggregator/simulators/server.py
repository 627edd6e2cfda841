"""One of our simulators behind a socket, for one run."""

import selectors
import socket
import time
from collections.abc import Callable
from importlib import import_module
from queue import SimpleQueue
from threading import Event, Thread
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.simulators.wire import FAILURE, REQUEST, SUCCESS, Connection
from dr_aggregator.simulators.wiring import SIM_CONFIG

_GRACE_S = 3.0

_Time = Annotated[int, Field(ge=0)]
_ARGUMENTS: dict[str, Any] = {
    "init": tuple[str],
    "create": tuple[Annotated[int, Field(ge=0, le=100_000)], str],
    "setup_done": tuple[()],
    "step": tuple[_Time, dict[str, dict[str, dict[str, Any]]], float],  # a float if `until` is one
    "get_data": tuple[dict[str, list[str]]],
    "begin_at": tuple[_Time],
    "call_party": tuple[str, str, list[Any]],
}
_CHECKS = {name: TypeAdapter(types, config=ConfigDict(strict=True)) for name, types in _ARGUMENTS.items()}


def first_caller(listener: socket.socket, timeout_s: float) -> socket.socket:
    """Return the first peer that says something. One that only probes the port does not use up the server."""
    deadline = time.monotonic() + timeout_s
    with selectors.DefaultSelector() as waiting:
        waiting.register(listener, selectors.EVENT_READ)
        while (seconds := deadline - time.monotonic()) > 0:
            for key, _ in waiting.select(min(seconds, 1.0)):
                peer: Any = key.fileobj
                if peer is listener:
                    waiting.register(listener.accept()[0], selectors.EVENT_READ)
                elif _has_spoken(peer):
                    return peer
                else:
                    waiting.unregister(peer)
                    peer.close()
    raise RunError(f"no orchestrator called within {timeout_s:g} s; start it sooner, or raise --timeout-s")


def _has_spoken(peer: socket.socket) -> bool:
    try:
        return bool(peer.recv(1, socket.MSG_PEEK))
    except OSError:
        return False


def serve(name: str, connection: Connection, trusted: bool, abandon: Callable[[], None]) -> None:
    """Answer mosaik's calls with the simulator `name` of SIM_CONFIG, until it says stop.

    Raises the first error that was reported to mosaik, or `RunError` if mosaik left without a word.
    Another thread calls `abandon` if mosaik has left and the simulator is still busy a few seconds later.
    """
    frames: SimpleQueue[Any] = SimpleQueue()
    done = Event()

    def read() -> None:
        try:
            while True:
                frames.put(connection.receive())
        except (OSError, RunError) as error:
            frames.put(error)
            if isinstance(error, OSError) and not done.wait(_GRACE_S):
                abandon()

    Thread(target=read, daemon=True).start()
    try:
        module, _, cls = SIM_CONFIG[name]["python"].partition(":")
        simulator = getattr(import_module(module), cls)()
        simulator.trusted = trusted
        try:
            _answer(simulator, frames, connection)
        finally:
            simulator.finalize()
    finally:
        done.set()
        connection.close()


def _answer(simulator: Any, frames: SimpleQueue[Any], connection: Connection) -> None:
    failure: Exception | None = None
    try:
        while True:
            if isinstance(frame := frames.get(), Exception):
                raise frame
            kind, number, call = frame
            if kind != REQUEST:
                raise RunError("a reply came, but nothing was asked")
            if call == ["stop", [], {}]:
                break
            try:
                connection.send(SUCCESS, number, _call(simulator, call))
            except ConnectionError:
                raise
            except Exception as error:  # whatever it is, mosaik is waiting to hear of it
                reported = _reportable(error)
                failure = failure or reported
                connection.send(FAILURE, number, [type(reported).__name__, str(reported)])
    except OSError:
        failure = failure or RunError("the orchestrator left before the run had ended")
    if failure:
        raise failure


def _call(simulator: Any, call: Any) -> Any:
    match call:
        case [str(method), list(arguments), dict(keywords)] if method in _CHECKS:
            try:
                _CHECKS[method].validate_python(tuple(arguments))
            except ValidationError as error:
                fault = error.errors()[0]
                raise RunError(
                    f"malformed call of {method}, at {list(fault['loc'])}: {fault['msg']}"
                ) from None
            return getattr(simulator, method)(*arguments, **keywords)
    raise RunError(f"a call is [method, arguments, keywords], with a method of {', '.join(_CHECKS)} or stop")


def _reportable(error: Exception) -> InputError | RunError:
    """Return the error as one of the two types whose names the orchestrator knows."""
    if isinstance(error, InputError):
        return InputError(str(error))
    return RunError(str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}")
