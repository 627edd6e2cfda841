"""The equilibrium against one plain QP, the central LP and arithmetic."""

import numpy as np
import pandapower.networks as pn
import pytest
from pytest import approx

import dr_aggregator as dra
from dr_aggregator.grid.lp import quadratic
from dr_aggregator.market import price_takers
from tests.flexibility.fleets import violation
from tests.grid.nets import box, fresh, generator, slacks, triangle, two_buses
from tests.market import cases
from tests.market.plain_qp import plain_qp
from tests.market.test_negotiation import assert_deliverable

pytestmark = pytest.mark.filterwarnings("error:the equilibrium was not reached")
CASES = [cases.meshed, cases.meshed_quadratic, cases.feeder, cases.full_feeder]


def need(mwh, most_mw, periods):
    return dra.StorageLoads(0.0, np.full((1, periods), most_mw), mwh * np.eye(periods)[-1], mwh)


def assert_same_dispatch(found, expected, share):
    peak = max(np.abs(profile).max() for profile in expected.values())
    for bus, profile in expected.items():
        np.testing.assert_allclose(found[bus], profile, rtol=0, atol=share * peak)


def test_the_reluctance_is_the_price_that_moves_a_load_across_its_range():
    result = dra.solve_equilibrium(two_buses(), {1: need(4.0, 4.0, 2)}, [1, 1], price=[20.0, 22.0])
    assert result.reluctance == 5
    assert result.dispatch[1] == approx([2.8, 1.2])  # they differ by 2 / 5 of the range
    assert result.cost == approx(52.8 * 20 + 51.2 * 22)
    assert result.lower_bound == approx(54 * 20 + 50 * 22)


def test_a_full_line_raises_the_price_until_the_load_fits():
    result = dra.solve_equilibrium(two_buses(52.5), {1: need(4.0, 4.0, 2)}, [1, 1], price=[20.0, 40.0])
    assert result.dispatch[1] == approx([2.5, 1.5])
    assert result.dispatch_prices[1] == approx([40 - 5 * (2.5 - 1.5) / 4, 40])
    assert result.prices[0].tolist() == approx([20, 40])
    assert not result.slack


@pytest.mark.parametrize("reluctance", [0.5, 5.0, 50.0])
@pytest.mark.parametrize("make", CASES)
def test_it_equals_one_plain_qp_over_all_loads(make, reluctance):
    case = make(2, 24, count=8)
    dispatch, cost = plain_qp(case.net, case.fleets, reluctance, **case.options)
    result = dra.solve_equilibrium(case.net, case.fleets, reluctance=reluctance, **case.options)
    assert_same_dispatch(result.dispatch, dispatch, 1e-5)
    assert result.cost == approx(cost, rel=1e-8)


@pytest.mark.parametrize("periods", [24, 96])
@pytest.mark.parametrize("make", CASES)
def test_the_default_reluctance_keeps_99_percent_of_the_central_saving(make, periods):
    case = make(0, periods, count=20)
    baseline = dra.solve_opf(case.net, case.baselines, **case.options).cost
    central = dra.solve_central(case.net, case.fleets, **case.options).cost
    result = dra.solve_equilibrium(case.net, case.fleets, **case.options)
    assert baseline - result.cost >= 0.99 * (baseline - central)
    assert central - 0.03 * (baseline - central) <= result.lower_bound <= central <= result.cost
    assert not result.slack


def test_the_default_is_lower_only_where_five_is_as_much_as_the_prices():
    def default(net, **options):
        return dra.solve_equilibrium(net, {1: need(1.0, 1.0, 2)}, [0.5, 0.5], **options).reluctance

    assert default(fresh(pn.case30)) == approx((1 + 2 * 0.0625 * 50) / 50)  # the dearest unit, at its most
    assert default(two_buses(), price=[0.1, 0.3]) == approx(0.3 / 50)
    assert default(two_buses()) == default(two_buses(), price=[-12, 1]) == default(two_buses(), price=0) == 5


