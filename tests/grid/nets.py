"""Small nets whose optimum can be worked out by hand."""

import copy
import functools

import numpy as np
import pandapower as pp

import dr_aggregator as dra
from dr_aggregator.flexibility.sets.interface import BidRows

KV = 110.0


@functools.cache
def _original(make):
    return make()


def fresh(make):
    """Return a copy of make(), which is many times quicker than calling it again."""
    return copy.deepcopy(_original(make))


def box(lower, upper):
    axes = np.eye(len(lower))
    return dra.Polytope(np.vstack([axes, -axes]), np.concatenate([upper, np.negative(lower)]))


def random_bid(rng, periods, families, extra):
    """Rows shuffled and scaled, each touching the hull of some random profiles."""
    rows = BidRows(periods, families, rng.normal(size=(extra, periods))).matrix()
    rows = rng.permutation(rows * rng.uniform(0.1, 10, (len(rows), 1)))
    return dra.Polytope(rows, (rows @ rng.uniform(-1, 3, (periods, 12))).max(axis=1))


def line(net, start, end, limit_mw=np.nan, **options):
    rating = 1000.0 if np.isnan(limit_mw) else limit_mw
    percent = np.nan if np.isnan(limit_mw) else 100.0
    return pp.create_line_from_parameters(
        net, start, end, 10.0, 0.05, 0.4, 0.0, rating / KV / 3**0.5, max_loading_percent=percent, **options
    )


def supply(net, bus, price, **limits):
    index = pp.create_ext_grid(net, bus, **limits)
    pp.create_poly_cost(net, index, "ext_grid", price)
    return index


def generator(net, bus, price, max_mw, min_mw=0.0, p_mw=0.0, **options):
    index = pp.create_gen(net, bus, p_mw, min_p_mw=min_mw, max_p_mw=max_mw, **options)
    if price is not None:
        pp.create_poly_cost(net, index, "gen", price)
    return index


def two_buses(limit_mw=np.nan, load_mw=50.0, **limits):
    """An external grid at 10 a MWh on bus 0, one line, and a load on bus 1."""
    net = fresh(pp.create_empty_network)
    pp.create_buses(net, 2, KV)
    supply(net, 0, 10.0, **limits)
    line(net, 0, 1, limit_mw)
    pp.create_load(net, 1, load_mw, q_mvar=load_mw / 5)
    return net


def triangle(buses=(0, 1, 2), gen=0):
    """Equal lines. Two thirds of the external grid's power go straight to the load, on a line of 40 MW."""
    net = fresh(pp.create_empty_network)
    a, b, c = (pp.create_bus(net, KV, index=bus) for bus in buses)
    supply(net, a, 10.0, min_p_mw=0.0, max_p_mw=200.0)
    generator(net, b, 30.0, 100.0, index=gen)
    pp.create_load(net, c, 90.0, q_mvar=10.0)
    line(net, a, b), line(net, b, c), line(net, a, c, 40.0)
    return net


def at_dispatch(net, result, period=0):
    """Return a copy with the result's generation, in which the first external grid is the only slack."""
    net = copy.deepcopy(net)
    for (table, index), mw in result.generation.loc[period].items():
        if table != "ext_grid":
            net[table].loc[index, ["p_mw", "scaling"]] = -mw if table == "load" else mw, 1.0
    for index in net.ext_grid.index[1:]:
        net.ext_grid.loc[index, "in_service"] = False
        pp.create_gen(net, net.ext_grid.bus[index], result.generation.loc[period, ("ext_grid", index)])
    return net


def assert_flows_are_physical(net, result):
    net = at_dispatch(net, result)
    pp.rundcpp(net)
    flows = result.branch_flows.loc[0]
    for table, expected in {
        "line": net.res_line.p_from_mw,
        "trafo": net.res_trafo.p_hv_mw,
        "impedance": net.res_impedance.p_from_mw,
        "trafo3w_hv": net.res_trafo3w.p_hv_mw,
        "trafo3w_mv": -net.res_trafo3w.p_mv_mw,
        "trafo3w_lv": -net.res_trafo3w.p_lv_mw,
    }.items():
        if len(expected):
            np.testing.assert_allclose(flows[table][expected.index], expected.fillna(0.0), atol=1e-6)
    first = net.ext_grid.index[0]
    np.testing.assert_allclose(
        result.generation.loc[0, ("ext_grid", first)], net.res_ext_grid.p_mw[first], atol=1e-6
    )


def slacks(result):
    return [(s.period, s.kind, s.element, round(s.mw, 6)) for s in result.slack]
