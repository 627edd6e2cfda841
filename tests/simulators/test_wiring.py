"""What `connect_loop` and `world.run` are given."""

import pandas as pd
import pytest

import dr_aggregator as dra
from tests.simulators.loop import RUN, tables
from tests.simulators.neighbours import PERIOD, by_the_rules, progress, stage, wire
from tests.simulators.servers import served


def test_a_load_that_is_listed_twice_is_refused(tmp_path):
    with stage(tmp_path) as s, pytest.raises(dra.InputError, match="EVFleet-0 is listed 2 times"):
        wire(s, *[s.loads.EVFleet(count=2)] * 2)


@pytest.mark.parametrize("calls", [1, 2])
def test_a_load_under_two_aggregators_is_refused(tmp_path, calls):
    with stage(tmp_path, devices=[{"behave": by_the_rules}]) as s:
        members = {s.aggregators.Aggregator(bus=8): s.devices}
        if calls == 2:
            wire(s, *s.devices)
        else:
            members[s.aggregator] = s.devices
        with pytest.raises(
            dra.InputError, match=r"Device-0.it is wired to both .* a load has one aggregator"
        ):
            dra.connect_loop(s.world, s.operator, members, s.recorder)


@pytest.mark.parametrize("shared", ["an aggregator", "a recorder"])
def test_two_operators_share_neither_an_aggregator_nor_a_recorder(tmp_path, shared):
    with stage(tmp_path) as s:
        wire(s, s.loads.EVFleet(count=2))
        aggregator = s.aggregator if shared == "an aggregator" else s.aggregators.Aggregator(bus=8)
        with pytest.raises(dra.InputError, match=f"Operator-0 and Operator-0.Operator-1; {shared}"):
            dra.connect_loop(s.world, s.operators.Operator(grid="case9"), {aggregator: []}, s.recorder)


def test_further_calls_add_to_the_loop_and_count_nothing_twice(tmp_path):
    for calls in ("one", "three"):
        with stage(tmp_path / calls) as s:
            fleets = [s.loads.EVFleet(count=2), s.loads.TCLFleet(count=3, ambient_c=32)]
            for members in [fleets] if calls == "one" else [fleets[:1], fleets[1:], fleets]:
                wire(s, *members)
            s.run()
    assert tables(tmp_path / "three") == tables(tmp_path / "one")


def test_two_loops_can_share_their_simulators(tmp_path):
    for out in ("alone", "together"):
        with stage(tmp_path / out, "negotiated") as s:
            wire(s, s.loads.TCLFleet(count=3, ambient_c=32))
            if out == "together":
                members = {s.aggregators.Aggregator(bus=8): [s.loads.BatteryFleet(count=20_000)]}
                operator = s.operators.Operator(grid="case9", load_scale=[0.5, 1, 0.6, 1, 0.5, 1])
                dra.connect_loop(s.world, operator, members, s.recorders.Recorder(out=tmp_path))
            s.run()

    rounds = [pd.read_csv(out / "grid.csv")["rounds"].tolist() for out in (tmp_path, tmp_path / "together")]
    assert rounds[0] != rounds[1]  # so that each loop is called while it is the other's turn
    assert tables(tmp_path / "together") == tables(tmp_path / "alone")


@pytest.mark.parametrize("attribute", ["offer", "report"])
def test_a_persistent_message_is_refused(tmp_path, attribute):
    with (
        stage(tmp_path, devices=[{"behave": by_the_rules, "persistent": [attribute]}]) as s,
        pytest.raises(dra.InputError, match=f"the {attribute} of Device-0.it is persistent"),
    ):
        wire(s, *s.devices)


def test_a_simulator_outside_the_group_is_named(tmp_path):
    with stage(tmp_path) as s, pytest.raises(dra.InputError, match="Aggregator-0 and Loads-1 share no group"):
        wire(s, s.world.start("Loads", **RUN).EVFleet(count=2))


def test_fleets_of_one_name_are_warned_of_and_cannot_be_recorded_device_by_device(tmp_path):
    with stage(tmp_path) as s:
        with s.in_group():
            twins = [loads.EVFleet(count=2) for loads in (s.loads, s.world.start("Loads", **RUN))]
        with pytest.warns(UserWarning, match="Loads-0.EVFleet-0 and Loads-1.EVFleet-0 share the name"):
            wire(s, *twins, record_loads=True)
        with pytest.raises(dra.RunError, match="are both named 'EVFleet-0'"):
            s.run()


def test_two_recorders_cannot_write_into_one_folder(tmp_path):
    with stage(tmp_path) as s:
        with pytest.raises(dra.InputError, match="overwrite=True"):
            s.recorders.Recorder(out=tmp_path)
        wire(s, fleet := s.loads.EVFleet(count=2))
        second = s.recorders.Recorder(out=tmp_path, overwrite=True)
        dra.connect_loop(s.world, s.operator, {s.aggregator: [fleet]}, second)
        with pytest.raises(dra.RunError, match="give each recorder and each run a folder of its own"):
            s.run()

    assert progress(tmp_path) == ("incomplete", 1)
    assert len(pd.read_csv(tmp_path / "timeseries.csv")) == 1


@pytest.mark.parametrize(("until", "steps"), [(3, 1), (2 * PERIOD, 2)])
def test_an_until_that_leaves_out_a_period_is_warned_of(tmp_path, until, steps):
    with stage(tmp_path) as s:
        wire(s, s.loads.EVFleet(count=2))
        with pytest.warns(UserWarning, match=f"after {steps} of 3 periods.* the whole run has 180"):
            s.run(until)
    assert progress(tmp_path) == ("incomplete", steps)


def test_a_float_until_runs_every_step_of_a_served_simulator(tmp_path):
    with (
        served("Loads") as (address, outcome),
        stage(tmp_path, simulators={"Loads": {"connect": str(address)}}) as s,
    ):
        wire(s, s.loads.EVFleet(count=2))
        s.run(3 * 3600 / 60)

    outcome.result()
    assert progress(tmp_path) == ("complete", 3)


def test_rt_factor_is_refused_with_the_way_that_works(tmp_path):
    with stage(tmp_path) as s:
        wire(s, s.loads.EVFleet(count=2))
        with pytest.raises(dra.InputError, match=r"rt_factor.* on_step"):
            s.run(rt_factor=1e-5)
