"""Recognising the columns of a charging log, by their names and what they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.time_columns import END, START, ZONE, holds_clocks, holds_dates, lacks_clock
from dr_aggregator.inputs.tables.column_names import says, unit_in
from dr_aggregator.inputs.tables.numbers import is_number
from dr_aggregator.inputs.tables.table import Table

_WORDS = {
    "arrival": rf"{START}|\w*start|arriv\w*|plug(?:ged)? ?in\w*|connect\w*|ankunft\w*|"
    r"\w*beginn|d[ée]but|inicio",
    "departure": rf"{END}|\w*(?:stop|ende)|(?:session|charge|transaction)end|depart\w*|plug(?:ged)? ?out\w*|"
    r"unplug\w*|disconnect\w*|finish\w*|abfahrt\w*|fin|slutt?",
    "energy_kwh": r"\w*energ\w*|[km]?wh|\w*kwh\w*|consum\w*|verbrauch|lademenge",
    "max_power_kw": r"\w*power|kw|\w*leistung|puissance|rating",
}
_OTHER_THINGS = {
    "arrival": "estimated|expected|planned|requested",
    "departure": "estimated|expected|planned|requested",
    "energy_kwh": r"cost|price|fee|per|rate|tariff|preis|savings|meter|capacity|soc|battery",
    "max_power_kw": r"avg|average|mean|min|id|type|factor|kwh",
}


@dataclass(frozen=True)
class SessionColumns:
    """Positions in the table. A time is one column, or a date and a clock."""

    arrival: list[int]
    departure: list[int]
    energy: int
    power: int | None


def find_session_columns(table: Table, given: Mapping[str, str | Sequence[str]]) -> SessionColumns:
    """Return the columns that the user names, and for the rest the only ones that fit."""
    if not isinstance(given, Mapping) or set(given) - set(_WORDS):
        raise InputError(
            f"{table.path}: `columns` maps {', '.join(_WORDS)} to the file's names; got {given!r}"
        )
    chosen = {}
    for role, names in given.items():
        parts = list(map(str, names if isinstance(names, list | tuple) else [names]))
        if not 1 <= len(parts) <= (2 if role in ("arrival", "departure") else 1):
            raise InputError(f"{table.path}: `columns` gives {len(parts)} names for {role}; give one")
        chosen[role] = [table.find(name, f"the {role} column") for name in parts]
    arrival, departure = (_time(table, role, chosen.get(role)) for role in ("arrival", "departure"))
    energy = _only(table, "energy_kwh", chosen.get("energy_kwh") or _numeric(table, "energy_kwh"))
    powers = chosen.get("max_power_kw") or [k for k in _numeric(table, "max_power_kw") if k != energy]
    return SessionColumns(
        arrival, departure, energy, _only(table, "max_power_kw", powers) if powers else None
    )


def zone_column(table: Table, role: str) -> int | None:
    """Return the column that names the zone of arrivals or of departures, if there is one."""
    zones = [k for k, name in enumerate(table.names) if says(name, ZONE) and not holds_dates(table, k)]
    return next(iter([k for k in zones if says(table.names[k], _WORDS[role])] or zones), None)


def _named(table: Table, role: str) -> list[int]:
    return [
        k
        for k, name in enumerate(table.names)
        if says(name, _WORDS[role]) and not says(name, _OTHER_THINGS[role])
    ]


def _numeric(table: Table, role: str) -> list[int]:
    kind = "energy" if role == "energy_kwh" else "power"
    fitting = [
        k for k in _named(table, role) if (unit := unit_in(table.names[k])) is None or unit.kind == kind
    ]
    return [k for k in fitting if table.holds(k, is_number)] or (fitting if kind == "energy" else [])


def _time(table: Table, role: str, given: list[int] | None) -> list[int]:
    if given and len(given) == 2:
        return given
    everything, named = range(len(table.names)), _named(table, role)
    candidates = given or named
    if whole := [k for k in candidates if holds_dates(table, k) and not lacks_clock(table, k)]:
        return [_only(table, role, whole)]
    dates, clocks = (
        [k for k in candidates if holds(table, k)] or [k for k in named if holds(table, k)]
        for holds in (holds_dates, holds_clocks)
    )
    if clocks:
        dates = dates or [k for k in everything if holds_dates(table, k) and lacks_clock(table, k)]
        return [_only(table, role, dates), _only(table, role, clocks)]
    if dates and not any(":" in cell for cell in table.sample(dates[0])):
        raise InputError(
            f"{table.path}: {table.quoted(dates)} gives no time of day; name the date and the clock with "
            f"columns={{{role!r}: ['date column', 'time column']}}"
        )
    return [_only(table, role, given or dates or (named if len(named) == 1 else []))]


def _only(table: Table, role: str, found: list[int]) -> int:
    if len(found) == 1:
        return found[0]
    fault = (
        f"{table.quoted(found)} could each be"
        if found
        else f"none of {table.quoted(range(len(table.names)))} is recognised as"
    )
    raise InputError(f"{table.path}: {fault} the {role}; choose with columns={{{role!r}: ...}}")
