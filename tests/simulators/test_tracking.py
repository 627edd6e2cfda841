"""Tracking and reserves in mosaik scripts, and on Dask."""

import pandas as pd
import pytest

import dr_aggregator as dra
from tests.loop import town
from tests.simulators.loop import tables
from tests.simulators.neighbours import by_the_rules, progress, stage
from tests.simulators.test_measurements import VALUES, source_of

pytestmark = pytest.mark.filterwarnings("ignore:A connection between")

SWITCHING = {name: {"disturbances": {"switching": True}} for name in dra.SIM_CONFIG}
ROOMS = {"count": 60, "deadband_k": 2, "ambient_c": 32}
RESERVE = {"direction": "absorb", "hours": 1, "call_chance": 1}


def connect(s, members):
    dra.connect_loop(
        s.world, s.operator, {s.aggregator: [s.loads.BatteryFleet(count=1)]} | members, s.recorder
    )


def missed_share(out, name):
    rows = pd.read_csv(out / "timeseries.csv").query(f"aggregator == '{name}'")
    return town.missed_mw(rows) / rows["dispatch_mw"].sum()


@pytest.mark.parametrize("mode", ["outer", pytest.param("negotiated", marks=pytest.mark.slow)])
def test_of_two_aggregators_one_tracks_and_has_a_foreign_load(tmp_path, mode):
    with stage(tmp_path, mode, changes=SWITCHING, devices=[{"behave": by_the_rules}]) as s:
        keen, plain = (s.aggregators.Aggregator(name=f"tracks {t}", bus=6, tracking=t) for t in (True, False))
        members = {
            keen: [s.loads.TCLFleet(**ROOMS, tracking=True), *s.devices],
            plain: [s.loads.TCLFleet(**ROOMS)],
        }
        connect(s, members)
        s.run()
    assert progress(tmp_path) == ("complete", 3)
    assert missed_share(tmp_path, "tracks True") < 0.01 < missed_share(tmp_path, "tracks False")
    fleets = pd.read_csv(tmp_path / "fleets.csv").query("aggregator == 'tracks True' and kind != 'tcl'")
    assert fleets["power_mw"].tolist() == [0.002] * 3


@pytest.mark.parametrize("tracks", [True, False])
def test_a_fleet_must_track_as_its_aggregator_does(tmp_path, tracks):
    with stage(tmp_path) as s, pytest.raises(dra.InputError, match=f"tracking is {tracks} for .* the same"):
        aggregator = s.aggregators.Aggregator(name="south", bus=6, tracking=tracks)
        connect(s, {aggregator: [s.loads.TCLFleet(**ROOMS, tracking=not tracks)]})


def test_a_foreign_load_is_refused_under_an_aggregator_with_reserves(tmp_path):
    with stage(tmp_path, devices=[{"behave": by_the_rules}]) as s:
        aggregator = s.aggregators.Aggregator(name="south", bus=6, reserves=[RESERVE])
        with pytest.raises(dra.InputError, match=r"offers reserves, which Device-0\.it cannot rehearse"):
            connect(s, {aggregator: s.devices})


@pytest.mark.parametrize(
    ("reserves", "told"),
    [
        ([{"probability": 1.5}], r"reserves\[0\].probability"),
        ([{"hours": 5}], "reserves: hours: 5 is longer than the horizon"),
        ([{"price": [1, 2]}], "reserves: price has shape"),
        ([RESERVE, RESERVE], "two reserves have one direction"),
    ],
)
def test_a_script_s_reserves_are_refused_by_their_key(tmp_path, reserves, told):
    with stage(tmp_path) as s, pytest.raises(dra.InputError, match=told):
        s.aggregators.Aggregator(name="south", bus=6, reserves=reserves)


@pytest.mark.parametrize(
    ("tracking", "chance"),
    [
        (True, 0),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(True, 1), (False, 0), (False, 1)]),
    ],
)
def test_rounds_with_a_measurement_give_the_same_without_the_cache(tmp_path, tracking, chance):
    for cache in (True, False):
        with stage(tmp_path / str(cache), changes=SWITCHING, cache=cache) as s:
            reserves = [RESERVE | {"call_chance": chance}]
            aggregator = s.aggregators.Aggregator(name="south", bus=6, tracking=tracking, reserves=reserves)
            fleet = s.loads.TCLFleet(**ROOMS, tracking=tracking)
            connect(s, {aggregator: [fleet, s.loads.PowerFleet(count=2, tracking=tracking)]})
            s.world.connect(source_of(s, VALUES), fleet, ("value", "T_ambient[°C]"))
            s.run()
    assert tables(tmp_path / "False") == tables(tmp_path / "True")
    offers = pd.read_csv(tmp_path / "False" / "reserves.csv")
    assert (offers["offered_mw"] > 0).all() and offers["met"].sum() == offers["called"].sum() == 3 * chance


@pytest.mark.slow
def test_mosaik_gives_the_tables_of_stepping(tmp_path):
    keys = {"disturbances": town.DISTURBED, "town": {"bus": None, "buses": [3, 7]}, "hours": 2}
    town.run(tmp_path, town.MIXED, {"direction": "absorb", "price": 30}, **keys)
    summary = dra.run_scenario(tmp_path / "town.toml", tmp_path / "mosaik")
    assert summary["reserve_calls"] > 0 and tables(tmp_path / "mosaik") == tables(tmp_path / "out")


@pytest.mark.slow
def test_two_shards_on_dask_track_and_offer_as_one_fleet_does(tmp_path):
    pytest.importorskip("distributed")
    fleets = [town.ROOMS | {"count": 2100}, town.CARS | {"count": 100}]
    keys = {
        "disturbances": town.DISTURBED,
        "town": {"bus": None, "buses": [3, 7]},
        "hours": 1.5,
        "output": {},
    }
    keys["timing"] = {"horizon_hours": 2, "seed": 1}
    reserve = {"direction": "absorb", "price": 30}
    alone = town.run(tmp_path / "alone", fleets, reserve, **keys)
    sharded = town.run(tmp_path / "dask", fleets, reserve, dask={"workers": 1, "shards": 2}, **keys)
    assert alone["reserves"]["called"].tolist() == [1, 0, 0]  # the last period is corrected
    for name in ("fleets", "sites", "reserves"):
        pd.testing.assert_frame_equal(sharded[name], alone[name], rtol=1e-9, atol=1e-9, obj=name)
