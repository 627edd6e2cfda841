import base64
import json
import re
import struct
from pathlib import Path

import jsonschema
import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.loop.messages import Dispatch
from dr_aggregator.loop.settings import RunSettings
from tests.simulators.loop import run_loop, simulator_class, tables
from tests.simulators.schema import MESSAGES, PUBLISHED, current_schema

ADDRESSED = ("query", "dispatch", "setpoints", "request")


def packed(*values, shape=None):
    data = base64.b64encode(struct.pack(f"<{len(values)}d", *values)).decode()
    return {"shape": [len(values)] if shape is None else shape, "float64": data}


def test_the_published_schema_is_current():
    assert json.loads(PUBLISHED.read_text(encoding="utf-8")) == current_schema()


@pytest.mark.filterwarnings("error:Pydantic serializer")
def test_every_message_is_versioned_strict_json_that_fits_the_schema_and_loses_nothing(tmp_path):
    definitions, seen = json.loads(PUBLISHED.read_text(encoding="utf-8"))["$defs"], set()

    def through_json(name, time, data):
        data |= json.loads(json.dumps(data, allow_nan=False))
        for outputs in data.values():
            for attribute, value in outputs.items():
                schema = {"$ref": f"#/$defs/{attribute.title()}", "$defs": definitions}
                for message in value.values() if attribute in ADDRESSED else [value]:
                    assert message["version"] == 1
                    jsonschema.Draft202012Validator(schema).validate(message)
                seen.add(attribute)

    for mode in ("negotiated", "central"):
        as_json = run_loop(tmp_path / f"{mode}-json", mode, watch=through_json, rounds=mode == "central")
        assert tables(as_json) == tables(run_loop(tmp_path / mode, mode, rounds=mode == "central"))
    assert seen == set(MESSAGES)


def test_a_foreign_simulator_in_the_same_process_sees_a_plain_dict():
    envelope = Dispatch.send(power_mw=np.array([0.1, -2.0]))
    plain = {"version": 1, "power_mw": packed(0.1, -2.0)}

    assert dict(envelope) == {**envelope} == envelope.copy() == plain
    assert (envelope == plain, envelope != plain, envelope.get("power_mw")) == (
        True,
        False,
        plain["power_mw"],
    )


def storage(**changes):
    return {"version": 1, "storage": {"p_min": 0, "p_max": [1, 1, 1, 1]} | changes}


def bid(A, b):
    return {"version": 1, "name": "north", "bus": 4, "classes": {"tcl": {"A": A, "b": b}}}


def replacing(attribute, message):
    """Return a watcher that replaces the first entity's message."""

    def replace(name, time, data):
        outputs = next(iter(data.values()))
        if attribute in outputs:
            addressed = attribute in ADDRESSED
            outputs[attribute] = dict.fromkeys(outputs[attribute], message) if addressed else message

    return replace


