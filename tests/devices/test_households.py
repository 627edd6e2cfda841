"""Heat pumps and water heaters in the closed loop."""

import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.scenario import resume
from dr_aggregator.studies.compare import compare_modes
from tests.scenario.small import write_scenario
from tests.scenario.test_resume import resumed, stopped

HOMES = {
    "temperature_c = 32": "temperature_c = [-6, -8, -7, -2, 3, 2, -1, -4]",
    '"tcl", count = 30': '"tcl", count = 8, preset = "old_house"',
    '"ev", count = 20': '"water_heater", count = 9',
    '"tcl", count = 10': '"water_heater", count = 5, rated_power_kw = 0.05, volume_l = 40, use_pattern = [1]',
}
DISTURBED = """
[disturbances]
weather_error_k = 1
parameter_error = 0.1
unknown_arrivals = true
opt_outs = 0.2
switching = true
lost_setpoints = 0.2
[output]
devices = true
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["outer", "negotiated", "equilibrium", "central", "price", "uncontrolled"])
def test_every_mode_delivers_its_dispatch_and_reports_the_cold_showers_of_small_tanks(tmp_path, mode):
    path = write_scenario(tmp_path, HOMES, "\n[operator]\nac_check = false")
    summary = dra.run_scenario(path, tmp_path / "out", mode=mode)
    fleets = pd.read_csv(tmp_path / "out" / "fleets.csv").groupby(["aggregator", "kind"]).sum()
    assert fleets.loc[("north", "tcl"), "comfort_violation_kh"] == 0
    cold_kh, lacking_kwh = fleets.loc[("south", "water_heater"), ["comfort_violation_kh", "unserved_kwh"]]
    assert summary["comfort_violation_kh"] >= cold_kh > 1
    assert lacking_kwh == pytest.approx(cold_kh * 200 / 24 * 4.183 / 3600, rel=0.1)  # the spread of the use
    if mode not in ("outer", "uncontrolled"):
        assert summary["undelivered_mwh"] < 1e-3 * summary["realised_mwh"]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["sockets", "dask"])
def test_a_disturbed_run_ends_alike_when_it_is_spread_and_resumed(tmp_path, monkeypatch, way):
    monkeypatch.setattr(resume, "_WORK_PER_CHECKPOINT", 0)
    dra.run_scenario(write_scenario(tmp_path, HOMES, DISTURBED), tmp_path / "whole", mode="equilibrium")
    path = write_scenario(tmp_path, HOMES, DISTURBED + "[dask]\nworkers = 1\nshards = 3" * (way == "dask"))
    options = {"mode": "equilibrium", "processes": way == "sockets"}
    assert resumed(path, stopped(path, tmp_path / "out", 2, **options), **options) == [3, 4]
    for name in ("states.csv", "fleets.csv", "devices.csv"):
        got, expected = (pd.read_csv(tmp_path / folder / name) for folder in ("out", "whole"))
        pd.testing.assert_frame_equal(got, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_at_a_flat_price_all_of_the_saving_is_from_using_less_energy(tmp_path):
    flat = HOMES | {'"case9"': '"simple_mv_open_ring_net"\nprice = 80', "bus = 8": "bus = 2"}
    run = compare_modes(write_scenario(tmp_path, flat), tmp_path / "out", modes=["price"])["runs"]["price"]
    assert run["saving"] > 0 and run["saving_less_energy"] == pytest.approx(run["saving"], rel=0.01)
