"""Horizons in which the net's limits bind, but can be held. Each function returns a `Case`."""

import functools
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import dr_aggregator as dra
from tests.judges.replay import Case, bare_copy

# By the hour from midnight.
PRICE = np.ravel(
    [
        [72, 66, 61, 58, 60, 70, 95, 120, 125, 110, 100, 95],
        [92, 92, 96, 105, 120, 145, 155, 145, 125, 105, 92, 80],
    ]
)
DEMAND = 0.01 * np.ravel(
    [[45, 40, 38, 38, 38, 42, 55, 70, 68, 62, 60, 62], [65, 62, 60, 60, 68, 85, 90, 90, 82, 72, 62, 52]]
)
WINTER, SUMMER = "20.01.2016", "27.05.2016"


def clock(start=12, step_hours=1.0):
    return start + np.arange(round(24 / step_hours)) * step_hours


def daily(values, hours):
    return np.interp(hours, np.arange(24), values, period=24)


def households(rng, count, hours, size=1.0, arrival_hour=18.0):
    """Return `count` vehicles and as many heat pumps, each standing for `size` real ones."""
    step, kw = hours[1] - hours[0], size / 1000
    since = (hours - arrival_hour - rng.normal(0, 1.5, (count, 1))) % 24
    present = since < rng.uniform(10, 14, (count, 1))
    # Of a stay that the horizon's start cuts in two, the longer part is kept.
    late = np.arange(len(hours)) >= since.argmin(axis=1)[:, None]
    present &= late == ((present & late).sum(axis=1) >= (present & ~late).sum(axis=1))[:, None]
    need = rng.uniform(6, 18, (count, 1)) * kw
    last = np.arange(len(hours)) == len(hours) - 1
    vehicles = dra.StorageLoads(
        0.0, 11 * kw * present, need * last, need, step_hours=step, charge_efficiency=0.92
    )

    # The state is the room's warmth above the outdoors, in electricity. It ends at its set point or above.
    retention = np.exp(-step / rng.uniform(30, 50, (count, 1)))
    holding = rng.uniform(1.0, 1.6, (count, 1)) * kw
    level, band = step * holding / (1 - retention), rng.uniform(2, 3.5, (count, 1)) * kw
    pumps = dra.StorageLoads(
        0.0, 3 * kw, level - band * ~last, level + band, retention[:, 0], level[:, 0], step
    )
    return [vehicles, pumps]


def uncontrolled(fleet):
    """Return what `households` draw if vehicles charge on arrival and heat pumps hold their set point."""
    vehicles, pumps = (part.arrays() for part in fleet)
    hours, periods = fleet[0].step_hours, fleet[0].periods
    need = vehicles["e_max"][:, -1:] / (hours * np.reshape(vehicles["charge_efficiency"], (-1, 1)))
    charged = np.minimum(np.cumsum(vehicles["p_max"], axis=1), need).sum(axis=0)
    holding = (pumps["e_start"] * (1 - pumps["retention"])).sum() / hours
    return np.diff(charged, prepend=0.0) + np.full(periods, holding)


def _case(net, buses, count, size, hours, seed, demand, arrival_hour=18.0, **options):
    rng = np.random.default_rng(seed)
    fleets = {int(bus): households(rng, count, hours, size, arrival_hour) for bus in buses}
    return Case(net, fleets, np.broadcast_to(demand, len(hours)), hours[1] - hours[0], options)


def _feeder(net, buses, count, size, seed, start, demand=1.0, step_hours=1.0, **options):
    hours = clock(start, step_hours)
    options = {"price": daily(PRICE, hours), "default_loading_percent": 100} | options
    return _case(net, buses, count, size, hours, seed, demand * daily(DEMAND, hours), **options)


def case33bw(seed=0, start=12):
    """The night's charging at the ends of two branches meets the least voltage."""
    return _feeder(pn.case33bw(), [15, 17, 32], 5, 11, seed, start, 0.8, min_vm_pu=0.92)


