"""Reserves in the closed loop: the size of the offers, the calls, the rebound and the room that is kept."""

import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.loop.delivery.calibration import Calibration, copies_for
from dr_aggregator.scenario import resume
from tests.loop.test_simulation import files
from tests.loop.town import BATTERIES, DISTURBED, MIXED, ROOMS, finish, missed_mw, read, recorded, run, write
from tests.scenario.test_resume import resumed, stopped

slow = pytest.mark.slow
MODES = ["outer", *(pytest.param(m, marks=slow) for m in ("negotiated", "central", "equilibrium", "price"))]
SHED, ABSORB = {"direction": "shed"}, {"direction": "absorb"}
POWER = {"kind": "power", "count": 3, "min_power_kw": 1, "max_power_kw": 4}
IDEAL = BATTERIES | {"spread": 0, "capacity_kwh": 8, "charge_efficiency": 1, "discharge_efficiency": 1}


def planned_mw(tables, time):
    return tables["plans"].query("time == @time").groupby("period")["dispatch_mw"].sum().to_numpy()


def assert_calls_agree_with_the_other_tables(tables):
    calls, series = tables["reserves"].query("called == 1"), tables["timeseries"].set_index("time")
    for call in calls.itertuples():
        sign, periods = (1 if call.direction == "absorb" else -1), round(2 * call.hours)
        base_mw, during = planned_mw(tables, call.time)[:periods], series.loc[call.time :][:periods]
        assert call.delivered_mw == pytest.approx((sign * (during["realised_mw"] - base_mw)).min(), abs=1e-8)
        assert during["dispatch_mw"].to_numpy() == pytest.approx(base_mw + sign * call.offered_mw, abs=1e-8)
        assert call.met == (call.delivered_mw >= call.offered_mw)
    return calls


@pytest.mark.parametrize("mode", MODES)
def test_the_offer_is_the_most_that_the_loads_can_hold(tmp_path, mode):
    tables = run(tmp_path, [IDEAL, POWER], SHED | {"call_chance": 0}, ABSORB | {"call_chance": 0}, mode=mode)
    socs = tables["states"].dropna(subset="soc").groupby("time")["soc"].mean().shift(fill_value=0.5)
    for row in tables["reserves"].itertuples():
        # Together the batteries draw up to 20 kW and hold 32 kWh, and the others draw from 3 to 12 kW.
        plan_kw, held_kwh = 1000 * planned_mw(tables, row.time)[:2], 32 * socs[row.time]
        if row.direction == "shed":
            room_kw, energy_kwh = plan_kw - 3, held_kwh
        else:
            room_kw, energy_kwh = 12 - plan_kw, 32 - held_kwh
        most_kw = min(room_kw.min() + 20, room_kw[0] + 2 * energy_kwh, room_kw.mean() + energy_kwh)
        assert 1000 * row.offered_mw == pytest.approx(max(most_kw, 0), rel=0.01, abs=0.02)
    assert len(tables["reserves"]) == 12 and tables["reserves"]["offered_mw"].max() > 0.02


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("reserve", [SHED, ABSORB | {"hours": 1.5}], ids=["shed", "absorb"])
def test_without_disturbances_every_call_is_met_within_the_loads_limits(tmp_path, mode, reserve):
    tables = run(tmp_path, MIXED, reserve, mode=mode, hours=7, tracking=False)
    calls = assert_calls_agree_with_the_other_tables(tables)
    assert len(calls) >= 3 and calls["met"].all()
    assert tables["fleets"][["comfort_violation_kh", "unserved_kwh"]].sum().tolist() == [0, 0]


@pytest.mark.parametrize("tracking", [True, False])
def test_with_switching_alone_a_certain_reserve_is_always_met(tmp_path, tracking):
    reserves = (way | {"probability": 1, "hours": 0.5} for way in (SHED, ABSORB))
    tables = run(tmp_path, [ROOMS], *reserves, tracking=tracking, disturbances={"switching": True})
    calls = assert_calls_agree_with_the_other_tables(tables)
    assert len(calls) == 6 and calls["delivered_mw"].tolist() == pytest.approx(calls["offered_mw"], rel=1e-4)


def test_under_disturbances_the_tables_agree_on_what_was_delivered(tmp_path):
    tables = run(tmp_path, MIXED, ABSORB | {"probability": 0.5}, disturbances=DISTURBED)
    calls = assert_calls_agree_with_the_other_tables(tables)
    assert len(calls) >= 2 and (calls["delivered_mw"] - calls["offered_mw"]).abs().min() > 1e-6


def test_the_operator_plans_for_the_rebound(tmp_path):
    tables = run(
        tmp_path, [IDEAL], SHED, hours=1, grid={"source": "case33bw", "price": [10] * 36 + [90] * 12}
    )
    times, drawn_mw = tables["timeseries"]["time"], tables["timeseries"]["realised_mw"]
    assert tables["reserves"]["called"].tolist() == [1, 0]
    # The batteries give all that they hold, and have it back when the horizon of the call's start ends.
    assert drawn_mw.sum() * 500 == pytest.approx(-16, rel=0.01)
    coming_mw = planned_mw(tables, times[1])
    assert coming_mw[0] == pytest.approx(drawn_mw[1])
    assert coming_mw[1:5].sum() * 500 >= -drawn_mw.sum() * 500 - 1e-6


