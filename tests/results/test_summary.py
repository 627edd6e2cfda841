import pytest
from scipy.stats import binomtest

from dr_aggregator.results.events import responses_against
from dr_aggregator.results.expectations import Expectation, judged
from dr_aggregator.results.reserves import wilson_interval
from dr_aggregator.results.summary import summarise
from dr_aggregator.results.tables import append_rows, read_table
from tests.results.folders import SERIES, calls, write_run


def test_misses_of_opposite_sign_do_not_cancel(tmp_path):
    series = {
        "north": {"dispatch_mw": [2, 2], "realised_mw": [1, 3], "plan_shortfall_mwh": 1.0},
        "south": {"dispatch_mw": [2, 2], "realised_mw": [3, 2]},
    }
    summary = write_run(tmp_path, 2, series, grid={"generation_mw": [12, 11]})
    assert (summary["dispatched_mwh"], summary["realised_mwh"], summary["undelivered_mwh"]) == (4, 4.5, 1.5)
    assert summary["tracking_error_mw"] == pytest.approx(0.75**0.5)
    assert summary["undeliverable_share"] == 2 / 16
    assert (summary["peak_mw"], summary["system_peak_mw"], summary["bid_rows"]) == (5, 12, 16)


def test_the_undelivered_share_counts_feeding_in_as_dispatch(tmp_path):
    series = {
        "north": {"dispatch_mw": [2, -2], "realised_mw": [1, -2]},
        "idle": {"dispatch_mw": 0, "realised_mw": [0, 1]},
    }
    summary = write_run(tmp_path, 2, series)
    assert summary["undelivered_share"] == 2 / 4
    assert summary["undelivered_share_by_aggregator"] == {"north": 1 / 4, "idle": None}


def test_switchings_are_shared_among_the_devices_that_can_switch(tmp_path):
    fleets = [
        {"switchings": [30, 50], "cramped": [2, 3]},
        {"kind": "water_heater", "switchings": 5, "cramped": 0},
        {"kind": "ev", "switchings": 0, "cramped": 0},
    ]
    keys = "switchings", "switchings_per_device_hour", "cramped_load_steps"
    today, earlier = write_run(tmp_path / "today", 2, fleets=fleets), write_run(tmp_path / "earlier", 2)
    assert [today[key] for key in keys] == [90, 90 / 20, 5]
    assert [earlier[key] for key in keys] == [None] * 3
    assert (earlier["reserves"], earlier["reserve_calls"], earlier["reserve_met_share"]) == ([], 0, None)


def test_each_reserve_has_its_own_record_and_the_totals_can_be_expected(tmp_path):
    paid = {"offered_mw": [1, 3, 2, 0], "price": [10, 20, 30, 40]} | calls(2, 1, 4)
    summary = write_run(
        tmp_path, 4, reserves=[paid, {"direction": "absorb", "offered_mw": 1} | calls(1, 0, 4)]
    )
    absorb, shed = summary["reserves"]
    assert shed == {
        **{"aggregator": "north", "direction": "shed", "hours": 0.5, "probability": 0.9},
        **{"offers": 3, "mean_offer_mw": 2, "offered_mwh": 3, "income": (10 + 60 + 60) / 2},
        **{"calls": 3, "met": 2, "met_share": 2 / 3, "met_interval": wilson_interval(2, 3)},
    }
    assert (absorb["income"], absorb["met_share"]) == (None, 1)
    totals = {"reserve_offered_mwh": 5, "reserve_calls": 4, "reserve_met_share": 0.75, "reserve_income": 65}
    expected = [Expectation(figure=key, at_least=value, at_most=value) for key, value in totals.items()]
    assert [each["met"] for each in judged(expected, summary)] == [True] * 4


@pytest.mark.parametrize(("met", "count"), [(0, 1), (7, 7), (81, 263), (485, 500)])
def test_the_interval_is_wilsons(met, count):
    assert wilson_interval(met, count) == pytest.approx(binomtest(met, count).proportion_ci(method="wilson"))


