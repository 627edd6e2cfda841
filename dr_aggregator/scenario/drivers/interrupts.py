"""Ctrl-C and SIGTERM during a run. mosaik swallows a KeyboardInterrupt, so we keep our own note of it."""

import asyncio
import signal
import sys
import threading
import warnings
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from types import FrameType, TracebackType
from typing import Any

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.number = number


class _OneLine:
    """An excepthook for a script that does not catch `Interrupted`. Other exceptions go where they went."""

    def __init__(self) -> None:
        self._earlier = sys.excepthook

    def __call__(self, kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if not isinstance(error, Interrupted):
            self._earlier(kind, error, trace)
            return
        print(f"KeyboardInterrupt: {error}; the run is incomplete", file=sys.stderr)
        if not (hasattr(sys, "ps1") or sys.flags.inspect):  # an interactive session goes on
            sys.exit(128 + error.number)


class Interrupts:
    """Within this block, both signals raise `Interrupted`, unless the program handles them itself."""

    def __init__(self) -> None:
        self._number: int | None = None
        self._taken: list[signal.Signals] = []

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            self._taken = [n for n, default in _DEFAULT_HANDLERS.items() if signal.getsignal(n) == default]
        for number in self._taken:
            signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: Any) -> None:
        for number in self._taken:
            signal.signal(number, _DEFAULT_HANDLERS[number])  # type: ignore[arg-type]
        self.check()

    def check(self) -> None:
        if self._number is not None:
            if not isinstance(sys.excepthook, _OneLine):
                sys.excepthook = _OneLine()
            raise Interrupted(self._number) from None

    def run(self, simulation: Coroutine[Any, Any, None]) -> None:
        """Run on an event loop of its own, which is left without tasks however the simulation ends."""
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            is_free = True
        else:
            is_free = False
        if is_free:
            _run_quietly(simulation)
        else:  # as in a notebook: a thread can run one loop only
            with ThreadPoolExecutor(1) as pool:
                try:
                    pool.submit(_run_quietly, simulation).result()
                except KeyboardInterrupt:
                    self._number = self._number or signal.SIGINT
        self.check()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._number = number
        # An exception amid asyncio's bookkeeping can strand a task; there, the next `check` raises it.
        if not (frame and frame.f_globals.get("__name__", "").startswith("asyncio")):
            self.check()


def _run_quietly(simulation: Coroutine[Any, Any, None]) -> None:
    # A signal can stop mosaik between making a coroutine and awaiting it, which Python notes as it exits.
    warnings.filterwarnings("ignore", r"coroutine 'Progress\.\w+' was never awaited", RuntimeWarning)
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        # The first failure is raised. The other simulators' tasks would only log its echoes.
        runner.get_loop().set_exception_handler(lambda loop, context: None)
        runner.run(simulation)
