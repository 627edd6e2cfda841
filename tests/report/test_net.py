"""The drawing of the net, and the maps of prices by bus and time."""

import json

import numpy as np
import pytest
from plotly.offline import get_plotlyjs
from scipy.spatial.distance import pdist

from dr_aggregator.report.run import write_report
from dr_aggregator.results import buses
from dr_aggregator.results.summary import summarise, write_json
from dr_aggregator.results.tables import DRAWING_FILE, append_rows, read_table
from tests.report.nets import feeders, joined, write_net
from tests.report.pages import figure, figures, trace, words
from tests.results.folders import write_run

NET, PRICES = "The net at its worst", "Prices by bus and time"


def report(folder, net, steps=2, run=(), **tables):
    write_run(folder, steps, **dict(run))
    write_net(folder, net, **tables)
    write_report(folder)
    return folder / "report.html"


def by_bus(drawn, values):
    texts = trace(drawn, "buses")["hovertext"]
    return {int(text.split()[1].rstrip(":")): value for text, value in zip(texts, values, strict=True)}


def points(drawn, name):
    return [point for point in zip(*(trace(drawn, name)[k] for k in "xy"), strict=True) if None not in point]


def places(drawn):
    return dict(sorted(by_bus(drawn, points(drawn, "buses")).items()))


def test_buses_and_branches_have_the_colours_of_their_worst_steps(tmp_path):
    net = feeders()
    net.bus.loc[3, "max_vm_pu"], net.bus.loc[4, "name"] = 1.02, "<b>mill</b>"
    vm_pu = {1: [0.95, 1.03], 3: [0.95, 1.03], 5: [0.88, 0.99]}
    drawn = figure(report(tmp_path, net, vm_pu=vm_pu, loading={"line 2": [30, 120], "line 1": [85, 5]}), NET)
    at, marks = places(drawn), trace(drawn, "buses")
    assert by_bus(drawn, marks["marker"]["color"]) == {0: 1, 1: 0.95, 2: 1, 3: 1.03, 4: 1, 5: 0.88}
    assert set(points(drawn, "voltage outside its limits")) == {at[3], at[5]}
    assert (points(drawn, "external grid"), points(drawn, "aggregator's site")) == ([at[0]], [at[4]])
    for name, ends in (("above 100%", (1, 3)), ("80–100%", (0, 2)), ("open", (4, 5))):
        assert {points(drawn, name)[0], points(drawn, name)[-1]} == {at[bus] for bus in ends}
    assert by_bus(drawn, marks["hovertext"])[4] == (
        "bus 4: &lt;b&gt;mill&lt;/b&gt; · 1.0000 to 1.0000 pu · site of north"
    )
    assert "line 2, bus 1 to 3 · 120.0%" in trace(drawn, "branches")["hovertext"]


def test_geodata_is_used_and_a_bus_without_any_lies_at_its_neighbour(tmp_path):
    net = feeders()
    given = [(0, 0), (1, 1), (1, -1), (2, 1), (4, -1)]
    net.bus["geo"] = [*(json.dumps({"type": "Point", "coordinates": xy}) for xy in given), "nonsense"]
    at = np.array(list(places(figure(report(tmp_path, net), "at the net's geodata")).values()))
    np.testing.assert_allclose(at / at.max(axis=0) * [4, 2] - [0, 1], [*given, given[3]])


def test_a_radial_net_whose_buses_share_one_place_is_drawn_as_a_tree(tmp_path):
    net = feeders()
    net.bus["geo"] = json.dumps({"type": "Point", "coordinates": [0, 0]})
    at = places(figure(report(tmp_path, net), "as a tree"))
    assert len(set(at.values())) == 6
    assert [round(3 * x / at[5][0]) for x, _ in at.values()] == [0, 1, 1, 2, 2, 3]


@pytest.mark.parametrize("side", [4, pytest.param(25, marks=pytest.mark.slow)])
def test_in_a_mesh_neighbours_lie_near_each_other(tmp_path, side):
    lattice = np.arange(side * side).reshape(side, side)
    starts, ends = np.append(lattice[:-1], lattice[:, :-1]), np.append(lattice[1:], lattice[:, 1:])
    at = places(figure(report(tmp_path, joined(starts, ends), 1), "by the number of branches"))
    true = pdist(np.argwhere(lattice >= 0))
    assert np.corrcoef(pdist(list(at.values())), true)[0, 1] > 0.95
    assert len(set(at.values())) == side * side


