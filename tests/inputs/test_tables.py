import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dr_aggregator import InputError, read_series
from dr_aggregator.inputs import files
from dr_aggregator.inputs.clocks.zones import localise, to_seconds, zone_named
from dr_aggregator.inputs.readers.device_tables import load_devices
from dr_aggregator.inputs.readers.series import load_series
from dr_aggregator.inputs.tables.column_names import unit_in

ZONE = "Europe/Berlin"
TIMES = pd.date_range("2024-03-13 11:00", periods=3, freq="h", tz=ZONE)
VALUES = [1012.5, -3.25, 8.125]
CLEAN = "time,price €/MWh\n2024-03-13 11:00,1012.5\n2024-03-13 12:00,-3.25\n2024-03-13 13:00,8.125\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
PARAMETERS = ["rated_power_kw", "resistance_k_per_kw"]


def assert_clean(path, **options):
    series = read_series(path, timezone=ZONE, **options)
    assert series.index.tolist() == TIMES.tolist()
    assert series.tolist() == VALUES
    assert series.attrs == {"unit": "€/MWh", "repairs": []}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_encoding_and_line_ending_gives_the_clean_result(write, encoding, ending):
    path = write(CLEAN.replace("\n", ending).encode(encoding))
    assert_clean(str(path))
    assert files.read_text(path) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        GERMAN,
        GERMAN.replace("1012", "1.012"),
        GERMAN.replace("1012", "1\u202f012"),
        "sep=;\n" + GERMAN.replace("\n", ";\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("1012.5", '"1,012.5"'),
        CLEAN.replace("1012.5", "1.0125E+03").replace("-3.25", "−3.25"),
        CLEAN.replace("-3.25", "(3.25)").replace("8.125", "€8.125"),
        CLEAN.replace("-3.25", "3.25-").replace("8.125", "８.１２５"),
        CLEAN.upper(),
        CLEAN.replace("\n", "\n\n , \n"),
        "Prices, day ahead\nExported,2024-04-01\nRows,3\n\n" + CLEAN,
        CLEAN.replace(" €/MWh", "\n,€/MWh"),
        "\n".join(CLEAN.splitlines()[k] for k in (0, 3, 1, 2)),
    ],
)
def test_any_separator_number_spelling_or_title_gives_the_clean_result(write, text):
    assert_clean(write(text))


@pytest.mark.parametrize(
    "spell",
    [
        *(
            lambda time, form=form: time.strftime(form)
            for form in (
                *("%d.%m.%Y %H:%M", "%d/%m/%y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y/%m/%d %H.%M", "%Y%m%d%H"),
                *("%Y%m%d%H.0", "%Y%m%d%H%M", "%Y%m%d:%H%M", "%Y-%m-%dT%H:%M:%S.000%z", "%d-%b-%Y %H:%M"),
                *("%B %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S %Z", "%d. März %Y %H:%M Uhr"),
            )
        ),
        lambda time: time.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"),
        lambda time: time.tz_convert("America/St_Johns").isoformat(),
        lambda time: f"{time:%Y-%m-%d %H:%M}-{time.hour + 1}:00",
        lambda time: int(time.timestamp()),
        lambda time: int(time.timestamp() * 1000),
        lambda time: round(45364 + time.hour / 24, 5),
    ],
)
def test_any_date_spelling_gives_the_clean_result(write, spell):
    rows = "".join(f'"{spell(time)}",{value}\n' for time, value in zip(TIMES, VALUES, strict=True))
    assert_clean(write("time,price €/MWh\n" + rows))


def test_a_workbook_gives_the_clean_result_and_asks_which_of_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    page = book.create_sheet("Prices")
    for row in (["A title"], [], ["Date", "Time", "price €/MWh"]):
        page.append(row)
    for time, value in zip(TIMES, ["1.012,5", -3.25, 8.125], strict=True):
        page.append([dt.datetime(2024, 3, 13), time.time(), value])
    book.save(path := tmp_path / "prices.xlsx")
    assert_clean(path)
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(InputError, match=r"`sheet`.*Prices"):
        assert_clean(path)
    assert_clean(path, sheet="prices")


def test_a_number_that_could_have_either_mark_is_refused_until_settled(write):
    path = write("time;load\n2024-03-13 11:00;10.148\n2024-03-13 12:00;987\n")
    with pytest.raises(InputError, match=r"line 2: '10.148' is ambiguous.*decimal="):
        read_series(path, ZONE)
    assert read_series(path, ZONE, decimal=",").tolist() == [10148, 987]
    assert read_series(path, ZONE, decimal=".").tolist() == [10.148, 987]


def test_repairs_name_the_physical_line_and_warn_once(write):
    path = write(
        'Title\n\ntime,price,note\n2024-03-13 00:00,1,"two\nlines"\n\nsoon,2,\n2024-03-13 01:00,2,\n'
        "time,price,note\n2024-03-13 01:00,2,\n2024-03-13 02:00,3,a,b\n2024-03-13 02:00,#REF!,\n"
    )
    with pytest.warns(UserWarning, match="first on line 7") as caught:
        series = read_series(path, ZONE)
    assert len(caught) == 1
    assert series.tolist() == [1, 2]
    assert [(repair["line"], repair["cause"]) for repair in series.attrs["repairs"]] == [
        (7, "unreadable time"),
        (9, "the header again"),
        (10, "duplicate"),
        (11, "more fields than the header"),
        (12, "unreadable value"),
    ]


