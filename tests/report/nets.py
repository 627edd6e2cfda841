"""Small nets, and the tables by bus and branch that a run on one would have left."""

import pandapower as pp

from dr_aggregator.grid.ac import voltage_limits
from dr_aggregator.grid.network import Network
from dr_aggregator.results.drawing import write_drawing
from dr_aggregator.results.tables import append_rows, read_table


def joined(starts, ends):
    """Return a net without geodata that is supplied at bus 0."""
    net = pp.create_empty_network()
    pp.create_buses(net, max(*starts, *ends) + 1, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, starts, ends, 1.0, 0.1, 0.1, 0.0, 0.2)
    return net


def feeders():
    """Lines 0 to 4 make the feeders 0-1-3-5 and 0-2-4. Line 5 would join their ends, but is open."""
    net = joined([0, 0, 1, 2, 3, 4], [1, 2, 3, 4, 5, 5])
    pp.create_switch(net, 4, 5, "l", closed=False)
    return net


def write_net(folder, net, price=(), vm_pu=(), loading=()):
    """Add to a folder of `write_run`. Each mapping has a value, or one a step, where it is not the usual."""

    def of(given, key, step, usual):
        value = dict(given).get(key, usual)
        return value[step] if isinstance(value, list) else value

    write_drawing(folder, Network(net), voltage_limits(net))
    for step, time in enumerate(read_table(folder, "grid")["time"]):
        buses = (
            {
                "time": time,
                "bus": bus,
                "price": of(price, bus, step, 50.0),
                "vm_pu": of(vm_pu, bus, step, 1.0),
            }
            for bus in net.bus.index
        )
        append_rows(folder, "buses", buses)
        branches = (
            {"time": time, "element": name, "dc_loading_percent": 1.0}
            | {"ac_loading_percent": of(loading, name, step, 10.0)}
            for name in (f"line {index}" for index in net.line.index)
        )
        append_rows(folder, "branches", branches)
