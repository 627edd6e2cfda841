"""Bids in the OPF, against an LP over their rows as given."""

import numpy as np
import pytest
from scipy.optimize import linprog

import dr_aggregator as dra
from dr_aggregator.flexibility.sets.interface import BidRows
from dr_aggregator.grid.lp.bids import BidBlock
from dr_aggregator.grid.lp.program import Program
from tests.flexibility.fleets import lp_support, random_fleet
from tests.grid.nets import box, random_bid, two_buses


@pytest.mark.parametrize(
    ("families", "extra"),
    [((), 9), (((1.0, 0), (0.93, 0)), 0), (((1.0, 0), (1.0, 7), (0.5, 3)), 4), (((1e-30, 0), (1.1, 0)), 0)],
)
def test_bids_at_one_bus_each_take_their_cheapest_point(families, extra):
    rng = np.random.default_rng(1)
    bids = [random_bid(rng, 24, families, extra) for _ in range(2)]
    price = rng.normal(20, 30, 24)
    result = dra.solve_opf(two_buses(), {1: bids}, np.zeros(24), price=price)
    expected = sum(linprog(price, bid.A, bid.b, bounds=(None, None)).fun for bid in bids)
    assert result.cost == pytest.approx(expected, rel=1e-7)
    assert price @ result.dispatch[1] == pytest.approx(expected, rel=1e-7)


def attached(matrix):
    """Return a program in which a block of these rows is all that some free columns draw."""
    program, periods = Program(), matrix.shape[1]
    drawn = program.add_columns(np.full(periods, -np.inf), np.full(periods, np.inf))
    block = BidBlock(program, matrix)
    block.attach(program.add_rows(np.zeros(periods), np.zeros(periods), np.eye(periods), drawn))
    return program, drawn, block


@pytest.mark.parametrize("scale", [None, tuple(np.repeat(np.linspace(0.6, 1.7, 24), 4))])
def test_the_rows_of_an_outer_bid_become_states(scale):
    rows = BidRows(96, ((1.0, 0), (1.0, 0), (0.912345678, 0)), scales=(None, scale, scale))
    program, _, _ = attached(rows.matrix())
    assert program.arrays().matrix.nnz == 2 * 96 + (3 if scale else 2) * (3 * 96 - 1)


def test_a_block_follows_a_changing_scale_and_retention_in_place():
    rng, block = np.random.default_rng(0), None
    for seed, retention in enumerate((0.9, 0.9, 0.7)):
        fleet, scale = random_fleet(seed, 1, 24, retention), rng.uniform(0.5, 2, 24)
        bid = dra.Aggregation([dra.StorageLoads(**fleet, power_scale=scale)]).outer_bid()
        if block is None:
            program, drawn, block = attached(bid.A)
        assert block.take_rows(bid.A)
        block.set_bid(bid, "the site")
        program.set_costs(drawn, price := rng.normal(size=24))
        program.solve(np.inf)
        assert price @ program.values(drawn) == pytest.approx(-lp_support(fleet, -price * scale), rel=1e-7)
    assert not block.take_rows(BidRows(24, ((1.0, 0),)).matrix())
    assert not block.take_rows(np.vstack([bid.A, rng.normal(size=24)]))


def test_a_bid_may_be_bounded_by_general_rows_alone():
    diamond = dra.Polytope([[1, 2], [1, -2], [-1, 2], [-1, -2], [0, 0], [1, 0]], [4, 4, 4, 4, 0, np.inf])
    result = dra.solve_opf(two_buses(), {1: diamond}, [1.0, 1.0], price=[10.0, 30.0])
    assert result.dispatch[1] == pytest.approx([0, -2])


@pytest.mark.parametrize(
    ("bid", "message"),
    [
        (box([0.0, 2.0], [1.0, 1.0]), "empty"),
        (dra.Polytope([[1, 0], [0, 1], [-1, 0], [0, -1], [-1, -1]], [1, 1, 0, 0, -3]), "empty"),
        (dra.Polytope([[1, 0], [0, 1], [-1, 0], [0, -1], [0, 0]], [1, 1, 0, 0, -1]), "empty"),
        (box([0.0, 0.0], [1.0, np.inf]), "unbounded in period 1"),
        (box([0.0] * 3, [1.0] * 3), "3 periods"),
        (np.eye(2), "must be a Polytope"),
    ],
)
def test_a_bad_bid_is_refused_with_its_bus(bid, message):
    with pytest.raises(dra.InputError, match=f"bus 1: .*{message}"):
        dra.solve_opf(two_buses(), {0: box([0.0, 0.0], [1.0, 1.0]), 1: bid}, [1.0, 1.0])
