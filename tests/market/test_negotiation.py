"""Negotiation against the central LP, and that against an LP written out plainly."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.market.operator import Operator
from dr_aggregator.market.rounds import Answer, answer_query
from dr_aggregator.market.solvers import solve_central
from tests.grid.nets import box, generator, two_buses
from tests.market import cases


def assert_deliverable(fleet, dispatch):
    """Find the least deviation from the dispatch by an LP over every load."""
    form, periods = fleet.linear_form(), len(dispatch)

    identity = sparse.eye_array(periods)
    rows = sparse.block_array([[form.matrix, None, None], [form.total, identity, -identity]])
    limits = LinearConstraint(rows, np.append(form.row_lower, dispatch), np.append(form.row_upper, dispatch))
    bounds = Bounds(
        np.append(form.lower, np.zeros(2 * periods)), np.append(form.upper, np.full(2 * periods, np.inf))
    )
    deviation = milp(
        np.append(np.zeros(len(form.lower)), np.ones(2 * periods)), constraints=limits, bounds=bounds
    )
    assert deviation.fun <= 1e-6 * np.linalg.norm(dispatch)


def test_the_central_lp_equals_one_written_out_plainly():
    rng, count, periods = np.random.default_rng(0), 3, 6
    highest, retention = rng.uniform(2, 4, (count, 1)), rng.uniform(0.7, 1, count)
    lowest = np.outer(rng.uniform(2, 4, count), np.arange(periods) >= 4)
    loads, price = dra.StorageLoads(0, highest, lowest, 6, retention), rng.uniform(5, 50, periods)
    result = solve_central(two_buses(limit_mw=54.0), {1: loads}, np.ones(periods), price=price)

    age = np.subtract.outer(range(periods), range(periods))
    energy = sparse.block_diag([np.tril(r ** np.abs(age)) for r in retention]).toarray()
    rows = np.vstack([energy, -energy, np.tile(np.eye(periods), count)])
    limits = np.concatenate([np.full(count * periods, 6), -lowest.ravel(), np.full(periods, 4)])
    plain = linprog(np.tile(price, count), rows, limits, bounds=[(0, h) for h in np.repeat(highest, periods)])
    assert result.flows[0].max() == approx(54)
    assert result.cost == approx(plain.fun + 50 * price.sum())


def test_the_central_lp_refuses_a_large_fleet():
    loads = dra.StorageLoads(0, np.ones((11_000, 96)), 0, 1)
    with pytest.raises(dra.InputError, match=r"at most 1,000,000 .* 11,000 × 96"):
        solve_central(two_buses(), {1: loads}, np.ones(96))


@pytest.mark.parametrize("periods", [24, 96])
@pytest.mark.parametrize("make", [cases.meshed, cases.meshed_quadratic, cases.feeder, cases.full_feeder])
def test_twenty_rounds_reach_99_percent_of_the_central_saving(make, periods):
    case = make(0, periods, count=20)
    baseline = dra.solve_opf(case.net, case.baselines, **case.options)
    central = solve_central(case.net, case.fleets, **case.options)
    assert not baseline.slack
    assert central.prices.std(axis=1).max() > 1e-2, "the case is meant to be congested"

    result = dra.negotiate(case.net, case.fleets, max_rounds=20, **case.options)
    assert baseline.cost - result.cost >= 0.99 * (baseline.cost - central.cost)
    assert result.lower_bound <= central.cost <= result.cost * (1 + 1e-8)


@pytest.mark.parametrize("rounds", [1, 2, 5])
@pytest.mark.parametrize("make", [cases.meshed_quadratic, cases.full_feeder])
def test_any_number_of_rounds_gives_a_deliverable_dispatch_and_a_valid_bound(make, rounds):
    case = make(1, 12, count=8)
    result = dra.negotiate(case.net, case.fleets, max_rounds=rounds, tolerance=0.0, **case.options)
    assert 1 <= result.rounds <= rounds
    assert result.lower_bound <= solve_central(case.net, case.fleets, **case.options).cost * (1 + 1e-10)
    for bus, fleet in case.fleets.items():
        assert_deliverable(fleet, result.dispatch[bus])
    held = {bus: cases.fixed(profile) for bus, profile in result.dispatch.items()}
    assert result.cost == approx(dra.solve_opf(case.net, held, **case.options).cost, rel=1e-7)


def test_general_polytopes_caps_and_unavoidable_slack_are_negotiated_too():
    rng = np.random.default_rng(3)
    fleet = dra.Aggregation([cases.vehicles(rng, 5, 8, 9.0)[0], box(np.ones(8), np.full(8, 2.0))])
    options = {"load_scale": np.ones(8), "step_hours": 3.0, "price": rng.normal(10, 20, 8)}
    options["caps_mw"] = {1: np.where(np.arange(8) == 4, 0.0, np.inf)}
    result = dra.negotiate(two_buses(limit_mw=54.0), {1: fleet}, tolerance=1e-6, **options)
    central = solve_central(two_buses(limit_mw=54.0), {1: fleet}, **options)
    assert result.cost == approx(central.cost, rel=1e-7)
    assert [(slack.period, slack.kind) for slack in result.slack] == [(4, "cap")]
    assert_deliverable(fleet, result.dispatch[1])


def test_a_lossy_battery_is_not_dispatched_to_burn_energy():
    full = dra.StorageLoads(
        -1, np.ones((1, 2)), 0, 1, e_start=1, charge_efficiency=0.5, discharge_efficiency=0.5
    )
    result = dra.negotiate(two_buses(load_mw=0.0), {1: full}, [1.0, 1.0], price=[-100.0, -1.0])
    stored = 1 + np.cumsum(np.where(result.dispatch[1] > 0, 0.5, 2.0) * result.dispatch[1])
    assert stored.max() <= 1 + 1e-6
    assert result.cost == approx(result.dispatch[1] @ [-100, -1], abs=1e-6)
    assert result.lower_bound < -10  # the hull would burn some


def test_a_loose_tolerance_stops_sooner_however_large_the_systems_cost():
    case = cases.full_feeder(0, 24, count=10)
    generator(case.net, 0, 0.0, max_mw=0.0)
    tight = dra.negotiate(case.net, case.fleets, **case.options)
    assert dra.negotiate(case.net, case.fleets, tolerance=0.3, **case.options).rounds < tight.rounds
    case.net.poly_cost["cp0_eur"] = 1e5
    assert dra.negotiate(case.net, case.fleets, **case.options).rounds == tight.rounds


def talk(operator, conditions, fleets, fixed=None):
    bids = {n: {k: dra.Aggregation([f]).outer_bid() for k, f in parts.items()} for n, parts in fleets.items()}
    talks = operator.negotiate(conditions, bids, fixed)
    while talks.queries:
        talks.receive({name: answer_query(query, fleets[name]) for name, query in talks.queries.items()})
    return talks.result()


def test_later_steps_use_none_of_the_old_answers_and_survive_lost_bids():
    buses, settings = {"a": 1, "b": 3}, OpfSettings(step_hours=2.0)
    net = cases.feeder(0, 12).net
    operator, rng = Operator(net, buses, 12, settings), np.random.default_rng(4)
    for present in (["a", "b"], ["b"], [], ["a", "b"]):
        fleets = {name: {"ev": cases.vehicles(rng, 6, 12, 4.0)[0]} for name in present}
        conditions, fixed = (
            Conditions(np.full(12, 0.8), price=rng.uniform(20, 90, 12)),
            {"a": np.full(12, 0.1)},
        )
        result = talk(operator, conditions, fleets, fixed)
        central = Operator(net, buses, 12, settings).dispatch_central(conditions, fleets, fixed)
        assert result.lower_bound - 1e-6 <= central.cost == approx(result.cost, rel=2e-4)
        for name in present:
            assert_deliverable(fleets[name]["ev"], result.dispatch[name] - fixed.get(name, 0.0))
        operator.settle(conditions, {name: mw[0] for name, mw in result.dispatch.items()}, ac_check=False)


def test_bad_answers_and_calls_out_of_turn_are_refused():
    operator, conditions = Operator(two_buses(), {"a": 1}, 2), Conditions([1.0, 1.0])
    talks = operator.negotiate(conditions, {"a": {"ev": box([0.0, 0.0], [1.0, 1.0])}})
    shape = talks.queries["a"].prices.shape
    with pytest.raises(dra.RunError, match="no answers yet"):
        talks.result()
    for profiles, message in [
        ({}, "has not answered"),
        ({"ev": np.zeros((1, 2))}, "1 profiles"),
        ({"ev": np.full(shape, np.nan)}, "NaN"),
    ]:
        with pytest.raises(dra.InputError, match=f'"a".*{message}'):
            talks.receive({"a": Answer(profiles)})
    operator.dispatch(conditions, {})
    with pytest.raises(dra.RunError, match="closed"):
        talks.receive({"a": Answer({"ev": np.zeros(shape)})})
