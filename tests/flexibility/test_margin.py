import numpy as np
import pytest
from scipy.optimize import linprog

import dr_aggregator as dra
from dr_aggregator.flexibility.bids.margin import WithMargin


def test_margin_shrinks_the_set_towards_the_reference():
    box = dra.StorageLoads(0, [[10, 20]], -np.inf, np.inf)
    held = WithMargin(box, dra.Sharing([[10, 0]]), 0.25)  # [2.5, 10] × [0, 15]
    assert held.support([[1, 1], [-1, -1]]) == pytest.approx([25, -2.5])
    assert held.cheapest([1, -1]) == pytest.approx([2.5, 15])
    assert dra.Aggregation([held]).outer_bid().b[:4] == pytest.approx([10, 15, -2.5, 0])
    form = held.linear_form()
    bounds = np.c_[form.lower, form.upper]
    best = linprog(np.array([1, -1]) @ form.total, A_eq=form.matrix, b_eq=form.row_lower, bounds=bounds)
    assert best.fun == pytest.approx(-12.5)
