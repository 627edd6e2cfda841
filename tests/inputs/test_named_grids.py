"""Nets that a function of pandapower.networks makes: its options, and the seed of its draws."""

import random

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest

from dr_aggregator import InputError, read_grid
from dr_aggregator.scenario.prepare import prepare
from tests.grid.scenarios import write_scenario

GLOBAL = np.random.mtrand._rand  # the generator behind np.random's functions


def test_the_scenarios_seed_fixes_a_drawn_net_and_leaves_the_callers_generators_alone(tmp_path):
    before = random.getstate()
    first, again, other = (
        prepare(write_scenario(tmp_path, "create_kerber_dorfnetz", seed=seed)) for seed in (1, 1, 2**40)
    )
    assert random.getstate() == before
    pd.testing.assert_frame_equal(first.operator.grid.line, again.operator.grid.line)
    assert not first.operator.grid.line.equals(other.operator.grid.line)
    assert first.readings["grid.source"].facts["drawn at random"] == "with seed 1"


def test_numpys_generator_is_seeded_and_put_back_too(monkeypatch):
    def drawn_net():
        net = pn.simple_four_bus_system()
        net.load.p_mw *= GLOBAL.random()
        return net

    drawn_net.__module__ = pn.__name__
    monkeypatch.setattr(pn, "drawn_net", drawn_net, raising=False)
    before = GLOBAL.get_state()
    first, again, other = (read_grid("drawn_net", seed=seed).load.p_mw[0] for seed in (1, 1, 2))
    assert first == again != other
    np.testing.assert_equal(GLOBAL.get_state(), before)
    with pytest.warns(UserWarning, match="draws drawn_net at random; give a seed"):
        read_grid("drawn_net")


def test_options_reach_the_function(tmp_path):
    path = write_scenario(tmp_path, "create_cigre_network_mv", grid='options = { with_der = "all" }')
    pd.testing.assert_frame_equal(prepare(path).operator.grid.sgen, pn.create_cigre_network_mv("all").sgen)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("create_cigre_network_mv", "with_dr = 'all'", "no option 'with_dr'; did you mean 'with_der'"),
        ("create_cigre_network_mv", "with_der = 'most'", "fails with options {'with_der': 'most'}"),
        ("case30", "size = 2", "case30 has no option 'size'"),
        ("mv_oberrhein", "separation_by_sub = true", "not one net"),
        ("1-LV-rural1--0-sw", "size = 2", "options are for a function of pandapower.networks"),
        ("net.json", "size = 2", "options are for a function of pandapower.networks"),
    ],
)
def test_bad_options_are_refused(tmp_path, source, options, message):
    with pytest.raises(InputError, match=f"scenario.toml: grid.source: .*{message}"):
        prepare(write_scenario(tmp_path, source, grid=f"options = {{ {options} }}"))


@pytest.mark.parametrize(
    "line",
    [
        "price = " + "[" * 2000 + "]" * 2000,
        "options = " + "{a = " * 2000 + "1" + "}" * 2000,
        "price" + ".a" * 2000 + " = 1",
        "price = " + "[" * 300 + "]" * 300,
        "price = " + "9" * 5000,
    ],
    ids=["lists", "tables", "dotted keys", "within the parser's reach", "digits"],
)
def test_monstrous_toml_is_one_line_of_error(tmp_path, line):
    with pytest.raises(InputError, match=r"\A.*scenario\.toml.*(nested more than|not valid TOML).*\Z"):
        prepare(write_scenario(tmp_path, "case9", grid=line))
