from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from dr_aggregator import InputError
from dr_aggregator.inputs.readers.series import load_series

PARIS, NEW_YORK = ZoneInfo("Europe/Paris"), ZoneInfo("America/New_York")
HOUR, QUARTER = timedelta(hours=1), timedelta(minutes=15)
START = datetime(2024, 7, 15, tzinfo=PARIS)


def hourly(values, header="time,price"):
    return header + "".join(f"\n2024-07-15 {k:02}:00,{v}" for k, v in enumerate(values) if v is not None)


def assert_counts_up(path, start, step, count, zone=None, **options):
    """The file's rows hold 0, 1, 2, … on consecutive intervals, and need no repair."""
    loaded = load_series(path, zone or start.tzinfo, **options)
    expected = start.timestamp() + step.total_seconds() * np.arange(count + 1)
    np.testing.assert_array_equal(loaded.rows.start, expected[:-1])
    np.testing.assert_array_equal(loaded.rows.end, expected[1:])
    np.testing.assert_allclose(loaded.align(start, step, count), np.arange(count))
    assert loaded.reading.repairs.empty


def entsoe_old(a, b, k):
    return f'"{a:%d.%m.%Y %H:%M} - {a.tz_localize(None) + (b - a):%d.%m.%Y %H:%M}","{k}.00","EUR"'


def entsoe_new(a, b, k):
    return (
        f'"{a:%d/%m/%Y %H:%M:%S (%Z)} - {b:%d/%m/%Y %H:%M:%S (%Z)}","BZN|FR","Without Sequence","{k}","",""'
    )


def smard_english(a, b, k):
    return f"{a:%b %d, %Y %I:%M %p};{b:%b %d, %Y %I:%M %p};{k}.00"


LAYOUTS = {
    '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FR"': entsoe_old,
    '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period (CET/CEST)",'
    '"Intraday Price (EUR/MWh)"': entsoe_new,
    "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions": smard_english,
    "Datum;Anfang;Ende;Preis": lambda a, b, k: f"{a:%d.%m.%Y;%H:%M};{b:%H:%M};{k},0",
    "Date,Hours,Price": lambda a, b, k: f"{a:%Y-%m-%d,%H:%M} - {b:%H:%M},{k}",
    "time,price": lambda a, b, k: f"{a:%Y-%m-%d %H:%M},{k}",
    "interval ending,price": lambda a, b, k: f"{b:%Y-%m-%d %H:%M},{k}",
    "HourUTC,HourDK,price": lambda a, b, k: f"{a.tz_convert('UTC'):%Y-%m-%d %H:%M},{a:%Y-%m-%d %H:%M},{k}",
    "Year,Month,Day,Hour,Minute,Load": lambda a, b, k: f"{a:%Y,%m,%d},{a.hour},{a.minute},{k}",
}


