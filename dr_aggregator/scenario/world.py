"""A prepared scenario as a wired mosaik world."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mosaik
from mosaik.starters import PythonStarter

from dr_aggregator.devices.kinds import KINDS
from dr_aggregator.errors import InputError, RunError
from dr_aggregator.loop.aggregator import AggregatorSettings
from dr_aggregator.loop.loads import Sharding
from dr_aggregator.scenario.cluster import sharding
from dr_aggregator.scenario.interrupts import Interrupts
from dr_aggregator.scenario.prepare import Prepared
from dr_aggregator.scenario.remote import stand_ins
from dr_aggregator.schema import Model
from dr_aggregator.simulators.wiring import SIM_CONFIG, connect_loop

OnStep = Callable[[int], None]


def simulate(prepared: Prepared, out: Path, on_step: OnStep, processes: bool) -> None:
    """Run the co-simulation, one tick a period. The recorder writes the tables into `out`."""
    scenario, steps, recorded = prepared.scenario, prepared.run.timeline.steps, 0
    with (
        Interrupts() as interrupts,
        sharding(scenario.dask) as dask,
        stand_ins(scenario.remote, processes) as elsewhere,
    ):

        def after_step(done: int) -> None:
            nonlocal recorded
            recorded = done
            on_step(done)
            interrupts.check()

        starters = {name: PythonStarter(lambda s=s: s) for name, s in elsewhere.items()}  # type: ignore[arg-type]
        interrupts.run(_run(SIM_CONFIG | starters, prepared, dask, out, after_step))
        if recorded < steps:
            raise RunError(f"the run stopped after {recorded} of {steps} steps")


async def _run(
    simulators: dict[str, Any], prepared: Prepared, dask: Sharding | None, out: Path, on_step: OnStep
) -> None:
    scenario, run = prepared.scenario, _keys(prepared.run)
    async with mosaik.AsyncWorld(
        simulators,
        mosaik_config={"start_timeout": float("inf")},  # the stand-ins have limits of their own
        time_resolution=prepared.run.step_minutes * 60,
        cache=False,
        max_loop_iterations=scenario.operator.max_rounds + 10,
        skip_greetings=True,
        configure_logging=False,
    ) as world:
        with world.group():
            loads, aggregators, operators = [
                await world.start(name, **run) for name in ("Loads", "Aggregator", "Operator")
            ]
        recorders = await world.start("Recorder", **run)
        recorder = await recorders.Recorder(out=out, overwrite=True, on_step=on_step)
        members = {}
        for entry in scenario.aggregator:
            aggregator = await _model(aggregators, "aggregator", "Aggregator")(
                **_keys(entry, AggregatorSettings)
            )
            members[aggregator] = [
                await _model(loads, "loads", KINDS[fleet.settings.kind].model)(
                    **_keys(fleet.settings),
                    name=fleet.name,
                    policy=fleet.policy,
                    ambient_c=prepared.ambient_c,
                    dask=dask,
                )
                for fleet in prepared.fleets
                if fleet.aggregator == entry.name
            ]
        operator = await _model(operators, "operator", "Operator")(**_keys(prepared.operator))
        connect_loop(world, operator, members, recorder, record_loads=scenario.output.load_power)
        await world.run(until=prepared.run.timeline.steps)


def _model(simulator: Any, role: str, name: str) -> Any:
    if name not in simulator.models:
        raise InputError(
            f"remote.{role}: that server has no model {name}, only {', '.join(simulator.models):.200}; "
            "check the address"
        )
    return simulator.models[name]


def _keys(values: Model, model: type[Model] | None = None) -> dict[str, Any]:
    return {
        field.alias or key: getattr(values, key)
        for key, field in (model or type(values)).model_fields.items()
    }
