"""Reserves of sets of loads, against arithmetic and against LPs with a variable for every load."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import dr_aggregator as dra
from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import KINDS, create_fleet
from dr_aggregator.devices.ramps import ramp_limited
from dr_aggregator.devices.shards.fleet import ShardedFleet
from dr_aggregator.devices.timeline import Timeline
from dr_aggregator.errors import InputError
from dr_aggregator.market.aggregator import Bidding, Offered, Portfolio, site_sets
from dr_aggregator.market.reserves.capacity import call_plan
from dr_aggregator.market.reserves.room import Product, with_room
from tests.flexibility.fleets import random_fleet, violation

SIGNS = {"shed": -1, "absorb": 1}
PRICES = np.array([70.0, 95, 140, 150, 110, 85, 72, 60, 55, 52, 58, 80])
FLEETS = {"tcl": {"count": 4, "deadband_k": 1}, "ev": {"count": 8}, "battery": {"count": 3}}
KW = 1e3  # in a MW; the LPs count in it, to be clear of the solver's tolerances


def offer_of(loads, sites=None):
    return Offered("loads", loads, dra.Sharing(), sites=sites)


def made(kind, **keys):
    timeline = Timeline(datetime(2024, 7, 9, 16, tzinfo=UTC), 60, 4, len(PRICES))
    weather = 28 + 4 * np.cos(np.arange(timeline.periods) / 4)
    return KINDS[kind].settings(**FLEETS[kind] | keys), Surroundings(timeline, 1, kind, weather)


def devices(kind, **keys):
    return Offered(kind, *create_fleet(*made(kind, **keys)).offer())


def maximum(gains, forms, links, reserves):
    """Maximise over the forms' variables and some reserves. A link is (matrix, lower, upper), in MW."""

    def joined(name):
        return KW * np.concatenate([getattr(form, name) for form in forms])

    own = sparse.block_diag([*(form.matrix for form in forms), np.empty((0, reserves))])
    rows = [LinearConstraint(own, joined("row_lower"), joined("row_upper"))]
    rows += [LinearConstraint(matrix, KW * lower, KW * upper) for matrix, lower, upper in links]
    bounds = Bounds(np.r_[joined("lower"), [0] * reserves], np.r_[joined("upper"), [np.inf] * reserves])
    found = milp(-gains, constraints=rows, bounds=bounds)
    assert found.status in (0, 2), found.message
    return -found.fun / KW if found.success else 0.0


def lp_reserve(offers, plans, periods, sign):
    forms = [loads.linear_form() for loads in site_sets(offers, len(plans))]
    by_site = sparse.block_diag([*(form.total[:periods] for form in forms), np.empty((0, 1))]).toarray()
    reserve, plans = np.eye(by_site.shape[1])[-1], sign * plans[:, :periods]
    summed = sign * by_site.reshape(*plans.shape, -1).sum(axis=0) - reserve
    links = [(sign * by_site, plans.ravel(), np.inf), (summed, plans.sum(axis=0), np.inf)]
    return maximum(reserve, forms, links, 1)


def lp_profit(loads, direction, periods, price, total=None):
    """Return the most income less cost, with a copy of every load for each call, and `total` if given."""
    form, sign, calls = loads.linear_form(), SIGNS[direction], loads.periods - periods + 1
    size = form.matrix.shape[1]
    every = sparse.eye_array(size * (calls + 1) + calls, format="csr")
    plan, *called = (every[k * size : (k + 1) * size] for k in range(calls + 1))
    links = [] if total is None else [(form.total @ plan, total - 1e-8, total + 1e-8)]
    for t, own in enumerate(called):
        change, reserve = own - plan, every[[size * (calls + 1) + t] * periods]
        links.append((change[np.arange(size) % loads.periods < t], 0, 0))
        links.append((sign * form.total[t : t + periods] @ change - reserve, 0, np.inf))
    gains = -PRICES @ form.total @ plan
    gains[-calls:] = price
    return maximum(gains, [form] * (calls + 1), links, calls)


