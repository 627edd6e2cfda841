import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import create_fleet
from dr_aggregator.scenario.prepare import prepare
from tests.scenario.small import write_scenario

NO_AC = "\n[operator]\nac_check = false\n"
A_NIGHT = {"hours = 4": "hours = 18"}
CURTAIL_SOUTH = '[[event]]\nkind = "curtailment"\naggregator = "south"\n'
SOUTH = '[{ kind = "tcl", count = 10 }]'


def run(folder, changes=None, more=NO_AC, mode=None):
    folder.mkdir(exist_ok=True)
    return dra.run_scenario(write_scenario(folder, changes, more), out=folder / "out", mode=mode)


def table(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv")


@pytest.mark.parametrize("mode", ["outer", "negotiated", "central", "uncontrolled"])
def test_energy_balances_and_every_load_is_served(tmp_path, mode):
    summary = run(
        tmp_path, A_NIGHT | {SOUTH: '[{ kind = "tcl", count = 10, spread = 0, initial_c = 22.5 }]'}, mode=mode
    )
    assert (summary["status"], summary["steps"], summary["loads"]) == ("complete", 18, 60)
    assert summary["comfort_violation_kh"] == summary["ev_unserved_kwh"] == summary["relaxed_load_steps"] == 0
    series, fleets, grid = (table(tmp_path, name) for name in ("timeseries", "fleets", "grid"))
    assert summary["undelivered_mwh"] == pytest.approx(
        (series.dispatch_mw - series.realised_mw).abs().sum(), abs=1e-12
    )
    assert mode == "outer" or summary["undelivered_mwh"] < 1e-6 * summary["realised_mwh"]

    # The grid generates the net's own load and what the aggregators drew.
    scale = np.repeat([0.7, 0.6, 0.6, 0.7, 0.8, 0.9, 1.0, 0.8], 3)[(17 + np.arange(18)) % 24]
    assert grid.generation_mw.sum() - 315 * scale.sum() == pytest.approx(summary["realised_mwh"], abs=1e-6)

    # The EVs drew what their stays asked for, through 92% efficiency.
    prepared = prepare(tmp_path / "scenario.toml")
    ev = prepared.fleets[1]
    stays = create_fleet(ev.settings, Surroundings(prepared.run.timeline, 1, ev.name)).stays
    assert not ((stays.arrival_h < 18) & (stays.departure_h > 18)).any()
    asked_mwh = stays.need_kwh[stays.departure_h <= 18].sum() / 0.92 / 1000
    assert fleets[fleets.kind == "ev"].power_mw.sum() == pytest.approx(asked_mwh)

    # The rooms follow their heat balance under the recorded power. A thermostat's power is not steady.
    if mode != "uncontrolled":
        rooms, temperature = fleets[fleets.aggregator == "south"], 22.5
        for power_mw, recorded in zip(rooms.power_mw, rooms.temperature_c, strict=True):
            goal = 32 - 2 * 2.5 * power_mw * 1000 / 10
            temperature = goal + (temperature - goal) * np.exp(-1 / 4)
            assert recorded == pytest.approx(temperature)


def test_cost_and_voltages_are_pandapowers_for_the_realised_power(tmp_path):
    summary = run(tmp_path, {"hours = 4": "hours = 1", "count = 30": "count = 3000"}, more="")
    net = pandapower.networks.case9()
    net.load[["p_mw", "q_mvar"]] *= 0.9
    for row in table(tmp_path, "timeseries").itertuples():
        pp.create_load(net, row.bus, row.realised_mw, controllable=False)
    pp.rundcopp(net)
    assert summary["cost"] == pytest.approx(net.res_cost, rel=1e-5)
    net.gen["p_mw"] = net.res_gen.p_mw
    pp.runpp(net, numba=False)
    assert table(tmp_path, "buses").vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-4)


