"""The connections of the closed loop, for any mosaik script."""

from collections.abc import Callable, Iterable, Mapping
from itertools import chain, pairwise
from typing import Any

from dr_aggregator.errors import InputError, RunError

RUN_SETTINGS = "run_settings"  # the key in an entity's extra_info

SIM_CONFIG: dict[str, Any] = {
    "Loads": {"python": "dr_aggregator.simulators.loads:LoadSimulator"},
    "Aggregator": {"python": "dr_aggregator.simulators.aggregator:AggregatorSimulator"},
    "Operator": {"python": "dr_aggregator.simulators.operator:OperatorSimulator"},
    "Recorder": {"python": "dr_aggregator.simulators.recorder:RecorderSimulator"},
}


def connect_loop(
    world: Any,
    operator: Any,
    loads: Mapping[Any, Iterable[Any]],
    recorder: Any = None,
    *,
    record_loads: bool = False,
) -> None:
    """Connect an operator entity, each aggregator entity in `loads` with its load entities, and a recorder.

    Start the simulators of the operator, the aggregators and the loads inside one `with world.group():`,
    and the recorder's outside it. `record_loads` also records the power of each device of our own fleets.
    Raises `InputError` if the simulators were started with differing settings.
    """
    loads = {aggregator: list(members) for aggregator, members in loads.items()}
    _require_same_settings([operator, *loads, *chain(*loads.values()), recorder])
    for aggregator, members in loads.items():
        for load in members:
            world.connect(load, aggregator, "offer", "report")
            world.connect(aggregator, load, "setpoints", weak=True, transform=_share_of(load))
            if recorder and record_loads and "detail" in load.model_mock.output_attrs:
                world.connect(load, recorder, "detail")
        world.connect(aggregator, operator, "bid", "answer", "account")
        world.connect(operator, aggregator, "query", "dispatch", weak=True, transform=_share_of(aggregator))
        if recorder:
            world.connect(aggregator, recorder, "account")
    if recorder:
        world.connect(operator, recorder, "settlement")


def _require_same_settings(entities: list[Any]) -> None:
    infos = ((entity, getattr(entity, "extra_info", None)) for entity in entities)
    ours = [
        (e.sid, info[RUN_SETTINGS]) for e, info in infos if isinstance(info, dict) and RUN_SETTINGS in info
    ]
    for (first, expected), (second, settings) in pairwise(ours):
        for key, value in expected.items():
            if settings.get(key) != value:
                raise InputError(
                    f"{key} is {value!r} in simulator {first} but {settings.get(key)!r} in {second}; "
                    "start every simulator of the loop with the same settings"
                )


def _share_of(receiver: Any) -> Callable[[Any], Any]:
    """An output goes to every receiver, so it is a dict by full id. Whoever is not in it gets None."""

    def share(messages: Any) -> Any:
        if not isinstance(messages, dict):
            raise RunError(f"messages for {receiver.full_id} must come in a dict by the receivers' full ids")
        return messages.get(receiver.full_id)

    return share
