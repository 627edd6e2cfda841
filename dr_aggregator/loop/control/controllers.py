"""Users' functions that decide for an aggregator in each period."""

import copy
import ctypes
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from threading import Thread
from typing import Any

import numpy as np

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.control.observation import Observation
from dr_aggregator.loop.control.steering import Powers, Steering
from dr_aggregator.plain import with_arrays, without_arrays
from dr_aggregator.schema import suggestion
from dr_aggregator.user_code import describe_failure


@dataclass(frozen=True)
class Controller:
    name: str  # "module:function"
    function: Callable[[Observation], Any]
    timeout_s: float


class Controllers:
    """`by_aggregator` may be empty. Each controller has a memory, which is a part of the run's state."""

    def __init__(self, by_aggregator: Mapping[str, Controller], steering: Steering) -> None:
        self._controllers, self._steering = by_aggregator, steering
        self._memories: dict[str, dict[str, Any]] = {name: {} for name in by_aggregator}

    def command(self, step: int, totals: Powers, each: Powers) -> None:
        """Command the coming period. A dispatch in `totals` overrules that aggregator's controller."""
        if asked := [name for name in self._controllers if name not in totals]:
            seen = self._steering.observe(step)
            for name in asked:
                # Each gets a copy, so that none can change what the next one sees.
                own = seen if name == asked[-1] else copy.deepcopy(seen)
                total, own_each = self._ask(replace(own, aggregator=name, memory=self._memories[name]))
                totals, each = totals | total, own_each | each
        self._steering.command(totals, each)

    def state(self) -> dict[str, Any]:
        return copy.deepcopy(self._memories)

    def restore(self, state: dict[str, Any]) -> None:
        self._memories = copy.deepcopy(state)

    def _ask(self, seen: Observation) -> tuple[Powers, Powers]:
        name = str(seen.aggregator)
        controller, fleets = self._controllers[name], list(seen.sites[name].fleets)
        who = f"controller {controller.name!r} of aggregator {name!r}, at {seen.time:%Y-%m-%d %H:%M},"
        decision = _call(controller, seen, who)
        try:
            # As a checkpoint would return it, so that no view or shared list works only until a resume.
            self._memories[name] = with_arrays(without_arrays(seen.memory, np.copy), np.asarray)
        except InputError as error:
            raise RunError(f"{who} filled its memory with something that cannot be saved: {error}") from None
        try:
            if not isinstance(decision, Mapping) or _is_by_bus(decision):
                return self._steering.checked(None if decision is None else {name: decision}, None)
            for key in decision:
                if key != name and key not in fleets:
                    raise InputError(f"{key!r} is not its own; {suggestion(str(key), [name, *fleets])}")
            return self._steering.checked(
                {key: mw for key, mw in decision.items() if key == name},
                {key: mw for key, mw in decision.items() if key != name},
            )
        except InputError as error:
            raise RunError(f"{who} returned an unusable command: {error}") from None


def _is_by_bus(decision: Mapping[Any, Any]) -> bool:
    return bool(decision) and all(isinstance(key, int | np.integer) for key in decision)


def _call(controller: Controller, seen: Observation, who: str) -> Any:
    """Call it on a thread of its own, so that the run can end even if it never returns."""
    outcome: dict[str, Any] = {}

    def work() -> None:
        try:
            outcome["decision"] = controller.function(seen)
        except BaseException as error:  # sys.exit too
            outcome["error"] = error

    thread = Thread(target=work, name="controller", daemon=True)
    thread.start()
    try:
        thread.join(controller.timeout_s)
    finally:
        if late := not outcome:  # Python code stops at its next line; a blocking call, once it returns
            ident = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))
    if late:
        raise RunError(
            f"{who} gave no answer within {controller.timeout_s:g} s; "
            "if it is only slow, raise controller_timeout_s"
        )
    if "error" in outcome:
        raise RunError(f"{who} raised {describe_failure(outcome['error'])}") from outcome["error"]
    return outcome["decision"]
