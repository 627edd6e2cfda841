import numpy as np
import pytest

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.baselines import mean_retention_bid, necessary_battery, sufficient_battery
from dr_aggregator.flexibility.classes import storage_polytope
from dr_aggregator.flexibility.sets.storage import StorageLoads
from tests.flexibility.polytopes import plain_support

BIDS = [sufficient_battery, mean_retention_bid, necessary_battery]


@pytest.mark.parametrize("seed", range(8))
def test_the_exact_sum_lies_between_the_sufficient_and_the_outer_bids(seed):
    rng = np.random.default_rng(seed)
    middle = rng.uniform(1, 2, (4, 1)) + 0.1 * rng.normal(size=(4, 6)) * (seed % 2)
    half = rng.uniform(0.5, 1, (4, 6 if seed % 2 else 1))
    retention, start = rng.uniform(0.5, 0.99, 4), middle[:, 0] + rng.uniform(-0.5, 0.5, 4)
    loads = StorageLoads(-2, 5, middle - half, middle + half, retention, start, 0.5)
    directions = np.vstack([rng.normal(size=(100, 6)), necessary_battery(loads).A])
    each = zip(middle - half, middle + half, retention, start, strict=True)
    exact = sum(storage_polytope(-2, 5, *load, 0.5).support(directions) for load in each)
    inner, widened, necessary = (bid(loads).support(directions) for bid in BIDS)
    assert (np.diff([inner, exact, widened, necessary], axis=0) > -1e-9).all()


@pytest.mark.parametrize("retention", [0.9, 1])
@pytest.mark.parametrize("bid", BIDS)
def test_every_bid_is_exact_for_equal_loads_that_start_in_the_middle(bid, retention):
    directions = np.random.default_rng(0).normal(size=(6, 4))
    loads = StorageLoads(np.full((3, 4), -1.0), 2, 1, 5, retention, 3)
    expected = 3 * plain_support(storage_polytope(np.full(4, -1.0), 2, 1, 5, retention, 3), directions)
    assert bid(loads).support(directions) == pytest.approx(expected)


def test_capacities_follow_the_formulas():
    loads = StorageLoads([-100], 100, -1, 1, retention=[0.7, 0.9])
    assert necessary_battery(loads).support([1]) == pytest.approx(2 * (1 + 0.1 / 0.2))
    assert sufficient_battery(loads).support([1]) == pytest.approx(1 / (1 + 0.1 / 0.3) + 1 / (1 + 0.1 / 0.1))


def test_loads_without_room_leave_only_their_baseline():
    assert sufficient_battery(StorageLoads([-1, -1], 1, 0, 2, e_start=2)).support(np.eye(2)).tolist() == [
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("loads", "message"),
    [
        (StorageLoads([-1], 1, 0, [[1], [np.inf]]), "load 1 has losses or an infinite"),
        (StorageLoads([-1], 1, 0, 1, charge_efficiency=[1, 0.9]), "load 1 has losses"),
        (StorageLoads([0], 1, 0, [[1], [9]], retention=0.5), "load 1 .* cannot hold"),
        (storage_polytope([0], 1, 0, 1), "one StorageLoads"),
    ],
)
def test_loads_that_no_battery_describes_are_named(loads, message):
    with pytest.raises(InputError, match=message):
        sufficient_battery(loads)
