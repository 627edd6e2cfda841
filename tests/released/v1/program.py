"""A program written against the first release's docs. Run it in a copy of this folder."""

import json
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import mosaik
import numpy as np
import pandapower as pp
import pandas as pd

import dr_aggregator as dra
from dr_aggregator.flexibility import baselines, classes, exact, volume
from dr_aggregator.grid.conditions import Conditions, OpfSettings, SlackPrices
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.studies import solve_central
from dr_aggregator.report.run import write_report

SCALE = [0.9, 0.6, 0.7, 1.0]
SMALL = """
simulation = { start = 2024-07-15T18:00:00, hours = 1, step_minutes = 60, horizon_hours = 2 }
grid = { source = "case9", load_scale = [0.7, 1.0] }
weather = { temperature_c = 32 }
aggregator = [{ name = "north", bus = 4, policy = "program:policy", fleet = [{ kind = "tcl", count = 2 }] }]
"""


def policy(loads):
    assert loads.burden_h.shape == loads.discomfort.shape == loads.range_mw.shape
    return dra.Sharing(reference=loads.preferred_mw(), weight=loads.range_mw**2)


def raises(kind, call, *arguments):
    try:
        call(*arguments)
    except kind:
        return True
    return False


def sets():
    batteries = dra.StorageLoads(
        p_min=np.full(4, -5.0),
        p_max=5,
        e_min=0,
        e_max=[[10], [8]],
        retention=0.99,
        e_start=[5, 4],
        step_hours=1,
        charge_efficiency=1,
        discharge_efficiency=1,
        copy=True,
    )
    fleet = dra.Aggregation(parts=[batteries])
    plan = fleet.cheapest(prices=[30, 10, 20, 50])
    assert batteries.middles().shape == (2, 4)
    assert np.isclose(fleet.support(directions=[[1, 0, 0, 0]])[0], 5 + 8 - 0.99 * 4)
    assert fleet.outer_bid(retentions=[0.99, 1], window_step=2).contains(plan)
    sharing = dra.Sharing(reference=np.zeros((2, 4)), weight=[1, 2])
    split = fleet.disaggregate(target=plan / 2, sharing=sharing, start=None, tolerance=1e-5)
    split = fleet.disaggregate(plan / 2, sharing, start=split.signal)
    assert np.allclose(split.profiles.sum(axis=0), split.total) and np.abs(split.shortfall).max() < 1e-3
    assert raises(dra.InputError, dra.StorageLoads, np.zeros(2), 1, 5, 6)

    A = [[-1, 0], [0, -1], [1, 1]]
    p, q = dra.Polytope(A=A, b=[-1, -1, 3]), dra.Polytope(A, [-2, -1, 5])
    total = dra.outer_sum(polytopes=[p, q], tangent=True, remove_redundant=False)
    assert (total.A.tolist(), total.b.tolist(), total.periods) == (A, [-3, -2, 8], 2)
    assert total.contains(x=[4, 3], tolerance=1e-8) and total.support(directions=[[1, 0]]).tolist() == [6]
    assert len(total.without_redundant_rows().b) == 3
    assert np.isclose(exact.exact_volume(polytope=exact.exact_sum(parts=[p, q])), 4.5)
    estimate = volume.estimate_volume(polytope=total, samples=20_000, confidence=0.95, seed=0)
    assert estimate.low <= estimate.value <= estimate.high and estimate.method in ("sequential", "bridge")
    assert np.isclose(estimate.log_value, np.log(estimate.value)) and estimate.log_margin >= 0
    stores = dra.StorageLoads(np.full(3, -1.0), 1, -2, 2, retention=[0.9, 0.8])
    for bid in (baselines.sufficient_battery, baselines.mean_retention_bid, baselines.necessary_battery):
        assert bid(stores).contains(np.zeros(3))


