"""Closed-loop runs in AC, replayed in `runpp` from their result files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dr_aggregator as dra
from tests.judges import cases
from tests.judges.runs import replay_folder, table, write_scenario

pytestmark = pytest.mark.slow
NOON = "2016-01-20T12:00:00"


def homes(buses, vehicles, pumps):
    return f"""buses = {buses}
        fleet = [
            {{ kind = "ev", count = {vehicles}, max_power_kw = 11, energy_kwh = 12 }},
            {{ kind = "tcl", count = {pumps}, preset = "new_house" }},
        ]"""


def run(case, scenario, mode):
    """Return the replay of a run, having checked that its files tell what `runpp` finds."""
    out = scenario.parent / mode
    summary = dra.run_scenario(scenario, out, mode=mode)
    assert summary["status"] == "complete" and not summary.get("unconverged_steps")
    assert summary["ev_unserved_kwh"] == approx(0, abs=1e-3)
    found, grid = replay_folder(case, out), pd.read_csv(out / "grid.csv")
    np.testing.assert_allclose(table(out, "buses.csv", "bus", "vm_pu"), found.vm_pu, rtol=0, atol=1e-4)
    np.testing.assert_allclose(grid.max_ac_loading_percent, found.loading_percent.max(axis=1), atol=0.05)
    np.testing.assert_allclose(grid.losses_mw, found.losses_mw, rtol=0, atol=1e-3 * found.losses_mw.max())
    paid = grid.cost - grid.slack_cost + 1000 * found.curtailed_mw
    np.testing.assert_allclose(paid, found.period_costs, rtol=0, atol=1e-4 * np.abs(found.period_costs).max())
    return found


def assert_only_the_operator_holds(case, scenario, modes=("equilibrium",), careless="price"):
    assert not run(case, scenario, careless).holds
    for mode in modes:
        found = run(case, scenario, mode)
        assert found.holds, f"{mode}: {found.excess_pu:.5f} pu and {found.excess_percent:.2f}% outside"


@pytest.mark.parametrize("mode", ["equilibrium", "negotiated", "central", "outer"])
def test_case33bw_holds_its_voltage_through_a_night_in_every_mode(tmp_path, mode):
    case = cases.case33bw().given(power_factor=0.95)
    scenario = write_scenario(tmp_path, case, NOON, homes([15, 17, 32], 120, 30), more="power_factor = 0.95")
    assert_only_the_operator_holds(case, scenario, [mode])


def test_a_simbench_village_with_a_home_at_every_load_holds_in_winter(tmp_path):
    case = replace(cases.CASES["rural2_winter"](), fleets={})
    scenario = write_scenario(tmp_path, case, NOON, homes('"loads"', 60, 60), "1-LV-rural2--2-sw")
    assert_only_the_operator_holds(case, scenario)


def test_pv_is_curtailed_just_to_the_transformers_limit_in_summer(tmp_path):
    case = cases.CASES["rural1_summer"]()
    scenario = write_scenario(
        tmp_path, case, "2016-05-27T00:00:00", homes('"loads"', 6, 2), "1-LV-rural1--2-sw"
    )
    found = run(case, scenario, "equilibrium")
    curtailing = found.curtailed_mw > 1e-5
    assert found.holds and curtailing.any() and (found.import_mw[curtailing] < 0).all()
    assert found.loading_percent["trafo", 0][curtailing].to_numpy() == approx(100, abs=0.5)


def test_a_run_holds_with_tap_controllers(tmp_path):
    case = cases.tap_changers()
    assert_only_the_operator_holds(case, write_scenario(tmp_path, case, NOON, homes([5, 7, 11, 14], 750, 40)))


def test_a_run_holds_through_an_outage(tmp_path):
    case = cases.ring_with_outage()
    events = "".join(
        f'[[event]]\nkind = "outage"\nelement = "line"\nindex = {index}\n'
        f"after_hours = {out.argmax()}\nhours = {out.sum()}\n"
        for (_, index), out in case.options["outages"].items()
    )
    scenario = write_scenario(tmp_path, case, NOON, homes([12, 17, 32], 180, 30), more=events)
    assert_only_the_operator_holds(case, scenario)


def test_a_run_with_controllable_storages_holds_and_keeps_them_within_their_energy(tmp_path):
    case = cases.cigre_mv_storages()
    assert_only_the_operator_holds(case, write_scenario(tmp_path, case, NOON, homes([5, 7, 11, 14], 750, 40)))
    output = table(tmp_path / "equilibrium", "units.csv", "element", "output_mw")
    for index, storage in case.net.storage.iterrows():
        level = storage.soc_percent / 100 - output[f"storage {index}"].cumsum() / storage.max_e_mwh
        assert (level.min(), level.max()) == approx((0.1, 1.0), abs=1e-4)


def test_a_run_goes_on_past_hours_that_cannot_be_held_and_names_them(tmp_path):
    load_scale = np.array([0.3, 1.0, 5.0, 0.3])
    case = replace(cases.case33bw(), load_scale=load_scale).given(price=100.0)
    scenario = write_scenario(tmp_path, case, NOON, homes([15, 17], 4, 4))
    summary = dra.run_scenario(scenario, tmp_path / "out", mode="equilibrium")
    assert (summary["status"], summary["steps"]) == ("complete", 4)
    slack = pd.read_csv(tmp_path / "out" / "slack.csv")
    hours = slack.time.str[11:13]
    assert set(hours) == {"13", "14"}
    collapse = slack[slack.cause == "collapse"]
    assert list(zip(hours[collapse.index], collapse.element, strict=True)) == [("14", "bus 17")]
    assert 0 < collapse.mw.item() < 5 * case.net.load.p_mw.sum()
    found = replay_folder(replace(case, load_scale=np.minimum(load_scale, 1)), tmp_path / "out")
    worst = slack.loc[slack.pu[hours == "13"].idxmax()]
    assert (worst.cause, worst.element) == ("undervoltage", "bus 17")
    assert worst.pu == approx(found.under_pu.loc[1, 17], abs=1e-4)