def test_the_same_seed_gives_the_same_files(tmp_path):
    files = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(tmp_path / name, {"seed = 1": f"seed = {seed}"}, mode="negotiated")
        files.append({path.name: path.read_bytes() for path in (tmp_path / name / "out").iterdir()})
    assert files[0] == files[1] and {"summary.json", "timeseries.csv", "report.html"} <= set(files[0])
    assert files[0]["timeseries.csv"] != files[2]["timeseries.csv"]


@pytest.mark.parametrize("mode", ["outer", "negotiated", "central"])
def test_every_class_of_load_mixes_in_the_loop_at_negative_prices(tmp_path, mode):
    A = np.vstack([np.eye(3), -np.eye(3), np.ones(3), -np.ones(3)])
    (tmp_path / "own.json").write_text(json.dumps({"A": A.tolist(), "b": [3, 3, 3, 0, 0, 0, 5, -5]}))
    everything = """[
        { kind = "battery", count = 3 }, { kind = "ev", count = 3, discharge_power_kw = 5 },
        { kind = "deferrable", count = 2, earliest_hour = 17, window_hours = 5 },
        { kind = "block", count = 2, earliest_hour = 17, window_hours = 4 }, { kind = "power", count = 2 },
        { kind = "tcl", count = 2, ramp_limit_kw = 0.5 }, { kind = "polytope", file = "own.json" }]"""
    price = 'source = "case9"\nprice = [-20, 30, -5, 60]'
    summary = run(
        tmp_path, {SOUTH: everything, "hours = 4": "hours = 6", 'source = "case9"': price}, mode=mode
    )
    assert summary["loads"] == 65 and summary["other_unserved_kwh"] == summary["comfort_violation_kh"] == 0
    assert mode == "outer" or summary["undelivered_mwh"] < 1e-6
    fleets = table(tmp_path, "fleets").set_index("kind")
    assert fleets.power_mw["polytope"].sum() == pytest.approx(0.010)
    assert fleets.level_min["battery"].min() >= -1e-12 and fleets.level_max["battery"].max() <= 1 + 1e-12


def test_curtailment_holds_and_rooms_cool_ahead_of_it(tmp_path):
    event = CURTAIL_SOUTH + "after_hours = 2\nhours = 1\nlimit_mw = 0.005\n"
    wide = '[{ kind = "tcl", count = 10, deadband_k = 1.0, spread = 0, initial_c = 23.5 }]'
    run(tmp_path, {SOUTH: wide}, NO_AC + event + "notice_hours = 2\n", "negotiated")
    south = table(tmp_path, "timeseries").query("aggregator == 'south'").realised_mw.to_numpy()
    steady = 10 * (32 - 23.5) / 5 / 1000
    assert south[2] == pytest.approx(0.005) and south[1] > 1.2 * steady


def test_outage_takes_the_line_out_for_its_window(tmp_path):
    run(
        tmp_path,
        more='\n[[event]]\nkind = "outage"\nelement = "line"\nindex = 2\nafter_hours = 1\nhours = 2\n',
    )
    line = table(tmp_path, "branches").query("element == 'line 2'")
    assert (
        (line.dc_loading_percent > 0).tolist()
        == (line.ac_loading_percent > 0).tolist()
        == [True, False, False, True]
    )


def test_import_limit_that_cannot_be_kept_is_priced_and_reported(tmp_path):
    event = '[[event]]\nkind = "import_limit"\nlimit_mw = 4\nafter_hours = 1\nhours = 1\n'
    summary = run(tmp_path, more=NO_AC + event)  # the external grid's least output is 10 MW
    assert (summary["slack_mwh"], summary["slack_cost"]) == pytest.approx((6, 60_000))
    assert table(tmp_path, "slack").cause.tolist() == ["import_limit"]


def test_loads_run_on_their_own_when_every_bid_is_lost(tmp_path):
    lost = run(tmp_path / "lost", more=NO_AC + "[disturbances]\nlost_bids = 1.0\n", mode="negotiated")
    alone = run(tmp_path / "alone", mode="uncontrolled")
    assert lost["lost_bids"] == 8 and lost["realised_mwh"] == alone["realised_mwh"]
    assert lost["undelivered_mwh"] > 0