def case33bw_everywhere(seed=0, start=12, loads=1000, step_hours=0.25):
    """Single households on all 32 buses, with a least voltage that leaves them little room."""
    case = _feeder(pn.case33bw(), [], 0, 1, seed, start, 0.55, step_hours, min_vm_pu=0.94)
    rng, hours = np.random.default_rng(seed), clock(start, step_hours)
    counts = np.bincount(1 + np.arange(loads // 2) % 32)
    fleets = {bus: households(rng, n, hours, 1000 / loads) for bus, n in enumerate(counts) if n}
    return replace(case, fleets=fleets)


def power_factor(seed=0, start=12):
    return case33bw(seed, start).given(power_factor={15: 0.9, 32: 0.95})


def negative_prices(seed=0, start=12):
    """Losses earn money in the night, so the cost is not convex."""
    return case33bw(seed, start).given(price=daily(PRICE, clock(start)) - 85)


def ring_with_outage(seed=0, start=12):
    """The tie lines are closed, and two lines are out during the cheapest hours."""
    net, hours = pn.case33bw(), clock(start) % 24
    net.line["in_service"] = True
    outages = {("line", 35): (hours >= 2) & (hours < 5), ("line", 33): (hours >= 3) & (hours < 6)}
    return _feeder(net, [12, 17, 32], 5, 12, seed, start, min_vm_pu=0.94, outages=outages)


def cigre_lv(seed=0, start=12):
    return _feeder(pn.create_cigre_network_lv(), [12, 16, 19, 22, 36, 41], 3, 2.5, seed, start, 0.7)


def cigre_mv(seed=0, start=12):
    """With its PV, wind, fuel cells and two batteries, which stay at their set points."""
    net, sun = pn.create_cigre_network_mv(with_der="all"), _sun(clock(start))
    net.storage["p_mw"] *= 0.2
    return _feeder(net, [5, 7, 11, 14], 4, 30, seed, start, 0.85, renewable_scale=sun, min_vm_pu=0.95)


def cigre_mv_storages(seed=0, start=12):
    case = cigre_mv(seed, start)
    _hand_over(case.net.storage, np.array([0.6, 0.2]), np.array([1.5, 0.6]))
    return case


def tap_changers(seed=0, start=12, continuous=False):
    """CIGRE's MV net, whose transformers hold their low side near 1.02 pu. Ipopt knows no controllers."""
    net = pn.create_cigre_network_mv()
    taps = {"side": "hv", "neutral": 0, "pos": 0.0, "min": -9, "max": 9, "step_percent": 1.25}
    for name, value in (taps | {"changer_type": "Ratio"}).items():
        net.trafo[f"tap_{name}"] = value
    for index in net.trafo.index:
        if continuous:
            pp.control.ContinuousTapControl(net, index, 1.02, tol=1e-5)
        else:
            pp.control.DiscreteTapControl(net, index, 1.01, 1.03)
    return _feeder(net, [5, 7, 11, 14], 4, 35, seed, start, 0.6, min_vm_pu=0.97)


def cigre_hv(seed=0, start=12):
    """Three generators hold their voltage, and are dispatched against the external grid's price."""
    net = pn.create_cigre_network_hv()
    net.gen["min_p_mw"], net.gen["max_p_mw"], net.gen["controllable"] = 0.2 * net.gen.p_mw, net.gen.p_mw, True
    for index, linear in zip(net.gen.index, (50, 75, 90), strict=True):
        pp.create_poly_cost(net, index, "gen", linear, cp2_eur_per_mw2=0.03)
    return _feeder(net, [2, 3, 4], 4, 4000, seed, start, 0.9, max_vm_pu=1.15)


def case9(seed=0, start=12):
    net, hours = pn.case9(), clock(start)
    net.line["max_loading_percent"] = 45.0
    return _case(net, [4, 6, 8], 4, 1500, hours, seed, daily(DEMAND, hours), min_vm_pu=0.96)


def case30(seed=0, start=12):
    net, hours = pn.case30(), clock(start)
    net.line["max_loading_percent"] = 85.0
    return _case(net, [7, 25, 29], 4, 700, hours, seed, 0.85 * daily(DEMAND, hours), min_vm_pu=0.965)


def _sun(hours):
    return np.maximum(np.cos((hours - 13) * np.pi / 12) - 0.2, 0) / 0.8


def _hand_over(storage, most_mw, most_mwh):
    storage["controllable"], storage["soc_percent"], storage["p_mw"] = True, 40.0, 0.0
    storage["min_p_mw"], storage["max_p_mw"] = -most_mw, most_mw
    storage["min_e_mwh"], storage["max_e_mwh"] = 0.1 * most_mwh, most_mwh


@functools.cache
def simbench_net(code):
    import simbench

    return simbench.get_simbench_net(code)


def simbench_day(code, day, start, periods=24, quarters=4):
    """Return a net without its profiles, and SimBench's own values of them as a solver's options."""
    import simbench

    whole = simbench_net(code)
    net, row = bare_copy(whole), whole.profiles["load"].time.tolist().index(f"{day} {start:02}:00")
    net["profiles"] = {
        name: rows.iloc[row : row + periods * quarters] for name, rows in whole.profiles.items()
    }
    options = {
        f"{table}_{field[2:]}": frame.groupby(np.arange(len(frame)) // quarters).mean()
        for (table, field), frame in simbench.get_absolute_values(net, True).items()
        if frame.size
    }
    del net["profiles"]
    for table in ("load", "sgen", "gen", "storage"):
        net[table] = net[table].drop(columns="profile", errors="ignore")
    return net, options


def _simbench(code, day, sites, size, seed=0, start=12, storages=False, sun=1.0, **options):
    """Households at evenly chosen buses with loads. In summer the vehicles are there by day."""
    net, profiles = simbench_day(code, day, start)
    if storages:
        del profiles["storage_mw"]
        _hand_over(net.storage, net.storage.sn_mva.to_numpy(), net.storage.max_e_mwh.to_numpy())
    buses = np.unique(net.load.bus)
    buses = buses[np.linspace(0, len(buses) - 1, sites).astype(int)]
    hours = clock(start)
    options |= {"price": daily(PRICE, hours), "default_loading_percent": 100, "renewable_scale": sun}
    arrival_hour = 18.0 if day == WINTER else 7.0
    return _case(net, buses, 2, size, hours, seed, 1.0, arrival_hour, **profiles, **options)


_winter = functools.partial(functools.partial, _simbench, day=WINTER)
_summer = functools.partial(functools.partial, _simbench, day=SUMMER, start=0)
SIMBENCH = {
    "rural1_summer": _summer(code="1-LV-rural1--2-sw", sites=4, size=0.5),
    "rural1_summer_storages": _summer(code="1-LV-rural1--2-sw", sites=4, size=0.5, storages=True, sun=1.5),
    "rural2_winter": _winter(code="1-LV-rural2--2-sw", sites=10, size=2, min_vm_pu=0.96),
    "rural3_winter_storages": _winter(code="1-LV-rural3--1-sw", sites=8, size=4, storages=True),
    "semiurb4_winter": _winter(code="1-LV-semiurb4--2-sw", sites=8, size=3, power_factor=0.95),
    "semiurb5_summer": _summer(code="1-LV-semiurb5--2-sw", sites=6, size=1, sun=2.0, max_vm_pu=1.04),
    "urban6_winter": _winter(code="1-LV-urban6--2-sw", sites=8, size=5),
    "mv_rural_summer": _summer(code="1-MV-rural--2-sw", sites=6, size=30),
}
CASES = {
    case.__name__: case
    for case in (
        case33bw,
        power_factor,
        negative_prices,
        ring_with_outage,
        cigre_lv,
        cigre_mv,
        cigre_mv_storages,
        cigre_hv,
        case9,
        case30,
    )
} | SIMBENCH