def test_a_battery_sheds_its_energy_and_buys_it_back_where_that_is_cheapest():
    battery = dra.StorageLoads(-3, 3, [[0, 0, 0, 0, 2]], 10, e_start=2)
    prices = np.array([50.0, 50, 90, 10, 60])
    call = call_plan(Portfolio([offer_of(battery)], Bidding(margin=0.5)), np.zeros(5), prices, 2, "shed")
    assert call.mw == pytest.approx(1, rel=3e-3)
    assert call.total_mw == pytest.approx([-1, -1, 0, 3, -1], abs=5e-3)
    assert call.profiles_mw[0][0] == pytest.approx(call.total_mw[:2])


def test_loads_take_turns_and_no_period_sheds_more_than_it_must():
    loads = dra.StorageLoads(0, [[5, 0, 9], [0, 2, 9]], [[0, 0, 5], [0, 0, 2]], np.inf)
    call = call_plan(Portfolio([offer_of(loads)], Bidding()), np.array([5.0, 2, 0]), np.ones(3), 2, "shed")
    assert call.mw == pytest.approx(2, rel=3e-3)
    assert call.total_mw == pytest.approx([3, 0, 4], abs=1e-2)


def test_a_ramp_limit_makes_an_earlier_period_shed_more():
    rows = np.vstack([np.eye(2), -np.eye(2), [[1, -1]]])
    portfolio = Portfolio([offer_of(dra.Aggregation([dra.Polytope(rows, [9, 9, 0, 0, 1])]))], Bidding())
    call = call_plan(portfolio, np.array([5.0, 3]), np.ones(2), 2, "shed")  # the plan itself is too steep
    assert call.mw == pytest.approx(3, rel=3e-3)
    assert call.total_mw == pytest.approx([1, 0], abs=2e-2)


@pytest.mark.parametrize("need", [4, 400])
def test_no_site_moves_the_wrong_way_even_if_the_sum_would_gain(need):
    # The first site could shed in the second period only by drawing more in the first.
    limits = [[need, need], [6 * need / 4, 1]], [[0, 4], [0, 0]]
    loads = dra.StorageLoads(0, *limits, np.inf, power_scale=[4 / need, 1])
    plan = np.array([[0.0, 4], [6, 1]])
    portfolio = Portfolio([offer_of(loads, [0, 1])], Bidding(), 2)
    call = call_plan(portfolio, plan, np.ones((2, 2)), 2, "shed")
    assert call.mw == pytest.approx(1, rel=3e-3)
    assert (call.total_mw <= plan + 2e-3).all()


@pytest.mark.parametrize(
    "plan", [[[1.0, 1], [1, 1]], [[0.5, 0.5], [3, 3]]], ids=["at its least", "out of reach"]
)
def test_a_plan_without_room_offers_nothing(plan):
    portfolio = Portfolio(
        [offer_of(dra.StorageLoads(1, np.full((2, 2), 3), 0, np.inf), [0, 1])], Bidding(), 2
    )
    call = call_plan(portfolio, np.array(plan), np.ones((2, 2)), 2, "shed")
    assert (call.mw, call.profiles_mw) == (0, None)


def test_an_aggregator_without_loads_offers_nothing():
    assert call_plan(Portfolio([], Bidding()), np.zeros(3), np.ones(3), 2, "absorb").mw == 0