def test_load_forecast_error_changes_the_plan_and_not_the_load(tmp_path):
    exact, wrong = (
        run(tmp_path / str(e), more=NO_AC + f"[disturbances]\nload_error = {e}\n") for e in (0.0, 0.1)
    )
    assert (
        abs(wrong["promised_cost"] / exact["promised_cost"] - 1)
        > 1e-2
        > abs(wrong["cost"] / exact["cost"] - 1)
    )


def test_margin_trades_saving_for_served_evs(tmp_path):
    early = NO_AC + "[disturbances]\nearly_departures = 1.0\n"
    bold, careful = (
        run(
            tmp_path / str(m),
            A_NIGHT | {"bus = 4": f"bus = 4\nmargin = {m}", "horizon_hours = 6": "horizon_hours = 16"},
            early,
        )
        for m in (0.0, 0.5)
    )
    assert careful["ev_unserved_kwh"] < bold["ev_unserved_kwh"] and careful["cost"] > bold["cost"]


def test_own_policy_decides_who_moves(tmp_path, monkeypatch):
    (tmp_path / "first_yields.py").write_text(
        "import numpy as np\nimport dr_aggregator as dra\n\n"
        "def policy(loads):\n"
        "    return dra.Sharing(loads.preferred_mw(), np.where(loads.range_mw > 0.0015, 3.0, 1.0))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    fleet = '[{ kind = "power", count = 2, min_power_kw = [0, 1], max_power_kw = 2 }]'
    fleet += '\npolicy = "first_yields:policy"'
    cap = CURTAIL_SOUTH + "after_hours = 0\nhours = 9\nlimit_mw = 0.003\n"
    paid = {SOUTH: fleet, '"case9"': '"case9"\nprice = -10', "0.9, 1.0": "0.5, 0.5", "hours = 4": "hours = 1"}
    run(tmp_path, paid, NO_AC + "[output]\nload_power = true\n" + cap)
    assert table(tmp_path, "loads").query("fleet == 'south/power-0'").power_kw.tolist() == pytest.approx(
        [1.25, 1.75]
    )


@pytest.mark.parametrize(
    ("start", "ends"), [("2024-03-10", "04:00:00-04:00"), ("2024-11-03", "02:00:00-05:00")]
)
def test_run_across_a_clock_change_has_equal_periods(tmp_path, start, ends):
    run(tmp_path, {"2024-07-15T17": f"{start}T00"}, mode="uncontrolled")
    times = table(tmp_path, "grid").time
    assert times.iloc[-1] == f"{start}T{ends}"
    assert (pd.to_datetime(times, utc=True).diff()[1:] == pd.Timedelta(hours=1)).all()


def test_norwegian_log_with_german_weather_and_french_prices(tmp_path, real_data):
    folder = real_data.as_posix()
    log = f'{{ file = "{folder}/ev/norway_residential.csv", first_day = 2019-10-26 }}'
    changes = {
        "2024-07-15T17": "2022-10-29T12",
        "America/New_York": "Europe/Paris",
        "hours = 4": "hours = 25",
        "temperature_c = 32": f'file = "{folder}/weather/dwd_tu_stunde_04177.txt"',
        '"case9"': f'"create_cigre_network_mv"\nprice = "{folder}/prices/entsoe_fr_2022.csv"',
        '{ kind = "ev", count = 20 }': f'{{ kind = "ev", sessions = {log} }}',
        'kind = "tcl"': 'kind = "tcl", heating = true',
    }
    summary = run(tmp_path, changes, mode="negotiated")
    assert summary["steps"] == 25 and summary["ev_unserved_kwh"] == 0 and summary["repaired_rows"] > 0
    price = table(tmp_path, "timeseries").query("aggregator == 'north'").set_index("time").price
    assert price[["2022-10-30T02:00:00+02:00", "2022-10-30T02:00:00+01:00"]].tolist() == pytest.approx(
        [100.25, 100.15]
    )
    assert table(tmp_path, "fleets").query("kind == 'ev'").power_mw.sum() > 0.1
