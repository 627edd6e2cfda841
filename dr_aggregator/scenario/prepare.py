"""A scenario file as the parameters of its simulators. Everything is read and checked before a run starts."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dr_aggregator.devices.fleet import Surroundings
from dr_aggregator.devices.kinds import KINDS, create_fleet
from dr_aggregator.devices.policies import find_policy
from dr_aggregator.devices.settings import FleetSettings
from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid import unmodelled
from dr_aggregator.grid.ac import AcCheck
from dr_aggregator.grid.network import Network
from dr_aggregator.inputs.record import Reading
from dr_aggregator.loop.outlook import OperatorSettings, Outlook
from dr_aggregator.loop.settings import RunSettings
from dr_aggregator.market.equilibrium import default_reluctance
from dr_aggregator.market.operator import Operator
from dr_aggregator.scenario.limits import check_fleets, check_grid
from dr_aggregator.scenario.model import BUNDLED, AggregatorEntry, FleetEntry, Scenario, read_scenario
from dr_aggregator.scenario.sources import Sources
from dr_aggregator.schema import parse
from dr_aggregator.user_code import find_function


@dataclass(frozen=True, eq=False)
class PreparedFleet:
    name: str
    aggregator: str
    settings: FleetSettings
    policy: str
    reluctance: float | None


@dataclass(frozen=True, eq=False)
class Prepared:
    path: Path
    scenario: Scenario
    run: RunSettings
    operator: OperatorSettings
    fleets: list[PreparedFleet]
    ambient_c: FloatArray | None
    readings: dict[str, Reading]  # by the key that names the file
    network: Network
    grid_warnings: list[str]  # what in the net is left out or simplified; no Python warning repeats them
    functions: dict[str, Callable[..., Any]]  # the policies and controllers, by their names in the scenario
    inputs_are_drawn: bool  # whether the seed went into the net, or into sessions drawn from a log

    def aggregators(self) -> list[AggregatorEntry]:
        """Return their entries, in the equilibrium mode with the reluctance that suits the run's prices."""
        if self.run.mode != "equilibrium":
            return self.scenario.aggregator
        first = Outlook(self.operator, self.run).truth(0).window(0, 1)
        usual = default_reluctance(self.network, first, self.operator.price)
        return [e.model_copy(update={"reluctance": e.reluctance or usual}) for e in self.scenario.aggregator]

    def resolved(self) -> dict[str, Any]:
        """Return the scenario with every default filled in. What came from files is left to the files."""
        scenario = self.scenario.model_dump(mode="json", exclude_none=True)
        scenario["operator"]["max_rounds"] = self.scenario.max_rounds
        if self.run.mode == "equilibrium":
            for aggregator, entry in zip(scenario["aggregator"], self.aggregators(), strict=True):
                aggregator["reluctance"] = entry.reluctance
        entries = [entry for aggregator in scenario["aggregator"] for entry in aggregator["fleet"]]
        for entry, fleet in zip(entries, self.fleets, strict=True):
            defaults = {
                key: value for key, value in fleet.settings if key not in fleet.settings.model_fields_set
            }
            entry |= {"name": fleet.name} | {
                key: value for key, value in defaults.items() if value is not None
            }
        return scenario


@contextmanager
def _at(path: Path, key: str) -> Iterator[str]:
    try:
        yield key
    except InputError as error:
        raise InputError("\n".join(f"{path}: {key}: {line}" for line in str(error).splitlines())) from None


def prepare(path: Path, mode: str | None = None, seed: int | None = None) -> Prepared:
    return _prepare(path, read_scenario(path, mode, seed))


def prepare_for_program(
    path: str | Path | None, mode: str | None = None, seed: int | None = None
) -> Prepared:
    """Prepare a file, by default the bundled one, and give Python warnings about its net."""
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"give the scenario as the path of its TOML file, not as {type(path).__name__}")
    prepared = prepare(BUNDLED if path is None else Path(path), mode, seed)
    for sentence in prepared.grid_warnings:
        warnings.warn(sentence, unmodelled.GridWarning, stacklevel=3)
    return prepared


def with_simulation(prepared: Prepared, **changes: Any) -> Prepared:
    """Return it with other keys of [simulation], which must have no part in reading its inputs."""
    scenario = prepared.scenario
    scenario = scenario.model_copy(update={"simulation": scenario.simulation.model_copy(update=changes)})
    return replace(prepared, scenario=scenario, run=prepared.run.model_copy(update=changes))


def reseeded(prepared: Prepared, seed: int) -> Prepared:
    """Return it with another seed. Files are read again only if the seed has a part in them."""
    changed = with_simulation(prepared, seed=seed)
    redraw = prepared.inputs_are_drawn and seed != prepared.run.seed
    return _prepare(prepared.path, changed.scenario) if redraw else changed


