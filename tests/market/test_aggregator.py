import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.market.aggregator import Bidding, Offered, Portfolio
from tests.flexibility.fleets import random_fleet


def offers():
    fleets = [random_fleet(seed, 40, 16, retention) for seed, retention in enumerate((0.9, 0.8, 1.0))]
    return [Offered(k, dra.StorageLoads(**f), dra.Sharing()) for k, f in zip("aab", fleets, strict=True)]


def test_bids_are_one_for_each_class_or_pooled():
    assert list(Portfolio(offers(), Bidding()).bids()) == ["a", "b"]
    assert list(Portfolio(offers(), Bidding(bid="pooled")).bids()) == ["pooled"]


@pytest.mark.parametrize("vertices", [1, 2, 8])
@pytest.mark.parametrize("deliverable", [False, True])
def test_first_period_of_a_deliverable_dispatch_is_met_to_rounding(vertices, deliverable):
    fleet, rng = dra.Aggregation(offer.loads for offer in offers()), np.random.default_rng(vertices)
    dispatch = np.mean([fleet.cheapest(rng.normal(size=16)) for _ in range(vertices)], axis=0)
    allocation = Portfolio(offers(), Bidding()).allocate(dispatch, deliverable)
    assert np.sum(allocation.setpoints_mw) == pytest.approx(dispatch[0], abs=1e-8 * np.linalg.norm(dispatch))


@pytest.mark.parametrize("deliverable", [False, True])
def test_a_miss_within_the_precision_of_the_search_is_recorded_as_it_is(deliverable):
    box = Offered("box", dra.StorageLoads(0, [[1, 1], [2, 2]], -np.inf, np.inf), dra.Sharing())
    allocation = Portfolio([box], Bidding()).allocate(np.array([2.0, 3.0001]), deliverable)
    assert 0.0001 - 1e-12 <= allocation.shortfall_mw[1] < 0.004


def test_a_margin_holds_each_class_near_its_reference():
    box = Offered("box", dra.StorageLoads(0, [[10, 20]], -np.inf, np.inf), dra.Sharing([[12, 0]]))
    (bid,) = Portfolio([box, box], Bidding(margin=0.25)).bids().values()
    assert bid.b[:4] == pytest.approx([20, 30, -5, 0])


def test_undeliverable_dispatch_shows_its_shortfall():
    box = Offered("box", dra.StorageLoads(0, [[1, 1], [2, 2]], -np.inf, np.inf), dra.Sharing())
    allocation = Portfolio([box], Bidding()).allocate(np.array([4.0, 3.0]), deliverable=True)
    assert allocation.setpoints_mw[0] == pytest.approx([1, 2])
    assert allocation.shortfall_mw == pytest.approx([1, 0], abs=1e-2)
