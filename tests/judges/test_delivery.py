"""What is dispatched is delivered, and a reserve is met as often as it says."""

import itertools
import re

import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.market import equilibrium
from tests.judges.delivery import ALL, SWITCHING, TARIFF, calls, compared, smard, town

pytestmark = pytest.mark.slow


def delivers(folder, seed, **keys):
    ideal, switching, disturbed = (
        compared(folder, d, seed, mode="equilibrium", **keys) for d in ("", SWITCHING, ALL)
    )
    assert switching["undelivered"] <= 0.01 and disturbed["undelivered"] <= 0.05
    assert switching["saving"] >= 0.85 * ideal["saving"] > 0
    assert switching["comfort_kh"] == switching["unserved_kwh"] == 0
    assert disturbed["comfort_kh"] < 0.2 * disturbed["comfort_alone_kh"]  # 7% of the units are on their own


def test_tracking_delivers_on_a_tariff(tmp_path):
    delivers(tmp_path, 0, price=TARIFF)


def test_tracking_delivers_on_real_prices(tmp_path, real_data):
    delivers(
        tmp_path, 21, price=smard(real_data / "prices" / "smard_prices_2024.csv"), start="2024-08-20T03:00:00"
    )


@pytest.mark.parametrize(("probability", "first_seed"), [(0.7, 100), (0.9, 200), (0.97, 300)])
def test_calls_are_met_as_often_as_promised(tmp_path, probability, first_seed):
    keys = {"minutes": 60, "hours": 168, "count": 30, "mode": "equilibrium"}
    rows = calls(tmp_path, ALL, itertools.count(first_seed), probability, "absorb", **keys)
    assert len(rows) >= 500
    assert (rows["met"] == (rows["delivered_mw"] >= rows["offered_mw"])).all()
    assert rows["met"].mean() == pytest.approx(probability, abs=0.04)
    assert rows["offered_mw"].sum() > 0.7 * rows["delivered_mw"].sum()  # 100% would pass at 0.97 otherwise


@pytest.mark.parametrize("place", ["bus = 3", "buses = [2, 4]"])
def test_after_a_lost_bid_tracked_loads_keep_to_the_plan_that_the_operator_assumes(tmp_path, place):
    shares = []
    for tracking in (True, False):
        path = town(tmp_path, "lost_bids = 0.3", 1, tracking, count=30, minutes=60, hours=12, place=place)
        assert dra.run_scenario(path, tmp_path / "out", overwrite=True)["lost_bids"] > 1
        series = pd.read_csv(tmp_path / "out" / "timeseries.csv")
        series = series[series["bid_lost"].cummin() == 0]  # before the first dispatch there is no plan
        shares.append(
            (series["dispatch_mw"] - series["realised_mw"]).abs().sum() / series["dispatch_mw"].sum()
        )
    assert shares[0] < 0.005 and shares[1] > 0.05


def test_room_for_a_reserve_gives_way_to_a_limit_once_a_plan_has_met_it(tmp_path):
    limit = (
        '[[event]]\nkind = "curtailment"\naggregator = "town"\nafter_hours = 2\nhours = 3\nlimit_mw = 0.05'
    )
    reserve = '[[reserve]]\naggregator = "town"\nhours = 0.5\ncall_chance = 0\nprice = 200'
    keys = {
        "count": 30,
        "minutes": 30,
        "hours": 6,
        "price": 50,
        "weather": "temperature_c = 31",
        "mode": "equilibrium",
    }
    free = dra.run_scenario(town(tmp_path, "", 1, more=reserve, **keys), tmp_path / "free")
    held = dra.run_scenario(town(tmp_path, "", 1, more=f"{reserve}\n{limit}", **keys), tmp_path / "held")
    assert pd.read_csv(tmp_path / "free" / "timeseries.csv")["realised_mw"][4:10].max() > 0.05
    assert free["reserve_income"] > held["reserve_income"] > 0
    assert pd.read_csv(tmp_path / "held" / "timeseries.csv")["realised_mw"][4:10].max() < 0.05 + 1e-6


@pytest.mark.parametrize(
    ("fleet", "noise"),
    [
        ('"battery", count = 30', "meter_noise = 0.03"),
        ('"tcl", count = 30, deadband_k = 1.0', "temperature_noise_k = 0.2"),
    ],
)
def test_tracking_filters_noisy_readings_and_calls_rest_on_the_filtered_state(tmp_path, fleet, noise):
    reserve, runs = (
        '[[reserve]]\naggregator = "town"\ndirection = "absorb"\nhours = 0.5\ncall_chance = 0.5',
        {},
    )
    for tracking in (True, False):
        path = town(tmp_path, noise, 1, tracking, minutes=30, mode="equilibrium", more=reserve)
        path.write_text(re.sub(r"fleet = .*", f"fleet = [{{ kind = {fleet} }}]", path.read_text()))
        runs[tracking] = dra.run_scenario(path, tmp_path / "out", overwrite=True)
    assert runs[True]["undelivered_share"] < 0.25 * runs[False]["undelivered_share"]
    for run in runs.values():  # the promise is not refuted
        assert run["reserve_calls"] >= 5 and run["reserves"][0]["met_interval"][1] >= 0.9


def test_a_search_that_stalls_at_its_first_guess_has_a_finite_gap(tmp_path, monkeypatch):
    def stall(search):
        raise equilibrium.StalledError("no step")

    monkeypatch.setattr(equilibrium.Search, "next_trial", stall)
    keys = {"count": 30, "minutes": 60, "hours": 3, "mode": "equilibrium", "place": "buses = [2, 4]"}
    summary = dra.run_scenario(town(tmp_path, "", 1, **keys), tmp_path / "out")
    assert summary["unconverged_steps"] > 0 and 0 <= summary["max_gap"] < summary["cost"]