def test_lines_stay_right_far_into_a_file(write):
    rows = [f"{time},1,x" for time in pd.date_range("2024", periods=5000, freq="h", tz="UTC")]
    rows[10], rows[-1] = rows[10].replace("x", '"a\nb"'), rows[-1].replace(",1,", ",,")
    assert load_series(write("time,p,note\n" + "\n".join(rows)), ZONE).reading.repairs.line.tolist() == [5002]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("time,price\n", {}, "no rows"),
        (CLEAN.replace(".", ","), {}, "line 2.*more fields"),
        (CLEAN.replace("1012.5", '"1012.5'), {}, "line 2.*quotation mark"),
        (b"\xd0\xcf\x11\xe0", {}, "save it as .xlsx"),
        (b"PK\x03\x04", {}, "damaged"),
        (b"\x01\x02\x00\x03\x04\x05\x06\x07", {}, "not a text file"),
        (CLEAN, {"column": "prize €/MWh"}, "nearest: 'price €/MWh'"),
        (CLEAN, {"decimal": ";"}, "decimal=';' is unknown"),
        (CLEAN, {"decimals": ","}, "no option 'decimals'"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"file_timezone": "Europe/Berln"}, "Europe/Berlin"),
    ],
)
def test_a_faulty_file_or_option_is_refused_with_its_cause(write, content, options, message):
    with pytest.raises(InputError, match=message):
        read_series(write(content), ZONE, **options)


def test_files_past_the_limits_are_refused(write, tmp_path, monkeypatch):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="bytes are above the limit"):
        read_series(tmp_path / "sparse.csv", ZONE)
    with pytest.raises(InputError, match="rows are above the limit"):
        read_series(write("1\n" * (files.MAX_ROWS + 1)), ZONE)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 10_001)
    with pytest.raises(InputError, match="unpacked bytes"):
        read_series(tmp_path / "packed.xlsx", ZONE)


@pytest.mark.parametrize(
    ("name", "kind", "factor"),
    [
        ("LBMP ($/MWHr)", "price", 1),
        ("price_eur_mwh", "price", 1),
        ("Preis [ct/kWh]", "price", 10),
        ("Unit rate (p/kWh)", "price", 10),
        ("NOK per kWh", "price", 1000),
        *(
            (name, "energy", 1e-3)
            for name in ("El_kWh", "kWhDelivered", "Total KWh", "energy_k_wh", "TOTALKWH")
        ),
        ("kilowatt-hours", "energy", 1e-3),
        ("EnergyWh", "energy", 1e-6),
        ("P [kW]", "power", 1e-3),
        ("Load (MWh/h)", "power", 1),
    ],
)
def test_a_header_gives_the_unit(name, kind, factor):
    assert (unit_in(name).kind, unit_in(name).factor) == (kind, pytest.approx(factor))


@pytest.mark.parametrize("name", ["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe", "Asia/Kolkata"])
def test_clock_times_are_placed_as_pandas_places_them(name):
    times = pd.date_range("2024-01-01", "2025-01-01", freq="30min")
    first, last, skipped = localise(to_seconds(times), zone_named(name))
    for found, summer in ((first, True), (last, False)):
        expected = times.tz_localize(name, ambiguous=np.full(len(times), summer), nonexistent="NaT")
        np.testing.assert_array_equal(skipped, expected.isna())
        np.testing.assert_array_equal(found[~skipped], to_seconds(expected.dropna()))


def test_a_device_table_gives_a_column_for_each_known_parameter(write):
    text = "Survey 2024\nhouse;Rated power (kW);Resistance [K/kW]\nA;5,6;2,125\n\nB;4;1,9\nTotal;9,6;4,025\n"
    table = load_devices(write(text), [*PARAMETERS, "cop"])
    assert {name: values.tolist() for name, values in table.columns.items()} == {
        "rated_power_kw": [5.6, 4],
        "resistance_k_per_kw": [2.125, 1.9],
    }
    assert table.lines.tolist() == [3, 5]
    assert table.reading.repairs.cause.tolist() == ["unknown column 'house'", "row of totals"]
    assert load_devices(write("cop\n2,5\n3\n"), ["cop"]).columns["cop"].tolist() == [2.5, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rated_power_w,resistance_k_per_kw\n5600,2\n", "'rated_power_w' is unknown.*'rated_power_kw'"),
        ("rated_power_kw,resistance\n5,2\n", "'resistance' is unknown.*'resistance_k_per_kw'"),
        ("rated_power_kw,resistance_k_per_kw\n,2\n5,2\n", "line 2: rated_power_kw"),
        ("rated_power_kw,resistance_k_per_kw\nx,y\n5,2\n", "line 2: rated_power_kw"),
        ("rated_power_kw,Rated Power kW\n5,2\n", "two columns"),
        ("a,b\n5,2\n", "no parameters"),
    ],
)
def test_a_faulty_device_table_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        load_devices(write(text), PARAMETERS)
