"""The equilibrium and the price mode in the closed loop."""

import json
import os
import platform
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pytest import approx

import dr_aggregator as dra
from dr_aggregator.flexibility.splitting import ascent
from dr_aggregator.loop.aggregator import AggregatorParty
from tests.grid.nets import two_buses

# Ten cars that are there from the start, and each need 2 h of their 5 kW within 4 h.
CARS = """
[simulation]
start = 2024-01-15T00:00:00
hours = 4
step_minutes = 60
horizon_hours = 4
mode = "{mode}"
[grid]
source = "net.json"
price = {price}
[operator]
ac_check = false
{operator}
[[aggregator]]
name = "a"
bus = 1
{aggregator}
[[aggregator.fleet]]
kind = "ev"
count = 10
charge_efficiency = 1
{fleet}
[aggregator.fleet.log]
vehicle = {cars}
arrival_h = {zeros}
departure_h = {fours}
energy_kwh = {tens}
max_power_kw = {fives}
"""
DAY = """
[simulation]
start = 2024-07-10T12:00:00
hours = 24
step_minutes = 60
horizon_hours = 12
mode = "equilibrium"
[grid]
source = "case5"
load_scale = {scale}
[operator]
ac_check = false
ramp_mw_per_h = 60
[weather]
temperature_c = {weather}
[[event]]
kind = "curtailment"
aggregator = "a"
limit_mw = 0.05
after_hours = 10
hours = 2
[[aggregator]]
name = "a"
bus = 3
fleet = [{{ kind = "tcl", count = 60 }}, {{ kind = "ev", count = 60 }}, {{ kind = "battery", count = 10 }}]
"""


def cars(folder, mode, price, limit_kw=np.nan, operator="", aggregator="", fleet="", **options):
    """Return the summary, and the fleet's power in kW."""
    pp.to_json(two_buses(limit_kw / 1000, load_mw=0.0), str(folder / "net.json"))
    columns = {"zeros": 0, "fours": 4, "tens": 10, "fives": 5}
    text = CARS.format(
        mode=mode, price=price * 6, operator=operator, aggregator=aggregator, fleet=fleet,
        cars=list(range(10)), **{name: [value] * 10 for name, value in columns.items()},
    )  # fmt: skip
    (folder / "s.toml").write_text(text)
    summary = dra.run_scenario(folder / "s.toml", folder / "out", overwrite=True, **options)
    return summary, 1000 * pd.read_csv(folder / "out" / "timeseries.csv").realised_mw.to_numpy()


def test_at_a_flat_price_the_loads_do_as_they_prefer(tmp_path):
    for mode in ("equilibrium", "price"):
        assert cars(tmp_path, mode, [30] * 4)[1] == approx([50, 50, 0, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "first_kw"),
    [
        # The cars prefer 5, 5, 0, 0 kW. A price higher by 2 in the first hour takes 2 / reluctance of their
        # range out of it, less the part that the three hours with room then give back.
        ({}, 50 * (1 - 2 / 5 * 2 / 3)),
        ({"aggregator": "reluctance = 10"}, 50 * (1 - 2 / 10 * 2 / 3)),
        ({"aggregator": "reluctance = 10", "fleet": "reluctance = 4"}, 50 * (1 - 2 / 4 * 2 / 3)),
        ({"aggregator": "margin = 0.25"}, 50 * (1 - 0.75 * 2 / 5 * 2 / 3)),
    ],
)
def test_the_reluctance_is_the_fleets_or_else_the_aggregators(tmp_path, keys, first_kw):
    summary, power_kw = cars(tmp_path, "equilibrium", [32, 30, 30, 30], **keys)
    assert power_kw[0] == approx(first_kw)
    assert (summary["undelivered_mwh"], summary["ev_unserved_kwh"]) == approx((0, 0), abs=1e-12)


def test_a_tariff_alone_makes_an_avalanche_and_the_equilibrium_keeps_the_line(tmp_path):
    summary, power_kw = cars(tmp_path, "price", [90, 20, 20, 20], limit_kw=40)
    assert power_kw == approx([0, 50, 50, 0], abs=1e-5)  # all at once, as soon as it is cheap
    assert summary["slack_mwh"] == approx(0.02)
    assert pd.read_csv(tmp_path / "out" / "timeseries.csv").price.tolist() == [90, 20, 20, 20]

    summary, power_kw = cars(tmp_path, "equilibrium", [90, 20, 20, 20], limit_kw=40)
    assert power_kw == approx([0, 40, 40, 20], abs=1e-5)
    assert (summary["slack_mwh"], summary["unconverged_steps"], summary["max_mismatch_mw"]) == (0, 0, None)
    assert summary["cost"] == approx(0.1 * 20)
    assert pd.read_csv(tmp_path / "out" / "timeseries.csv").realised_price.max() < 100


def test_a_curtailment_reaches_the_loads_in_the_equilibrium_and_not_in_the_price_mode(tmp_path):
    event = '[[event]]\nkind = "curtailment"\naggregator = "a"\nlimit_mw = 0.01\nafter_hours = 0\nhours = 1'
    for mode, first_kw in (("price", 50), ("equilibrium", 10)):
        summary, power_kw = cars(tmp_path, mode, [20, 30, 40, 50], operator=event)
        assert (power_kw[0], 1000 * summary["slack_mwh"]) == approx((first_kw, first_kw - 10), abs=1e-5)


