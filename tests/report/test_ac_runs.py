"""What the summary, the report and a comparison say about AC runs and about tanks."""

from pathlib import Path

import pandas as pd
import pytest

from dr_aggregator.report.compare.caveats import caveats
from dr_aggregator.report.compare.overview import overview
from dr_aggregator.report.compare.table import table
from dr_aggregator.report.compare.verdicts import verdicts
from dr_aggregator.report.run import write_report
from dr_aggregator.results.summary import read_json
from tests.grid.scenarios import terminal
from tests.report.pages import figure, figures, trace, words
from tests.results.folders import compare_folders, write_run

# Step 1 has a low voltage, step 2 an overload, step 3 no solution, and step 4 only curtailment.
TROUBLED = {
    "min_vm_pu": [0.97, 0.88, 0.97, None, 0.97],
    "max_ac_loading_percent": [85, 85, 116, None, 85],
    "ac_converged": [1, 1, 1, 0, 1],
    "slack_cost": [0, 3500, 0, 0, 200],
    "cost": [50, 3550, 50, 50, 250],
}
SLACK = [
    (1, "undervoltage", "bus 17", 0.7, 10_000, 0.02),
    (3, "collapse", "bus 32", 1.5, 0, None),
    (4, "curtailment", "sgen 3", 0.3, 1000, None),
    (4, "curtailment", "sgen 5", 0.1, 1000, None),
]


def test_an_ac_run_names_the_bus_the_time_and_the_size_and_never_says_dc(tmp_path):
    summary = write_run(tmp_path, 5, grid=TROUBLED | {"network": "ac"}, slack=SLACK)
    figures_of_the_net = [summary[key] for key in ("hours_outside_limits", "curtailed_mwh", "losses_mwh")]
    assert figures_of_the_net == pytest.approx([1.5, 0.2, 0.25])
    write_report(tmp_path)
    text = words(tmp_path / "report.html")
    for told in (
        "undervoltage at bus 17, by up to 0.0200 pu on 2024-07-15 00:30-04:00. The penalty for it, 3,500,",
        "by up to 1.500 MW on 2024-07-15 01:30-04:00, when the weakest was bus 32",
        "could not take 0.2000 MWh from 2 generators, most of all sgen 3. The penalty for it, 200.0,",
        "Highest loading 116.0 %",
        "Losses 0.2500 MWh in the cost",
    ):
        assert told in text
    assert "did not converge" not in text  # the collapse has said it
    assert "DC" not in text and 'network = "ac"' not in text
    assert trace(figure(tmp_path / "report.html", "Losses"), "curtailed")["y"] == [0, 0, 0, 0, 0.4, 0.4]


def compared(folder, network):
    write_run(folder / "uncontrolled", 5, grid={"network": network})
    slack = SLACK if network == "ac" else ()
    write_run(folder / "negotiated", 5, grid=TROUBLED | {"network": network}, slack=slack)
    end = {"slack_mwh": {"undervoltage": 9.0}}
    return compare_folders(folder, {"uncontrolled": {}, "negotiated": end})


def test_a_saving_that_broke_limits_carries_a_warning_in_their_own_units(tmp_path):
    comparison = compared(tmp_path, "ac")
    run = comparison["runs"]["negotiated"]
    assert run["broken_limits_mwh"] == pytest.approx({"collapse": 0.75, "curtailment": 0.2})
    assert run["end_state"]["broken_limits_mwh"] == {}
    (verdict,) = verdicts(comparison)
    assert "Warning: that saving comes with the grid outside its limits for 1.5 h" in verdict
    assert "0.8800 pu and 116.0% loading" in verdict
    assert overview(comparison)["Losses (MWh)"] == [("0.2500", False), ("no solution", True)]
    run["ac_not_converged"] = 0
    marked = {heading for heading, cells in overview(comparison).items() if cells[1].breaks_a_limit}
    assert marked == {"Lowest voltage (pu)", "Highest loading (%)", "Hours outside limits"}
    rows = {row.label: row.cells for row in table(comparison)}
    assert rows["Broken limits of power (MWh)"] == ["0", "0.7500"]
    assert rows["by up to (pu)"] == ["0", "0.0200"]
    assert "DC" not in " ".join(caveats(comparison))


def test_a_dc_run_that_breaks_a_voltage_limit_advises_ac(tmp_path):
    advice = 'set network = "ac" under [operator]'
    assert advice in next(caveats(compared(tmp_path, "dc")))
    for name in ("uncontrolled", "negotiated"):
        write_report(tmp_path / name)
        assert (advice in words(tmp_path / name / "report.html")) == (name == "negotiated")


@pytest.mark.slow
def test_a_real_ac_comparison_agrees_with_its_tables_and_warns_of_the_price_mode(tmp_path):
    scenario = Path(__file__).with_name("case33bw_night.toml").read_text("utf-8")
    scenario = scenario.replace("[operator]", '[operator]\nnetwork = "ac"\nmin_vm_pu = 0.89')
    (tmp_path / "ac.toml").write_text(scenario.replace("bus = 17", "buses = [16, 17]"), "utf-8")
    shown = terminal("compare", tmp_path / "ac.toml", "--out", tmp_path, "--modes", "price,negotiated")
    runs = read_json(tmp_path / "compare.json")["runs"]
    for name, run in runs.items():
        buses, grid = (pd.read_csv(tmp_path / name / f"{table}.csv") for table in ("buses", "grid"))
        assert run["hours_outside_limits"] == buses.time[buses.vm_pu < 0.89 - 1e-6].nunique()
        assert run["losses_mwh"] == pytest.approx(grid.losses_mw.sum())
        page = tmp_path / name / "report.html"
        assert "DC" not in words(page)
        assert 0.89 in [shape["y0"] for shape in figure(page, "Bus voltages")["layout"]["shapes"]]
    assert runs["negotiated"]["hours_outside_limits"] == 0 < runs["price"]["hours_outside_limits"]
    warned = [line.split(" saved")[0] for line in shown.splitlines() if "that saving comes with" in line]
    assert warned == ["Following the price"] and "DC" not in shown


def test_rooms_and_tanks_are_kept_apart(tmp_path):
    tanks = {"kind": "water_heater", "temperature_c": [50, 54], "comfort_violation_kh": 3, "unserved_kwh": 2}
    summary = write_run(tmp_path, 2, fleets=[{"comfort_violation_kh": 0.5}, tanks])
    assert (summary["mean_temperature_c"], summary["mean_tank_temperature_c"]) == (22, 52)
    assert (summary["comfort_violation_kh"], summary["tank_violation_kh"]) == (7, 6)
    assert (summary["other_unserved_kwh"], summary["hot_water_unserved_kwh"]) == (0, 4)
    write_report(tmp_path)
    text = words(tmp_path / "report.html")
    assert "Rooms were outside their band by 1.000 K·h" in text and "tap temperature by 6.000 K·h" in text
    assert "lacked 4.000 kWh of heat" in text and "Deferrable" not in text
    assert (
        sum("within" in caption and "band" in caption for caption in figures(tmp_path / "report.html")) == 2
    )
