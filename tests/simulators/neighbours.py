"""Other people's simulators, well or badly behaved, and a world in which they meet ours."""

import json
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import mosaik_api_v3
from mosaik.starters import PythonStarter

import dr_aggregator as dra
from tests.simulators.loop import ORDER, RUN, new_world

PERIOD = 60  # ticks, of a minute each
OFFER = {"version": 1, "storage": {"p_min": [0.002] * 4, "p_max": 0.002}}
REPORT = {"version": 1, "power_mw": 0.002}
net = cache(dra.read_grid)


def by_the_rules(time, has_setpoints):
    return {"report": REPORT} if has_setpoints else {"offer": OFFER}


class Scripted(mosaik_api_v3.Simulator):
    """One entity, which outputs `behave(time, has_setpoints)` and steps every `every` ticks."""

    def __init__(self):
        super().__init__({"type": "hybrid", "models": {}})

    def init(self, sid, time_resolution, behave, every=PERIOD, persistent=()):
        self.behave, self.every = behave, every
        outputs = ["offer", "report", "value"]
        self.meta["models"]["Thing"] = {
            "public": True,
            "params": [],
            "attrs": ["setpoints", *outputs],
            "trigger": ["setpoints"],
            "non-persistent": [name for name in outputs if name not in persistent],
        }
        return self.meta

    def create(self, num, model):
        return [{"eid": "it", "type": model}]

    def step(self, time, inputs, max_advance):
        self.outputs = self.behave(time, "setpoints" in inputs.get("it", {}))
        return (time // self.every + 1) * self.every

    def get_data(self, outputs):
        return {"it": dict(self.outputs)}


@contextmanager
def stage(out, mode="outer", simulators=None, devices=(), changes=None, grid="case9", **options):
    """Yield an unwired world with one of each of our entities, and a device for each of `devices`."""
    runs = {name: RUN | {"mode": mode} | (changes or {}).get(name, {}) for name in dra.SIM_CONFIG}
    scripted = dict.fromkeys(("Device", "Source"), PythonStarter(Scripted))
    with new_world(scripted | (simulators or {}), time_resolution=60, **options) as world:
        with world.group():
            group = world._async_world.current_group
            loads, aggregators, operators = (world.start(name, **runs[name]) for name in ORDER)
            started = [world.start("Device", **device).Thing() for device in devices]
        recorders = world.start("Recorder", **runs["Recorder"])

        @contextmanager
        def in_group():
            outside, world._async_world.current_group = world._async_world.current_group, group
            yield
            world._async_world.current_group = outside

        yield SimpleNamespace(
            world=world,
            in_group=in_group,
            loads=loads,
            aggregators=aggregators,
            operators=operators,
            recorders=recorders,
            devices=started,
            aggregator=aggregators.Aggregator(name="north", bus=4),
            operator=operators.Operator(grid=grid if simulators else net(grid)),
            recorder=recorders.Recorder(out=out),
            run=lambda until=3 * PERIOD, **keys: world.run(until=until, print_progress=False, **keys),
        )


def wire(s, *loads, **keys):
    dra.connect_loop(s.world, s.operator, {s.aggregator: loads}, s.recorder, **keys)


def progress(out):
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    return summary["status"], summary["steps"]
