"""A comparison as a table and in sentences, for the page and the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dr_aggregator.report.limit_notices import dc_advice
from dr_aggregator.report.notices import convergence_notice
from dr_aggregator.report.text import (
    NONE,
    counted,
    decimals,
    describe_event,
    describe_expectation,
    disturbances,
    is_rated,
    number,
    per_unit,
    percent,
)
from dr_aggregator.results.comparison import BASELINE, CONTROLLER
from dr_aggregator.results.limits import CURTAILMENT, OVERLOADED_PERCENT, broken_mwh
from dr_aggregator.results.summary import room_violation_kh

NAMES = {
    "uncontrolled": "uncontrolled",
    "price": "price",
    "outer_pooled": "outer, pooled",
    "outer_per_class": "outer, per class",
    "negotiated": "negotiated",
    "equilibrium": "equilibrium",
    "central": "central",
    "controller": "controller",
}
_SUBJECTS = {
    "price": "Following the price",
    "outer_pooled": "The pooled outer bid",
    "outer_per_class": "The outer bid per class",
    "negotiated": "Negotiation",
    "equilibrium": "The equilibrium",
    "central": "The central LP",
    "controller": "Your controller",
}
_LIMITS = {
    "unserved": "demand not served",
    "surplus": "output not absorbed",
    "overload": "overload, summed over branches",
    "ramp": "beyond ramp limits",
    "import_limit": "above the import limit",
    "cap": "above a curtailment",
    "collapse": "beyond what the net can carry",
}
_MOST_EVENTS = 10
_NOTABLE = 0.02  # a smaller share of the saving, or of the energy, is not worth a warning

Comparison = Mapping[str, Any]


class Row(NamedTuple):
    label: str
    cells: list[str]
    style: str = ""  # "key" for a main figure, "part" for a detail of the row above


def money_places(comparison: Comparison) -> int:
    return decimals(max(abs(run["saving"]) for run in comparison["runs"].values()))


def _is_ac(comparison: Comparison) -> bool:
    return comparison["runs"][BASELINE]["network"] == "ac"


def _broken_mwh(run: Mapping[str, Any]) -> float:
    return broken_mwh(run["broken_limits_mwh"])


def is_overloaded(run: Mapping[str, Any]) -> bool:
    return (run["max_ac_loading_percent"] or 0) > OVERLOADED_PERCENT


def table(comparison: Comparison) -> Iterator[Row]:
    """Yield a row for each figure that any run has, with a cell for each run."""
    runs = [
        run | {"broken_mwh": _broken_mwh(run), "room_violation_kh": room_violation_kh(run)}
        for run in comparison["runs"].values()
    ]
    money = money_places(comparison)

    def row(label: str, key: str, style: str = "", places: int | None = None, of: Any = runs) -> Row:
        values = [run[key] for run in of]
        if places is None:
            places = decimals(max(abs(value or 0) for value in values))
        return Row(label, [number(value, places) for value in values], style)

    def shares(label: str, key: str) -> Row:
        return Row(label, [percent(run[key]) for run in runs])

    def broken(cause: str) -> Row:
        amounts = [{cause: run["broken_limits_mwh"].get(cause, 0.0)} for run in runs]
        return row(_LIMITS.get(cause, cause), cause, "part", of=amounts)

    causes = sorted({cause for run in runs for cause in run["broken_limits_mwh"]} - {CURTAILMENT})
    optional = {key: any(run[key] for run in runs) for key in runs[0]}
    rows = [
        row("Saving got", "saving", "key", money),
        row("by shifting", "saving_shifting", "part", money),
        row("by using less energy", "saving_less_energy", "part", money),
        shares(f"Share of the {comparison['reference']} saving", "saving_share"),
        row("Rank by saving", "rank", places=0),
        optional["expectations"] and Row("Expectations met", [_tally(run["expectations"]) for run in runs]),
        _ends_while_charging(comparison)
        and row("Saving until all cars have left", "saving_until_departure", places=money),
        row("Saving promised", "promised_saving", "key", money),
        row("Hours outside the grid's limits", "hours_outside_limits", "key", 2),
        row("Broken limits of power (MWh)", "broken_mwh", "key"),
        *map(broken, causes),
        row("Lowest voltage (pu)", "min_vm_pu", places=4),
        row("Highest voltage (pu)", "max_vm_pu", places=4),
        optional["voltage_violation_steps"]
        and row("Steps beyond a voltage limit", "voltage_violation_steps", "key", 0),
        optional["voltage_violation_steps"] and row("by up to (pu)", "max_voltage_violation_pu", "part", 4),
        any(map(is_rated, runs)) and row("Highest AC loading (%)", "max_ac_loading_percent", places=1),
        row(f"Losses, {'' if _is_ac(comparison) else 'not '}in the cost (MWh)", "losses_mwh"),
        optional["curtailed_mwh"] and row("Renewable output curtailed (MWh)", "curtailed_mwh"),
        optional["mean_temperature_c"] and row("Comfort violation (K·h)", "room_violation_kh"),
        row("Mean room temperature (°C)", "mean_temperature_c", places=2),
        optional["mean_tank_temperature_c"] and row("Water too cold (K·h)", "tank_violation_kh"),
        optional["hot_water_unserved_kwh"]
        and row("heat that it lacked (kWh)", "hot_water_unserved_kwh", "part"),
        row("Mean tank temperature (°C)", "mean_tank_temperature_c", places=2),
        row("EV energy unserved (kWh)", "ev_unserved_kwh"),
        optional["other_unserved_kwh"] and row("Other energy unserved (kWh)", "other_unserved_kwh"),
        row("Cost as settled", "cost", places=money),
        optional["slack_cost"] and row("of which penalties", "slack_cost", "part", money),
        row("Saved within the run", "saving_generation", places=money),
        row("Saved after it, by the end state", "saving_end_state", places=money),
        row("Undelivered (MWh)", "undelivered_mwh", "key"),
        shares("Missed in whole plans", "undeliverable_share"),
        row("Energy drawn (MWh)", "realised_mwh"),
        row("Energy put off or unserved (MWh)", "deferred_mwh"),
        row("Peak of the loads (MW)", "peak_mw"),
        row("Peak of the system (MW)", "system_peak_mw"),
        row("Certified gap of a plan, mean", "mean_gap"),
        row("largest", "max_gap", "part"),
        row("Rounds, mean", "mean_rounds", places=1),
        row("Bid size (rows)", "bid_rows", places=0),
        row("Run time (s)", "seconds", places=1),
    ]
    for index in range(min(len(runs[0]["events"]), _MOST_EVENTS)):
        events = [run["events"][index] for run in runs]
        rows += [
            row(f"Event {index + 1}: peak during it (MW)", "during_peak_mw", of=events),
            row("drawn ahead (MWh)", "ahead_mwh", "part", of=events),
            row("shed (MWh)", "shed_mwh", "part", of=events),
            row("rebound (MW)", "rebound_mw", "part", of=events),
            row("rebound (MWh)", "rebound_mwh", "part", of=events),
        ]
    return (row for row in rows if row and set(row.cells) != {NONE})


def _tally(expectations: list[dict[str, Any]]) -> str:
    return f"{sum(each['met'] for each in expectations)} of {len(expectations)}"


def verdicts(comparison: Comparison) -> Iterator[str]:
    """Yield, for each controlled run from the best on, what it promised, what it got and what it broke."""
    money, reference, base = money_places(comparison), comparison["reference"], comparison["runs"][BASELINE]
    for name, run in sorted(comparison["runs"].items(), key=lambda item: item[1]["rank"]):
        if name not in _SUBJECTS:
            continue
        amount = number(abs(run["saving"]), money)
        got = f"lost {amount}" if run["saving"] < 0 and amount != "0" else f"saved {amount}"
        if number(run["saving_less_energy"], money) != "0":
            shifting, energy = (number(run[f"saving_{part}"], money) for part in ("shifting", "less_energy"))
            amount = "less" if run["saving_less_energy"] > 0 else "more"
            got += f" ({shifting} by shifting, {energy} by using {amount} energy)"
        if (
            run["promised_saving"] is not None
            and number(run["promised_saving"] - run["saving"], money) != "0"
        ):
            got = f"promised a saving of {number(run['promised_saving'], money)} and {got}"
        if name != reference and run["saving_share"] is not None and run["saving"] > 0:
            got += f", {percent(run['saving_share'])} of the {reference} saving"
        harms = " and ".join(_harms(run))
        yield f"{_SUBJECTS[name]} {got}.{_on_the_grid(run, base)}" + (f" It {harms}." if harms else "")
    if base["hours_outside_limits"]:
        yield f"Uncontrolled loads took the grid {_outside(base)}."


def _on_the_grid(run: Mapping[str, Any], base: Mapping[str, Any]) -> str:
    if not run["hours_outside_limits"]:
        return " It kept the grid within its limits." * bool(base["hours_outside_limits"])
    if run["saving"] > 0:
        return f" Warning: that saving comes with the grid {_outside(run)}."
    return f" Warning: it took the grid {_outside(run)}."


def _outside(run: Mapping[str, Any]) -> str:
    sizes = []
    if worst := run["worst_voltage"]:
        place = f" at bus {worst['bus']}" * (worst["bus"] is not None)
        sizes.append(f"{per_unit(worst['vm_pu'], run['max_voltage_violation_pu'])} pu{place}")
    if is_overloaded(run):
        sizes.append(f"{number(run['max_ac_loading_percent'], 1)}% loading")
    if "collapse" in run["broken_limits_mwh"]:
        sizes.append("more load than it can carry at any voltage")
    at_worst = f", at worst with {' and '.join(sizes)}" * bool(sizes)
    return f"outside its limits for {run['hours_outside_limits']:,g} h{at_worst}"


def _harms(run: Mapping[str, Any]) -> Iterator[str]:
    told = ("overload", "collapse") if is_overloaded(run) else ("collapse",)  # by `_outside`
    untold = {cause: mwh for cause, mwh in run["broken_limits_mwh"].items() if cause not in told}
    if (amount := number(broken_mwh(untold))) != "0":
        other = "other " * (len(untold) < len(run["broken_limits_mwh"]))
        yield f"broke {other}limits by {amount} MWh"
    if run["end_state"]["voltages_outside_pu"] and not run["voltage_violation_steps"]:
        yield "passes a voltage limit after the run"
    if number(run["ev_unserved_kwh"]) != "0":
        yield f"left cars {number(run['ev_unserved_kwh'])} kWh short"
    if number(run["hot_water_unserved_kwh"]) != "0":
        yield f"left hot water {number(run['hot_water_unserved_kwh'])} kWh short"
    if number(run["end_state"]["unserved_kwh"]) != "0":
        yield f"leaves {number(run['end_state']['unserved_kwh'])} kWh unserved after the run"


def caveats(comparison: Comparison) -> Iterator[str]:
    """Yield what must be quoted with these figures."""
    runs, scenario, reference = comparison["runs"], comparison["scenario"], comparison["reference"]
    yield from _on_limits(comparison)
    for expected in runs.get(CONTROLLER, {}).get("expectations", []):
        if not expected["met"]:
            yield f"Your controller fails an expectation: {describe_expectation(expected)}."
    yield from comparison["grid_warnings"]
    yield from _on_end_states(comparison)
    if beyond := [run for run in runs.values() if round(run["saving_share"] or 0, 3) > 1]:
        if any(map(_breaks_limits, beyond)):
            yield "A share can pass 100%, as a run that breaks limits is spared the cost of keeping them."
        elif reference != "equilibrium":
            yield f"A share can pass 100%: each {reference} plan is best for its horizon, not for the run."
    if "equilibrium" in runs:
        yield (
            "In the equilibrium, the loads' reluctance keeps them nearer to their own profiles. That forgoes "
            "some of the saving, and much of it where prices swing by little more than the reluctance."
        )
    if text := convergence_notice(runs.get("equilibrium", {})):
        yield f"Warning: the equilibrium was not reached. {text}"
    if "price" in runs and "price" not in scenario["grid"]:
        yield (
            "The scenario has no grid.price, so the price mode's loads follow the prices that their buses "
            "would have without them."
        )
    if switched_on := disturbances(scenario):
        yield f"Disturbances are on, so a miss is not the bid's fault alone: {', '.join(switched_on)}."
    if scenario["disturbances"]["load_error"]:
        yield "No promise is shown: with load_error, the plans were costed for a demand that never came."
    if steps := max(run["ac_not_converged"] for run in runs.values()):
        yield (
            f"The AC power flow did not converge in up to {counted(steps, 'step')} of a run. Its voltages, "
            "loadings and losses leave those steps out, and so look better than they were."
        )
    if comparison["repaired_rows"]:
        yield f"Input was repaired in {counted(comparison['repaired_rows'], 'row')}; see any run's report."
    for index, event in enumerate(scenario["event"][:_MOST_EVENTS], 1):
        yield f"Event {index}: {describe_event(event)} for {event['hours']:g} h."
    if len(scenario["event"]) > _MOST_EVENTS:
        yield "compare.json has the other events."
    for name, reason in comparison["left_out"].items():
        yield f"The {name} mode is left out: {reason}."


def _on_limits(comparison: Comparison) -> Iterator[str]:
    runs = comparison["runs"]
    if harmful := {name: run for name, run in runs.items() if run["voltage_violation_steps"]}:
        ranges = (
            f"{NAMES[name]} {run['min_vm_pu']:.4f} to {run['max_vm_pu']:.4f} pu"
            for name, run in harmful.items()
        )
        advice = "" if _is_ac(comparison) else f" {dc_advice('does not limit voltages')}"
        yield (
            f"Warning: voltages are outside their limits ({'; '.join(ranges)}), so the grid may not carry "
            f"those runs.{advice}"
        )
    if later := {name: pu for name, run in runs.items() if (pu := run["end_state"]["voltages_outside_pu"])}:
        worst = (f"{NAMES[name]} {max(pu, key=lambda v: abs(v - 1)):.4f} pu" for name, pu in later.items())
        yield (
            "Warning: voltages are outside their limits in the plan after the run, on which the savings "
            f"rest too ({'; '.join(worst)})."
        )
    if not (comparison["scenario"]["operator"]["ac_check"] or _is_ac(comparison)):
        yield "Voltages were not checked, as ac_check is off."
    if overloaded := [NAMES[name] for name, run in runs.items() if is_overloaded(run)]:
        advice = "" if _is_ac(comparison) or harmful else f" {dc_advice('sees only active power')}"
        yield f"A branch is loaded above 100% in AC ({'; '.join(overloaded)}).{advice}"
    if any(map(_breaks_limits, runs.values())):
        mwh = number(_broken_mwh(runs[BASELINE]))
        yield (
            "Savings, shares and ranks leave out the penalties for broken limits. Keeping a limit costs "
            "money, so read each saving beside the limits that its run broke"
            + (f"; the uncontrolled run broke them by {mwh} MWh in all." if mwh != "0" else ".")
        )
    if any(run["curtailed_mwh"] for run in runs.values()):
        yield "A saving counts the energy that replaced curtailed output, and not the penalty for it."


def _breaks_limits(run: Mapping[str, Any]) -> bool:
    return number(_broken_mwh(run)) != "0" or (run["network"] == "ac" and run["hours_outside_limits"] > 0)


def _on_end_states(comparison: Comparison) -> Iterator[str]:
    runs, money = comparison["runs"], money_places(comparison)
    base, largest = runs[BASELINE], max(abs(run["saving"]) for run in runs.values())
    yield (
        f"Each run, the uncontrolled one too, is charged for one more deliverable plan from its end "
        f"state, over {base['end_state']['hours']:g} h. Energy that is used less or never served is valued "
        f"at the uncontrolled run's mean price, {number(comparison['end_state_price']['value'])} per MWh."
    )
    if _ends_while_charging(comparison):
        name = _leading(comparison)
        yield (
            f"The uncontrolled run ends with {number(base['end_state']['still_to_charge_mwh'])} MWh still to "
            "charge, which is planned like the others' and so saves nothing. Counted until those cars have "
            f"left, the {NAMES[name]} saving is {number(runs[name]['saving_until_departure'], money)}."
        )
    if base["end_state"]["outlasted"]:
        yield "Some cars stay beyond the last plan, so what they still need is valued at the mean price."
    if late := [NAMES[name] for name, run in runs.items() if _breaks_more(run, base)]:
        yield f"Energy was put off until it broke a limit after the run ({'; '.join(late)})."
    gaps = {name: run["end_state"]["gap"] for name, run in runs.items() if run["end_state"].get("slack_cost")}
    if vague := [name for name, gap in gaps.items() if gap > _NOTABLE * largest]:
        yield (
            "The last plan breaks limits and is not certified as the best, so the value of the end state is "
            f"only an estimate ({'; '.join(NAMES[name] for name in vague)})."
        )
    doubts = {
        name: run["saving_range"][1] - run["saving_range"][0] + run["end_state"]["gap"] * (name not in vague)
        for name, run in runs.items()
    }
    if (doubt := max(doubts.values())) > _NOTABLE * largest and number(doubt, money) != "0":
        yield (
            f"Savings are uncertain by up to {number(doubt, money)}: by the price of energy that was never "
            "served or that the last plan leaves owed, and by that plan's gap."
        )
    for key, hours in comparison["repeated_series"].items():
        yield f"The file of {key} ends {hours:g} h too soon for the last plan, so its last day is repeated."


def _leading(comparison: Comparison) -> str:
    return comparison["reference"] or next(name for name in comparison["runs"] if name != BASELINE)


def _ends_while_charging(comparison: Comparison) -> bool:
    run = comparison["runs"][_leading(comparison)]
    more = run["saving_until_departure"] - run["saving"]
    return abs(more) > _NOTABLE * abs(run["saving"]) and number(more, money_places(comparison)) != "0"


def _breaks_more(run: Mapping[str, Any], base: Mapping[str, Any]) -> bool:
    mwh, usual = (_broken_mwh(each["end_state"]) for each in (run, base))
    return mwh - usual > 1e-3 * abs(base["realised_mwh"]) + 1e-6