def _prepare(path: Path, scenario: Scenario) -> Prepared:
    timing = scenario.simulation.model_dump()
    run = RunSettings(start_date=timing.pop("start"), disturbances=scenario.disturbances, **timing)
    sources = Sources(path.parent, run)
    ambient_c = None
    if scenario.weather:
        with _at(path, "weather") as key:
            ambient_c = sources.weather(key, scenario.weather)
    fleets: list[PreparedFleet] = []
    functions = _functions(path, scenario)
    for a, aggregator in enumerate(scenario.aggregator):
        for f, entry in enumerate(aggregator.fleet):
            twins = sum(earlier.kind == entry.kind for earlier in aggregator.fleet[:f])
            name = entry.name or f"{aggregator.name}/{entry.kind}-{twins}"
            settings = _fleet_settings(path, f"aggregator[{a}].fleet[{f}]", entry, name, sources)
            with _at(path, f"aggregator[{a}].fleet[{f}]"):
                if any(name == earlier.name for earlier in fleets):
                    raise InputError(f"name {name!r} is taken; choose another")
                fleets.append(
                    PreparedFleet(name, aggregator.name, settings, aggregator.policy, entry.reluctance)
                )
                check_fleets([fleet.settings for fleet in fleets], run, sharded=scenario.dask is not None)
                create_fleet(
                    settings, Surroundings(run.timeline, run.seed, name), range(min(settings.count, 1000))
                )
    operator = _operator(path, scenario, run, sources)
    with _at(path, f"grid {scenario.grid.source!r}"):
        network, grid_warnings = _checked_network(scenario, operator, run)
    return Prepared(
        path, scenario, run, operator, fleets, ambient_c, sources.readings, network, grid_warnings, functions,
        sources.has_drawn,
    )  # fmt: skip


def _functions(path: Path, scenario: Scenario) -> dict[str, Callable[..., Any]]:
    functions: dict[str, Callable[..., Any]] = {}
    for a, entry in enumerate(scenario.aggregator):
        for key, find in (("policy", find_policy), ("controller", find_function)):
            if (name := getattr(entry, key)) is not None and (name not in functions or ":" not in name):
                with _at(path, f"aggregator[{a}].{key}"):
                    functions[name] = find(name, path.parent)
    return functions


def _fleet_settings(path: Path, place: str, entry: FleetEntry, name: str, sources: Sources) -> FleetSettings:
    model, given = KINDS[entry.kind].settings, dict(entry.model_extra or {})
    if entry.table:
        with _at(path, f"{place}.table") as key:
            columns = sources.table(key, entry.table, model)
            for twice in sorted(set(columns) & set(given)):
                if not np.array_equal(columns[twice], given[twice]):
                    raise InputError(f"{entry.table.file} sets {twice} too; remove it from the scenario")
        given |= columns
    if entry.sessions:
        if unused := sorted(
            set(given) & {"pattern", "arrival_hour", "departure_hour", "energy_kwh", "max_power_kw"}
        ):
            raise InputError(
                f"{path}: {place}.{unused[0]}: the log sets this; remove it, or move it into sessions"
            )
        count = (
            parse(model, given, f"{path}: {place}", FleetEntry.model_fields).count
            if "count" in given
            else None
        )
        with _at(path, f"{place}.sessions") as key:
            given |= sources.sessions(key, entry.sessions, name, count)
    if entry.file:
        with _at(path, f"{place}.file") as key:
            given["polytopes"] = sources.polytopes(key, entry.file)
    if isinstance(given.get("polytopes"), list):
        given.setdefault("count", len(given["polytopes"]))
    return parse(model, given, f"{path}: {place}", FleetEntry.model_fields)


def _operator(path: Path, scenario: Scenario, run: RunSettings, sources: Sources) -> OperatorSettings:
    with _at(path, "grid.source") as key:
        parameters = sources.grid(key, scenario.grid)
        check_grid(len(parameters["grid"].bus), run)
    for name in ("load_scale", "renewable_scale", "price"):
        if series := getattr(scenario.grid, name):
            with _at(path, f"grid.{name}") as key:
                parameters[name] = sources.series(key, series, is_scale=name != "price")
    unmodelled.mark_as_reported(parameters["grid"])
    return OperatorSettings(**dict(scenario.operator), **parameters, events=scenario.event)


def _checked_network(
    scenario: Scenario, operator: OperatorSettings, run: RunSettings
) -> tuple[Network, list[str]]:
    """Return the DC network and the warnings about it, once it has proved fit for the scenario."""
    network = Network(operator.grid, operator.default_loading_percent)
    # One period's OPF meets every fault of the buses, the elements and the events.
    buses = {aggregator.name: aggregator.bus for aggregator in scenario.aggregator}
    first = Outlook(operator, run).truth(0).window(0, 1)
    power_factors = {aggregator.name: aggregator.power_factor for aggregator in scenario.aggregator}
    settings = operator.opf_settings(run.timeline.step_hours, power_factors)
    Operator(network, buses, 1, settings).dispatch(first, {})
    if operator.ac_check:
        AcCheck(network, list(buses.values()), settings)
    return network, [*network.warnings, *unmodelled.under_conditions(network, first)]
