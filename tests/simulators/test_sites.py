"""Fleets on several buses in a mosaik script, and their messages."""

import json

import jsonschema
import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from dr_aggregator.loop.messages import Answer, Bid
from dr_aggregator.loop.sites.forms import SiteDemands
from tests.simulators.loop import LOAD_SCALE, ORDER, RUN, case9, new_world, tables, watched
from tests.simulators.schema import PUBLISHED
from tests.simulators.test_messages import ADDRESSED


def run_placed(out, mode, watch=lambda *_: None, bus=5):
    """The batteries are at the aggregator's own bus."""
    run = RUN | {"mode": mode, "hours": 2}
    with new_world({name: watched(name, watch) for name in ORDER}) as world:
        with world.group():
            loads, aggregators, operators = (world.start(name, **run) for name in ORDER)
        fleets = [
            loads.TCLFleet(count=7, ambient_c=32, buses=[8, 4, 6]),
            loads.EVFleet(count=3, buses=[4, 7]),
            loads.BatteryFleet(count=2),
        ]
        operator = operators.Operator(grid=case9(), load_scale=LOAD_SCALE, ac_check=False)
        members = {aggregators.Aggregator(name="town", bus=bus, power_factor=0.9): fleets}
        dra.connect_loop(world, operator, members, world.start("Recorder", **run).Recorder(out=out))
        world.run(until=2 * 3600, print_progress=False)
    return out


def changing(attribute, change, at=0):
    """Return a watcher that applies `change` to the JSON form of the first entity's message."""

    def watch(name, time, data):
        outputs = next(iter(data.values()))
        if attribute in outputs and time >= at:
            outputs[attribute] = value = json.loads(json.dumps(outputs[attribute]))
            for message in value.values() if attribute in ADDRESSED else [value]:
                change(message)

    return watch


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Pydantic serializer")
@pytest.mark.parametrize("mode", ["negotiated", "equilibrium", "central", "price"])
def test_messages_of_sites_fit_the_schema_and_lose_nothing_as_json(tmp_path, mode):
    definitions = json.loads(PUBLISHED.read_text(encoding="utf-8"))["$defs"]

    def through_json(name, time, data):
        data |= json.loads(json.dumps(data, allow_nan=False))
        for attribute, value in (item for outputs in data.values() for item in outputs.items()):
            schema = {"$ref": f"#/$defs/{attribute.title()}", "$defs": definitions}
            for message in value.values() if attribute in ADDRESSED else [value]:
                jsonschema.Draft202012Validator(schema).validate(message)

    assert tables(run_placed(tmp_path / "json", mode, through_json)) == tables(
        run_placed(tmp_path / "own", mode)
    )
    assert pd.read_csv(tmp_path / "own" / "sites.csv")["bus"].tolist() == [4, 5, 6, 7, 8] * 2


def test_a_plain_offer_can_name_its_bus(tmp_path):
    def at_bus_3(name, time, data):
        if "offer" in (outputs := data.get("BatteryFleet-0", {})):
            outputs["offer"] = json.loads(json.dumps(outputs["offer"])) | {"buses": [3]}

    run_placed(tmp_path, "outer", at_bus_3, bus=None)

    sites, fleets = (pd.read_csv(tmp_path / f"{table}.csv") for table in ("sites", "fleets"))
    assert (
        sites.query("bus == 3")["realised_mw"].tolist()
        == fleets.query("kind == 'battery'")["power_mw"].tolist()
    )
    assert sites.query("bus == 3")["realised_mw"].abs().max() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("watch", "cause"),
    [
        (changing("offer", lambda m: m.pop("sites")), "give sites for each of its 7 loads"),
        (changing("offer", lambda m: m.update(sites=[3] * 7)), "positions in buses"),
        (changing("offer", lambda m: m.update(buses=[8, 4, 6])), "ascending"),
        (changing("offer", lambda m: m.update(buses=[4, 6, 7]), at=3600), "same buses in every offer"),
        (changing("bid", lambda m: m.update(buses=[1, 2, 3, 4, 5]), at=3600), "same buses in every bid"),
        (changing("dispatch", lambda m: m.update(power_mw=[0] * 4)), "for each of 5 sites"),
        (changing("report", lambda m: m.pop("site_mw")), "power at each of its 3 buses"),
        (changing("report", lambda m: m.update(site_mw=[1, 1, 1])), "adds up to 3 MW"),
        (changing("account", lambda m: m.pop("site_mw")), "Account message .* each of its 5 buses"),
    ],
)
def test_a_message_that_misplaces_loads_fails_the_run_with_its_cause(tmp_path, watch, cause):
    with pytest.raises(dra.RunError, match=cause):
        run_placed(tmp_path, "outer", watch)


def test_a_load_at_no_bus_is_named(tmp_path):
    with pytest.raises(dra.RunError, match="BatteryFleet-0 is at no bus"):
        run_placed(tmp_path, "uncontrolled", bus=None)


def test_a_foreign_bids_rows_are_the_box_and_its_families():
    group = {
        "sites": [1],
        "families": [{"retention": 0.5, "first": 0, "scale": [1, 4]}],
        "b": [list(range(8))],
    }
    message = {"version": 1, "name": "town", "buses": [2, 7], "site_classes": {"tcl": [group]}}

    none, classes = Bid.receive(message, "theirs").polytopes("theirs", 2)

    family = np.array([[1, 0], [0.5, 0.25]])
    np.testing.assert_array_equal(classes["tcl"].A, np.vstack([np.eye(2), -np.eye(2), family, -family]))
    assert (none, classes["tcl"].b.tolist()) == ({}, list(range(8)))
    with pytest.raises(dra.RunError, match="b has 8 columns for 12 rows"):
        Bid.receive(message, "theirs").polytopes("theirs", 3)


def test_foreign_slopes_are_triangles_of_positive_semi_definite_matrices():
    def understood(*slopes):
        demands = {"total_mw": np.zeros((2, 2)), "slopes": slopes, "steepest": [3, 0], "reluctance_cost": 0}
        answer = Answer.receive({"version": 1, "profiles": {}, "site_demands": demands}, "theirs")
        assert isinstance(answer.site_demands, SiteDemands)
        return answer.site_demands.understood(2, 2).slopes.tolist()

    assert understood([1, -1, 2], [0, 0, 0]) == [[[1, -1], [-1, 2]], [[0, 0], [0, 0]]]
    with pytest.raises(dra.InputError, match="site 0 are not positive semi-definite"):
        understood([1, 2, 1], [0, 0, 0])