def load_classes():
    store = {"p_min": [-1] * 4, "p_max": 1, "e_min": 0, "e_max": 4, "retention": 1, "e_start": 2}
    store |= {"step_hours": 1, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    room = {"resistance_k_per_kw": 2, "capacitance_kwh_per_k": 2, "rated_power_kw": 5.6, "cop": 2.5}
    room |= {"setpoint_c": 22.5, "deadband_k": 0.3, "start_c": 22.5, "step_hours": 0.25}
    car = classes.deferrable_polytope(p_max=[0, 7, 7, 7], energy=3, step_hours=0.25)
    assert classes.power_polytope(p_min=0, p_max=[1, 2]).contains([1, 2])
    assert classes.storage_polytope(**store, around=np.zeros(4)).contains(np.zeros(4))
    assert classes.with_ramp_limit(classes.storage_in_out_polytope(**store), 1, in_out=True).periods == 8
    assert classes.with_ramp_limit(polytope=car, limit=4, previous=0).contains([0, 4, 4, 4])
    assert classes.tcl_polytope(ambient_c=np.full(4, 32.0), **room).contains(np.full(4, 1.9))
    assert classes.tcl_polytope(np.full(4, 13.0), heating=True, **room).contains(np.full(4, 1.9))
    block = classes.relaxed_block_polytope(power=2, duration=2, periods=4, earliest=1, deadline=4)
    assert block.contains([0, 2, 2, 0])


def operator():
    net = dra.read_grid("case9")
    pp.create_sgen(net, 4, 5.0)
    vehicles = dra.StorageLoads(0.0, np.full((3, 4), 0.05), [0, 0, 0, 0.1], 0.1)
    fleet = dra.Aggregation([vehicles])
    bid = fleet.outer_bid()
    result = dra.solve_opf(
        net,
        {4: [bid, bid]},
        load_scale=SCALE,
        step_hours=1,
        renewable_scale=0.5,
        load_mw=pd.DataFrame({0: [80.0] * 4}),
        sgen_mw={0: [4, 3, 2, 1]},
        price=[30, 10, 20, 50],
        import_limit_mw=200,
        caps_mw={4: [-1, 1, 1, 1]},
        outages={("line", 4): [False, False, False, True]},
        ramp_mw_per_h={("gen", 0): 200},
        default_loading_percent=100,
        slack_prices=SlackPrices(
            imbalance=2e4, overload=1e4, ramp=1e4, import_limit=1e4, cap=5000, curtailment=1e3
        ),
        time_limit_s=300,
    )
    (slack,) = result.slack
    assert (slack.period, slack.kind, slack.price, round(slack.mw, 6)) == (
        0,
        "cap",
        5000,
        1,
    ) and slack.element
    assert np.isclose(result.slack_cost, 5000) and np.isclose(result.period_costs.sum(), result.cost)
    assert np.isclose(result.dispatch[4].sum(), 0.6) and np.allclose(
        result.dispatch_prices[4], result.prices[4]
    )
    assert np.allclose(result.flows[0], result.branch_flows["line", 0])
    assert len(result.loading_percent["line", 0]) == len(result.generation["gen", 0]) == 4

    talks = dra.negotiate(net, {4: fleet}, load_scale=SCALE, step_hours=1, max_rounds=5, tolerance=0.001)
    central = dra.solve_central(net, {4: fleet}, load_scale=SCALE, step_hours=1)
    assert talks.rounds <= 5 and np.allclose([talks.cost, talks.lower_bound], central.cost, rtol=1e-4)
    assert np.isclose(solve_central(net, {4: fleet}, SCALE).cost, central.cost)

    rolling = Operator(net, {"north": 4}, periods=4, settings=OpfSettings(step_hours=1))
    conditions = Conditions(load_scale=SCALE * 2).window(1, 4)
    rolling.dispatch_central(conditions, {"north": {"ev": vehicles}})
    assert rolling.negotiate(conditions, {"north": {"ev": bid}}, max_rounds=2).queries
    planned = rolling.dispatch(conditions, {"north": {"ev": bid}}, fixed_mw={"north": np.zeros(4)})
    settled = rolling.settle(conditions, {"north": planned.dispatch["north"][0]})
    assert (
        settled.dc.cost > 0 and not settled.dc.slack and settled.ac.converged and len(settled.ac.vm_pu) == 9
    )


def files():
    table = {"encoding": "utf-8", "separator": ";", "sheet": None, "decimal": ",", "date_order": "dmy"}
    prices = dra.read_series(
        path="inputs/prices.csv",
        timezone="Europe/Berlin",
        column="Preis",
        where={"Zone": "West"},
        time_column="Zeit",
        stamps="start",
        file_timezone="UTC",
        **table,
    )
    assert (str(prices.index[0]), prices.iloc[0]) == ("2024-07-15 17:00:00+02:00", 23.5)
    assert {"unit", "repairs"} <= set(prices.attrs)
    assert dra.read_weather(path="inputs/weather.csv", timezone="UTC", year=None, unit="C").iloc[1] == 33.5
    log = dra.read_sessions(
        path="inputs/sessions.csv",
        timezone="UTC",
        columns={"energy_kwh": "delivered"},
        max_power_kw=11,
        energy_unit="kWh",
    )
    assert log.sessions[["arrival", "departure", "energy_kwh", "max_power_kw"]].shape == (4, 4)
    assert log.repairs[["line", "cause", "action"]]["line"].tolist() == [4]
    pp.to_json(dra.read_grid("case9"), "net.json")
    assert len(dra.read_grid("net.json").bus) == 9


def script():
    run = {"start_date": "2024-07-15T18:00:00", "timezone": "Europe/Berlin", "hours": 2, "step_minutes": 60}
    run |= {"horizon_hours": 2, "seed": 3, "mode": "outer", "disturbances": {"lost_setpoints": 0.1}}
    serve = "serve aggregator --connect %(addr)s --timeout-s 60 --max-message-mb 10 --trust"
    simulators = dra.SIM_CONFIG | {
        "Aggregator": {"cmd": f"%(python)s -m dr_aggregator {serve}"},
        "Input": {"python": "mosaik.basic_simulators:InputSimulator"},
        "Output": {"python": "mosaik.basic_simulators:OutputSimulator"},
    }
    steps = []
    with mosaik.World(simulators, {"start_timeout": 120}, time_resolution=3600, skip_greetings=True) as world:
        with world.group():
            loads, aggregators, operators = (
                world.start(n, **run) for n in ("Loads", "Aggregator", "Operator")
            )
        stay = {"vehicle": [0], "arrival_h": [0], "departure_h": [2], "energy_kwh": [5], "max_power_kw": [7]}
        window = {"earliest_hour": 18, "window_hours": 4, "max_power_kw": 2}
        losses = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
        rooms = loads.TCLFleet(
            **{"count": 2, "name": "rooms", "kind": "tcl", "spread": 0.1, "policy": policy, "discomfort": 2},
            **{"ambient_c": [30, 31, 32], "dask": None, "heating": False, "rated_power_kw": [5, 6], "cop": 3},
            **{"resistance_k_per_kw": {"low": 2, "high": 3}, "capacitance_kwh_per_k": 2, "initial_c": 22},
            **{"setpoint_c": 22, "deadband_k": 0.5},
        )
        fleets = [
            rooms,
            loads.EVFleet(
                **{"count": 2, "pattern": "home", "arrival_hour": 16, "departure_hour": 7, "energy_kwh": 9},
                **{"max_power_kw": 11, "discharge_power_kw": 3, "discharge_depth_kwh": 5, **losses},
            ),
            loads.EVFleet(count=1, log=stay, policy="keep_flexibility"),
            loads.BatteryFleet(
                count=1,
                capacity_kwh=9,
                max_power_kw=3,
                leakage_per_h=0,
                initial_soc=0.5,
                min_soc=0.1,
                **losses,
            ),
            loads.DeferrableFleet(count=1, energy_kwh=3, policy="least_discomfort", **window),
            loads.BlockFleet(count=1, run_hours=1, policy="equitable", **window),
            loads.PowerFleet(count=1, min_power_kw=0.5, max_power_kw=1, ramp_limit_kw=0.2),
            loads.PolytopeFleet(count=1, polytopes=[{"A": [[1, 0], [0, 1], [-1, -1]], "b": [2, 2, -1]}]),
        ]
        aggregator = aggregators.Aggregator(
            name="north", bus=4, bid="pooled", margin=0.1, retentions=[0.9], window_step=1
        )
        net = dra.read_grid("case9")
        pp.create_sgen(net, 4, 5.0)
        market = operators.Operator(
            **{"grid": pp.to_json(net), "load_scale": [1, 0.7, 0.8], "renewable_scale": 1, "price": 30},
            **{"load_mw": {"0": [80, 80, 80]}, "sgen_mw": {"0": [1, 2, 3]}, "ramp_mw_per_h": 200},
            **{"events": [{"kind": "import_limit", "after_hours": 1, "hours": 1, "limit_mw": 200}]},
            **{"default_loading_percent": 100, "slack_price": 1e4, "max_rounds": 5, "time_limit_s": 300},
            ac_check=False,
        )
        recorder = world.start("Recorder", **run).Recorder(out="script", overwrite=True, on_step=steps.append)
        dra.connect_loop(
            world=world, operator=market, loads={aggregator: fleets}, recorder=recorder, record_loads=True
        )
        inputs, outputs = world.start("Input"), world.start("Output")
        world.connect(inputs.Constant(constant=33.0), rooms, ("value", "T_ambient[°C]"))
        world.connect(inputs.Constant(constant=25.0), market, ("value", "price[/MWh]"))
        seen = outputs.Dict()
        world.connect(rooms, seen, "P[MW]", "E_stored[kWh]", "T_mean[°C]", "offer", "report", "detail")
        world.connect(aggregator, seen, "bid", "answer", "setpoints", "account")
        world.connect(market, seen, "P_dispatch[MW]", "cost", "query", "dispatch", "settlement")
        world.run(until=2, print_progress=False)
        last = outputs.get_dict(seen.eid)[1]
    assert (steps, rooms.eid, market.eid) == ([1, 2], "TCLFleet-0", "Operator-0")
    assert last["P[MW]"][rooms.full_id] == last["report"][rooms.full_id]["power_mw"]
    assert last["cost"][market.full_id] == last["settlement"][market.full_id]["cost"]
    assert json.loads(Path("script/summary.json").read_text(encoding="utf-8"))["status"] == "complete"
    write_report(Path("script"))
    assert Path("script/report.html").is_file()


def command(line, code=0):
    sys.argv, said = ["dr-aggregator", *line.split()], StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said):
            runpy.run_module("dr_aggregator", run_name="__main__")
    except SystemExit as end:
        assert end.code == code, said.getvalue()
    return said.getvalue()


