"""What our simulators share: the run's settings, and one table from which META and outputs both come."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar, Generic, Literal, Protocol, TypeVar

import mosaik_api_v3

from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.schema import parse, suggestion
from dr_aggregator.simulators.wiring import RUN_SETTINGS

Role = Literal["trigger", "measurement", "message", "value"]  # two kinds of input, then two of output
Inputs = Mapping[str, Mapping[str, Any]]  # attribute -> sender -> value


class Entity(Protocol):
    def step(self, step: int, inputs: Inputs) -> dict[str, Any]:
        """Take one call's inputs and return the outputs that it gives."""


E = TypeVar("E", bound=Entity)


class Simulator(mosaik_api_v3.Simulator, Generic[E]):
    """Steps its entities once a period, and again whenever a message reaches one of them.

    Even a simulator that only ever answers names its next period. For an event-based one, mosaik keeps a
    waiter from every step until the run ends, and looks through them all at each call.
    """

    attributes: ClassVar[dict[str, Role]]
    parameters: ClassVar[dict[str, list[str]]]  # for each model
    trusted = True  # whether parameters may name files and modules; a server says no unless told otherwise

    def __init__(self) -> None:
        def having(*roles: Role) -> list[str]:
            return [name for name, role in self.attributes.items() if role in roles]

        description = {
            "public": True,
            "attrs": list(self.attributes),
            "trigger": having("trigger"),
            "non-persistent": having("message"),
        }
        models = {model: description | {"params": names} for model, names in self.parameters.items()}
        meta: Any = {"type": "hybrid", "models": models}
        super().__init__(meta)
        self.entities: dict[str, E] = {}
        self._values: dict[str, dict[str, float]] = {}
        self._messages: dict[str, dict[str, Any]] = {}
        self._last_step = -1

    def init(self, sid: str, time_resolution: float = 1.0, **parameters: Any) -> Any:
        self.run = parse(RunSettings, parameters, f"simulator {sid}")
        ticks = self.run.step_minutes * 60 / time_resolution
        if not math.isclose(ticks, round(ticks)):
            raise InputError(
                f"simulator {sid}: step_minutes = {self.run.step_minutes:g} is no whole number of ticks of "
                f"time_resolution = {time_resolution:g} s; change either"
            )
        self._ticks = round(ticks)
        return self.meta

    @abstractmethod
    def new_entity(self, eid: str, model: str, parameters: dict[str, Any]) -> E: ...

    def create(self, num: int, model: str, **parameters: Any) -> Any:
        if model not in self.parameters:
            raise InputError(f"model {model!r} is unknown; {suggestion(model, list(self.parameters))}")
        first = sum(eid.startswith(f"{model}-") for eid in self.entities)
        eids = [f"{model}-{index}" for index in range(first, first + num)]
        for eid in eids:
            self.entities[eid] = self.new_entity(eid, model, dict(parameters))
            self._values[eid] = {name: 0.0 for name, role in self.attributes.items() if role == "value"}
        settings = self.run.model_dump(mode="json", by_alias=True)
        settings["start_date"] = self.run.timeline.start.isoformat()
        return [{"eid": eid, "type": model, "extra_info": {RUN_SETTINGS: settings}} for eid in eids]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        step = time // self._ticks
        if step >= self.run.timeline.steps:
            raise RunError(f"the world runs past hours = {self.run.hours:g}; raise it, or lower `until`")
        new_period, self._last_step = step > self._last_step, step
        self._messages = {}
        for eid, entity in self.entities.items():
            given = inputs.get(eid, {})
            if new_period or any(self.attributes[name] == "trigger" for name in given):
                outputs = entity.step(step, given)
                self._values[eid] |= {
                    name: outputs.pop(name) for name in self._values[eid] if name in outputs
                }
                self._messages[eid] = outputs
        return (step + 1) * self._ticks

    def get_data(self, outputs: Any) -> Any:
        data = {}
        for eid, names in outputs.items():
            available = self._values[eid] | self._messages.get(eid, {})
            data[eid] = {name: available[name] for name in names if name in available}
        return data


def measurement(inputs: Inputs, attribute: str) -> float | None:
    """Return the one finite number that arrived at this attribute, if any did."""
    values = inputs.get(attribute, {})
    if len(values) > 1:
        raise RunError(f"{attribute} comes from {' and '.join(values)}; connect one source only")
    for sender, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise RunError(f"{attribute} from {sender} is {value!r:.40}; it must be a finite number")
        return float(value)
    return None
