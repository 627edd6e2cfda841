import json
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from dr_aggregator import InputError, read_sessions
from dr_aggregator.inputs.readers.replay import days_to_draw, replay, resample

ZONE = ZoneInfo("America/Los_Angeles")
HEADER = "arrival,departure,energy_kwh\n"
ARRIVAL, DEPARTURE = pd.Timestamp("2019-04-25 18:30", tz=ZONE), pd.Timestamp("2019-04-26 07:00", tz=ZONE)
ACN = {
    "connectionTime": "Fri, 26 Apr 2019 01:30:00 GMT",
    "disconnectTime": "Fri, 26 Apr 2019 14:00:00 GMT",
    "doneChargingTime": "Fri, 26 Apr 2019 04:00:00 GMT",
    "kWhDelivered": 12.125,
    "timezone": "America/Los_Angeles",
    "userInputs": [{"kWhRequested": 20}],
}
LAYOUTS = {
    "ACN-Data": json.dumps({"_meta": {"site": "x"}, "_items": [ACN]}, indent=1),
    "ElaadNL": "TransactionId,Connector,UTCTransactionStart,UTCTransactionStop,StartCard,ConnectedTime,"
    "ChargeTime,TotalEnergy,MaxPower\n"
    "3261657,2,2019-04-26 01:30:00,2019-04-26 14:00:00,ab,12.5,2.1,12.125,7.2",
    "ChargePoint": "Start Date,Start Time Zone,End Date,End Time Zone,Transaction Date (Pacific Time),"
    "Charging Time (hh:mm:ss),Energy (kWh),Fee,Ended By,Start SOC\n"
    "4/25/2019 18:30,PDT,4/26/2019 14:00,UTC,4/26/2019 7:01,2:01:00,12.125,0,Plug Out at Vehicle,20%",
    "date and clock": "Start Date,Start Time,End Date,End Time,Total kWh,Cost,,\n"
    "25/04/2019,18:30,26/04/2019,07:00,12.125,0,,note",
    "zone on the clock": "Date,Start Time (UTC),End Time (UTC),kWh\n2019-04-26,01:30,14:00,12.125",
    "units in cells": "start,end,energy,power\n2019-04-25 18:30,2019-04-26 07:00,12125 Wh,7.2kW",
    "run-on names": "starttime,endtime,energywh\n2019-04-25 18:30,2019-04-26 07:00,12125",
    "Norwegian": "Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh;weekdays_plugin\n"
    "25.04.2019 18:30;18;26.04.2019 07:00;7;12,125;Thursday",
    "offset beside a zone": "Start_Date___Time,Start_Time_Zone,End_Date___Time,End_Time_Zone,Energy__kWh_\n"
    "2019/04/26 01:30:00+00,PDT,2019/04/26 14:00:00+00,PDT,12.125",
    "watt-hours": "Plug in,Plug out,Energy (Wh),Max power (W)\n2019-04-25 18:30,2019-04-26 07:00,12125,7200",
    "German": "Ladebeginn;Ladeende;Energie [kWh];Preis [€/kWh]\n25.04.2019 18:30;26.04.2019 07:00;12,125;0,4",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_usual_layouts_need_only_a_zone(write, layout):
    log = read_sessions(write(LAYOUTS[layout]), timezone="America/Los_Angeles")
    assert log.sessions.columns.tolist() == ["arrival", "departure", "energy_kwh", "max_power_kw"]
    assert log.sessions.values.tolist() == [[ARRIVAL, DEPARTURE, pytest.approx(12.125), pytest.approx(7.2)]]
    assert log.repairs.columns.tolist() == ["line", "cause", "action"]
    assert log.repairs.empty


def test_faulty_rows_are_skipped_and_listed_with_their_lines(write):
    stay = "2019-04-25 08:00,2019-04-25 10:00"
    rows = {
        f"{stay},5": None,
        f"{stay},-1": "negative energy",
        f"{stay},0": "zero energy",
        f"{stay},": "no energy",
        "2019-04-25 08:00,NA,5": "no departure",
        "2019-04-31 08:00,2019-04-25 10:00,5": "unreadable arrival",
        "2019-04-25 08:00,2019-04-25 07:00,5": "departure before arrival",
        "2019-04-25 08:00,2019-04-25 08:00,5": "stay of zero length",
        f"{stay},5.0": "duplicate",
        f"{stay},30": "more energy than power × stay allows",
    }
    log = read_sessions(write(HEADER + "\n".join(rows)), ZONE, max_power_kw=11)
    assert log.sessions.energy_kwh.tolist() == [5, 22]
    assert (
        list(zip(log.repairs.line, log.repairs.cause, strict=True)) == list(enumerate(rows.values(), 2))[1:]
    )


def test_like_sessions_at_two_chargers_are_no_duplicates(write):
    rows = [f"{k},{charger},2019-04-25 08:00,2019-04-25 10:00,5" for k, charger in enumerate("ABA")]
    log = read_sessions(write("ObjectId,charger," + HEADER + "\n".join(rows)), ZONE)
    assert log.repairs.line.tolist() == [4]


def test_an_unrated_session_gets_the_default_or_the_power_it_shows(write):
    log = read_sessions(
        write(HEADER + "".join(f"2019-04-25 08:00,2019-04-25 08:30,{e}\n" for e in (3, 20, 200))), ZONE
    )
    assert log.sessions.max_power_kw.tolist() == [7.2, 40, 350]
    assert log.sessions.energy_kwh.tolist() == [3, 20, 175]
    assert log.repairs.line.tolist() == [3, 4, 4]


def test_ambiguous_dates_ask_for_the_order_unless_one_row_settles_it(write):
    text = HEADER + "06/09/2018 08:00,06/09/2018 10:00,5\n"
    with pytest.raises(InputError, match=r"ambiguous between day and month.*line 2.*date_order"):
        read_sessions(write(text), ZONE)
    assert read_sessions(write(text), ZONE, date_order="mdy").sessions.arrival[0].month == 6
    text += "12/09/2018 08:00,13/09/2018 10:00,5\n"
    assert read_sessions(write(text), ZONE).sessions.arrival[0].month == 9
    with pytest.raises(InputError, match=r"line 3.*line 4.*differently"):
        read_sessions(write(text + "09/14/2018 08:00,09/14/2018 10:00,5"), ZONE)


def test_two_candidates_ask_for_columns_which_also_names_unusual_ones(write):
    path = write("day,a,b,requested (kWh),delivered (kWh)\n2019-04-25,18:30,07:00,9,8\n")
    times = {"arrival": ["day", "a"], "departure": ["day", "b"]}
    with pytest.raises(InputError, match=r"recognised as the arrival; choose with columns="):
        read_sessions(path, ZONE)
    with pytest.raises(InputError, match=r"'requested \(kWh\)', 'delivered \(kWh\)'.*columns="):
        read_sessions(path, ZONE, times)
    log = read_sessions(path, ZONE, times | {"energy_kwh": "delivered"})
    assert log.sessions.values.tolist() == [[ARRIVAL, DEPARTURE, 8, 7.2]]
    assert log.repairs.action.tolist() == ["taken as the next day"]


def test_watt_hours_without_a_unit_are_not_taken_for_kilowatt_hours(write):
    path = write("start,end,energy\n2019-04-25 08:00,2019-04-25 10:00,7500\n")
    with pytest.raises(InputError, match="energy_unit"):
        read_sessions(path, ZONE)
    assert read_sessions(path, ZONE, energy_unit="Wh").sessions.energy_kwh.item() == pytest.approx(7.5)


def test_stays_at_clock_changes_have_their_true_length(write):
    stays = ["03-10 00:00,2019-03-10 04:00", "03-10 02:30,2019-03-10 05:00", "11-03 01:45,2019-11-03 01:15"]
    log = read_sessions(write(HEADER + "".join(f"2019-{stay},1\n" for stay in stays)), ZONE)
    assert (log.sessions.departure - log.sessions.arrival).dt.total_seconds().tolist() == [10800, 5400, 1800]
    assert log.repairs.line.tolist() == [3, 4]


def test_json_records_have_lines_and_a_cut_file_is_refused(write):
    text = "[\n" + ",\n".join(json.dumps(record) for record in (ACN, ACN | {"disconnectTime": None})) + "\n]"
    assert read_sessions(write(text), ZONE).repairs.line.tolist() == [3]
    with pytest.raises(InputError, match=r"line 3.*cut short"):
        read_sessions(write(text[:-20]), ZONE)


@pytest.fixture
def log(write):
    rows = [
        "2019-01-17 20:00,2019-01-18 06:00,10",  # Thursday
        "2019-01-18 08:05,2019-01-18 08:10,0.5",
        "2019-01-18 18:00,2019-01-21 18:00,30",
        "2019-01-19 11:00,2019-01-19 12:00,4",  # Saturday
    ]
    return read_sessions(write(HEADER + "\n".join(rows)), ZONE)


@pytest.mark.parametrize("start", [datetime(2019, 1, 18, tzinfo=ZONE), datetime(2024, 7, 15, tzinfo=ZONE)])
def test_replay_keeps_clock_times_and_the_energy_of_short_long_and_begun_stays(log, start):
    run = replay(log, start, 24, first_day=date(2019, 1, 18))
    assert run.arrival_h == pytest.approx([0, 8 + 5 / 60, 18])
    assert run.departure_h == pytest.approx([6, 8 + 10 / 60, 90])
    assert run.energy_kwh == pytest.approx([6, 0.5, 30])
    assert run.under_way == 1


def test_replay_counts_elapsed_hours_over_a_clock_change_and_keeps_to_its_range(log):
    start = datetime(2024, 3, 10, tzinfo=ZONE)
    assert replay(log, start, 48, date(2019, 1, 18)).arrival_h[2:].tolist() == [17, 34]
    assert len(replay(log, start, 48, date(2019, 1, 18), date(2019, 1, 18)).arrival_h) == 3
    with pytest.raises(InputError, match="2019-01-17 to 2019-01-19"):
        replay(log, start, 48)


def test_resampling_draws_from_days_of_the_same_type_and_leaves_out_overlaps(log):
    friday = datetime(2024, 7, 19, tzinfo=ZONE)
    assert days_to_draw(friday, 36) == 3
    run = resample(log, friday, np.array([[0.0, 0.5, 0.0], [0.5, 0.9, 0.9]]))
    assert run.vehicle.tolist() == [0, 0, 0, 1]
    assert run.arrival_h == pytest.approx([0, 8 + 5 / 60, 35, 18])
    assert run.energy_kwh == pytest.approx([6, 0.5, 4, 30])
    assert run.overlapping == 1


def test_a_resampled_fleet_is_the_same_in_shards_and_never_overlaps(log):
    start, uniforms = datetime(2024, 3, 7, 12, tzinfo=ZONE), np.random.default_rng(1).random((200, 9))
    whole, shards = (
        resample(log, start, uniforms),
        [resample(log, start, part) for part in np.split(uniforms, 4)],
    )
    np.testing.assert_array_equal(whole.arrival_h, np.concatenate([shard.arrival_h for shard in shards]))
    assert (whole.arrival_h[1:] >= whole.departure_h[:-1])[np.diff(whole.vehicle) == 0].all()
    assert (whole.energy_kwh <= whole.max_power_kw * (whole.departure_h - whole.arrival_h)).all()
