"""The optional tables are enough to check a run without the package."""

import numpy as np
import pandas as pd
import pytest

import dr_aggregator as dra
from tests.scenario.small import write_scenario

MORE = (
    "[output]\ndevices = true\nplans = true\n[disturbances]\nparameter_error = 0.1\nearly_departures = 0.5\n"
)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("details")
    changes = {"\nhours = 4": "\nhours = 18", "= 32": "= [30, 28, 34, 33]", '"south"': '"=south"'}
    dra.run_scenario(write_scenario(folder, changes, MORE), folder, mode="negotiated")
    return lambda name: pd.read_csv(folder / f"{name}.csv")


def test_every_room_follows_its_true_parameters_and_its_power(table):
    rooms = table("devices").query("fleet == 'north/tcl-0'")
    lag_h = (rooms.true_resistance_k_per_kw * rooms.true_capacitance_kwh_per_k).to_numpy()
    k_per_kw, temperature_c = (
        (rooms.true_resistance_k_per_kw * rooms.true_cop).to_numpy(),
        rooms.initial_c.to_numpy(),
    )
    steps = table("states").query("fleet == 'north/tcl-0'").groupby("time")
    for _, state in steps:
        goal_c = state.ambient_c.to_numpy() - k_per_kw * state.power_kw.to_numpy()
        temperature_c = goal_c + (temperature_c - goal_c) * np.exp(-1 / lag_h)
        assert state.temperature_c.to_numpy() == pytest.approx(temperature_c)
    assert len(steps) == 18 and len(rooms) == 30 and (rooms.cop != rooms.true_cop).all()


def test_the_stays_and_the_cars_power_give_the_unserved_energy(table):
    stays, cars = (
        table("stays").query("true_departure_h <= 18"),
        table("states").query("fleet == 'north/ev-0'"),
    )
    unserved_kwh = table("fleets").unserved_kwh.sum()
    assert (
        stays.need_kwh.sum() - 0.92 * cars.power_kw.sum() == pytest.approx(unserved_kwh) and unserved_kwh > 1
    )
    assert (stays.true_departure_h < stays.departure_h).any()


def test_each_plan_begins_with_its_dispatch_and_spans_the_horizon(table):
    plans, series = table("plans"), table("timeseries")
    first = plans.query("period == 0").reset_index()
    assert first[["time", "aggregator", "dispatch_mw", "price"]].equals(
        series[["time", "aggregator", "dispatch_mw", "price"]]
    )
    assert plans.dispatch_mw.abs().sum() == pytest.approx(series.plan_mwh.sum()) and len(plans) == 6 * len(
        series
    )
    assert plans.period_time[5] == "2024-07-15T22:00:00-04:00"


def test_a_name_stays_text(table):
    assert "'=south/tcl-0" in set(table("devices").fleet) & set(table("states").fleet)
