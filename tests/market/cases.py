"""Congested nets with heterogeneous fleets, each with an inflexible baseline that overloads nothing."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import dr_aggregator as dra
from tests.grid.nets import box, fresh


@dataclass
class Case:
    net: object
    fleets: dict
    baselines: dict
    options: dict


def fixed(profile):
    return box(profile, profile)


def thermal_loads(rng, count, periods, rated_mw):
    """Leaky stores that start and end at their set point, and the steady power that holds them there."""
    hours = 24 / periods
    rated = rated_mw / count * rng.uniform(0.6, 1.4, (count, 1))
    steady = rated * rng.uniform(0.2, 0.5, (count, 1))
    retention = np.exp(-hours / rng.uniform(2, 8, (count, 1)))
    level = steady * hours / (1 - retention)
    band = rated * rng.uniform(0.1, 0.4, (count, 1)) * np.ones(periods)
    lowest = level - band
    lowest[:, -1:] = level
    loads = dra.StorageLoads(0.0, rated, lowest, level + band, retention[:, 0], level[:, 0], hours)
    return loads, np.full(periods, steady.sum())


def vehicles(rng, count, periods, rated_mw):
    """Vehicles with their own stays and needs, and the profile of charging evenly through each stay."""
    hours = 24 / periods
    arrival = rng.uniform(0, 16, (count, 1))
    departure = np.minimum(arrival + rng.uniform(3, 14, (count, 1)), 24)
    middle = (np.arange(periods) + 0.5) * hours
    highest = (
        rated_mw / count * rng.uniform(0.5, 1.5, (count, 1)) * ((middle > arrival) & (middle < departure))
    )
    even = highest * rng.uniform(0.15, 0.7, (count, 1))
    need = hours * even.sum(axis=1, keepdims=True)
    lowest = need * (np.arange(periods) == periods - 1)
    return dra.StorageLoads(0.0, highest, lowest, need, step_hours=hours), even.sum(axis=0)


def _case(net, rated_mw, seed, periods, count, options):
    rng = np.random.default_rng(seed)
    fleets, baselines = {}, {}
    for bus, mw in rated_mw.items():
        made = [thermal_loads(rng, count, periods, mw), vehicles(rng, count, periods, 2 * mw)]
        fleets[bus] = dra.Aggregation([loads for loads, _ in made])
        baselines[bus] = fixed(sum(profile for _, profile in made))
    return Case(net, fleets, baselines, {"step_hours": 24 / periods, **options})


def _limit_to_baseline(case, lines):
    """Leave the lines 2% of room above the baseline's peak, so that no saving comes from avoiding slack."""
    peak = dra.solve_opf(case.net, case.baselines, **case.options).flows.abs().max()
    for line in lines:
        kv = case.net.bus.vn_kv[case.net.line.from_bus[line]]
        case.net.line.loc[line, ["max_i_ka", "max_loading_percent"]] = 1.02 * peak[line] / kv / 3**0.5, 100.0
    return case


def _day(periods):
    return np.sin(2 * np.pi * (np.arange(periods) + 0.5) / periods)


def meshed(seed, periods, count=30):
    """The PJM five-bus net: linear costs, and a line whose limit sets the prices."""
    options = {"load_scale": 0.62 + 0.22 * _day(periods)}
    return _case(fresh(pn.case5), {1: 90.0, 3: 120.0}, seed, periods, count, options)


def meshed_quadratic(seed, periods, count=30):
    """The IEEE 30-bus net, with quadratic costs and tight limits on the lines towards both aggregators."""
    options = {"load_scale": 0.6 + 0.25 * np.roll(_day(periods), -periods // 4)}
    return _limit_to_baseline(
        _case(fresh(pn.case30), {18: 5.0, 29: 3.0}, seed, periods, count, options), [23, 37]
    )


def feeder(seed, periods, count=30):
    """A chain of four buses on a price series, with limits at its head and before its last bus."""
    net = fresh(pp.create_empty_network)
    buses = pp.create_buses(net, 4, vn_kv=20.0)
    pp.create_ext_grid(net, buses[0])
    for bus in buses[1:]:
        pp.create_line(net, bus - 1, bus, 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
        pp.create_load(net, bus, p_mw=0.6)
    price = 60 + 30 * np.roll(_day(periods), periods // 8) + np.random.default_rng(seed).normal(0, 6, periods)
    options = {"load_scale": 0.8 + 0.1 * _day(periods), "price": price}
    return _limit_to_baseline(_case(net, {1: 1.0, 3: 1.5}, seed, periods, count, options), [0, 2])


def full_feeder(seed, periods, count=30):
    """The feeder with its valleys filled by fixed load, so that its head is at the limit nearly all day."""
    case = feeder(seed, periods, count)
    baseline = sum(bid.b[:periods] for bid in case.baselines.values())
    case.options |= {"load_scale": np.ones(periods), "load_mw": {0: 0.5 + baseline.max() - baseline}}
    case.net.line["max_loading_percent"] = np.nan
    return _limit_to_baseline(case, [0, 2])
