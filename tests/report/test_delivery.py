"""What the report and the terminal say of switchings, tracking and reserves."""

import pandas as pd
import pytest

from dr_aggregator.devices.settings import Disturbances
from dr_aggregator.report import reserve_text
from dr_aggregator.report.notices import notices
from dr_aggregator.report.run import write_report
from dr_aggregator.report.text import disturbances
from dr_aggregator.results.reserves import reserve_figures
from tests.report.pages import figure, trace, words
from tests.results.folders import RESERVE, calls, write_run


def told(summary):
    return " ".join(notice.line() for notice in notices(summary, pd.DataFrame()))


def record(met, missed, **columns):
    steps = met + missed + 1
    return reserve_figures(pd.DataFrame(RESERVE | calls(met, missed, steps) | columns), 0.5)


def test_the_page_counts_switchings_and_plots_promised_against_met(tmp_path):
    reserve = {"offered_mw": [0.4, 0.3, 0.5, 0], "price": 10} | calls(2, 1, 4)
    summary = write_run(tmp_path, 4, fleets=[{"switchings": 25, "cramped": [0, 0, 1, 2]}], reserves=[reserve])
    write_report(tmp_path)
    page = tmp_path / "report.html"
    for text in (
        "Switchings 100 5.00 per device and hour",
        "Reserve offered 0.6000 MW·h income 6.000, not in the cost",
        "Calls met 66.7% 2 of 3, too few to judge",
        "north shed for 0.5 h 0.4000 6.000 3 2 90% 66.7% 20.8% to 93.9% too few calls to judge",
        "In 3 cases a load's band was too narrow",
        "Give it a wider deadband_k",
    ):
        assert text in words(page)
    plot = figure(page, "Promised against met")
    diagonal, point = trace(plot, "met as promised"), trace(plot, "north, shed")
    assert diagonal["x"] == diagonal["y"] == [0, 100]
    (x,), (y,), (up,), (down,) = point["x"], point["y"], *map(point["error_y"].get, ("array", "arrayminus"))
    low, high = summary["reserves"][0]["met_interval"]
    assert [x, y, y - down, y + up] == pytest.approx([90, 200 / 3, 100 * low, 100 * high])
    offers = figure(page, "its offers and calls")
    assert [trace(offers, name)["y"][:4] for name in ("offered", "call met", "call missed")] == [
        [0.4, 0.3, 0.5, 0],
        [0.4, 0.3, None, None],
        [None, None, 0.5, None],
    ]


@pytest.mark.parametrize(
    ("met", "missed", "columns", "verdict", "warning"),
    [
        (88, 12, {}, "as promised", ""),
        (100, 0, {}, "above its promise", ""),
        (100, 0, {"probability": 1.0}, "as promised", ""),
        (
            80,
            20,
            {},
            "below its promise",
            "80 of 100 calls, or 80.0% (95% interval: 71.1% to 86.7%). The whole",
        ),
        (1, 4, {}, "below its promise, on few calls", "That rests on few calls, and 100"),
        (97, 3, {"probability": 0.97}, "too few calls to judge", "It takes 167 calls"),
        (0, 0, {}, "never called", "was never called"),
        (0, 0, {"offered_mw": 0.0}, "nothing offered", "made no offer"),
    ],
)
def test_a_reserve_is_judged_by_its_interval(met, missed, columns, verdict, warning):
    figures = record(met, missed, **columns)
    assert reserve_text.verdict(figures["reserves"][0]) == verdict
    said = told(figures | {"status": "complete"})
    assert warning in said and bool(said) == bool(warning)


def test_many_reserves_share_one_series_and_the_worst_is_told_first(tmp_path):
    names = [f"a{index:02}" for index in range(12)]
    reserves = [{"aggregator": name} | calls(*((0, 2) if name == "a11" else (2, 0)), 2) for name in names]
    summary = write_run(tmp_path, 2, {name: {} for name in names}, reserves=reserves)
    write_report(tmp_path)
    assert sorted(trace(figure(tmp_path / "report.html", "Promised"), "reserves")["y"]) == [0] + [100] * 11
    assert told(summary).startswith("warning: A reserve fell short of its promise. The shed reserve of “a11”")
    assert "2 more reserves" in told(summary)


def test_tracking_is_advised_for_just_those_that_miss_much_without_it(tmp_path):
    series = {name: {"realised_mw": 0.7} for name in ("off", "on", "cars")} | {"near": {"realised_mw": 0.96}}
    entries = {"on": {"tracking": True}, "cars": {"fleet": [{"kind": "ev"}]}}
    said = told(write_run(tmp_path, 1, series, disturbances={"switching": True}, entries=entries))
    assert "With disturbances on, “off” missed 30.0% of its dispatch. Set tracking = true" in said
    assert said.count("“") == 1


def test_tracking_is_not_advised_against_what_it_cannot_mend(tmp_path):
    others = {"load_error": 0.1, "price_error": 0.1, "lost_bids": 0.5, "forecasts_improve": True}
    said = told(write_run(tmp_path, 1, {"north": {"realised_mw": 0.5}}, disturbances=others))
    assert "50.0% of the dispatch" in said and "tracking" not in said


def test_options_of_disturbances_are_none_by_themselves():
    options = Disturbances(forecasts_improve=True).model_dump()
    assert disturbances({"disturbances": options}) == []
    assert disturbances({"disturbances": options | {"price_error": 0.1}}) == [
        *("forecasts_improve = true", "price_error = 0.1")
    ]
