import pytest
from plotly.offline import get_plotlyjs

from dr_aggregator.report.run import write_report
from dr_aggregator.report.text import number
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import append_rows
from tests.report.pages import figure, figures, trace, words
from tests.results.folders import write_run


@pytest.fixture
def report(tmp_path):
    def write(*arguments, **keys):
        write_run(tmp_path, *arguments, **keys)
        write_report(tmp_path)
        return tmp_path / "report.html"

    return write


def test_power_holds_through_its_step_and_states_stand_at_its_end(report):
    series = {"north": {"dispatch_mw": [1, 2], "realised_mw": [1, 1.5], "bid_max_mw": [3, 4]}}
    page = report(2, series, [{"level_mean": [0.25, 0.5]}])
    power, rooms = figure(page, "north"), figure(page, "Temperatures")
    assert [trace(power, name)["y"] for name in ("dispatch", "realised", "range of the bid")] == [
        [1, 2, 2],
        [1, 1.5, 1.5],
        [3, 4, 4],
    ]
    assert trace(power, "realised")["x0"] == "2024-07-15 00:00"
    assert (trace(rooms, "mean: north")["x0"], trace(rooms, "mean: north")["y"]) == (
        "2024-07-15 00:30",
        [0.25, 0.5],
    )
    assert "Undelivered 0.2500 MWh 16.7% of the dispatch" in words(page)
    assert "The dispatch was not met. The loads drew 0.2500 MWh" in words(page)


def test_rounding_is_no_cause_for_a_warning(report):
    assert "No warnings" in words(
        report(2, {"north": {"realised_mw": 1.0001}}, [{"comfort_violation_kh": 1e-9}])
    )


@pytest.mark.parametrize(
    ("start", "clock"),
    [
        ("2024-11-03T04:00", ["00:00 UTC-0400", "01:00 UTC-0400", "01:00 UTC-0500", "02:00 UTC-0500"]),
        ("2024-03-10T04:00", ["23:00 UTC-0500", "00:00 UTC-0500", "01:00 UTC-0500", "03:00 UTC-0400"]),
    ],
)
def test_the_axis_follows_the_local_clock_across_a_change(report, start, clock):
    axis = figure(report(3, step_hours=1, start=start), "north")["layout"]["xaxis"]
    assert [label[11:] for label in axis["categoryarray"]] == clock
    assert [text[:5] for text in axis["ticktext"]] == [time[:5] for time in clock]


def test_an_event_and_its_rebound_are_shaded_up_to_the_runs_end(report):
    event = {"kind": "outage", "element": "line", "index": 3, "after_hours": 1, "hours": 1}
    page = report(6, events=[event, event | {"after_hours": 9}])
    assert [(s["x0"], s["x1"]) for s in figure(page, "north")["layout"]["shapes"]] == [(2, 4), (4, 6)]
    assert "line 3 is out 2024-07-15 01:00, for 1 h" in words(page)


def test_every_trouble_is_told_in_words(tmp_path):
    repairs = [{"line": line, "cause": "no energy", "action": "skipped"} for line in (4, 5, 6, 9)]
    write_run(
        tmp_path,
        2,
        {"north": {"bid_lost": [1, 0], "bid_min_mw": [None, 0], "bid_max_mw": [None, 3]}},
        [{"relaxed": 2, "on_their_own": 3, "comfort_violation_kh": 1}, {"kind": "ev", "unserved_kwh": 4}],
        {"ac_converged": [0, 1], "slack_cost": [0, 5000], "max_ac_loading_percent": [None, 120]},
        status="incomplete",
        planned_steps=9,
        failure="the solver gave up",
        inputs={"sessions": {"file": "log.csv", "facts": {}, "repairs": repairs}},
    )
    times = "2024-07-15T00:30:00-04:00", "2024-07-15T01:00:00-04:00"  # the second was interrupted
    append_rows(
        tmp_path, "slack", [{"time": t, "cause": "overload", "element": "line 9", "mw": 1} for t in times]
    )
    write_report(tmp_path)
    text = words(tmp_path / "report.html")
    for told in (
        "only 2 of 9 steps. Cause: the solver gave up",
        "In 1 step the OPF needed slack: overload of line 9, by up to 1.000 MW on 2024-07-15 00:30-04:00 "
        "(0.5000 MWh in all). The penalty for it, 5,000,",
        "Relaxed loads. In 4 cases",
        "Fallbacks. In 6 cases",
        "Lost bids. In 1 case ",
        "In 1 step the AC power flow did not converge",
        "outside their band by 2.000 K·h",
        "lacked 8.000 kWh",
        "reaches 120.0% in AC",
        "log.csv: 4 rows, no energy: skipped (lines 4–6, 9)",
    ):
        assert told in text
    assert "No warnings" not in text


def test_a_run_without_a_step_says_why(report):
    page = report(0, status="incomplete", planned_steps=4, failure="out of memory")
    assert "only 0 of 4 steps. Cause: out of memory" in words(page)
    assert not figures(page)


def test_a_killed_run_gets_its_totals_from_the_tables(tmp_path):
    begun = summarise(tmp_path, 9, 0.5)
    write_run(tmp_path, 2)
    write_json(tmp_path / "summary.json", begun | {"steps": 2})
    write_report(tmp_path)
    assert "Cost 200.0" in words(tmp_path / "report.html")
    assert "only 2 of 9 steps" in words(tmp_path / "report.html")


def test_one_step_of_a_users_own_world_needs_no_scenario_and_no_ac_check(tmp_path):
    no_ac = dict.fromkeys(["ac_converged", "min_vm_pu", "max_vm_pu", "max_ac_loading_percent"])
    write_run(tmp_path, 1, fleets=[{"kind": "power", "temperature_c": None}], grid=no_ac)
    write_json(tmp_path / "summary.json", summarise(tmp_path, 1, 0.5))
    write_report(tmp_path)
    assert "1 step of 30 min, from 2024-07-15 00:00 to 2024-07-15 00:30" in words(tmp_path / "report.html")
    assert not [caption for caption in figures(tmp_path / "report.html") if "Bus voltages" in caption]


def test_a_long_run_stays_small_and_keeps_its_extremes(report):
    loading = [50] * 9_000
    loading[4321] = 99
    page = report(9_000, grid={"max_dc_loading_percent": loading})
    assert page.stat().st_size - len(get_plotlyjs().encode()) < 300_000
    assert max(trace(figure(page, "most loaded"), "DC, as in the OPF")["y"]) == 99
    assert "Each point stands for 12 steps" in words(page)


def test_of_many_aggregators_the_sum_and_the_largest_are_drawn(report):
    page = report(2, {f"a{size}": {"realised_mw": size} for size in range(1, 61)})
    assert trace(figure(page, "All 60 aggregators"), "realised")["y"][0] == 60 * 61 / 2
    drawn = [caption.split("“")[1][:3] for caption in figures(page) if caption.startswith("Aggregator")]
    assert drawn == [f"a{size}" for size in range(55, 61)]
    assert "10 smaller ones" in words(page)


def test_a_slack_price_does_not_flatten_the_others(report):
    page = report(4, {"north": {"realised_price": [50, 50, 10_050, 50]}})
    assert 50 < figure(page, "Spikes of up to 10,050")["layout"]["yaxis"]["range"][1] < 100


@pytest.mark.parametrize(
    ("value", "text"),
    [(12345.6, "12,346"), (-0.012345, "−0.01235"), (-3e-15, "0"), (9.99999, "10.00"), (None, "–")],
)
def test_numbers_have_four_digits_and_no_rounding_noise(value, text):
    assert number(value) == text
