"""The connections of the closed loop, for any mosaik script."""

from collections.abc import Iterable, Mapping
from operator import methodcaller
from typing import Any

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

    Start the simulators of the operator, the aggregators and the loads inside one `with world.group():`, and the
    recorder's outside it. `record_loads` also records the power of each device of our own fleets.
    """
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


def _share_of(receiver: Any) -> Any:
    """An output goes to every receiver, so it is a dict by full id. Whoever is not in it gets None."""
    return methodcaller("get", receiver.full_id)
