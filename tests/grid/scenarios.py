"""Scenarios of one small aggregator on a given net, and their steps without the loop around them."""

import mosaik
import pandapower as pp
from typer.testing import CliRunner

import dr_aggregator as dra
from dr_aggregator.cli import app
from dr_aggregator.loop.outlook import Outlook
from dr_aggregator.market.operator import Operator


def write_scenario(folder, source, bus=1, *, grid="", more="", **timing):
    """`source` is a name or a net, which is saved as JSON. The aggregator draws 1 kW."""
    if not isinstance(source, str):
        pp.to_json(source, str(folder / "net.json"))
        source = "net.json"
    timing = {"start": "2016-01-13T03:00:00", "hours": 0.5, "horizon_hours": 0.5} | timing
    keys = "\n".join(f"{key} = {value}" for key, value in timing.items())
    text = f"""
        [simulation]
        timezone = "Europe/Berlin"
        {keys}
        [grid]
        source = "{source}"
        {grid}
        [[aggregator]]
        name = "a"
        bus = {bus}
        fleet = [{{ kind = "power", count = 1, min_power_kw = 1, max_power_kw = 1 }}]
        {more}
    """
    (folder / "scenario.toml").write_text(text, encoding="utf-8")
    return folder / "scenario.toml"


def idle_steps(prepared):
    """Yield each step's settlement, with the aggregator drawing nothing."""
    settings, timeline = prepared.operator, prepared.run.timeline
    buses = {"a": prepared.scenario.aggregator[0].bus}
    operator = Operator(settings.grid, buses, timeline.horizon, settings.opf_settings(timeline.step_hours))
    outlook = Outlook(settings, prepared.run)
    for step in range(timeline.steps):
        yield operator.settle(outlook.truth(step), {"a": 0.0})


def terminal(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def script(grid, out, seed=0, after_creation=lambda: None, **parameters):
    """Run two hours in a mosaik script of one's own, and return grid.csv."""
    run = {
        "start_date": "2024-07-15T17:00:00",
        "hours": 2,
        "step_minutes": 60,
        "horizon_hours": 1,
        "seed": seed,
    }
    with mosaik.World(dra.SIM_CONFIG, skip_greetings=True, configure_logging=False) as world:
        with world.group():
            loads, aggregators, operators = (
                world.start(n, **run) for n in ("Loads", "Aggregator", "Operator")
            )
        operator = operators.Operator(grid=grid, **parameters)
        after_creation()
        members = {aggregators.Aggregator(name="a", bus=2): [loads.BatteryFleet(count=1)]}
        dra.connect_loop(world, operator, members, world.start("Recorder", **run).Recorder(out=out))
        world.run(until=2 * 3600, print_progress=False)
    return (out / "grid.csv").read_text(encoding="utf-8")