@pytest.mark.parametrize("direction", SIGNS)
@pytest.mark.parametrize(("sites", "periods"), [(1, 1), (1, 8), (3, 4)])
def test_the_reserve_is_that_of_an_lp_over_all_loads(sites, periods, direction):
    rng, sign = np.random.default_rng(periods), SIGNS[direction]
    fleets = [random_fleet(seed, 12, 8) for seed in (1, 2)]
    scale = rng.uniform(0.7, 1.3, 8)
    sets = [dra.StorageLoads(**fleets[0]), dra.StorageLoads(**fleets[1], power_scale=scale)]
    sets.append(ramp_limited(dra.StorageLoads(**random_fleet(3, 3, 8)), np.ones(3), None)[0])
    offers = [offer_of(loads, np.arange(loads.count) % sites) for loads in sets]
    portfolio = Portfolio(offers, Bidding(), sites)
    plan = portfolio.cheapest(rng.normal(size=(sites, 4, 8)))["loads"].mean(axis=1)
    call = call_plan(portfolio, plan, rng.uniform(20, 90, plan.shape), periods, direction)
    assert call.mw == pytest.approx(lp_reserve(offers, plan, periods, sign), rel=5e-3)
    assert call.mw > 0.1
    moves = sign * (call.total_mw - plan)[:, :periods]
    assert moves.min() > -2e-3 * call.mw
    assert moves.sum(axis=0) == pytest.approx(call.mw, rel=5e-3)
    assert np.vstack(call.profiles_mw).sum(axis=0) == pytest.approx(call.total_mw.sum(axis=0)[:periods])
    for fleet, profiles in zip(
        fleets, (call.profiles_mw[0], call.profiles_mw[1] / scale[:periods]), strict=True
    ):
        first = {name: v[:, :periods] if np.ndim(v) == 2 else v for name, v in fleet.items()}
        assert violation(first, profiles) < 1e-8


def test_a_battery_absorbs_only_what_it_can_store_without_burning_any():
    battery = dra.StorageLoads(-5, np.full((1, 4), 5), 0, 2, charge_efficiency=0.8, discharge_efficiency=0.8)
    call = call_plan(Portfolio([offer_of(battery)], Bidding()), np.zeros(4), np.ones(4), 2, "absorb")
    assert call.mw == pytest.approx(2 / 0.8 / 2, rel=5e-3)


def narrowed(offers, *products, sites=None, prices=PRICES):
    products = [Product(way, periods, np.full(prices.shape[-1], price)) for way, periods, price in products]
    return with_room(offers, Bidding(), sites, prices, products)


@pytest.mark.parametrize(("price", "kept"), [(0.0, 0), (20.0, 0), (60.0, 2)])
def test_a_battery_holds_its_energy_back_once_capacity_pays_more_than_selling_early(price, kept):
    battery = offer_of(dra.StorageLoads(-5, [[0, 0]], 0, 2, e_start=2))
    product = Product("shed", 1, np.array([price, 0]))
    (offer,) = with_room([battery], Bidding(), None, np.array([100.0, 60]), [product])
    assert (offer is battery) == (not kept)
    assert offer.loads.cheapest([1, 0])[0] == pytest.approx(kept - 2, abs=1e-2)
    assert offer.loads.cheapest([0, 1])[1] == pytest.approx(-2)  # the rest of its freedom stays


@pytest.mark.parametrize("direction", SIGNS)
@pytest.mark.parametrize(
    ("kind", "keys"), [*((kind, {}) for kind in FLEETS), ("tcl", {"count": 2, "ramp_limit_kw": 1.0})]
)
def test_room_gains_most_of_what_an_lp_over_every_load_and_call_gains(kind, keys, direction):
    offer = devices(kind, **keys)
    assert narrowed([offer], (direction, 2, 0.1))[0] is offer
    (kept,) = narrowed([offer], (direction, 2, 100.0))
    without, found, best = (
        lp_profit(offer.loads, direction, 2, 100.0, total)
        for total in (offer.loads.cheapest(PRICES), kept.loads.cheapest(PRICES), None)
    )
    assert found - without >= 0.8 * (best - without) > 0


@pytest.mark.parametrize("direction", SIGNS)
@pytest.mark.parametrize("kind", FLEETS)
def test_the_room_is_left_whatever_the_market_picks(kind, direction):
    offer, sign = devices(kind), SIGNS[direction]
    (kept,) = narrowed([offer], (direction, 2, 500.0))
    others = [-sign * np.eye(len(PRICES))[0], *np.random.default_rng(0).normal(size=(3, len(PRICES)))]
    planned, *picked = (
        lp_reserve([offer], kept.loads.cheapest(prices)[None], 2, sign) for prices in (PRICES, *others)
    )
    assert min(picked) >= 0.9 * planned > 0


