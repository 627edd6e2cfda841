"""Memory over a seven-day run at hourly steps. Usage: python benchmarks/memory.py

Each case runs in a fresh process and is sampled at the end of each day, after a garbage collection.
"""

import gc
import multiprocessing
import sys
import tempfile
from pathlib import Path

import mosaik
import psutil

import dr_aggregator as dra

DAYS, STEPS_A_DAY = 7, 24
TIMING = {"hours": 24 * DAYS, "step_minutes": 60, "horizon_hours": 12}
SCENARIO = """
grid.source = "case9"
weather.temperature_c = [25, 24, 26, 30, 33, 33, 30, 27]
[[aggregator]]
name = "north"
bus = 4
fleet = [{ kind = "tcl", count = 1000 }, { kind = "ev", count = 500 }]
[simulation]
start = 2024-07-15T00:00:00
""" + "".join(f"{key} = {value}\n" for key, value in TIMING.items())


def _scenario(folder, on_step, **options):
    (folder / "week.toml").write_text(SCENARIO, encoding="utf-8")
    dra.run_scenario(folder / "week.toml", folder / "out", progress=lambda done, _: on_step(done), **options)


def _script(folder, on_step):
    run = TIMING | {"start_date": "2024-07-15T00:00:00"}
    with mosaik.World(dra.SIM_CONFIG, skip_greetings=True, configure_logging=False) as world:
        with world.group():
            loads = world.start("Loads", **run)
            aggregator = world.start("Aggregator", **run).Aggregator(name="north", bus=4)
            operator = world.start("Operator", **run).Operator(grid="case9")
        recorder = world.start("Recorder", **run).Recorder(out=folder, on_step=on_step)
        fleets = [loads.TCLFleet(count=1000, ambient_c=30), loads.EVFleet(count=500)]
        dra.connect_loop(world, operator, {aggregator: fleets}, recorder, record_loads=True)
        world.run(until=DAYS * 86400, print_progress=False)


CASES = {
    "outer": (_scenario, {"mode": "outer"}),
    "negotiated": (_scenario, {"mode": "negotiated"}),
    "outer, four processes": (_scenario, {"mode": "outer", "processes": True}),
    "own script with mosaik's cache": (_script, {}),
}


def _measure(case):
    samples = []

    def sample(done):
        if (done + 1) % STEPS_A_DAY == 0:  # before the last step, which reads the tables for the totals
            gc.collect()
            family = [psutil.Process(), *psutil.Process().children()]
            samples.append((sum(p.memory_info().rss for p in family) / 1e6, sys.getallocatedblocks()))

    simulate, options = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        simulate(Path(folder), sample, **options)
    resident_mb, blocks = zip(*samples, strict=True)
    return {"case": case, "resident_mb": [round(mb, 1) for mb in resident_mb], "python_blocks": list(blocks)}


def run() -> list[dict]:
    """Return, for each case and day, the memory of all its processes and the orchestrator's blocks."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.map(_measure, CASES, chunksize=1)


if __name__ == "__main__":
    for row in run():
        print(row)
