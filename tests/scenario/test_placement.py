"""`bus` and `buses` in a scenario file."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dr_aggregator as dra
from dr_aggregator.grid.network import Network
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.scenario.limits import check_answers, check_sites
from dr_aggregator.scenario.placement import apportioned, buses_in_turn
from dr_aggregator.scenario.prepare import prepare
from tests.scenario.small import write_scenario

SIZES = st.lists(st.floats(1e-3, 1e3) | st.just(1.0), min_size=1, max_size=30).map(np.array)
TABLE = {'"tcl", count = 10': '"tcl", table = "rooms.csv"', "bus = 8": 'buses = "table"'}


@pytest.fixture(scope="module")
def street():
    """Buses 0 to 4 are in a row. Bus 5 is cut off, and bus 6 is out of service."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 0.4, in_service=[True] * 6 + [False])
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2, 3], [1, 2, 3, 4], 0.05, "NAYY 4x150 SE")
    kw, scaling = np.array([1, 2, 3, 0, 9, 9]), [1, 1, 2, 1, 1, 1]
    pp.create_loads(net, [1, 2, 3, 4, 4, 5], kw / 1000, scaling=scaling)
    net.load.loc[4, "in_service"] = False
    with pytest.warns(UserWarning, match="no supply"):
        return Network(net)


@given(st.integers(1, 5000), SIZES)
def test_shares_are_within_one_of_proportional_and_leave_nobody_out_if_there_is_enough(count, sizes):
    shares, quotas = apportioned(count, sizes), count * sizes / sizes.sum()
    if count >= len(sizes):
        least = np.zeros(len(sizes), bool)
        for _ in sizes:
            least |= quotas < 1
            quotas = np.where(least, 1, (count - least.sum()) * sizes / (sizes[~least].sum() or 1))
        assert shares.min() >= 1
    assert shares.sum() == count and np.abs(shares - quotas).max() < 1 + 1e-9
    assert apportioned(len(sizes), sizes).tolist() == [1] * len(sizes)


def test_few_devices_are_spread_along_equal_loads():
    assert np.flatnonzero(apportioned(3, np.ones(9))).tolist() == [1, 4, 7]


def test_loads_count_by_scaled_size_if_they_are_in_service_and_supplied(street):
    buses = buses_in_turn("loads", 18, street)
    assert np.bincount(buses).tolist() == [0, 2, 4, 12]
    assert np.bincount(buses[:9]).tolist() == [0, 1, 2, 6]


@pytest.mark.parametrize(
    ("bus", "fault"), [(5, "has no supply"), (6, "out of service"), (7, "not in the net")]
)
def test_a_listed_bus_without_supply_is_named(street, bus, fault):
    with pytest.raises(dra.InputError, match=f"entry 2 of 3: bus {bus} .*{fault}"):
        buses_in_turn([1, bus, 2], 1, street)


