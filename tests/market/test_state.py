"""A restored operator against one that was never interrupted, bit for bit."""

import json
from functools import cache

import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.grid.lp.program import Program
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.rounds import answer_query
from tests.grid.nets import box, triangle, two_buses
from tests.market.rolling import BUSES, MODES, Run, exactly, network

STEPS = 6
RUNS = [
    *(Run(mode, "tied", ramp) for mode in MODES for ramp in (None, 2.0)),
    Run("negotiate", "quadratic", 2.0),
    Run("mixed", "quadratic"),
    Run("mixed", "piecewise", 2.0),
    pytest.param(Run("mixed", "piecewise", 2.0, network="ac"), marks=pytest.mark.slow),
]


@cache
def uninterrupted(run):
    operator = run.operator()
    return [run.step(operator, step) for step in range(STEPS)]


def stored(value):
    """Return a state as it comes back from JSON, with read-only arrays kept on the side."""
    arrays = []

    def split(item):
        if type(item) is dict:
            assert all(type(key) is str for key in item)
            return {key: split(entry) for key, entry in item.items()}
        if type(item) is list:
            return [split(entry) for entry in item]
        if type(item) is np.ndarray:
            assert item.dtype.kind in "bif"
            arrays.append(np.frombuffer(item.tobytes(), item.dtype).reshape(item.shape))
            return {"@": len(arrays) - 1}
        assert type(item) in (str, int, float, bool, type(None))
        return item

    text = json.dumps(split(value), sort_keys=True)
    return json.loads(text, object_hook=lambda item: arrays[item["@"]] if "@" in item else item)


def handed_on(run):
    """Return the results of a run in which a new operator takes over before every step."""
    operator, results = run.operator(), []
    for step in range(STEPS):
        state, operator = stored(operator.state()), run.operator()
        operator.restore(state)
        results.append(run.step(operator, step))
    return results


def ruin(value):
    if isinstance(value, np.ndarray):
        value[...] = 1
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            ruin(entry)
        value.clear()


@pytest.mark.parametrize("run", RUNS, ids=str)
def test_a_run_restored_at_every_step_equals_an_uninterrupted_one(run):
    assert handed_on(run) == uninterrupted(run)


def test_the_lp_and_its_basis_are_not_enough_unless_every_run_restarts(monkeypatch):
    run = Run("dispatch")
    # All that `state` needs of a restart is the matrix in columns.
    monkeypatch.setattr(Program, "restart", lambda program: program._highs.ensureColwise())
    assert handed_on(run) != uninterrupted.__wrapped__(run)


@pytest.mark.parametrize("run", [Run("negotiate", "tied", 2.0), Run("mixed", "piecewise", 2.0)], ids=str)
def test_a_state_neither_changes_an_operator_nor_shares_memory_with_it(run):
    original, copy = run.operator(), run.operator()
    for step, expected in enumerate(uninterrupted(run)):
        state = original.state()
        copy.restore(state)
        assert exactly(copy.state()) == exactly(state)
        ruin(state)
        assert run.step(original, step) == run.step(copy, step) == expected


@pytest.mark.parametrize("start", [0, 2])
def test_a_used_operator_goes_back_to_an_earlier_state(start):
    run = Run("mixed", "piecewise", 2.0)
    operator = run.operator()
    for step in range(start):
        run.step(operator, step)
    state = operator.state()
    for step in range(3):
        Run("negotiate", seed=1).step(operator, step)
    operator.negotiate(Conditions(np.ones(8)), {"north": {"other": box(np.zeros(8), np.ones(8))}})
    operator.restore(state)
    assert [run.step(operator, step) for step in range(start, STEPS)] == uninterrupted(run)[start:]


def test_a_state_holds_no_answers_of_the_last_negotiation():
    sizes = []
    for most_mw in ([0.0, 0.0], [1.0, 1.0]):  # one distinct answer, and several
        operator, conditions, bid = (
            Operator(two_buses(), {"a": 1}, 2),
            Conditions([1.0, 1.0]),
            box([0, 0], most_mw),
        )
        talks = operator.negotiate(conditions, {"a": {"ev": bid}})
        talks.receive({"a": answer_query(talks.queries["a"], {"ev": dra.Aggregation([bid])})})
        operator.settle(conditions, {"a": 0.0}, ac_check=False)
        sizes.append(len(operator.state()["mixtures"]["program"]["columns"]))
    assert sizes[0] == sizes[1]


def test_a_refused_bid_leaves_an_operator_that_can_be_restored():
    run = Run("negotiate")
    original, copy = run.operator(), run.operator()
    run.step(original, 0)
    rows = np.vstack([np.eye(8), -np.eye(8), -np.arange(1.0, 9.0)])
    empty = dra.Polytope(rows, np.r_[np.ones(8), np.zeros(8), -100.0])
    with pytest.raises(dra.InputError, match="empty"):
        original.negotiate(Conditions(np.ones(8)), {"north": {"ev": empty}})
    copy.restore(stored(original.state()))
    assert run.step(copy, 1) == run.step(original, 1)


def test_no_state_is_given_in_the_middle_of_a_step():
    operator = Operator(two_buses(), {"a": 1}, 1)
    for begin in (operator.dispatch, operator.negotiate):
        begin(Conditions([1.0]), {})
        with pytest.raises(dra.RunError, match="middle of a step"):
            operator.state()


def test_the_state_of_another_operator_is_refused():
    net, state = network("tied"), Run("settle").operator().state()
    for other, message in [
        (Operator(net, BUSES, 4), "periods are 8, not 4"),
        (Operator(net, {"north": 7}, 8), "aggregators"),
        (Operator(net, BUSES, 8, OpfSettings(ramp_mw_per_h=1.0)), "ramp limits"),
        (Operator(network("quadratic"), BUSES, 8), "columns"),
    ]:
        with pytest.raises(dra.InputError, match=message):
            other.restore(state)


def test_an_outage_of_a_line_that_is_out_of_service_changes_nothing():
    net = triangle()
    net.line.loc[7] = net.line.loc[0]
    net.line.loc[7, "in_service"] = False
    result = dra.solve_opf(net, load_scale=[1.0, 1.0], outages={("line", 7): [True, False]})
    assert result.period_costs == pytest.approx([2100, 2100])