MALFORMED = [
    ("offer", {"version": 2}, "Offer message from Loads-0.TCLFleet-0: version"),
    ("offer", {"storage": None}, "version: this key is required"),
    ("offer", [1, 2], "should be a table of keys"),
    ("offer", None, "should be a table of keys"),
    ("offer", {"version": 1, "storge": {}}, "did you mean 'storage'"),
    ("offer", storage(p_max=[1, float("nan"), 1, 1]), "p_max: a value is NaN"),
    ("offer", storage(p_max=packed(1, float("inf"), 1, 1)), "p_max: a value is NaN or infinite"),
    ("offer", storage(e_min=packed(0, float("nan"), 0, 0)), "e_min"),
    ("offer", storage(p_max=[1, 1, 1]), "3 periods, but the horizon has 4"),
    ("offer", storage(p_max=[[1, 1, 1, 1], [1]]), "rows differ in length"),
    ("offer", storage(p_max=["1", "1", "1", "1"]), "give numbers"),
    ("offer", storage(p_max=packed(1, shape=[4])), "needs 32 bytes, but there are 8"),
    ("offer", storage(p_max=packed(1, shape=[10**6, 10**6])), "holds more than"),
    ("offer", storage(p_max={"shape": [4], "float64": "not base64!"}), "not base64"),
    ("offer", storage(p_min=np.zeros((30_000, 1)), p_max=np.ones(30_000)), "describes more than"),
    ("offer", storage(e_min=9), "no feasible profile"),
    ("offer", storage() | {"weight": -1}, "positive weights"),
    ("offer", {"version": 1, "polytopes": [{"A": np.eye(4), "b": np.ones(4)}]}, "unbounded"),
    ("bid", bid([[1, 0], [-1, 0]], [1, 0]), "Bid message from Aggregator-0.Aggregator-0: .* 2 periods"),
    ("bid", bid(np.eye(4), [1, 1]), "A has shape"),
    ("query", {"version": 1, "prices": [[1, 2]]}, "on the query from Operator-0.Operator-0"),
    ("answer", {"version": 1, "profiles": {}}, "has not answered"),
    ("dispatch", {"version": 1, "power_mw": [1, 2]}, "on the dispatch from Operator-0.Operator-0"),
    ("setpoints", {"version": 1, "power_mw": [1, 2]}, "2 setpoints for 20 loads"),
    ("report", {"version": 1, "power_mw": float("inf")}, "Report message .* finite"),
    ("account", {"version": 1, "name": "north", "realised_mw": "much"}, "Account message .* realised_mw"),
    ("settlement", {"version": 1}, "Settlement message .* cost"),
]


@pytest.mark.parametrize(("attribute", "message", "cause"), MALFORMED, ids=[case[2] for case in MALFORMED])
def test_a_malformed_message_fails_the_run_with_its_cause(tmp_path, attribute, message, cause):
    mode = "negotiated" if attribute in ("query", "answer") else "outer"
    with pytest.raises(dra.RunError, match=cause):
        run_loop(tmp_path, mode, watch=replacing(attribute, message))
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))["status"] == "incomplete"


def test_a_bid_that_no_profile_meets_is_refused_by_name(tmp_path):
    empty = bid(np.vstack([np.eye(4), -np.eye(4)]), -np.ones(8))
    with pytest.raises(dra.InputError, match=r"north.* empty"):
        run_loop(tmp_path, watch=replacing("bid", empty))


def test_messages_with_only_their_required_keys_make_a_complete_run(tmp_path):
    def strip(name, time, data):
        for outputs in data.values():
            for attribute in {"account", "settlement"} & set(outputs):
                fields = MESSAGES[attribute].model_fields
                outputs[attribute] = {k: v for k, v in outputs[attribute].items() if fields[k].is_required()}

    summary = json.loads((run_loop(tmp_path, watch=strip) / "summary.json").read_text(encoding="utf-8"))
    assert (summary["status"], summary["loads"], summary["min_vm_pu"]) == ("complete", 35, None)


@pytest.mark.parametrize("attribute", sorted(set(MESSAGES) - {"detail"}))
def test_a_message_that_stays_away_is_noticed(tmp_path, attribute):
    def drop(name, time, data):
        if time == 3600:
            next(iter(data.values())).pop(attribute, None)

    with pytest.raises(dra.RunError):
        run_loop(tmp_path, "negotiated", watch=drop, rounds=attribute in ("request", "response"))
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))["steps"] == 1


def test_the_manual_names_every_model_parameter_attribute_and_key():
    page = (Path(__file__).parents[2] / "docs" / "simulators.md").read_text(encoding="utf-8")
    names = {field.alias or key for key, field in RunSettings.model_fields.items()}
    for name in dra.SIM_CONFIG:
        for model, description in simulator_class(name)().meta["models"].items():
            names |= {model, *description["params"], *description["attrs"]}
    for definition in current_schema()["$defs"].values():
        names |= set(definition.get("properties", ()))

    assert names - set(re.findall(r"`([^`\n]+)`", page)) == set()
