"""Each period runs on its own measurement, however the world and the source are set up."""

from contextlib import ExitStack, nullcontext

import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from tests.simulators.loop import ORDER, tables
from tests.simulators.neighbours import PERIOD, progress, stage, wire
from tests.simulators.servers import served

VALUES = [31.0, 36.0, 28.0]  # as °C, and as a price
pytestmark = pytest.mark.filterwarnings("ignore:A connection between", "ignore:.*did not produce output")


def source_of(s, values, persistent=True, every=PERIOD):
    """A value of None is a period in which the source says nothing."""

    def behave(time, _):
        return {} if (value := values[time // PERIOD]) is None else {"value": value}

    return s.world.start("Source", behave=behave, every=every, persistent=["value"] * persistent).Thing()


def run(out, values=VALUES, mode="outer", *, source=None, inside=False, lazy=True, **options):
    with stage(out, mode, grid="case33bw", **options) as s:
        wire(s, fleet := s.loads.TCLFleet(count=5, spread=0, ambient_c=30))
        with s.in_group() if inside else nullcontext():
            thing = source_of(s, values, **source or {})
        s.world.connect(thing, fleet, ("value", "T_ambient[°C]"))
        s.world.connect(thing, s.operator, ("value", "price[/MWh]"))
        s.run(lazy_stepping=lazy)
    return out


def assert_ran_on(out, values):
    """A feeder has the price of its external grid, and the rooms' physics gives the outdoor temperature."""
    assert progress(out) == ("complete", 3)
    series, rooms_c = pd.read_csv(out / "timeseries.csv"), pd.read_csv(out / "fleets.csv")["temperature_c"]
    kept, cooling_k = np.exp(-1 / 4), 2 * 2.5 * 1000 * series["realised_mw"] / 5
    outdoors_c = (rooms_c - kept * rooms_c.shift()) / (1 - kept) + cooling_k
    np.testing.assert_allclose(outdoors_c[1:], values[1:], atol=1e-6)
    np.testing.assert_allclose(series["price"][1:], values[1:])


@pytest.mark.parametrize("mode", ["outer", "negotiated", "uncontrolled"])
@pytest.mark.parametrize("place", ["in process", "served"])
def test_without_the_cache_the_result_is_the_same(tmp_path, mode, place):
    with ExitStack() as stack:
        servers = {name: stack.enter_context(served(name)) for name in ORDER if place == "served"}
        simulators = {name: {"connect": str(address)} for name, (address, _) in servers.items()}
        out = run(tmp_path / "without", mode=mode, simulators=simulators, cache=False)

    for _, outcome in servers.values():
        outcome.result()
    if mode != "uncontrolled":  # that check needs constant power, and a thermostat varies it within a period
        assert_ran_on(out, VALUES)
    assert tables(out) == tables(run(tmp_path / "with", mode=mode))


@pytest.mark.parametrize(
    "options",
    [
        {"inside": True},
        {"source": {"persistent": False}},
        {"source": {"every": 20}, "cache": False, "lazy": False},
    ],
    ids=["inside the group", "event-based", "running ahead"],
)
def test_each_period_gets_its_own_value(tmp_path, options):
    assert_ran_on(run(tmp_path, **options), VALUES)


@pytest.mark.parametrize("cache", [True, False])
def test_the_last_event_holds_with_a_warning(tmp_path, cache):
    with pytest.warns(
        UserWarning, match=r"19:00: .* from Source-0.it did not come; its last value"
    ) as caught:
        run(tmp_path, [*VALUES[:2], None], source={"persistent": False}, cache=cache)

    assert_ran_on(tmp_path, [*VALUES[:2], VALUES[1]])
    assert sum("did not come" in str(warning.message) for warning in caught) == 2  # the fleet, the operator


def test_a_source_that_starts_late_is_warned_of(tmp_path):
    with pytest.warns(
        UserWarning, match=r"18:00: .* came for the first time; the earlier periods ran without"
    ):
        run(tmp_path, [None, *VALUES[1:]], source={"persistent": False})
    assert_ran_on(tmp_path, VALUES)


@pytest.mark.parametrize(("values", "steps"), [([None, *VALUES[1:]], 0), ([*VALUES[:2], None], 2)])
def test_a_persistent_source_without_a_value_is_refused(tmp_path, values, steps):
    with pytest.raises(dra.RunError, match=r"from Source-0.it has no value"):
        run(tmp_path, values)
    assert progress(tmp_path) == ("incomplete", steps)


def test_a_source_that_runs_ahead_of_mosaiks_cache_is_right_or_refused_with_the_remedy(tmp_path):
    """Whether mosaik drops the value too early depends on the order in which it happens to call."""
    expected = tables(run(tmp_path / "lazy", source={"every": 170}))
    try:
        assert tables(run(tmp_path / "eager", source={"every": 170}, lazy=False)) == expected
    except dra.RunError as error:
        assert "needs World(cache=False)" in str(error)
    assert tables(run(tmp_path / "remedy", source={"every": 170}, lazy=False, cache=False)) == expected


@pytest.mark.parametrize("cache", [True, False])
def test_a_value_that_comes_after_the_plan_is_refused(tmp_path, cache):
    def behave(time, has_heard):
        return {"value": 35.0} if has_heard else {}

    with stage(tmp_path, devices=[{"behave": behave}], cache=cache) as s:
        wire(s, fleet := s.loads.TCLFleet(count=5, ambient_c=30))
        s.world.connect(s.aggregator, *s.devices, ("bid", "setpoints"))
        s.world.connect(
            *s.devices, fleet, ("value", "T_ambient[°C]"), weak=True, initial_data={"value": None}
        )
        with pytest.raises(dra.RunError, match=r"from Device-0.it came after the period was planned"):
            s.run()


def test_two_sources_that_take_turns_are_refused(tmp_path):
    with stage(tmp_path) as s:
        wire(s, s.loads.EVFleet(count=2))
        for values in ([30, None, None], [None, 40, 40]):
            s.world.connect(source_of(s, values, persistent=False), s.operator, ("value", "price[/MWh]"))
        with pytest.raises(dra.RunError, match=r"comes from Source-0.it and Source-1.it"):
            s.run()
