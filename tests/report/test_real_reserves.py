import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.results.summary import read_json
from tests.report.pages import words

SCENARIO = """
[simulation]
start = 2024-07-11T12:00:00
timezone = "Europe/Berlin"
hours = 3
step_minutes = 30
horizon_hours = 3
mode = "negotiated"
seed = 1
[grid]
source = "simple_mv_open_ring_net"
price = PRICES
[weather]
temperature_c = 32
[operator]
ac_check = false
[disturbances]
switching = true
[[aggregator]]
name = "town"
bus = 3
tracking = true
fleet = [{ kind = "tcl", count = 20, deadband_k = 1 }, { kind = "tcl", count = 2, deadband_k = 0.05 }]
[[aggregator]]
name = "plain"
bus = 4
fleet = [{ kind = "tcl", count = 10, deadband_k = 1 }]
[[reserve]]
aggregator = "town"
direction = "absorb"
hours = 1
call_chance = 1
price = 12
""".replace("PRICES", str([50, 150] * 12))


@pytest.mark.slow
def test_a_real_run_tells_of_its_switchings_misses_and_calls(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    out = tmp_path / "out"
    with dra.Simulation(tmp_path / "s.toml", out=out) as simulation:
        while not simulation.done:
            simulation.step()
    summary, page = read_json(out / "summary.json"), words(out / "report.html")
    rows, fleets = (pd.read_csv(out / f"{table}.csv") for table in ("reserves", "fleets"))
    assert summary["reserve_calls"] == rows["called"].sum() > 0
    assert summary["reserve_income"] == pytest.approx(12 * 0.5 * rows["offered_mw"].sum())
    assert f"Switchings {fleets['switchings'].sum():,} " in page
    for told in ("With disturbances on, “plain” missed", "a wider deadband_k", "absorb reserve of “town”"):
        assert told in page
    assert "“town” missed" not in page
