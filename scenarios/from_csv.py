"""Measured temperatures and prices come from mosaik-csv. Usage: python from_csv.py OUT_FOLDER

mosaik-csv gives the current row only. Each plan shifts the given forecast so that it starts at the
measurement, and holds the measurement where no forecast was given. measurements.csv holds invented values.
"""

import sys
from pathlib import Path

import mosaik

import dr_aggregator as dra

START = "2024-07-15 12:00:00"
RUN = {"start_date": START, "hours": 4, "step_minutes": 30, "horizon_hours": 2}
PRICE_FORECAST = [40, 40, 60, 60, 120, 120, 50, 50, 50, 50, 50]  # for the run and its last horizon
SIMULATORS = dra.SIM_CONFIG | {"CSV": {"python": "mosaik_csv:CSV"}}

with mosaik.World(SIMULATORS, skip_greetings=True) as world:
    with world.group():
        fleet = world.start("Loads", **RUN).TCLFleet(count=50, spread=0)
        aggregator = world.start("Aggregator", **RUN).Aggregator(name="village", bus=17)
        operator = world.start("Operator", **RUN).Operator(grid="case33bw", price=PRICE_FORECAST)
    recorder = world.start("Recorder", **RUN).Recorder(out=sys.argv[1])
    dra.connect_loop(world, operator, {aggregator: [fleet]}, recorder)

    measured = world.start(
        "CSV", sim_start=START, datafile=Path(__file__).with_name("measurements.csv")
    ).Data()
    world.connect(measured, fleet, ("temperature_c", "T_ambient[°C]"))
    world.connect(measured, operator, ("price", "price[/MWh]"))
    world.run(until=4 * 3600, print_progress=False)
