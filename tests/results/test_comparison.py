import pytest

from dr_aggregator.report.compare.caveats import caveats
from dr_aggregator.report.compare.overview import overview
from dr_aggregator.report.compare.table import table
from dr_aggregator.report.compare.verdicts import verdicts
from tests.results.folders import calls, compare_folders, write_run

PENALISED = {"cost": [100, 100, 100, 1100], "slack_cost": [0, 0, 0, 1000], "slack_mw": [0, 0, 0, 0.2]}


def compared(folder, base_grid=None, end=None, **run):
    """The baseline draws 2 MWh in four half hours, at a mean price of 50; `run` is the negotiated."""
    write_run(
        folder / "uncontrolled",
        4,
        grid=base_grid,
        slack=[(3, "overload", "line 1", 0.2, 10_000, None)] if base_grid else (),
    )
    write_run(folder / "negotiated", 4, **run)
    return compare_folders(folder, {"uncontrolled": {}, "negotiated": end or {}}, [20, 50, 60, 70])


def test_a_saving_is_the_run_and_its_end_state_without_penalties(tmp_path):
    end = {"cost": 530.0, "slack_cost": 500.0, "slack_mwh": {"cap": 0.05}, "owed_mwh": {"north": 1.0}}
    comparison = compared(tmp_path, PENALISED, end, grid={"cost": 70})
    run = comparison["runs"]["negotiated"]
    assert [run[f"saving_{part}"] for part in ("generation", "slack", "end_state")] == [120, 0, -80]
    assert (run["adjusted_cost"], run["saving"], run["saving_range"]) == (360, 40, [20, 70])
    assert (run["saving_shifting"], run["saving_less_energy"]) == (90, -50)
    assert comparison["end_state_price"] == {"value": 50, "low": 20, "high": 70, "basis": "mean_price"}
    said = " ".join(caveats(comparison))
    assert "broke them by 0.1000 MWh" in said and "broke a limit after the run (negotiated)" in said
    assert "uncertain by up to 50.00" in said


@pytest.mark.parametrize("kind", ["ev", "block"])
def test_energy_that_was_never_served_is_no_saving(tmp_path, kind):
    short = {"fleets": [{"kind": kind, "unserved_kwh": 250}], "series": {"north": {"realised_mw": 0.5}}}
    run = compared(tmp_path, end={"owed_mwh": {"north": 1.0}}, grid={"cost": 87.5}, **short)["runs"][
        "negotiated"
    ]
    assert (run["saving_generation"], run["saving"], run["saving_less_energy"]) == (50, 0, 0)
    assert (run["saving_share"], run["rank"]) == (None, 1)


def test_demand_that_the_grid_left_unserved_is_no_saving(tmp_path):
    end = {"cost": 19_950.0, "slack_cost": 20_000.0, "slack_mwh": {"unserved": 1.0}}
    assert compared(tmp_path, end=end)["runs"]["negotiated"]["saving"] == 0


def test_a_dispatch_of_too_little_energy_is_charged_for_the_rest(tmp_path):
    # At 50 a MWh, dispatching half of what the loads need promises nothing.
    run = compared(tmp_path, series={"north": {"dispatch_mw": 0.5}}, grid={"promised_cost": 87.5})["runs"]
    assert run["negotiated"]["promised_saving"] == run["negotiated"]["saving"] == 0
    assert run["uncontrolled"]["promised_saving"] is run["uncontrolled"]["undelivered_mwh"] is None


@pytest.mark.parametrize("key", ["load_error", "price_error"])
def test_no_promise_is_given_for_a_wrongly_forecast_day(tmp_path, key):
    comparison = compared(tmp_path, disturbances={key: 0.05})
    assert f"No promise is shown: with {key}," in " ".join(caveats(comparison))
    assert comparison["runs"]["negotiated"]["promised_saving"] is None
    assert "promised" not in next(verdicts(comparison))


def test_a_loss_is_called_a_loss_and_ranks_last(tmp_path):
    comparison = compared(tmp_path, grid={"cost": 110, "promised_cost": 90})
    assert list(verdicts(comparison)) == ["Negotiation promised a saving of 40.00 and lost 40.00."]
    assert [run["rank"] for run in comparison["runs"].values()] == [1, 2]


def test_a_voltage_outside_its_limits_is_a_warning_and_a_row(tmp_path):
    comparison = compared(tmp_path, grid={"min_vm_pu": [0.95, 0.7725, 0.95, 0.95]})
    assert next(caveats(comparison)).startswith(
        "Warning: voltages are outside their limits (negotiated 0.7725"
    )
    assert ("Steps beyond a voltage limit", ["0", "1"], "key") in list(table(comparison))


def test_reserve_income_stands_beside_the_saving_and_is_no_part_of_it(tmp_path):
    comparison = compared(tmp_path, grid={"cost": 90}, reserves=[{"price": 100} | calls(1, 3, 4)])
    head = {heading: cells[1] for heading, cells in overview(comparison).items()}
    assert (head["Saving"].text, head["Reserve income, not in the saving"].text) == ("40.00", "80.00")
    assert comparison["runs"]["negotiated"]["promised_saving"] is None
    assert head["Calls met"] == ("1 of 4", True)
    assert ("Reserve offered (MW·h)", ["0", "0.8000"], "") in list(table(comparison))
    assert "met 1 of 4 calls and earned 80.00, which is not in the saving" in next(verdicts(comparison))
    said = " ".join(caveats(comparison))
    for told in ("no part of a saving", "1 reserve of the negotiated run fell short", "too few calls"):
        assert told in said


@pytest.mark.parametrize("tracking", [False, True])
def test_misses_and_switchings_are_shown_and_tracking_is_advised_only_if_off(tmp_path, tracking):
    comparison = compared(
        tmp_path,
        series={"north": {"realised_mw": 0.75}},
        fleets=[{"switchings": 15, "cramped": 1}],
        disturbances={"switching": True},
        entries={"north": {"tracking": tracking}},
    )
    cells = {row.label: row.cells[1] for row in table(comparison)}
    assert [cells[key] for key in ("of the dispatch", "Switchings", "per device and hour")] == [
        *("25.0%", "60", "3.00")
    ]
    said = " ".join(caveats(comparison))
    assert ("“north” missed 25.0% of its dispatch. Set tracking = true" in said) is not tracking
    assert "In up to 4 cases of a run, a load's band was too narrow" in said
    assert "eserve" not in said + " ".join([*cells, *overview(comparison)])


def test_full_cars_that_can_feed_in_are_not_said_to_have_charging_left(tmp_path):
    comparison = compared(tmp_path, grid={"cost": 90})
    comparison["runs"]["negotiated"]["saving_until_departure"] = 60.0
    (note,) = (line for line in caveats(comparison) if "saving is 60.00" in line)
    assert "cars plugged in, which are full" in note and "feeding in" in note
