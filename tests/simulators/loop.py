"""A small closed loop in a mosaik script with default settings, whose messages can be watched and altered."""

from functools import cache
from importlib import import_module

import mosaik
from mosaik.starters import PythonStarter

import dr_aggregator as dra
from tests.simulators.servers import PATIENCE_S

RUN = {"start_date": "2024-07-15T17:00:00", "hours": 3, "step_minutes": 60, "horizon_hours": 4, "seed": 1}
LOAD_SCALE = [0.7, 1.0, 0.6, 0.9, 0.7, 0.8]
ORDER = ("Loads", "Aggregator", "Operator")


@cache
def case9():
    return dra.read_grid("case9")


def simulator_class(name):
    module, _, cls = dra.SIM_CONFIG[name]["python"].partition(":")
    return getattr(import_module(module), cls)


def watched(name, watch):
    """Return a starter of our simulator that calls `watch(name, time, outputs)`, which may alter them."""

    class Watched(simulator_class(name)):
        def step(self, time, inputs, max_advance):
            self.time = time
            return super().step(time, inputs, max_advance)

        def get_data(self, outputs):
            data = super().get_data(outputs)
            watch(name, self.time, data)
            return data

    return PythonStarter(Watched)


def new_world(simulators=None, **options):
    return mosaik.World(
        dra.SIM_CONFIG | (simulators or {}),
        {"start_timeout": PATIENCE_S},  # so that a busy machine fails no test
        skip_greetings=True,
        configure_logging=False,
        **options,
    )


def run_loop(out, mode="outer", *, watch=None, simulators=None, order=ORDER, time_resolution=1, rounds=False):
    """With `rounds`, one aggregator tracks and the other offers a reserve."""
    run = RUN | {"mode": mode} | ({"disturbances": {"switching": True}} if rounds else {})
    tracks, offers = ({"tracking": True}, {"reserves": [{"call_chance": 1.0}]}) if rounds else ({}, {})
    grid = "case9" if simulators else case9()  # mosaik cannot send a net to another process
    simulators = {name: watched(name, watch) for name in ORDER} if watch else simulators
    with new_world(simulators, time_resolution=time_resolution) as world:
        recorders = None if order == ORDER else world.start("Recorder", **run)
        with world.group():
            started = {name: world.start(name, **run) for name in order}
        recorder = (recorders or world.start("Recorder", **run)).Recorder(out=out)
        loads, aggregators = started["Loads"], started["Aggregator"]
        members = {
            aggregators.Aggregator(name="north", bus=4, **tracks): [
                loads.TCLFleet(count=20, ambient_c=32, **tracks),
                loads.EVFleet(count=10, **tracks),
            ],
            aggregators.Aggregator(name="south", bus=8, **offers): [loads.BatteryFleet(count=5)],
        }
        entity = started["Operator"].Operator(grid=grid, load_scale=LOAD_SCALE)
        dra.connect_loop(world, entity, members, recorder, record_loads=True)
        world.run(until=round(3 * 3600 / time_resolution), print_progress=False)
    return out


def tables(folder):
    found = {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.csv")}
    assert {"timeseries.csv", "grid.csv", "fleets.csv"} <= set(found)
    return found
