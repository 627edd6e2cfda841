"""A prepared scenario as a wired mosaik world."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mosaik

from dr_aggregator.devices.kinds import KINDS
from dr_aggregator.scenario.cluster import sharding
from dr_aggregator.scenario.prepare import Prepared
from dr_aggregator.schema import Model
from dr_aggregator.simulators.aggregator import AggregatorSettings
from dr_aggregator.simulators.wiring import SIM_CONFIG, connect_loop


def _keys(values: Model, model: type[Model] | None = None) -> dict[str, Any]:
    return {
        field.alias or key: getattr(values, key)
        for key, field in (model or type(values)).model_fields.items()
    }


def simulate(prepared: Prepared, out: Path, on_step: Callable[[int], None] | None) -> None:
    """Run the co-simulation, one tick a period. The recorder writes the tables into `out`."""
    scenario, run = prepared.scenario, _keys(prepared.run)
    with (
        sharding(scenario.dask) as dask,
        mosaik.World(
            SIM_CONFIG,
            time_resolution=prepared.run.step_minutes * 60,
            max_loop_iterations=scenario.operator.max_rounds + 10,
            skip_greetings=True,
            configure_logging=False,
        ) as world,
    ):
        with world.group():
            loads, aggregators, operators = (
                world.start(name, **run) for name in ("Loads", "Aggregator", "Operator")
            )
        recorder = world.start("Recorder", **run).Recorder(out=out, overwrite=True, on_step=on_step)
        members = {
            aggregators.Aggregator(**_keys(entry, AggregatorSettings)): [
                getattr(loads, KINDS[fleet.settings.kind].model)(
                    **_keys(fleet.settings),
                    name=fleet.name,
                    policy=fleet.policy,
                    ambient_c=prepared.ambient_c,
                    dask=dask,
                )
                for fleet in prepared.fleets
                if fleet.aggregator == entry.name
            ]
            for entry in scenario.aggregator
        }
        operator = operators.Operator(**_keys(prepared.operator))
        connect_loop(world, operator, members, recorder, record_loads=scenario.output.load_power)
        world.run(until=prepared.run.timeline.steps, print_progress=False)