def test_a_fleets_own_buses_win_and_a_list_is_taken_in_turn(tmp_path):
    (tmp_path / "rooms.csv").write_text("Bus,cop\n6,2\n4,3\n6,4\n")
    own = {"bus = 4": 'buses = "loads"', "count = 20": "count = 5, buses = [7, 1, 7, 2, 3, 5]"}
    prepared = prepare(write_scenario(tmp_path, TABLE | own))
    # case9 has 90, 100 and 125 MW at buses 4, 6 and 8, whose shares of 30 are 8.6, 9.5 and 11.9.
    assert prepared.sites == {"north": {1: 1, 2: 1, 3: 1, 4: 9, 6: 9, 7: 2, 8: 12}, "south": {4: 1, 6: 2}}
    assert prepared.fleets[2].settings.cop.tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    ("changes", "rows", "message"),
    [
        (
            TABLE,
            "bus,cop\n4,2\n99,2",
            r"fleet\[0\].buses: rooms.csv, line 3 \(row 2 .*bus 99 is not in the net",
        ),
        (TABLE, "bus,cop\n4.5,2\n4,2", r"rooms.csv, line 2 .*bus is 4.5"),
        (TABLE, "cop,setpoint_c\n2,20\n3,21", "rooms.csv has no column bus"),
        ({"bus = 8": 'buses = "table"'}, "", r'aggregator\[1\].fleet\[0\].table: buses = "table" needs it'),
        (
            {"bus = 8": "buses = [4, 12]"},
            "",
            r"aggregator\[1\].buses: entry 2 of 2: bus 12 is not in the net",
        ),
        ({"bus = 8": 'buses = "all"'}, "", r'aggregator\[1\].buses: give "loads", "table" or a list'),
        ({"bus = 8": "buses = []"}, "", "or a list of buses"),
        ({"bus = 8": "bus = 8\nbuses = [4]"}, "", "give bus or buses, not both"),
        ({"bus = 8": ""}, "", r"aggregator\[1\].bus: this key is required"),
        ({"bus = 8": "bus = 8\npower_factor = 0"}, "", "power_factor: should be greater than 0"),
        ({"[grid]": "[operator]\nmin_vm_pu = 1.1\nmax_vm_pu = 0.9\n[grid]"}, "", "must be below max_vm_pu"),
    ],
)
def test_a_bad_place_is_refused_before_the_run(tmp_path, changes, rows, message):
    (tmp_path / "rooms.csv").write_text(rows)
    with pytest.raises(dra.InputError, match=message):
        prepare(write_scenario(tmp_path, changes))


def test_sizes_are_refused_by_what_the_mode_does_with_them():
    def run(mode, horizon_hours=24):
        return RunSettings(start_date="2024-01-01", mode=mode, horizon_hours=horizon_hours)

    sites, polytopes = {"town": 5000}, {"town": 10_000}
    check_sites(sites, polytopes, run("equilibrium"))
    check_sites(sites, polytopes, run("uncontrolled", 168))
    check_answers(sites, run("equilibrium"), 1000)
    with pytest.raises(dra.InputError, match=r"184,320,000 sites × periods².*lower horizon_hours"):
        check_sites(sites, polytopes, run("equilibrium", 48))
    with pytest.raises(dra.InputError, match=r'960,000 polytopes × periods.*mode = "equilibrium"'):
        check_sites(sites, polytopes, run("negotiated"))
    with pytest.raises(dra.InputError, match=r"max_message_mb.* 253 MB"):
        check_answers(sites, run("equilibrium"), 100)


@pytest.mark.slow
def test_placement_changes_no_draw_and_each_site_has_the_power_of_its_devices(tmp_path):
    def tables(name, changes):
        more = "[operator]\nac_check = false\n[output]\ndevices = true"
        with dra.Simulation(write_scenario(tmp_path, changes, more), tmp_path / name, "uncontrolled") as sim:
            while not sim.done:
                sim.step()
        return [pd.read_csv(tmp_path / name / f"{table}.csv") for table in ("devices", "states", "sites")]

    devices, states, sites = tables("placed", {"bus = 4": "buses = [6, 4, 5]"})
    own_devices, own_states, own_sites = tables("one", {})

    pd.testing.assert_frame_equal(devices.drop(columns="bus"), own_devices.drop(columns="bus"))
    pd.testing.assert_frame_equal(states, own_states)
    assert devices["bus"].tolist()[:4] == [6, 4, 5, 6] and set(own_devices["bus"]) == {4, 8}
    for each, table in ((devices, sites), (own_devices, own_sites)):
        power = states.merge(each[["fleet", "device", "aggregator", "bus"]])
        expected = power.groupby(["time", "aggregator", "bus"])["power_kw"].sum() / 1000
        pd.testing.assert_series_equal(
            table.set_index(["time", "aggregator", "bus"])["realised_mw"], expected, check_names=False
        )
