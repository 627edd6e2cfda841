"""Each bus's realised power goes into mosaik-pandapower-2, whose voltage at a feeder's end is printed.

Usage: python into_pandapower.py OUT_FOLDER
"""

import sys

import mosaik

import dr_aggregator as dra

RUN = {"start_date": "2024-07-15T17:00:00", "hours": 2, "step_minutes": 30, "horizon_hours": 4}
FAR_END = 17
SIMULATORS = dra.SIM_CONFIG | {
    "PowerFlow": {"python": "mosaik_components.pandapower:Simulator"},
    "Output": {"python": "mosaik.basic_simulators:OutputSimulator"},
}

with mosaik.World(SIMULATORS, skip_greetings=True) as world:
    with world.group():
        loads = world.start("Loads", **RUN)
        aggregator = world.start("Aggregator", **RUN).Aggregator(name="village", power_factor=0.95)
        operator = world.start("Operator", **RUN).Operator(grid="case33bw")
    recorder = world.start("Recorder", **RUN).Recorder(out=sys.argv[1])
    fleets = [
        loads.TCLFleet(count=40, ambient_c=32, buses=[9, 13, FAR_END]),
        loads.EVFleet(count=20, buses=[FAR_END, 32]),
    ]
    dra.connect_loop(world, operator, {aggregator: fleets}, recorder)

    # Outside the group, so that it steps when the period's exchange is over. It adds to the net's own loads.
    grid = world.start("PowerFlow", step_size=1800).Grid(network_function="case33bw")
    for fleet in fleets:
        for site in fleet.children:
            bus = grid.children_dict[f"Bus-{site.extra_info['bus']}"]
            world.connect(site, bus, ("P[MW]", "P_load[MW]"), ("Q[MVar]", "Q_load[MVar]"))

    output = world.start("Output")
    table, end = output.Dict(), grid.children_dict[f"Bus-{FAR_END}"]
    world.connect(end, table, "Vm[pu]")
    world.run(until=2 * 3600, print_progress=False)

    for seconds, values in output.get_dict(table.eid).items():
        print(f"{seconds:5d} s  {values['Vm[pu]'][end.full_id]:.8f} pu")