@pytest.mark.parametrize("header", LAYOUTS)
@pytest.mark.parametrize("step", [HOUR, QUARTER])
@pytest.mark.parametrize(("day", "hours"), [("2022-03-27", 23), ("2022-10-30", 25)])
def test_each_layout_is_right_across_a_clock_change(write, header, step, day, hours):
    edges = pd.date_range(day, periods=hours * (HOUR // step) + 1, freq=step, tz=PARIS)
    rows = [LAYOUTS[header](a, b, k) for k, (a, b) in enumerate(pairwise(edges))]
    assert edges[-1].hour == 0
    assert_counts_up(write("\n".join([header, *rows])), edges[0], step, len(rows))


def test_the_header_zone_wins_and_the_empty_spring_row_is_listed(write):
    rows = [f'"27.03.2022 0{k}:00 - 27.03.2022 0{k + 1}:00","{p}"' for k, p in enumerate([5, 6, "", 7])]
    loaded = load_series(write("\n".join(['"MTU (CET/CEST)","Price"', *rows])), "UTC")
    assert loaded.align(datetime(2022, 3, 27, tzinfo=PARIS), HOUR, 3).tolist() == [5, 6, 7]
    assert loaded.reading.repairs.line.tolist() == [4]


@pytest.mark.parametrize("order", [1, -1])
def test_a_25_hour_day_settles_the_order_of_day_and_month(write, order):
    times = pd.date_range("2017-11-05", periods=25, freq="h", tz=NEW_YORK)
    rows = [
        f"{t:%m/%d/%Y %H:%M},{zone},{k + extra}"
        for k, t in enumerate(times)
        for zone, extra in zip("AB", (0, 50), strict=True)
    ]
    path = write("\n".join(["Time Stamp,Name,Price", *rows[::order]]))
    assert_counts_up(path, times[0], HOUR, 25, where={"name": "a"})
    with pytest.raises(InputError, match=r"where=\{'Name': ...\}, one of \['[AB]', '[AB]'\]"):
        load_series(path, NEW_YORK, date_order="mdy")


def test_nyiso_real_time_files_give_their_zone_by_row_and_stamp_prices_at_the_end(write):
    step = timedelta(minutes=5)
    times = pd.date_range("2017-11-05", periods=301, freq=step, tz=NEW_YORK)
    rows = [f"{time:%m/%d/%Y %H:%M:%S,%Z},WEST,61752,{k}" for k, time in enumerate(times[:-1])]
    assert_counts_up(
        write("\n".join(["Time Stamp,Time Zone,Name,PTID,Load", *rows])), times[0], step, 300, "UTC"
    )
    rows = [f"{time:%m/%d/%Y %H:%M:%S},61752,{k},0.5" for k, time in enumerate(times[1:])]
    header = "Time Stamp,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)"
    assert_counts_up(write("\n".join([header, *rows])), times[0], step, 300)


@pytest.mark.parametrize(
    ("header", "labels", "day"),
    [
        ("Date,Hour", range(1, 25), (7, 15)),
        ("Date,Hour", range(24), (7, 15)),
        ("Date,Time", [f"{k:02}:00" for k in range(1, 25)], (7, 15)),
        ("Date,Hour Ending", [1, 2, 2, *range(3, 25)], (11, 3)),
        ("Date,Hour Ending", [1, 2, *range(4, 25)], (3, 10)),
    ],
)
def test_numbered_hours_start_where_they_should(write, header, labels, day):
    start = datetime(2024, *day, tzinfo=NEW_YORK)
    rows = [f"{start:%Y-%m-%d},{label},{k}" for k, label in enumerate(labels)]
    assert_counts_up(write("\n".join([f"{header},Price", *rows])), start, HOUR, len(rows))


def test_hourly_and_quarter_hourly_rows_are_held_for_their_own_intervals(write):
    text = hourly([10, 20, 1]) + "".join(f"\n2024-07-15 02:{15 * k},{k + 1}" for k in (1, 2, 3))
    loaded = load_series(write(text), PARIS)
    assert loaded.align(START, QUARTER, 12).tolist() == [10] * 4 + [20] * 4 + [1, 2, 3, 4]
    assert loaded.align(START, HOUR, 3).tolist() == [10, 20, 2.5]
    assert loaded.align(START + 2 * QUARTER, HOUR, 2).tolist() == [15, 10.75]
    assert loaded.reading.repairs.empty
    as_energy = load_series(write(text), PARIS, unit="kWh").align(START, HOUR, 3)
    assert as_energy == pytest.approx([0.010, 0.020, 0.010])


def test_cents_per_kilowatt_hour_become_a_price_per_megawatt_hour(write):
    loaded = load_series(write(hourly([8.5, 9], "time,Preis (ct/kWh)")), PARIS)
    assert loaded.align(START, HOUR, 2) == pytest.approx([85, 90])


@pytest.mark.parametrize("missing", ["-", "NA", -999, "", None])
def test_a_short_gap_is_filled_and_listed_and_a_long_one_is_refused(write, missing):
    loaded = load_series(write(hourly([1, 2, missing, 4, 5, *[missing] * 4, 10, 11])), PARIS)
    assert loaded.align(START, HOUR, 5).tolist() == [1, 2, 2, 4, 5]
    filled = loaded.reading.repairs.query("action == 'filled in a run'")
    assert filled.line.tolist() == [4 if missing is None else 5]
    with pytest.raises(InputError, match=r"no data from 2024-07-15 05:00\+02:00 to 2024-07-15 09:00"):
        loaded.align(START, HOUR, 11)


def test_a_run_beyond_either_end_of_the_file_is_refused_with_the_missing_span(write):
    loaded = load_series(write(hourly([1, 2, 3])), PARIS)
    with pytest.raises(InputError, match=r"from 2024-07-15 03:00\+02:00 to 2024-07-15 03:15"):
        loaded.align(START, QUARTER, 13)
    with pytest.raises(InputError, match=r"from 2024-07-14 23:00\+02:00 to 2024-07-15 00:00"):
        loaded.align(START - HOUR, HOUR, 2)


def test_a_row_that_ends_before_it_starts_is_mended_and_listed(write):
    ends = ["15.07.2024 01:00", "14.07.2024 02:00", "15.07.2024 02:59"]
    rows = [f"15.07.2024 0{k}:00;{end};{k}" for k, end in enumerate(ends)]
    loaded = load_series(write("\n".join(["von;bis;Last [MWh]", *rows])), PARIS)
    assert loaded.align(START, HOUR, 3).tolist() == [0, 1, 2]
    assert loaded.reading.repairs.line.tolist() == [3]


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("time,a,b\n2024-07-15 00:00,1,2", "`column` to one of 'a', 'b'", {"column": "B"}),
        ("time,p\n04/07/2024 00:00,1\n04/07/2024 01:00,2", "ambiguous.*date_order", {"date_order": "mdy"}),
        ("time,p\n24-07-15 00:00,1\n24-07-15 01:00,2", "ambiguous.*ymd", {"date_order": "ymd"}),
        (
            "time,p\n2024-03-31 01:00,1\n2024-03-31 02:00,2",
            "line 3.*file_timezone",
            {"file_timezone": "+01:00"},
        ),
        ("date,hour,p\n2024-07-15,1,1\n2024-07-15,2,2", "ambiguous.*stamps", {"stamps": "end"}),
        ("issued,valid,p\n2024-07-14 12:00,2024-07-15 00:00,1", "`time_column`", {"time_column": "valid"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(write, text, message, option):
    with pytest.raises(InputError, match=message):
        load_series(write(text), PARIS)
    assert load_series(write(text), PARIS, **option).rows.values[-1] == int(text[-1])


def test_a_large_load_is_not_taken_for_a_spreadsheet_date(write):
    path = write(hourly([45364.5, 45365.5], "time,Day-ahead load up to now"))
    assert load_series(path, PARIS).rows.values.tolist() == [45364.5, 45365.5]


def test_a_column_of_units_gives_the_unit(write):
    text = hourly(["8.5,ct/kWh", "9,ct/kWh"], "time,value,unit")
    assert load_series(write(text), PARIS).align(START, HOUR, 2) == pytest.approx([85, 90])
    with pytest.raises(InputError, match="mixes units"):
        load_series(write(text.replace("9,ct/kWh", "90,EUR/MWh")), PARIS)


def test_a_title_gives_the_zone_and_the_price_unit(write):
    loaded = load_series(write(hourly([8.5, 9], "Prices in ct/kWh\nAll times in UTC\ntime,price")), PARIS)
    assert loaded.align(START + 2 * HOUR, HOUR, 2) == pytest.approx([85, 90])