@slow
def test_room_is_kept_at_a_price_that_pays_and_not_at_one_that_does_not(tmp_path):
    free, cheap, dear = (
        run(tmp_path / str(price), [POWER], SHED | {"call_chance": 0, "price": price})
        for price in (None, 0.01, 500)
    )
    # At these prices the loads draw their least, and have nothing to shed. The first step knows no prices.
    pd.testing.assert_frame_equal(cheap["timeseries"], free["timeseries"])
    assert free["reserves"]["offered_mw"].sum() == 0
    assert dear["reserves"]["offered_mw"][1:].tolist() == pytest.approx([0.009] * 5, rel=0.02)


@pytest.mark.parametrize("mode", ["outer", pytest.param("negotiated", marks=slow)])
def test_a_call_at_many_sites_is_met_and_moves_none_of_them_the_other_way(tmp_path, mode):
    tables = run(tmp_path, MIXED, SHED | {"price": 40}, mode=mode, town={"bus": None, "buses": [3, 7, 12]})
    calls = assert_calls_agree_with_the_other_tables(tables)
    assert len(calls) >= 2 and calls["met"].all()
    for time in calls["time"]:
        plan_mw = tables["plans"].query(f"time == '{time}' and period == 0").set_index("bus")["dispatch_mw"]
        sites = tables["sites"].query(f"time == '{time}'").set_index("bus")
        assert (sites["realised_mw"] <= plan_mw + 1e-4).all()


@slow
def test_a_copy_in_the_middle_of_a_call_goes_on_alike(tmp_path):
    more = {"setpoint_delay_minutes": 2, "meter_noise": 0.02, "second_mass": 2}
    path = write(tmp_path, MIXED, ABSORB | {"hours": 1.5, "price": 30}, disturbances=DISTURBED | more)
    with recorded(path) as simulation:
        simulation.step()
        with simulation.copy() as twin:
            assert finish(twin) == finish(simulation)
            assert twin.summary()["reserve_income"] == simulation.summary()["reserve_income"]
    assert read(tmp_path / "out")["reserves"]["called"][0] == 1


@slow
def test_a_run_that_stops_in_the_middle_of_a_call_resumes_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(resume, "_WORK_PER_CHECKPOINT", 0)
    path = write(tmp_path, MIXED, ABSORB | {"hours": 1.5, "price": 30}, disturbances=DISTURBED, hours=2)
    assert dra.run_scenario(path, tmp_path / "whole")["reserve_calls"] == 1
    assert resumed(path, stopped(path, tmp_path / "pieces", 2)) == [3, 4]
    assert files(tmp_path / "pieces") == files(tmp_path / "whole")


@pytest.mark.parametrize(
    "command",
    [{"dispatch": {"town": 0.003}}, {"setpoints": {"pumps": np.full(3, 0.001)}}],
    ids=["all", "held"],
)
def test_a_command_in_the_middle_of_a_call_is_obeyed_and_fails_the_call(tmp_path, command):
    path = write(tmp_path, [POWER | {"name": "pumps"}], ABSORB | {"hours": 1.5}, hours=1.5)
    with recorded(path) as simulation:
        steps = [simulation.step(), simulation.step(**command), simulation.step()]
    assert [step.realised_mw["town"] for step in steps] == pytest.approx([0.012, 0.003, 0.012], rel=0.01)
    assert steps[1].dispatch_mw["town"] == pytest.approx(0.003)
    call = read(tmp_path / "out")["reserves"].iloc[0]
    assert (call["called"], call["met"], call["delivered_mw"]) == pytest.approx((1, 0, 0), abs=1e-9)


def test_a_call_goes_on_when_a_bid_is_lost(tmp_path):
    tables = run(tmp_path, [POWER], ABSORB | {"hours": 1.5}, hours=12, disturbances={"lost_bids": 0.4})
    calls, lost = assert_calls_agree_with_the_other_tables(tables), tables["timeseries"]["bid_lost"]
    assert calls["met"].all() and lost[calls.index + 1].any() and not lost[calls.index].any()
    assert missed_mw(tables["timeseries"].loc[calls.index + 1]) < 1e-4


@pytest.mark.parametrize("probability", [0.7, 0.9, 0.97])
def test_the_quantile_of_the_copies_is_met_by_one_more_with_its_probability(probability):
    draws = np.random.default_rng(0).gumbel(size=(4000, copies_for(probability) + 1))
    met = [row[0] >= Calibration(probability).offer(row[1:]) for row in draws]
    assert np.mean(met) == pytest.approx(probability, abs=4 * np.sqrt(probability * (1 - probability) / 4000))


@pytest.mark.parametrize(
    ("reserves", "told"),
    [
        *(([{"probability": p}], r"reserve\[0\].probability") for p in (-0.1, 0, 1.2)),
        ([{"probability": 1}], r"reserve\[0\].probability: nothing is certain"),
        ([{"hours": 3.5}], r"reserve\[0\].hours: 3.5 is longer than the horizon"),
        ([{"hours": 0.7}], r"reserve\[0\].hours: 0.7 is no multiple .* nearest is 0.5"),
        ([{"hours": 0}], r"reserve\[0\].hours"),
        ([{"call_chance": 2}], r"reserve\[0\].call_chance"),
        ([{"direction": "up"}], r"reserve\[0\].direction"),
        ([SHED, ABSORB, SHED], r"reserve\[2\].direction: 'town' already offers to shed"),
        ([{"aggregator": "twon"}], r"reserve\[0\].aggregator: 'twon' is unknown.*town"),
    ],
)
def test_refusals_name_their_key(tmp_path, reserves, told):
    with pytest.raises(dra.InputError, match=told):
        dra.Simulation(write(tmp_path, [POWER], *reserves, disturbances={"opt_outs": 0.1}))
