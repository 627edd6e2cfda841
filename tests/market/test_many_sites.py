"""The equilibrium of many sites, whose QP is written in the rows that they enter."""

import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import dr_aggregator as dra
from dr_aggregator.grid.lp.responsive import step
from tests.judges import cases

pytestmark = pytest.mark.slow


def town(seed, network):
    """Ten sites on case30 with ramps, a storage, a cap, an import limit and full lines."""
    rng, hours, net = np.random.default_rng(seed), cases.clock(6 * seed), pn.case30()
    pp.create_storage(net, 7, 0.0, 20.0, soc_percent=50, min_p_mw=-5, max_p_mw=5, controllable=True)
    fleets = {int(bus): cases.households(rng, 3, hours, 150) for bus in rng.choice(net.load.bus, 10, False)}
    options = {"ramp_mw_per_h": 6.0, "import_limit_mw": 40.0, "caps_mw": {next(iter(fleets)): 1.5}}
    return dra.solve_equilibrium(net, fleets, cases.daily(cases.DEMAND, hours), network=network, **options)


@pytest.mark.parametrize(
    ("seed", "network", "tolerance"), [(0, "dc", 1e-5), (1, "dc", 1e-5), (2, "ac", 1e-2)]
)
def test_it_is_the_equilibrium_that_piqp_finds_with_a_column_for_each_site(
    monkeypatch, seed, network, tolerance
):
    ours = town(seed, network)
    monkeypatch.setattr(step, "_FEW_SITES", 10)
    theirs = town(seed, network)
    assert ours.converged and theirs.converged
    assert ours.cost == pytest.approx(theirs.cost, rel=tolerance / 1000)
    for bus, dispatch in theirs.dispatch.items():
        np.testing.assert_allclose(ours.dispatch[bus], dispatch, atol=tolerance * dispatch.max())


@pytest.mark.parametrize("seed", range(4))
def test_where_no_dispatch_holds_the_voltage_it_is_broken_about_as_little_as_by_the_central_lp(seed):
    case = cases._feeder(pn.case33bw(), range(3, 33, 4), 2, 18, seed, 5 * seed, min_vm_pu=0.95)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the equilibrium was not reached")
        found = case.solve(dra.solve_equilibrium)
    least = case.solve(dra.solve_central).slack_cost
    assert 0 < 0.999 * least <= found.slack_cost <= 1.01 * least
