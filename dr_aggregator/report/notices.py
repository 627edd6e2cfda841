"""What a reader must know before trusting a run's figures, in plain words."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dr_aggregator.report.text import counted, number
from dr_aggregator.results.voltages import worst_bus

_MOST_PLACES = 5
_MOST_RANGES = 30
_SLACK = {
    "unserved": "demand not served in the island of {}",
    "surplus": "output not absorbed in the island of {}",
    "overload": "overload of {}",
    "ramp": "ramp limit of {} broken",
    "import_limit": "import above its limit",
    "cap": "{} above its curtailment",
    "curtailment": "output of {} spilt",
}
# By the summary's key; shown when it is not zero.
_COUNTS = {
    "relaxed_load_steps": (
        "Relaxed loads.",
        "In {} no power could keep a load within its limits, so they were widened as little as possible.",
    ),
    "fallback_load_steps": (
        "Fallbacks.",
        "In {} a load missed or ignored its setpoint and ran on its own control.",
    ),
    "lost_bids": ("Lost bids.", "In {} a bid did not arrive, and its loads ran on their own control."),
    "ac_not_converged": (
        "No AC solution.",
        "In {} the AC power flow did not converge, or its tap controllers did not settle, so those steps "
        "have no voltages or AC loadings.",
    ),
}
_AMOUNTS = {
    "comfort_violation_kh": ("Comfort was violated.", "Rooms were outside their band by {} K·h in all."),
    "ev_unserved_kwh": ("EVs left short.", "They lacked {} kWh in all."),
    "other_unserved_kwh": ("Deferrable loads fell short.", "They lacked {} kWh when their windows closed."),
}


class Notice(NamedTuple):
    title: str
    text: str
    severe: bool = False

    def line(self) -> str:
        """Return it for the terminal."""
        return f"warning: {self.title} {self.text}"


def notices(summary: Mapping[str, Any], slack: pd.DataFrame) -> Iterator[Notice]:
    if summary["status"] != "complete":
        cause = f" Cause: {summary['failure']}" if "failure" in summary else ""
        done = f"{summary['steps']:,} of {counted(summary['planned_steps'], 'step')}"
        yield Notice("The run is incomplete.", f"Every figure covers only {done}.{cause}", severe=True)
    if len(slack):
        yield Notice("A limit could not be kept.", _slack(summary, slack))
    if voltages := voltage_notice(summary):
        yield Notice("A voltage is outside its limits.", voltages)
    if text := convergence_notice(summary):
        yield Notice("The equilibrium was not reached.", text)
    if names := _unweighted(summary.get("scenario")):
        text = f"In this mode each load follows prices, so the policy of {names} does not decide who moves."
        yield Notice("A policy's weights are not used.", text)
    missed_mwh = summary.get("undelivered_mwh", 0)
    if missed_mwh > max(1e-3 * abs(summary.get("dispatched_mwh", 0)), 1e-5):  # beyond the solvers' tolerance
        text = f"The loads drew {number(missed_mwh)} MWh more or less than they were asked to."
        yield Notice("The dispatch was not met.", text)
    for key, (title, text) in _AMOUNTS.items():
        if (amount := number(summary.get(key, 0))) != "0":
            yield Notice(title, text.format(amount))
    for key, (title, text) in _COUNTS.items():
        if count := summary.get(key):
            yield Notice(title, text.format(counted(count, "step" if key == "ac_not_converged" else "case")))
    if (loading := summary.get("max_ac_loading_percent") or 0) > 100.05:
        text = f"A branch reaches {loading:.1f}% in AC. The OPF is DC, and sees only active power."
        yield Notice("AC overload.", text)
    yield from grid_notices(summary.get("grid_warnings", []))
    for reading in summary.get("inputs", {}).values():
        if reading["repairs"]:
            yield Notice("Input was repaired.", f"{reading['file']}: {_repairs(reading['repairs'])}.")


def grid_notices(grid_warnings: Iterable[str]) -> list[Notice]:
    return [Notice("The net is not modelled in full.", sentence) for sentence in grid_warnings]


def _unweighted(scenario: Mapping[str, Any] | None) -> str:
    """Return the aggregators that have chosen a policy in a mode which splits nothing."""
    if not scenario or scenario["simulation"]["mode"] not in ("equilibrium", "price"):
        return ""
    entries = (entry for entry in scenario["aggregator"] if not entry.get("controller"))
    return ", ".join(entry["name"] for entry in entries if entry["policy"] != "equitable")


def convergence_notice(summary: Mapping[str, Any]) -> str | None:
    if not (steps := summary.get("unconverged_steps")):
        return None
    return (
        f"In {counted(steps, 'step')} the search stopped, with the loads' answer up to "
        f"{summary['max_mismatch_mw']:.3g} MW from what the grid would serve at its prices. The answer was "
        "dispatched, so it may cost more or break a limit; raise operator.max_rounds, or the reluctance."
    )


def voltage_notice(summary: Mapping[str, Any]) -> str | None:
    """Return a few sentences on the voltages that were outside their limits, or None if none was.

    A summary from before these were counted is judged by its extremes, against 0.9 and 1.1 pu.
    """
    if "voltage_violation_steps" in summary:
        if not (steps := summary["voltage_violation_steps"]):
            return None
        size, worst = summary["max_voltage_violation_pu"], summary.get("worst_voltage")
        when = f"In {counted(steps, 'step')}"
    else:
        found = worst_bus([None, None], np.array([summary.get("min_vm_pu"), summary.get("max_vm_pu")], float))
        if not (size := found["voltage_violation_pu"]) > 0:
            return None
        worst = {"vm_pu": found["violating_vm_pu"], "limit_pu": found["violated_limit_pu"]}
        when = "In some steps"
    places = 4 if size >= 1e-4 else 6
    text = f"{when} the AC voltage of a bus was outside its limits, by up to {size:.{places}f} pu"
    if worst:
        text += f": {worst['vm_pu']:.{places}f} pu"
        if worst.get("bus") is not None:
            text += f" at bus {worst['bus']}"
        if "time" in worst:
            text += f" on {datetime.fromisoformat(worst['time']).isoformat(' ', 'minutes')}"
        text += f", against a limit of {worst['limit_pu']:g}"
    return f"{text}. The OPF is DC, and does not limit voltages."


def _slack(summary: Mapping[str, Any], slack: pd.DataFrame) -> str:
    energy = slack.groupby(["cause", "element"])["mw"].sum() * summary["step_hours"]
    places = [
        f"{_SLACK.get(cause, 'at {}').format(element)} ({number(mwh)} MWh)"
        for (cause, element), mwh in energy.nlargest(_MOST_PLACES).items()
    ]
    if len(energy) > len(places):
        places.append(f"{len(energy) - len(places):,} more in slack.csv")
    return (
        f"In {counted(slack['time'].nunique(), 'step')} the OPF needed slack: {'; '.join(places)}. "
        f"The penalty for it, {number(summary['slack_cost'])}, is part of the cost."
    )


def _repairs(repairs: list[dict[str, Any]]) -> str:
    lines: dict[tuple[str, str], set[int]] = {}
    for repair in repairs:
        lines.setdefault((repair["cause"], repair["action"]), set()).add(repair["line"])
    largest = sorted(lines.items(), key=lambda item: -len(item[1]))[:_MOST_RANGES]
    parts = [
        f"{counted(len(numbers), 'row')}, {cause}: {action} ({_ranges(sorted(numbers))})"
        for (cause, action), numbers in largest
    ]
    return "; ".join(parts + ["more in summary.json"] * (len(lines) > len(largest)))


def _ranges(lines: list[int]) -> str:
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    text = ", ".join(
        str(first) if first == last else f"{first}–{last}" for first, last in runs[:_MOST_RANGES]
    )
    more = " and more, listed in summary.json" if len(runs) > _MOST_RANGES else ""
    return f"line{'s' if len(lines) > 1 else ''} {text}{more}"