def test_a_run_that_stops_short_is_delivered_and_says_by_how_much(tmp_path):
    summary, _ = cars(tmp_path, "equilibrium", [90, 20, 20, 20], limit_kw=40, operator="max_rounds = 1")
    grid = pd.read_csv(tmp_path / "out" / "grid.csv")
    assert summary["unconverged_steps"] == grid.mismatch_mw.count() > 0
    assert summary["max_mismatch_mw"] == approx(grid.mismatch_mw.max())
    assert summary["undelivered_mwh"] == approx(0, abs=1e-12)
    assert f"up to {summary['max_mismatch_mw']:.3g} MW" in (tmp_path / "out" / "report.html").read_text()


def test_a_policys_weights_change_nothing_and_the_report_says_so(tmp_path):
    given = tmp_path, "equilibrium", [32, 30, 31, 30]
    usual_kw, page = cars(*given)[1], tmp_path / "out" / "report.html"
    assert "does not decide who moves" not in page.read_text()
    assert cars(*given, aggregator='policy = "least_discomfort"')[1].tolist() == usual_kw.tolist()
    assert "the policy of a does not decide who moves" in page.read_text()


def day(folder, change=0.0):
    scale = [value + change for value in (0.5, 0.46, 0.55, 0.66, 0.84, 1.02, 1.05, 0.88)]
    weather = [value - change for value in (24, 23, 26, 31, 34, 33, 29, 26)]
    (folder / "day.toml").write_text(DAY.format(scale=scale, weather=weather))
    return folder / "day.toml"


def dispatch_mw(folder):
    return pd.read_csv(folder / "timeseries.csv", float_precision="round_trip").dispatch_mw.to_numpy()


def test_a_change_of_a_billionth_moves_a_days_dispatch_by_less_than_a_millionth(tmp_path):
    for change in (0.0, 1e-9):
        assert dra.run_scenario(day(tmp_path, change), tmp_path / str(change))["unconverged_steps"] == 0
    first, second = dispatch_mw(tmp_path / "0.0"), dispatch_mw(tmp_path / "1e-09")
    assert 0 < np.abs(first - second).max() < 1e-6 * first.max()


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the core types are those of x86")
def test_another_blas_core_type_moves_a_days_dispatch_by_less_than_a_millionth(tmp_path):
    for core in ("Haswell", "Nehalem"):
        command = [sys.executable, "-m", "dr_aggregator", "run", day(tmp_path), "--out", tmp_path / core]
        subprocess.run(command, env=os.environ | {"OPENBLAS_CORETYPE": core}, check=True, capture_output=True)
    first, second = dispatch_mw(tmp_path / "Haswell"), dispatch_mw(tmp_path / "Nehalem")
    assert np.abs(first - second).max() < 1e-6 * first.max()


def test_only_sums_cross_and_nothing_is_disaggregated(tmp_path, monkeypatch):
    sent, answer = [], AggregatorParty.answer

    def overheard(*arguments):
        sent.append(answer(*arguments))
        return sent[-1]

    monkeypatch.setattr(AggregatorParty, "answer", overheard)
    monkeypatch.setattr(ascent.Ascent, "__init__", lambda *_: pytest.fail("a dispatch was disaggregated"))
    summary, _ = cars(tmp_path, "equilibrium", [90, 20, 20, 20], limit_kw=40)
    assert summary["bid_rows"] > 0
    demands = [message.message.demand for message in sent if message.message.demand]
    assert len(demands) == 4 * summary["mean_rounds"] == len(sent) - 4
    assert {np.shape(value) for demand in demands for _, value in demand} == {(), (4,), (4, 4)}
    json.dumps([dict(message) for message in sent], allow_nan=False)


@pytest.mark.parametrize("key", ["aggregator", "fleet"])
def test_a_reluctance_of_zero_is_refused_with_its_key(tmp_path, key):
    with pytest.raises(dra.InputError, match=r"s\.toml: aggregator\[0\].*reluctance"):
        cars(tmp_path, "equilibrium", [30] * 4, **{key: "reluctance = 0"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (None, "wants a demand"),
        ({"total_mw": [1.0]}, "total_mw"),
        ({"slopes": (-np.eye(4)).tolist()}, "positive semi-definite 4 × 4"),
        ({"slopes": [[1.0]]}, "positive semi-definite 4 × 4"),
        ({"estimated": True}, "it is an estimate"),
    ],
)
def test_an_answer_that_cannot_be_used_is_refused_with_its_sender(tmp_path, monkeypatch, change, message):
    answer = AggregatorParty.answer

    def spoilt(*arguments):
        sent = dict(answer(*arguments))
        return sent | {"demand": change and sent["demand"] | change}

    monkeypatch.setattr(AggregatorParty, "answer", spoilt)
    with pytest.raises(dra.RunError, match=f"unusable Answer message from .*Aggregator.*{message}"):
        cars(tmp_path, "equilibrium", [30] * 4, operator="max_rounds = 2")
