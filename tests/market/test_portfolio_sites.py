"""Each answer by site, against the same question put to that site's loads alone."""

import numba
import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.flexibility.classes import storage_polytope, with_ramp_limit
from dr_aggregator.flexibility.kernels import threads
from dr_aggregator.flexibility.sets.general import PolytopeLoads
from dr_aggregator.flexibility.splitting import lock_step
from dr_aggregator.market.aggregator import Bidding, Offered, Portfolio, site_sets
from dr_aggregator.market.price_takers import PriceTakers, Reluctant
from tests.flexibility.fleets import random_fleet, violation

SITES, PERIODS = 5, 10  # the fourth site has no load
BIDDINGS = [Bidding(), Bidding(bid="pooled", margin=0.2, window_step=4)]


def rows_of(fleet, rows):
    return {name: v[rows] if np.ndim(v) and name != "power_scale" else v for name, v in fleet.items()}


class Case:
    """Heat pumps, cars, lossy batteries and ramp-limited loads, each with a policy of its own."""

    def __init__(self):
        self.rng = rng = np.random.default_rng(0)
        p_max = rng.uniform(1, 2, (12, PERIODS)) * (rng.random((12, PERIODS)) < 0.7)
        e_min = np.zeros((12, PERIODS))
        e_min[:, -1] = p_max.sum(axis=1) / 2
        store = storage_polytope(np.zeros(PERIODS), 2, 0, 5, 0.9)
        self.fleets = {
            "tcl": random_fleet(1, 21, PERIODS) | {"power_scale": rng.uniform(0.5, 2, PERIODS)},
            "ev": {"p_min": 0.0, "p_max": p_max, "e_min": e_min, "e_max": e_min[:, -1:]},
            "battery": random_fleet(2, 6, PERIODS, lossy=True),
            "ramped": np.array([with_ramp_limit(store, limit) for limit in (0.3, 0.6, 0.9)]),
        }
        self.sites = {
            "tcl": np.append(rng.choice(3, 20), 4),  # alone at its site
            "ev": rng.choice(2, 12),
            "battery": np.array([2, 0, 2, 0, 0, 2]),
            "ramped": np.array([1, 0, 1]),
        }
        self.sharings = {
            kind: (rng.normal(size=(len(sites), PERIODS)), rng.uniform(0.5, 2, len(sites)))
            for kind, sites in self.sites.items()
        }

    def offers(self, site=None):
        offers = []
        for kind, fleet in self.fleets.items():
            rows = np.flatnonzero((self.sites[kind] == site) | (site is None))
            if len(rows):
                general = kind == "ramped"
                loads = PolytopeLoads(fleet[rows]) if general else dra.StorageLoads(**rows_of(fleet, rows))
                sharing = dra.Sharing(*(values[rows] for values in self.sharings[kind]))
                offers.append(Offered(kind, loads, sharing, sites=self.sites[kind] if site is None else None))
        return offers

    def portfolios(self, bidding=BIDDINGS[0]):
        alone = [Portfolio(self.offers(site), bidding) for site in range(SITES)]
        return Portfolio(self.offers(), bidding, SITES), alone

    def at(self, site, by_offer):
        pairs = zip(by_offer, self.sites.values(), strict=True)
        return flat([values[sites == site] for values, sites in pairs])

    def deliverable(self, portfolio):
        return sum(portfolio.cheapest(self.rng.normal(size=(SITES, 3, PERIODS))).values()).mean(axis=1)


def flat(by_offer):
    return np.concatenate([[], *map(np.ravel, by_offer)])


def same(expected, tolerance=1e-9):
    return pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("bidding", BIDDINGS)
def test_each_site_bids_and_answers_as_it_would_alone(bidding):
    case = Case()
    whole, alone = case.portfolios(bidding)
    prices = case.rng.normal(size=(SITES, 2, PERIODS))
    bids, cheapest, ranges = whole.bids(), whole.cheapest(prices), whole.first_ranges()
    assert bids[3] == {}
    for site, own in enumerate(alone):
        assert list(bids[site]) == list(own.bids())
        for kind, bid in own.bids().items():
            np.testing.assert_allclose(bids[site][kind].A, bid.A)
            assert bids[site][kind].b == same(bid.b)
        for kind, totals in cheapest.items():
            assert totals[site] == same(own.cheapest(prices[site]).get(kind, 0))
        sides = [bid.b for bid in bids[site].values()]
        assert ranges[:, site] == same([-sum(b[PERIODS] for b in sides), sum(b[0] for b in sides)])


