"""Savings against values that arithmetic on the cars' own stays gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dr_aggregator.report.compare.caveats import caveats
from dr_aggregator.studies import compare

DAY = [
    72,
    66,
    61,
    58,
    60,
    70,
    95,
    120,
    125,
    110,
    100,
    95,
    92,
    92,
    96,
    105,
    120,
    145,
    155,
    145,
    125,
    105,
    92,
    80,
]
CARS, ROOMS = '{ kind = "ev", count = 100 }', '{ kind = "tcl", count = 60, deadband_k = 1 }'
BATTERIES = '{ kind = "battery", count = 10, leakage_per_h = 0.01 }'


@pytest.fixture
def compared(tmp_path, monkeypatch):
    def run(
        fleets=CARS,
        price=DAY,
        start="2024-12-11T00",
        hours=24,
        more="",
        ac_check="false",
        net="simple_mv_open_ring_net",
        bus=3,
        modes=("negotiated",),
        **keys,
    ):
        simulation = "\n".join(f"{key} = {value}" for key, value in ({"seed": 1} | keys).items())
        (tmp_path / "s.toml").write_text(f"""
            [simulation]
            start = {start}:00:00
            timezone = "Europe/Berlin"
            hours = {hours}
            step_minutes = 60
            {simulation}
            [grid]
            source = "{net}"
            price = {price}
            [weather]
            temperature_c = 32
            [[aggregator]]
            name = "a"
            bus = {bus}
            fleet = [{fleets}]
            [output]
            devices = true
            [operator]
            ac_check = {ac_check}
            {more}""")
        with monkeypatch.context() as patch:
            patch.setattr(compare, "RUNS", {name: compare.RUNS[name] for name in ("uncontrolled", *modes)})
            patch.setattr(compare, "write_comparison", lambda folder: None)
            return compare.compare_modes(tmp_path / "s.toml", tmp_path, overwrite=True)

    return run


def saving_by_arithmetic(folder, prices, hours):
    """Each car that arrives in the run fills its hours in order of time, and then in order of price."""
    saving, edges = 0.0, np.arange(len(prices))
    for stay in pd.read_csv(folder / "uncontrolled" / "stays.csv").query(f"arrival_h < {hours}").itertuples():
        room_kwh = stay.max_power_kw * np.clip(
            np.minimum(stay.departure_h, edges + 1) - np.maximum(stay.arrival_h, edges), 0, 1
        )
        for sign, order in ((1, edges), (-1, np.argsort(prices))):
            drawn_kwh = np.diff(np.minimum(np.cumsum(room_kwh[order]), stay.need_kwh / 0.92), prepend=0)
            saving += sign * drawn_kwh @ prices[order] / 1000
    return saving


@pytest.mark.parametrize(("hour", "seed", "horizon"), [(0, 1, 12), (2, 2, 24), (5, 3, 14), (12, 4, 16)])
def test_cars_that_are_still_plugged_in_save_what_they_will(compared, tmp_path, hour, seed, horizon):
    run = compared(start=f"2024-12-11T{hour:02}", seed=seed, horizon_hours=horizon)["runs"]["negotiated"]
    expected = saving_by_arithmetic(tmp_path, np.resize(np.roll(DAY, -hour), 48).astype(float), 24)
    assert run["saving"] == pytest.approx(expected, rel=0.005)
    assert run["saving_shifting"] == pytest.approx(run["saving"], rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "more"),
    [
        ({}, ""),
        ({"horizon_hours": 3}, ""),
        ({}, '[[event]]\nkind = "import_limit"\nafter_hours = 24\nhours = 6\nlimit_mw = 5.15'),
        ({}, "[disturbances]\nunknown_arrivals = true"),
        ({}, "[disturbances]\nearly_departures = 0.5\nopt_outs = 0.2"),
    ],
)
def test_the_same_cars_save_the_same_whether_or_not_the_run_waits_for_them(compared, keys, more):
    short, long = (
        compared(hours=hours, more=more, modes=("outer_pooled", "negotiated"), **keys)["runs"]
        for hours in (24, 36)
    )
    assert short["negotiated"]["saving_generation"] > 1.5 * short["negotiated"]["saving"]
    for name in ("outer_pooled", "negotiated"):
        assert short[name]["saving"] == pytest.approx(long[name]["saving"], rel=0.03)


def test_a_dear_december_day(compared, real_data):
    file = (real_data / "prices" / "smard_prices_2024.csv").as_posix()
    price = f'{{ file = "{file}", column = "Deutschland/Luxemburg" }}'
    pooled, central = list(compared(price=price, modes=("outer_pooled", "central"))["runs"].values())[1:]
    assert (central["saving"], pooled["saving_share"]) == pytest.approx((241, 0.97), rel=0.01)


@pytest.mark.slow
def test_a_two_level_tariff_ranks_the_exact_modes_alike(tmp_path):
    runs = compare.compare_modes(Path(__file__).with_name("two_level_tariff.toml"), tmp_path)["runs"]
    for name in ("negotiated", "central"):
        assert (runs[name]["saving"], runs[name]["rank"]) == (pytest.approx(199, rel=0.005), 1)


@pytest.mark.parametrize("fleets", [ROOMS, f"{ROOMS}, {CARS}, {BATTERIES}"])
@pytest.mark.parametrize("more", ["", "[disturbances]\nweather_error_k = 1\nearly_departures = 0.5"])
def test_at_a_flat_price_nothing_is_saved_by_shifting(compared, fleets, more):
    runs = compared(fleets, 100, more=more, modes=("outer_pooled", "negotiated"))["runs"]
    for name in ("outer_pooled", "negotiated"):
        assert runs[name]["saving_shifting"] == 0
        assert runs[name]["saving_less_energy"] == pytest.approx(runs[name]["saving"]) != 0


def test_warmer_rooms_save_what_their_walls_no_longer_let_in(compared):
    same = '{ kind = "tcl", count = 60, deadband_k = 1, spread = 0 }'
    base, run = compared(same, 100)["runs"].values()
    less_mwh = 60 * 24 * (run["mean_temperature_c"] - base["mean_temperature_c"]) / (2 * 2.5) / 1000
    assert run["saving_less_energy"] == pytest.approx(100 * less_mwh, rel=0.05)


def test_a_cycled_battery_uses_more_energy(compared):
    run = compared(BATTERIES.replace("0.01", "0"))["runs"]["negotiated"]
    assert run["saving_less_energy"] < 0 < run["saving"] < run["saving_shifting"]


def test_savings_and_shares_do_not_depend_on_the_price_of_slack(compared):
    event = '[[event]]\nkind = "curtailment"\naggregator = "a"\nafter_hours = 18\nhours = 2\nlimit_mw = 0.01'
    cheap, dear = (
        compared(more=f"slack_price = {price}\n{event}", modes=("outer_pooled", "negotiated"))["runs"]
        for price in (10_000, 100_000)
    )
    assert dear["uncontrolled"]["slack_cost"] == pytest.approx(10 * cheap["uncontrolled"]["slack_cost"])
    assert cheap["uncontrolled"]["broken_limits_mwh"] == {
        "cap": pytest.approx(cheap["uncontrolled"]["slack_mwh"])
    }
    assert cheap["uncontrolled"]["slack_cost"] > 10 * cheap["negotiated"]["saving"]
    for key in ("saving", "saving_share", "rank"):
        assert dear["outer_pooled"][key] == pytest.approx(cheap["outer_pooled"][key], rel=0.01)


def test_a_run_that_ends_while_uncontrolled_cars_charge_says_so(compared):
    warned = [
        any("still to charge" in line for line in caveats(compared(start=f"2024-12-11T{hour}")))
        for hour in ("19", "04")
    ]
    assert warned == [True, False]


def test_a_price_file_that_ends_with_the_last_horizon_is_repeated_and_named(compared, tmp_path):
    times = pd.date_range("2024-12-11", periods=24 + 3, freq="h")
    pd.DataFrame({"time": times, "price": np.resize(DAY, 27)}).to_csv(tmp_path / "p.csv", index=False)
    short, whole = (compared(price=price, horizon_hours=4) for price in ('"p.csv"', DAY))
    assert short["runs"]["negotiated"]["saving"] == pytest.approx(whole["runs"]["negotiated"]["saving"])
    assert [any("last day is repeated" in line for line in caveats(c)) for c in (short, whole)] == [
        True,
        False,
    ]


@pytest.mark.slow
def test_the_end_state_is_valued_alike_on_dask(compared):
    pytest.importorskip("distributed")
    alone, sharded = (
        compared(f"{ROOMS}, {CARS}", hours=2, start="2024-12-11T22", more=more)["runs"]["negotiated"]
        for more in ("", "[dask]\nworkers = 1\nshards = 3")
    )
    for key in ("saving", "saving_less_energy"):
        assert sharded[key] == pytest.approx(alone[key], rel=1e-9)


def logged(folder, arrival, stay_hours):
    """Twenty cars, within an hour of that arrival, that each need 20 kWh at 3.7 kW."""
    arrivals = pd.Timestamp(arrival) + pd.to_timedelta(3 * np.arange(20), "min")
    stays = {"arrival": arrivals, "departure": arrivals + pd.Timedelta(hours=stay_hours), "energy_kwh": 20}
    pd.DataFrame(stays).to_csv(folder / "log.csv", index=False)
    return '{ kind = "ev", sessions = { file = "log.csv", max_power_kw = 3.7 } }'


def test_cars_that_still_charge_on_their_own_at_the_end_are_counted_until_they_leave(compared, tmp_path):
    cars = logged(tmp_path, "2024-12-12 16:00", 15)
    short, long = (compared(cars, start="2024-12-11T19", hours=h)["runs"]["negotiated"] for h in (24, 40))
    assert short["saving_until_departure"] == pytest.approx(long["saving"], rel=1e-3)
    assert short["saving"] < 0.8 * long["saving"]


@pytest.mark.slow
def test_cars_that_stay_for_days_save_the_same_in_a_run_of_one(compared, tmp_path):
    cars = logged(tmp_path, "2024-12-11 16:00", 65)
    short, long = (compared(cars, hours=hours)["runs"]["negotiated"] for hours in (24, 84))
    assert short["saving"] == pytest.approx(long["saving"], rel=0.03)


def test_cars_that_leave_short_save_nothing(compared):
    run = compared(price=100, more="[disturbances]\nearly_departures = 1", modes=("central",))["runs"][
        "central"
    ]
    assert run["ev_unserved_kwh"] + run["end_state"]["unserved_kwh"] > 10
    assert run["saving"] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_voltage_that_breaks_only_after_the_run_is_a_warning(compared):
    short, long = (compared(net="case33bw", bus=17, ac_check="true", hours=hours) for hours in (24, 36))
    worst_pu = long["runs"]["negotiated"]["min_vm_pu"]
    assert short["runs"]["negotiated"]["voltage_violation_steps"] == 0 and worst_pu < 0.9
    assert any("after the run" in line and f"negotiated {worst_pu:.4f} pu" in line for line in caveats(short))
