import pytest

from dr_aggregator.report.compare_text import caveats, verdicts
from dr_aggregator.results.comparison import compare_runs
from tests.results.folders import write_run

PRICES = {"north": {"realised_price": [20, 50, 60, 10_000]}}
PENALISED = {"cost": [100, 100, 100, 1100], "slack_cost": [0, 0, 0, 1000], "slack_mw": [0, 0, 0, 0.2]}


def compared(folder, base_grid=PENALISED, **run):
    """The baseline draws 2 MWh in four half hours; `run` describes the negotiated run."""
    write_run(folder / "uncontrolled", 4, PRICES, grid=base_grid)
    write_run(folder / "negotiated", 4, **run)
    return compare_runs(folder, {"uncontrolled": 1, "negotiated": 2}, {})


def test_the_price_of_end_states_ignores_steps_with_slack(tmp_path):
    price = compared(tmp_path)["end_state_price"]
    assert price == {"value": 50, "low": 20, "high": 60, "basis": "median_price"}


def test_with_slack_in_every_step_the_price_is_the_mean_cost_of_generation(tmp_path):
    comparison = compared(tmp_path, {"cost": 1100, "slack_cost": 1000, "slack_mw": 0.2})
    assert comparison["end_state_price"]["value"] == 100 / (10 * 0.5)
    assert comparison["runs"]["negotiated"]["saving_range"] is None
    assert "mean cost of generation" in next(caveats(comparison))


def test_a_saving_is_split_into_generation_penalties_and_end_state(tmp_path):
    comparison = compared(tmp_path, grid={"cost": 70}, fleets=[{"stored_kwh": -1000}])
    run = comparison["runs"]["negotiated"]
    assert [run[f"saving_{part}"] for part in ("generation", "slack", "end_state")] == [120, 1000, -50]
    assert (run["adjusted_cost"], run["saving"], run["saving_range"]) == (330, 1070, [1060, 1100])
    assert "saved 1,070 (1,000 in penalties)" in next(verdicts(comparison))


@pytest.mark.parametrize(
    "fleet",
    [{"stored_kwh": -1000}, {"kind": "ev", "unserved_kwh": 250}, {"kind": "block", "unserved_kwh": 250}],
)
def test_energy_that_was_only_put_off_or_never_served_is_no_saving(tmp_path, fleet):
    comparison = compared(tmp_path, {"slack_mw": [0, 0, 0, 1]}, grid={"cost": 87.5}, fleets=[fleet])
    run = comparison["runs"]["negotiated"]
    assert (run["saving_generation"], run["saving"], run["saving_share"]) == (50, 0, None)
    assert any("Whether there is a saving at all" in caveat for caveat in caveats(comparison))


def test_a_dispatch_of_too_little_energy_is_charged_for_the_rest(tmp_path):
    # At 50 a MWh throughout, dispatching half of what the loads need promises nothing.
    run = compared(tmp_path, series={"north": {"dispatch_mw": 0.5}}, grid={"promised_cost": 87.5})["runs"]
    assert run["negotiated"]["promised_saving"] == run["negotiated"]["saving"] == 1000
    assert run["uncontrolled"]["promised_saving"] is run["uncontrolled"]["undelivered_mwh"] is None


def test_no_promise_is_given_for_a_wrongly_forecast_demand(tmp_path):
    comparison = compared(tmp_path, load_error=0.05)
    assert comparison["runs"]["negotiated"]["promised_saving"] is None
    assert "promised" not in next(verdicts(comparison))


def test_a_loss_is_called_a_loss(tmp_path):
    comparison = compared(tmp_path, {}, grid={"cost": 110, "promised_cost": 90})
    assert list(verdicts(comparison)) == ["Negotiation promised a saving of 40.00 and lost 40.00."]
