"""A net's controllable storages in DC, against arithmetic."""

import numpy as np
import pandapower as pp
import pytest

import dr_aggregator as dra
from dr_aggregator.grid.conditions import Conditions, OpfSettings
from dr_aggregator.market.operator import Operator


def with_storage(**changes):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    pp.create_line(net, 0, pp.create_bus(net, 20.0), 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 3.0)
    fields = {"max_e_mwh": 2.0, "min_e_mwh": 0.4, "soc_percent": 50.0, "min_p_mw": -2.0, "max_p_mw": 1.5}
    pp.create_storage(net, 1, 0.0, controllable=True, **fields | changes)
    return net


def test_it_trades_within_its_power_and_energy_and_ends_as_full_as_it_began():
    result = dra.solve_opf(with_storage(), {}, np.ones(5), 0.5, price=[10, 20, 90, 80, 30])
    # From 1 MWh: 1.75, 2, 1, and then no lower than 0.4, from where it has to get back to 1.
    np.testing.assert_allclose(result.generation["storage", 0], [-1.5, -0.5, 2.0, 1.2, -1.2], atol=1e-8)
    assert result.cost == pytest.approx(0.5 * (4.5 * 10 + 3.5 * 20 + 1 * 90 + 1.8 * 80 + 4.2 * 30))


def test_its_energy_goes_from_step_to_step_and_through_a_state_even_without_a_plan():
    whole, outputs = Conditions(np.ones(6), price=[10, 20, 90, 95, 30, 40]), []
    state = None
    for step in range(3):
        operator = Operator(with_storage(), {}, 4, OpfSettings(0.5))
        if state:
            operator.restore(state)
        outputs.append(
            operator.settle(whole.window(step, 4), {}, ac_check=False).dc.generation["storage", 0][0]
        )
        state = operator.state()
    np.testing.assert_allclose(outputs, [-1.5, -0.5, 1.2], atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"soc_percent": np.nan}, "soc_percent is missing"),
        ({"soc_percent": 10.0}, "soc_percent of 10 is not from min_e_mwh to max_e_mwh"),
        ({"min_p_mw": 0.5}, "power cannot be 0"),
    ],
)
def test_a_storage_that_cannot_be_dispatched_is_named(changes, text):
    with pytest.raises(dra.InputError, match=f"storage 0 is controllable, but its {text}"):
        dra.solve_opf(with_storage(**changes))


def test_an_efficiency_that_is_not_used_is_named():
    with pytest.warns(UserWarning, match=r"efficiency_percent of storage \[0\] is not used"):
        dra.solve_opf(with_storage(efficiency_percent=0.95))
