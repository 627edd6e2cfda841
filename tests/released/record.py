"""Record what a release stores. Usage: python record.py FOLDER CHECKOUT, with that checkout on PYTHONPATH."""

import json
import re
import shutil
import sys
from contextlib import chdir
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import mosaik
from mosaik.starters import PythonStarter

import dr_aggregator as dra

RUN = {"start_date": "2024-07-15T19:00:00", "hours": 1, "step_minutes": 60, "horizon_hours": 3}
MODES = ("uncontrolled", "outer", "negotiated", "central")
ADDRESSED = ("query", "dispatch", "setpoints")  # dicts of messages by receiver
read_grid = cache(dra.read_grid)


def run_scenario(release, work, *, disturbed=True, mode=None):
    """Run a copy of the release's scenario by a relative path, so that the results name no machine's."""
    shutil.copytree(release / "inputs", work / "inputs")
    text = (release / "scenario.toml").read_text(encoding="utf-8")
    text = text if disturbed else re.sub(r"\[disturbances\]\n(.+\n)+", "", text)
    (work / "scenario.toml").write_text(text, encoding="utf-8")
    with chdir(work):
        dra.run_scenario("scenario.toml", "results", mode=mode)
    return work / "results"


def exchange(mode, out, replacements=None):
    """Run one period, and return its messages by sender and attribute, the first of each.

    `replacements` has the same form, and is sent in their place.
    """
    sent = {}

    def tapped(name):
        module, _, cls = dra.SIM_CONFIG[name]["python"].partition(":")

        class Tapped(getattr(import_module(module), cls)):
            def get_data(self, outputs):
                data = json.loads(json.dumps(super().get_data(outputs)))
                for eid, messages in data.items():
                    for attribute in messages.keys() - sent.setdefault(eid, {}).keys():
                        if attribute in (replacements or {}).get(eid, {}):
                            messages[attribute] = replacements[eid][attribute]
                        sent[eid][attribute] = messages[attribute]
                return data

        return PythonStarter(Tapped)

    run, simulators = RUN | {"mode": mode}, {name: tapped(name) for name in dra.SIM_CONFIG}
    with mosaik.World(
        simulators, time_resolution=3600, skip_greetings=True, configure_logging=False
    ) as world:
        with world.group():
            loads = world.start("Loads", **run)
            aggregator = world.start("Aggregator", **run).Aggregator(name="north", bus=4)
            operator = world.start("Operator", **run).Operator(
                grid=read_grid("case9"), load_scale=[1.0, 0.6, 0.8]
            )
        fleets = [
            loads.TCLFleet(count=2, ambient_c=32),
            loads.BatteryFleet(count=2),
            loads.PowerFleet(count=1, ramp_limit_kw=0.2),
        ]
        recorder = world.start("Recorder", **run).Recorder(out=out)
        dra.connect_loop(world, operator, {aggregator: fleets}, recorder, record_loads=True)
        world.run(until=1, print_progress=False)
    return sent


def record(release, checkout):
    assert Path(dra.__file__).is_relative_to(checkout), "put that checkout on PYTHONPATH"
    shutil.copy(checkout / "docs" / "messages.schema.json", release)
    with TemporaryDirectory() as folder:
        work = Path(folder)
        results = run_scenario(release, work / "as written")
        shutil.copytree(results, release / "results", ignore=shutil.ignore_patterns("*.html"))
        for name in ("disturbed", "calm"):
            results = run_scenario(release, work / name, disturbed=name == "disturbed", mode="uncontrolled")
            (release / "uncontrolled" / name).mkdir(parents=True)
            for table in ("loads.csv", "fleets.csv"):
                shutil.copy(results / table, release / "uncontrolled" / name)
        messages = {mode: exchange(mode, work / mode) for mode in MODES}
    (release / "messages.json").write_text(json.dumps(messages, sort_keys=True) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record(*(Path(argument).resolve() for argument in sys.argv[1:]))
