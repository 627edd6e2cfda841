import json
import re
from dataclasses import asdict, replace

import numpy as np
import pytest

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.bids.outer_sum import outer_sum
from dr_aggregator.flexibility.classes import storage_polytope, tcl_polytope
from dr_aggregator.flexibility.exact import exact_sum, exact_volume
from dr_aggregator.paper.claims import storage_claims, tcl_claims
from dr_aggregator.paper.reproduce import reproduce
from dr_aggregator.paper.storage_pairs import PairError, PairVolume, draw_pairs, pair_error
from dr_aggregator.paper.subsets import subset_directions, subset_volumes
from dr_aggregator.paper.thermostats import TclCase, TclRatios


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    out, lines = tmp_path_factory.mktemp("paper") / "new" / "folder", []
    claims = reproduce(out, progress=lines.append)
    return (
        claims,
        json.loads((out / "claims.json").read_text("utf-8")),
        (out / "paper.html").read_text("utf-8"),
        lines,
    )


def test_all_claims_hold_but_the_factor_for_tcls(quick):
    claims, table, _, lines = quick
    assert [c.paper for c in claims if c.verdict != "agrees"] == [
        "about 1.5 to 2",
        "about 1.5 to 2",
        "no figure",
    ]
    assert (table["format_version"], table["claims"]) == (1, [asdict(claim) for claim in claims])
    assert any("Figure 4" in line for line in lines)


def test_sampled_and_exact_volumes_agree(quick):
    exact = {row["periods"]: row["mean_volume"] for row in quick[1]["storage_errors"]}
    for row in quick[1]["storage_volumes"][:3]:
        assert row["mean"] == pytest.approx(exact[row["periods"]], abs=2 * row["margin"])


def test_the_page_has_every_figure_and_loads_nothing(quick):
    page = quick[2]
    assert re.findall(r"<figcaption>Figure (\w+)", page) == ["1", "2a", "2b", "3", "4"]
    assert "plotly.js v" in page
    assert not re.search(r'(src|href)="(?!data:)', re.sub(r"<script>.*?</script>", "", page, flags=re.S))


def test_a_folder_that_cannot_be_made_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="choose another folder"):
        reproduce(tmp_path / "file", progress=pytest.fail)


@pytest.mark.parametrize("periods", [2, 3, 5])
def test_errors_from_subsets_match_those_from_vertices(periods):
    pairs = draw_pairs(3, periods, seed=1)
    outer = np.array([exact_volume(outer_sum(pair)) for pair in pairs])
    errors = outer / [exact_volume(exact_sum(pair)) for pair in pairs] - 1
    found = pair_error(pairs)
    assert (found.mean_volume, found.mean, found.largest) == pytest.approx(
        (outer.mean(), errors.mean(), errors.max())
    )


def test_the_subset_volume_of_half_a_cube():
    half = storage_polytope(np.zeros(6), 2, -np.inf, 6)
    assert subset_volumes(half.support(subset_directions(6))[None]) == pytest.approx([32])


def test_the_population_follows_the_tcl_model():
    capacitance, resistance, rated, cop, setpoint, band, start = np.random.default_rng(0).uniform(-1, 1, 7)
    setpoint_c, deadband_k = 22.5 * (1 + 0.2 * setpoint), 0.3 * (1 + 0.2 * band)
    room = tcl_polytope(
        np.full(6, 32),
        resistance_k_per_kw=2 + 0.4 * resistance,
        capacitance_kwh_per_k=2 + 0.4 * capacitance,
        rated_power_kw=5.6 * (1 + 0.2 * rated),
        cop=2.5 + 0.5 * cop,
        setpoint_c=setpoint_c,
        deadband_k=deadband_k,
        start_c=setpoint_c - start * deadband_k,
        step_hours=1 / 6,
    )
    assert TclCase("high", 6, count=1).loads(seed=0).support(room.A) == pytest.approx(room.support(room.A))


def test_figures_that_contradict_the_paper_are_called_different():
    low = TclRatios(TclCase("low", 4), 0.9, 0.9, 0.9, 0.1, 0.0, nested=False)
    high = replace(low, case=TclCase("high", 4), widened=0.95)
    errors = [PairError(periods, 1, 0.001 * periods**2, 0, 0, 0, 0) for periods in (2, 3, 4)]
    volumes = [PairVolume(periods, periods, 0) for periods in (2, 6, 20)]
    claims = tcl_claims([low, high])[:-1] + storage_claims(volumes, errors)
    assert {claim.verdict for claim in claims} == {"differs"}