def test_prices_run_along_the_feeders_and_a_penalty_is_off_the_scale(tmp_path, monkeypatch):
    monkeypatch.setattr(buses, "_ROWS_AT_ONCE", 4)  # a step then spans two parts
    slack = [(2, "overload", "line 4", 1, 250, None)]
    page = report(tmp_path, feeders(), 3, {"slack": slack}, price={4: [52, 54, 50], 5: [50, 50, 300]})
    (prices,) = figure(page, "pink is above it, up to 300.0")["data"]
    assert prices["y"] == ["0", "2", "4", "1", "3", "5"]
    assert (prices["z"][2], prices["z"][5]) == ([52, 54, 50], [50, 50, 300])
    assert 49 < prices["zmin"] <= 50 and 54 <= prices["zmax"] < 55
    assert figure(page, "What the place adds")["data"][0]["z"][2] == [2, 4, 0]


def test_prices_far_above_the_scale_stand_out_from_those_just_above_it(tmp_path):
    run = {"slack": [(1, "overload", "line 4", 1, 10_000, None)]}
    page = report(tmp_path, feeders(), 2, run, price={3: [50, 400], 5: [50, 10_050]})
    far = trace(figure(page, "magenta above 500.0, up to 10,050"), "far above")
    assert [bus for bus, row in zip(far["y"], far["z"], strict=True) if any(row)] == ["5"]


def test_equal_prices_are_not_called_clipped_and_get_no_second_map(tmp_path):
    captions = " ".join(figures(report(tmp_path, feeders())))
    assert PRICES in captions and "leaves out" not in captions and "place adds" not in captions


@pytest.mark.parametrize("drawing", [None, '{"format_version": 2}'])
def test_a_folder_without_a_known_drawing_has_prices_by_index(tmp_path, drawing):
    page = report(tmp_path, feeders())
    (tmp_path / DRAWING_FILE).write_text(drawing) if drawing else (tmp_path / DRAWING_FILE).unlink()
    write_report(tmp_path)
    assert figure(page, "by their index")["data"][0]["y"] == list("012345")
    assert NET not in words(page)


def test_a_net_without_ratings_shows_no_loading(tmp_path):
    tiny = {"max_dc_loading_percent": 1e-4, "max_ac_loading_percent": 2e-4}
    text = words(report(tmp_path, feeders(), run={"grid": tiny}))
    assert "no ratings" in text and "Highest loading" not in text and "ost loaded" not in text


def test_an_aggregator_on_many_buses_is_billed_site_by_site(tmp_path):
    write_run(tmp_path, 2, {"town": {"bus": None}})
    rows = [
        {"time": time, "aggregator": "town", "bus": bus, "dispatch_mw": asked, "realised_mw": mw}
        | {"price": cleared, "realised_price": price}
        for time in read_table(tmp_path, "grid")["time"]
        for bus, asked, mw, cleared, price in ((5, 2, 3, 90, 60), (2, -1, -2, 45, 40))
    ]
    append_rows(tmp_path, "sites", rows)
    write_json(tmp_path / "summary.json", summarise(tmp_path, 2, 0.5))
    write_net(tmp_path, feeders())
    write_report(tmp_path)
    page = tmp_path / "report.html"
    assert "town 10 1.000 100.0 2.000 66.7% 2.000 " in words(page)  # the misses of 1 MW each way add up
    assert summarise(tmp_path, 2, 0.5)["undelivered_mwh"] == 2
    assert "“town”, at 2 buses" in words(page)
    (steering,) = figure(page, "What steered")["data"]
    assert (steering["y"], steering["z"]) == (["2", "5"], [[-5, -5], [40, 40]])
    drawn = figure(page, NET)
    assert set(points(drawn, "aggregator's site")) == {places(drawn)[bus] for bus in (2, 5)}


@pytest.mark.slow
def test_5000_buses_over_a_day_stay_small_and_keep_the_bus_that_stands_out(tmp_path):
    ends = np.arange(1, 5000)
    net = joined(np.where(ends % 50 == 1, 0, ends - 1), ends)
    page = report(tmp_path, net, 96, price={3210: -7.0}, loading={"line 4321": 130.0})
    assert page.stat().st_size - len(get_plotlyjs().encode()) < 1_200_000
    assert (tmp_path / DRAWING_FILE).stat().st_size < 400_000
    assert np.min(figure(page, PRICES)["data"][0]["z"]) == -7
    assert trace(figure(page, NET), "branches")["hovertext"][-1].startswith("line 4321,")