def runs():
    Path("small.toml").write_text(SMALL, encoding="utf-8")
    steps = []
    summary = dra.run_scenario(
        path="small.toml",
        out="out",
        mode="central",
        processes=False,
        overwrite=True,
        progress=lambda done, total: steps.append((done, total)),
    )
    assert (summary["status"], steps) == ("complete", [(1, 1)])
    assert raises(dra.InputError, dra.run_scenario, "small.toml", "out") and issubclass(
        dra.RunError, Exception
    )

    command("init new.toml")
    command("check new.toml")
    assert "--overwrite" in command("run small.toml --out out", code=2)
    command("run small.toml --out out --mode uncontrolled --processes --overwrite")
    command("compare small.toml --out modes --overwrite")
    comparison = json.loads(Path("modes/compare.json").read_text(encoding="utf-8"))
    assert {"uncontrolled", "outer_pooled", "outer_per_class", "negotiated", "central"} <= set(
        comparison["runs"]
    )
    keys = "format_version steps step_hours loads repaired_rows scenario versions"
    keys += " end_state_price reference left_out"
    assert set(keys.split()) - set(comparison) == set()
    assert {"value", "low", "high", "basis"} <= set(comparison["end_state_price"])
    keys = "deferred_mwh adjusted_cost saving saving_range promised_saving saving_generation saving_slack"
    keys += " saving_end_state saving_share seconds events cost"
    assert set(keys.split()) - set(comparison["runs"]["central"]) == set()
    assert Path("modes/compare.html").is_file()
    assert "cannot write" in command("reproduce --out small.toml/paper --full --overwrite", code=2)
    for simulator in ("loads", "aggregator", "operator", "recorder"):
        assert "listening on 127.0.0.1" in command(f"serve {simulator} --listen 0 --timeout-s 0", code=1)


if __name__ == "__main__":
    for part in (sets, load_classes, operator, files, script, runs):
        part()
    print("all done")