@pytest.mark.parametrize("rounds", [1, 2, 3])
@pytest.mark.parametrize("make", [cases.meshed, cases.full_feeder])
def test_too_few_rounds_still_give_a_deliverable_dispatch_and_say_by_how_much_they_missed(make, rounds):
    case = make(1, 12, count=8)
    with pytest.warns(UserWarning, match=f"not reached in {rounds} round.*MW from") as caught:
        result = dra.solve_equilibrium(case.net, case.fleets, max_rounds=rounds, **case.options)
    assert (result.rounds, result.converged) == (rounds, False)
    assert f"{result.mismatch_mw:.3g} MW" in str(caught[-1].message)
    assert result.lower_bound <= dra.solve_central(case.net, case.fleets, **case.options).cost * (1 + 1e-10)
    for bus, fleet in case.fleets.items():
        assert_deliverable(fleet, result.dispatch[bus])
    held = dra.solve_opf(case.net, {b: cases.fixed(mw) for b, mw in result.dispatch.items()}, **case.options)
    assert (result.cost, result.slack_cost) == approx((held.cost, held.slack_cost), rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("make", CASES)
def test_a_change_of_a_billionth_leaves_the_dispatch_where_it_is(make):
    case = make(3, 48, count=10)
    first = dra.solve_equilibrium(case.net, case.fleets, **case.options)
    case.options["load_scale"] = case.options["load_scale"] + np.random.default_rng(0).choice(
        [-1e-9, 1e-9], 48
    )
    second = dra.solve_equilibrium(case.net, case.fleets, **case.options)
    assert_same_dispatch(second.dispatch, first.dispatch, 1e-6)


def test_a_limit_that_cannot_be_held_is_broken_least_and_named():
    result = dra.solve_equilibrium(two_buses(51.0), {1: need(5.0, 4.0, 3)}, np.ones(3))
    assert {(s.kind, s.element) for s in result.slack} == {("overload", "line 0")}
    assert sum(s.mw for s in result.slack) == approx(5 - 3)
    assert result.slack_cost == approx(2 * 10_000)


def test_a_cap_has_a_price_of_its_own_and_an_unavoidable_excess_is_named():
    fleet = dra.Aggregation([need(4.0, 4.0, 3), box(np.ones(3), np.ones(3))])
    result = dra.solve_equilibrium(two_buses(), {1: fleet}, np.ones(3), caps_mw={1: [0.0, np.inf, np.inf]})
    assert slacks(result) == [(0, "cap", "the aggregator at bus 1", 1.0)]
    assert result.load_prices[1] == approx([10_010, 10, 10])
    assert result.dispatch_prices[1] == approx([10, 10, 10])


def test_an_outage_that_cuts_the_loads_off_moves_them_and_names_what_goes_unserved():
    outages = {("line", 0): [False, True, False]}
    result = dra.solve_equilibrium(two_buses(), {1: need(4.0, 4.0, 3)}, np.ones(3), outages=outages)
    assert result.dispatch[1] == approx([2, 0, 2], abs=1e-7)
    assert slacks(result) == [(1, "unserved", "bus 1", 50.0)]


@pytest.mark.parametrize(
    "options",
    [
        {"ramp_mw_per_h": 2.0},
        {"import_limit_mw": [np.inf, 20, 20, np.inf, np.inf, np.inf]},
        {"outages": {("line", 2): np.arange(6) == 2, ("gen", 0): np.arange(6) == 0}},
    ],
)
def test_with_little_reluctance_each_option_costs_what_it_does_in_the_central_lp(options):
    fleets = {2: dra.Aggregation([cases.vehicles(np.random.default_rng(0), 6, 6, 20.0)[0]])}
    given = triangle(), fleets, [0.3, 0.8, 1.0, 0.9, 0.5, 0.4], 4.0
    central = dra.solve_central(*given, **options)
    assert central.cost != approx(dra.solve_central(*given).cost)
    assert dra.solve_equilibrium(*given, reluctance=1e-3, **options).cost == approx(central.cost, rel=1e-6)


@pytest.mark.parametrize("rounds", [1, 60])
def test_lossy_batteries_do_not_burn_energy_at_negative_prices(rounds, recwarn):
    rng, count = np.random.default_rng(0), 5
    fleet = {"p_min": -1.0, "p_max": np.ones((count, 8)), "e_min": 0.0, "e_max": 1.0, "retention": 1.0}
    fleet |= {"e_start": rng.uniform(0, 1, count), "charge_efficiency": 0.7, "discharge_efficiency": 0.7}
    loads, price = dra.StorageLoads(**fleet), [-90, -100, -80, -95, 40, -30, -35, 60]
    net = two_buses(3.0, load_mw=0.0)
    result = dra.solve_equilibrium(net, {1: loads}, np.ones(8), price=price, max_rounds=rounds)
    assert result.converged == (rounds > 1) == (not recwarn)
    profiles = dra.Aggregation([loads]).disaggregate(result.dispatch[1]).profiles
    assert violation(fleet | {"step_hours": 1.0}, profiles) < 1e-9
    assert profiles.sum(axis=0) == approx(result.dispatch[1], abs=1e-3)
    assert result.cost == approx(result.dispatch[1] @ price + result.slack_cost)
    hull = dra.solve_central(net, {1: loads}, np.ones(8), price=price)
    assert result.lower_bound - 1e-9 <= hull.cost < result.cost - 1


def test_a_fleet_with_no_freedom_and_no_fleet_at_all_end_in_a_dispatch():
    rigid = {1: dra.Aggregation([need(6.0, 3.0, 2), dra.StorageLoads(np.ones((2, 2)), 1.0, 0.0, 9.0)])}
    result = dra.solve_equilibrium(two_buses(54.0), rigid, [1.0, 0.5])
    assert result.dispatch[1] == approx([5, 5])
    assert slacks(result) == [(0, "overload", "line 0", 1.0)]
    assert result.cost - result.lower_bound == approx(0, abs=1e-6)
    nobody = dra.solve_equilibrium(two_buses(), {}, [1.0])
    assert (nobody.cost, nobody.rounds) == (approx(500), 0)
    curved = dra.solve_equilibrium(fresh(pn.case9), {}, [0.6, 1.0])
    assert curved.lower_bound == approx(curved.cost, rel=1e-7)


def test_a_search_that_is_cut_off_a_hair_from_a_limit_ends_in_a_dispatch(recwarn):
    case = cases.feeder(0, 12, count=6)
    results = [
        dra.solve_equilibrium(case.net, case.fleets, max_rounds=k, **case.options) for k in range(3, 11)
    ]
    assert results[-1].converged
    assert 0 < min(result.mismatch_mw or np.inf for result in results) < 1e-3
    assert len(recwarn) == sum(not result.converged for result in results)


def test_if_the_qp_solver_stalls_the_best_answer_is_dispatched(monkeypatch):
    monkeypatch.setattr(quadratic, "_ATTEMPTS", ((1e-300, False),))
    case = cases.feeder(0, 12, count=6)
    with pytest.warns(UserWarning, match="not reached in 1 round"):
        result = dra.solve_equilibrium(case.net, case.fleets, **case.options)
    for bus, fleet in case.fleets.items():
        assert_deliverable(fleet, result.dispatch[bus])


def test_units_that_tie_do_not_trade_with_each_other():
    net = two_buses()
    generator(net, 1, 10.0, max_mw=np.inf)
    result = dra.solve_equilibrium(net, {1: need(4.0, 4.0, 2)}, [1.0, 1.0])
    assert result.generation.to_numpy().min() >= 0


def test_estimates_from_a_sample_change_nothing(monkeypatch):
    case, estimates = cases.meshed(0, 12, count=4000), []
    demand = price_takers.PriceTakers.demand

    def counted(*arguments):
        estimates[-1] += (answer := demand(*arguments)).estimated
        return answer

    monkeypatch.setattr(price_takers.PriceTakers, "demand", counted)
    results = []
    for size in (np.inf, 0):
        monkeypatch.setattr(price_takers, "_WORTH_ESTIMATING", size)
        estimates.append(0)
        results.append(dra.solve_equilibrium(case.net, case.fleets, **case.options))
    assert_same_dispatch(results[1].dispatch, results[0].dispatch, 1e-7)
    assert estimates[1] > estimates[0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reluctance": 0}, "reluctance is 0; give a price per MWh from 1e-06"),
        ({"reluctance": "5"}, "reluctance is '5'"),
        ({"max_rounds": 0}, "max_rounds is 0"),
        ({"tolerance": 1e-3}, "'tolerance' is not an option"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(dra.InputError, match=message):
        dra.solve_equilibrium(two_buses(), {1: need(1.0, 1.0, 1)}, **options)