@pytest.mark.parametrize("seed", range(4))
def test_narrowed_sets_are_subsets_of_the_same_type(seed):
    rng = np.random.default_rng(seed)
    storage = dra.StorageLoads(
        **random_fleet(seed, 9, 12, lossy=seed % 2), power_scale=rng.uniform(0.7, 1.3, 12)
    )
    sets = [storage, ramp_limited(dra.StorageLoads(**random_fleet(seed, 2, 12)), np.ones(2), None)[0]]
    offers = [offer_of(loads, np.arange(loads.count) % 2) for loads in sets]
    prices, directions = PRICES + rng.normal(0, 5, (3, 12)), rng.normal(size=(30, 12))
    kept = narrowed(offers, ("shed", 3, 300.0), ("absorb", 1, 200.0), sites=3, prices=prices)
    for old, new in zip(offers, kept, strict=True):
        assert (type(new.loads), new.loads.count, new.sites is old.sites) == (
            type(old.loads),
            old.loads.count,
            True,
        )
        shrinkage = old.loads.support(directions) - new.loads.support(directions)
        assert shrinkage.min() > -1e-9
        assert shrinkage.max() > 0.1


def test_no_room_is_kept_that_pays_only_at_the_mean_of_the_sites_prices():
    offer = offer_of(dra.StorageLoads(0, np.ones((2, 2)), [[0, 1]], [[1, 1]]), [0, 1])  # each needs 1 MWh
    product = Product("shed", 1, np.array([20.0, 0]))
    (alike,) = with_room([offer], Bidding(), 2, np.array([[55.0, 50], [55, 50]]), [product])
    assert alike.loads.first_ranges[0] == pytest.approx([1, 1], abs=1e-2)
    assert with_room([offer], Bidding(), 2, np.array([[10.0, 50], [100, 50]]), [product])[0] is offer


@pytest.mark.parametrize(
    ("products", "message"),
    [
        ([("shed", 13, 1.0)], "lasts 13 periods"),
        ([("up", 1, 1.0)], "direction is 'up'"),
        ([("shed", 1, 1.0), ("shed", 2, 1.0)], "same direction"),
    ],
)
def test_bad_products_are_refused(products, message):
    with pytest.raises(InputError, match=message):
        narrowed([], *products)


def two_steps(client, sites=3):
    """Keep room, allocate, and size a call on the whole sets; yield all that is said and drawn."""
    counts, prices = {"tcl": 30, "ev": 24, "battery": 6}, PRICES + np.arange(sites)[:, None]
    fleets = {}
    for kind, count in counts.items():
        fleets[kind] = (
            ShardedFleet(*made(kind, count=count), client, 3, 120)
            if client
            else create_fleet(*made(kind, count=count))
        )
        if client:
            fleets[kind].place(np.arange(count) % sites)
    for _ in range(2):
        offers = [
            Offered(kind, *fleet.offer(), sites=None if client else fleet.members() % sites)
            for kind, fleet in fleets.items()
        ]
        kept = narrowed(offers, ("shed", 2, 200.0), ("absorb", 1, 50.0), sites=sites, prices=prices)
        assert not any(new is old for new, old in zip(kept, offers, strict=True))
        portfolio = Portfolio(kept, Bidding(), sites)
        plan = sum(portfolio.cheapest(prices[:, None]).values())[:, 0]
        call = call_plan(Portfolio(offers, Bidding(), sites), plan, prices, 2, "shed")
        assert call.mw > 0
        yield from (
            plan,
            call.mw,
            call.total_mw,
            *(bid.b for own in portfolio.bids() for bid in own.values()),
        )
        for fleet, setpoints_mw in zip(fleets.values(), portfolio.allocate(plan).setpoints_mw, strict=True):
            yield fleet.advance(setpoints_mw).power_mw


@pytest.mark.slow
def test_room_and_calls_do_not_depend_on_the_shards():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for found, expected in zip(two_steps(client), two_steps(None), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
