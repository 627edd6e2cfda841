import json
import sys
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.io_utils import to_dict_of_dfs

from dr_aggregator import InputError, read_grid
from dr_aggregator.inputs.grids import loading
from dr_aggregator.inputs.grids.simbench_profiles import has_profiles, profiles_mw

CODE = "1-LV-rural1--0-sw"


@pytest.fixture(scope="module")
def net():
    return read_grid("case9")


def test_json_in_any_encoding_and_excel_give_the_same_net(net, write, tmp_path):
    with pd.ExcelWriter(tmp_path / "net.xlsx") as book:  # what to_excel does, without its need for XlsxWriter
        for name, table in to_dict_of_dfs(net, include_results=False, include_empty_tables=False).items():
            table.to_excel(book, sheet_name=name)
    for path in (write(pp.to_json(net).encode("utf-16"), "net.JSON"), str(tmp_path / "net.xlsx")):
        found = read_grid(path)
        assert found.load.p_mw.tolist() == [90, 100, 125]
        np.testing.assert_allclose(found.line.x_ohm_per_km, net.line.x_ohm_per_km)


def saved(net, **changes):
    content = json.loads(pp.to_json(net))
    content["_object"] |= changes
    return json.dumps(content)


def test_json_of_an_older_release_is_read_and_of_a_newer_one_named(net, write):
    assert len(read_grid(write(saved(net, version="3.1.2", format_version="3.1.0"), "old.json")).bus) == 9
    with pytest.raises(InputError, match=r"saved by version 99\.0\.0"):
        read_grid(write(saved(net, version="99.0.0", format_version="99.0.0"), "new.json"))


def test_pandapowers_checks_on_json_stay_on(net, write):
    foreign = {"_module": "fractions", "_class": "Fraction", "_object": "1/2"}
    with pytest.raises(InputError, match="fractions"):
        read_grid(write(saved(net, extra=foreign), "net.json"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", "x", "pickles are refused"),
        ("net.json", "[1]", "not a net"),
        ("net.xlsx", "x", "not a net"),
        ("net.raw", "x", "ends in .json"),
    ],
)
def test_a_file_that_is_no_grid_is_refused(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read_grid(write(content, name))


@pytest.mark.parametrize(
    ("name", "message"),
    [("Case 30", "'case30'"), ("from_json", "not a net in"), ("none.m", "does not exist")],
)
def test_an_unknown_name_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        read_grid(name)


def test_too_many_buses_are_refused(net, write, monkeypatch):
    with pytest.raises(InputError, match="100,001 buses"):
        read_grid(write("mpc.bus = [\n" + "1;\n" * 100_001 + "];", "large.m"))
    monkeypatch.setattr(loading, "MAX_BUSES", 8)
    with pytest.raises(InputError, match="9 buses"):
        read_grid(write(pp.to_json(net), "net.json"))


def test_a_simbench_code_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match=r"dr-aggregator\[simbench\]"):
        read_grid(CODE)


def test_simbench_profiles_are_its_own_values_on_the_same_weekday(net):
    simbench = pytest.importorskip("simbench")
    rural = read_grid(CODE)
    assert has_profiles(rural) and not has_profiles(net)
    own = simbench.get_absolute_values(rural, profiles_instead_of_study_cases=True)
    times, berlin = rural.profiles["load"].time.tolist(), ZoneInfo("Europe/Berlin")
    for day, source in (
        ((2024, 7, 15), "18.07.2016"),
        ((2016, 3, 27), "27.03.2016"),
        ((2024, 1, 1), "04.01.2016"),
    ):
        found = profiles_mw(rural, datetime(*day, tzinfo=berlin), timedelta(hours=1), 24)
        first = times.index(f"{source} 00:00")
        for table in ("load", "sgen"):
            quarters = own[table, "p_mw"].to_numpy()[first : first + 96]
            np.testing.assert_allclose(found[table], quarters.reshape(24, 4, -1).mean(axis=1), atol=1e-12)