def test_states_are_those_of_the_last_step_and_losses_add_up(tmp_path):
    fleets = [
        {"stored_kwh": [900, 200], "comfort_violation_kh": [1, 2], "temperature_c": [20, 23]},
        {"kind": "ev", "stored_kwh": [0, -700], "unserved_kwh": [3, 4], "temperature_c": None},
        {"kind": "block", "unserved_kwh": 1, "temperature_c": None},
    ]
    summary = write_run(tmp_path, 2, fleets=fleets)
    assert (summary["loads"], summary["stored_mwh"], summary["mean_temperature_c"]) == (30, -0.5, 21.5)
    assert [summary[key] for key in ("comfort_violation_kh", "ev_unserved_kwh", "other_unserved_kwh")] == [
        3,
        7,
        2,
    ]


def test_evenness_is_jains_index(tmp_path):
    one_of_four = {"loads": 4, "burden_mean_h": 2.0, "burden_rms_h": 4.0, "burden_max_h": 8.0}
    burden = write_run(tmp_path, 1, fleets=[one_of_four, {"kind": "ev"}])["burden"]
    assert burden["tcl"] == {"mean_h": 2, "max_h": 8, "evenness": 1 / 4}
    assert burden["ev"]["evenness"] == 1


def test_a_step_that_was_half_written_is_not_counted(tmp_path):
    write_run(tmp_path, 2)
    append_rows(
        tmp_path, "timeseries", [{"time": "2024-07-15T01:00:00-04:00", "aggregator": "north"} | SERIES]
    )
    summary = summarise(tmp_path, 3, 0.5)
    assert (summary["status"], summary["steps"], summary["realised_mwh"]) == ("incomplete", 2, 1.0)


@pytest.mark.parametrize("name", ["=1+1", "'quoted", "-", "NA", "a\rb", "007", 'a,"b"\nc'])
def test_names_come_back_as_they_were_and_are_never_formulas(tmp_path, name):
    append_rows(tmp_path, "timeseries", [{"aggregator": name, "price": 1}])
    assert read_table(tmp_path, "timeseries")["aggregator"].tolist() == [name]
    assert (tmp_path / "timeseries.csv").read_text().splitlines()[1][0] not in "=+-@"


CURTAILMENT = {"kind": "curtailment", "aggregator": "north", "after_hours": 3, "hours": 1.5, "limit_mw": 1}
POWER = {"north": {"realised_mw": [9, 3, 5, 1, 0, 7, 3, 9]}, "south": {"realised_mw": 10}}


def test_an_event_is_measured_in_the_steps_it_touches_and_two_hours_each_side(tmp_path):
    everyone = {"kind": "import_limit", "after_hours": 3, "hours": 2, "limit_mw": 1}
    own, all_of_them = write_run(tmp_path, 8, POWER, step_hours=1, events=[CURTAILMENT, everyone])["events"]
    assert own == CURTAILMENT | {
        **{"before_mw": 4, "during_mw": 0.5, "during_peak_mw": 1},
        **{"after_peak_mw": 7, "rebound_mw": 3, "rebound_mwh": 3},
    }
    assert (all_of_them["before_mw"], all_of_them["rebound_mw"]) == (14, 3)


def test_an_event_at_an_end_of_the_run_has_no_rebound(tmp_path):
    events = [CURTAILMENT | {"after_hours": hours} for hours in (0, 7, 9)]
    first, last, later = write_run(tmp_path, 8, POWER, step_hours=1, events=events)["events"]
    assert (first["during_mw"], first["before_mw"], first["rebound_mw"]) == (6, None, None)
    assert (last["during_mw"], last["rebound_mwh"], later["during_mw"]) == (9, None, None)


def test_rebound_against_a_baseline_is_taken_step_by_step(tmp_path):
    write_run(tmp_path / "run", 8, POWER, step_hours=1)
    write_run(tmp_path / "base", 8, {"north": {"realised_mw": [0, 3, 3, 3, 3, 2, 4, 0]}}, step_hours=1)
    assert responses_against(tmp_path / "run", tmp_path / "base", [CURTAILMENT], 1) == [
        CURTAILMENT | {"ahead_mwh": 2, "shed_mwh": 5, "during_peak_mw": 1, "rebound_mw": 5, "rebound_mwh": 5}
    ]