@pytest.mark.parametrize("bidding", BIDDINGS)
def test_each_site_meets_prices_as_it_would_alone(bidding):
    case = Case()
    whole, alone = case.portfolios(bidding)
    prices = 5 * case.rng.normal(size=(SITES, PERIODS))
    demand, demands = whole.demand(prices), [own.demand(p) for own, p in zip(alone, prices, strict=True)]
    whole.demand(-prices)
    setpoints = whole.allocate(demand.total_mw).setpoints_mw
    assert demand.reluctance_cost == pytest.approx(sum(own.reluctance_cost for own in demands))
    for site, own in enumerate(demands):
        assert demand.total_mw[site] == same(own.total_mw)
        assert demand.slopes[site] == same(own.slopes)
        assert np.linalg.eigvalsh(own.slopes)[-1] <= demand.steepest[site] <= 1.02 * own.steepest
        assert case.at(site, setpoints) == same(flat(alone[site].allocate(own.total_mw).setpoints_mw))


def test_each_site_splits_its_own_dispatch(monkeypatch):
    monkeypatch.setattr(lock_step, "_SITES_AT_ONCE", 3)
    case = Case()
    whole, alone = case.portfolios()
    dispatch = case.deliverable(whole)
    dispatch[[1, 3]] += 20  # out of reach
    allocation = whole.allocate(dispatch)
    for site, own in enumerate(alone):
        expected = own.allocate(dispatch[site])
        room = 0.02 * np.linalg.norm(expected.shortfall_mw) + 1e-3 * np.linalg.norm(dispatch[site])
        assert allocation.shortfall_mw[site] == same(expected.shortfall_mw, room)
        assert case.at(site, allocation.setpoints_mw) == same(flat(expected.setpoints_mw), room)
        assert case.at(site, allocation.setpoints_mw).sum() == same(allocation.total_mw[site, 0])
    assert allocation.shortfall_mw[[0, 2, 4], 0] == same(0, 1e-7)


@pytest.mark.parametrize("periods", [1, PERIODS])
def test_each_site_obeys_within_its_own_reach(periods):
    case = Case()
    whole, alone = case.portfolios()
    dispatch = case.deliverable(whole)[:, :periods]
    reach = whole.reach()
    dispatch[:, 0] = reach.least + np.array([0.3, 2, 0.8, 0, -1]) * (reach.most - reach.least)
    allocation = whole.obey(dispatch)
    for site, own in enumerate(alone):
        assert np.array(reach)[:, site] == same(list(own.reach()))
        setpoints = case.at(site, allocation.setpoints_mw)
        allowed = np.clip(dispatch[site, 0], own.reach().least, own.reach().most)
        assert allocation.total_mw[site, 0] == same(allowed, 1e-6)
        room = 1e-9 if periods == 1 else 1e-3 * np.linalg.norm(dispatch[site])
        assert setpoints == same(flat(own.obey(dispatch[site]).setpoints_mw), room)


def test_whole_profiles_are_physical_and_as_near_as_a_site_alone_gets():
    case = Case()
    whole, alone = case.portfolios()
    dispatch = case.deliverable(whole)
    profiles = whole.split_whole(dispatch)
    assert violation(case.fleets["battery"], profiles[2]) < 1e-9
    assert violation(case.fleets["tcl"], profiles[0] / case.fleets["tcl"]["power_scale"]) < 1e-9
    for site, own in enumerate(alone):
        totals = [
            values.reshape(-1, PERIODS).sum(axis=0)
            for values in (case.at(site, profiles), flat(own.split_whole(dispatch[site])))
        ]
        assert totals[0] == same(totals[1], 1e-3 * np.linalg.norm(dispatch[site]))


