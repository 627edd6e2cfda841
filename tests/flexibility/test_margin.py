import numpy as np
import pytest

import dr_aggregator as dra
from dr_aggregator.flexibility.bids.margin import WithMargin
from dr_aggregator.flexibility.bids.tangent import tangent_bid


def test_margin_shrinks_the_set_towards_the_reference():
    box = dra.StorageLoads(0, [[10, 20]], -np.inf, np.inf)
    held = WithMargin(box, np.array([10, 0]), 0.25)  # [2.5, 10] × [0, 15]
    assert held.cheapest([1, -1]) == pytest.approx([2.5, 15])
    bid = tangent_bid(held)
    assert bid.b[:4] == pytest.approx([10, 15, -2.5, 0])
    assert bid.support([[1, 1], [-1, -1]]) == pytest.approx([25, -2.5])
