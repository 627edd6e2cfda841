from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pvlib.iotools import read_tmy3

from dr_aggregator import InputError, read_weather
from dr_aggregator.inputs.readers.weather import bundled_tmy3, load_weather

NEW_YORK = ZoneInfo("America/New_York")
HOUR = timedelta(hours=1)
NOON = datetime(2024, 7, 15, 12, tzinfo=UTC)
EPW_HEAD = (
    "LOCATION,Site,NC,USA,TMY3,1,36.1,-79.95,-5.0,273\n" + "COMMENTS\n" * 6 + "DATA PERIODS,1,1,Data,Sunday\n"
)
OPEN_METEO = (
    "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
    "40.7,-74.0,32.0,-18000,America/New_York,GMT-5\n\n"
)


@pytest.fixture(scope="module")
def published():
    """The bundled year's 8,760 temperatures, as pvlib reads them."""
    return read_tmy3(bundled_tmy3())[0].temp_air.to_numpy()


@pytest.fixture(scope="module")
def typical():
    return load_weather(bundled_tmy3(), NEW_YORK)


def epw(values):
    hours = zip(pd.date_range("2001", periods=len(values), freq="h"), values, strict=True)
    return EPW_HEAD + "".join(
        f"{1981 + 2 * t.month},{t.month},{t.day},{t.hour + 1},0,?,{v}{',0' * 28}\n" for t, v in hours
    )


def test_epw_and_tmy3_of_one_site_give_the_same_hours_and_repeat_28_february(write, published):
    leap_year = np.insert(published, 59 * 24, published[58 * 24 : 59 * 24])
    for path in (bundled_tmy3(), write(epw(published), "site.EPW")):
        series = read_weather(path, timezone="America/New_York", year=2024)
        assert (series.index == pd.date_range("2024-01-01 05:00Z", periods=8784, freq="h")).all()
        np.testing.assert_array_equal(series, leap_year)


def test_a_typical_year_serves_any_run_even_over_new_year_and_in_summer_time(typical, published):
    found = typical.align(datetime(2031, 12, 31, 22, tzinfo=NEW_YORK), HOUR, 4)
    ends = published[[-3, -2, -1, 0, 1]]  # readings at 22:00, 23:00, 24:00, 01:00 and 02:00
    assert found == pytest.approx((ends[1:] + ends[:-1]) / 2)
    found = typical.align(datetime(2023, 7, 1, 9, tzinfo=NEW_YORK), HOUR, 1)
    assert found == pytest.approx(published[181 * 24 + 7 : 181 * 24 + 9].mean())


def test_a_table_of_months_from_different_years_is_a_typical_year(write):
    times = pd.date_range("2001", periods=8760, freq="h")
    rows = [f"{2005 + t.month % 3 * 2}{t:%m%d:%H%M},{t.month}.0,50" for t in times]
    series = read_weather(write("\n".join(["time(UTC),T2m,RH", *rows])), "UTC", year=2030)
    assert series.tolist() == times.month.tolist()
    assert series.index[0] == pd.Timestamp("2030", tz="UTC")


def test_a_missing_epw_temperature_is_listed(write):
    loaded = load_weather(write(epw([1, 99.9, 3]), "site.txt"), NEW_YORK)
    assert loaded.rows.values.tolist() == [1, 3]
    assert loaded.reading.repairs.line.tolist() == [10, 11]


@pytest.mark.parametrize(
    "text",
    [
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor\n  1;2024071512;  3;  10.0; 90.0;eor\n"
        "  1;2024071513;  3;  20.0;-999;eor",
        "STATIONS_ID;MESS_DATUM;QN;PP_10;TT_10;TM5_10;TD_10\n1;202407151200;3;990;10;9;8\n1;202407151300;3;990;20;9;8",
        OPEN_METEO
        + "time,temperature_2m (°F),dew_point_2m (°F)\n2024-07-15T07:00,50,40\n2024-07-15T08:00,68,40",
        OPEN_METEO + "time,temperature_2m (°C),soil_temperature_0cm (°C)\n1721044800,10,1\n1721048400,20,1",
        "Source,Time Zone,Elevation\nNSRDB,-7,9\nYear,Month,Day,Hour,Minute,Temperature\n"
        "2024,7,15,5,0,10\n2024,7,15,6,0,20",
        "Time zone: UTC\ntime,t2m [K]\n2024-07-15 12:00,283.15\n2024-07-15 13:00,293.15",
        "time,temp,unit\n2024-07-15 08:00,50,°F\n2024-07-15 09:00,68,°F",
        "time,outside\n2024-07-15 08:00,50 °F\n2024-07-15 09:00,68 °F",
        "2024-07-15 08:00,10\n2024-07-15 09:00,20",
    ],
    ids=["DWD", "DWD 10 min", "Open-Meteo °F", "Unix", "NSRDB", "kelvin", "unit", "in cells", "no header"],
)
def test_each_layout_gives_celsius_at_the_right_instants(write, text):
    series = read_weather(write(text), timezone="America/New_York")
    assert series.index.tolist() == [NOON, NOON + HOUR]
    assert series.tolist() == pytest.approx([10, 20])


def test_the_longest_of_open_meteos_tables_is_read_and_the_others_listed(write):
    hours = "".join(f"2024-07-15T0{k}:00,{k}\n" for k in range(4))
    text = f"{OPEN_METEO}time,temperature_2m (°C)\n{hours}\ntime,temperature_2m_max (°C)\n2024-07-15,30\n"
    loaded = load_weather(write(text), NEW_YORK)
    assert loaded.rows.values.tolist() == [0, 1, 2, 3]
    assert loaded.reading.repairs.line.tolist() == [10, 11]


def test_temperatures_are_interpolated_over_mixed_intervals_and_short_gaps(write):
    rows = {"12:00": 10, "13:00": -999, "14:00": 18, "14:15": 20, "14:30": 20}
    loaded = load_weather(
        write("time,temp\n" + "".join(f"2024-07-15 {t},{v}\n" for t, v in rows.items())), UTC
    )
    assert loaded.align(NOON, HOUR / 2, 5) == pytest.approx([11, 13, 15, 17, 19.5])
    assert loaded.reading.repairs.line.tolist() == [3, 4]
    with pytest.raises(InputError, match="no data from 2024-07-15 14:45"):
        loaded.align(NOON, HOUR, 3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,temp\n2024-07-15 12:00,86", {}, "line 2: 86 is no air temperature.*`unit`"),
        ("time,temp a,temp b\n2024-07-15 12:00,1,2", {}, "several columns.*'temp a', 'temp b'"),
        ("MESS_DATUM;TT_10\n199907151200;1", {}, "before 2000.*file_timezone"),
        ("time,rain\n2024-07-15 12:00,1", {}, "no column"),
        ("time,temp\n2024-07-15 12:00,1", {"year": 2020}, "measured weather"),
    ],
)
def test_doubtful_weather_is_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_weather(write(text), "UTC", **options)