def test_only_the_sites_whose_batteries_would_burn_energy_are_narrowed():
    def batteries(count):
        loads = dra.StorageLoads(-1, np.ones((count, 6)), 0, 1, e_start=0.9, charge_efficiency=0.7)
        return Reluctant(loads, dra.Sharing(0.0), 1.0)

    prices = np.array([[-9.0] * 6, [3, 1, 4, 1, 5, 9]])
    whole = PriceTakers([batteries(2)._replace(sites=[0, 1])], 6, sites=2)
    alone = [PriceTakers([batteries(1)], 6) for _ in prices]
    assert whole.commit(prices)
    assert [own.commit(p) for own, p in zip(alone, prices, strict=True)] == [True, False]
    for site, own in enumerate(alone):
        assert whole.demand(prices[::-1]).total_mw[site] == same(own.demand(prices[1 - site]).total_mw)
        assert whole.profiles(prices, 6)[0][site] == same(own.profiles(prices[site], 6)[0][0])


def test_site_sets_hold_each_sites_loads():
    case = Case()
    directions = case.rng.normal(size=(4, PERIODS))
    for site, loads in enumerate(site_sets(case.offers(), SITES)):
        assert (loads is None) == (site == 3)
        if loads:
            expected = dra.Aggregation(offer.loads for offer in case.offers(site))
            assert loads.support(directions) == same(expected.support(directions))


def test_sites_of_any_size_get_the_same_bits_on_any_number_of_threads(monkeypatch):
    rng, fleet = np.random.default_rng(3), random_fleet(3, 4000, PERIODS)
    sites = rng.choice(SITES, 4000, p=[0.01, 0.8, 0.15, 0, 0.04])
    signals, at = rng.normal(size=(SITES, PERIODS)), np.arange(SITES)
    responder = dra.StorageLoads(**fleet).placed(sites, SITES).responder(dra.Sharing())
    one = responder.respond_at(signals, at)
    monkeypatch.setattr(numba, "get_num_threads", lambda: 3)
    assert len(threads.Groups(np.arange(4000), np.array([0, 4000])).work(at[:1]).shares) == 3
    for expected, found in zip(one, responder.respond_at(signals[[4, 1, 3]], at[[4, 1, 3]]), strict=True):
        assert np.array_equal(found, expected[[4, 1, 3]])
    own = dra.StorageLoads(**rows_of(fleet, sites == 1)).responder(dra.Sharing()).respond(signals[1])
    assert one.jacobians[1] == same(own.jacobian, 1e-7)
    rough = responder.respond_at(signals, at, rough=True).totals
    errors = np.linalg.norm(rough - one.totals, axis=1)
    assert (errors > 0).tolist() == responder.sampled.tolist() == [False, True, False, False, False]
    assert errors[1] < 0.2 * np.linalg.norm(one.totals[1])


def test_a_portfolio_without_offers_answers_zeros_for_every_site():
    empty, ones = Portfolio([], Bidding(margin=0.1), 2), np.ones((2, 3))
    assert empty.bids() == [{}, {}] and empty.first_ranges().tolist() == [[0, 0], [0, 0]]
    assert empty.demand(ones).slopes.shape == (2, 3, 3)
    assert np.array_equal(empty.allocate(ones).shortfall_mw, ones)
    assert np.array_equal(empty.obey(ones).shortfall_mw, ones)


@pytest.mark.parametrize(
    ("sites", "prices", "message"),
    [
        ([0, 2], (2, 3), "load 1 is at site 2; give a position from 0 to 1"),
        ([0], (2, 3), "give 2 whole numbers"),
        ([0.0, 1.0], (2, 3), "give 2 whole numbers"),
        ([0, 1], (3,), "give 2 × 3 values"),
    ],
)
def test_wrong_sites_and_shapes_are_refused(sites, prices, message):
    offer = Offered("box", dra.StorageLoads(0, np.ones((2, 3)), 0, 9), dra.Sharing(), sites=sites)
    with pytest.raises(dra.InputError, match=message):
        Portfolio([offer], Bidding(), 2).demand(np.ones(prices))
