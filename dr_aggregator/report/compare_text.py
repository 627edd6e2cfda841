"""A comparison as a table and in sentences, for the page and the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dr_aggregator.report.text import NONE, counted, decimals, describe_event, disturbances, number, percent

NAMES = {
    "uncontrolled": "uncontrolled",
    "outer_pooled": "outer, pooled",
    "outer_per_class": "outer, per class",
    "negotiated": "negotiated",
    "central": "central",
}
_SUBJECTS = {
    "outer_pooled": "The pooled outer bid",
    "outer_per_class": "The outer bid per class",
    "negotiated": "Negotiation",
    "central": "The central LP",
}
_MOST_EVENTS = 10

Comparison = Mapping[str, Any]


class Row(NamedTuple):
    label: str
    cells: list[str]
    style: str = ""  # "key" for a main figure, "part" for a detail of the row above


def _money_places(comparison: Comparison) -> int:
    return decimals(max(abs(run["saving"]) for run in comparison["runs"].values()))


def table(comparison: Comparison) -> Iterator[Row]:
    """Yield a row for each figure that any run has, with a cell for each run."""
    runs, money = list(comparison["runs"].values()), _money_places(comparison)

    def row(label: str, key: str, style: str = "", places: int | None = None, of: Any = runs) -> Row:
        values = [run[key] for run in of]
        if places is None:
            places = decimals(max(abs(value or 0) for value in values))
        return Row(label, [number(value, places) for value in values], style)

    def shares(label: str, key: str) -> Row:
        return Row(label, [percent(run[key]) for run in runs])

    ranges = [" to ".join(number(end, money) for end in run["saving_range"] or [None]) for run in runs]
    optional = {key: any(run[key] for run in runs) for key in runs[0]}
    rows = [
        row("Cost as settled", "cost", places=money),
        row("Cost with end states", "adjusted_cost", places=money),
        row("Saving promised", "promised_saving", "key", money),
        row("Saving got", "saving", "key", money),
        row("in generation", "saving_generation", "part", money),
        optional["slack_cost"] and row("in slack penalties", "saving_slack", "part", money),
        row("end-state correction", "saving_end_state", "part", money),
        Row("Saving at extreme end-state prices", [NONE, *ranges[1:]]),
        shares(f"Share of the {comparison['reference']} saving", "saving_share"),
        row("Undelivered (MWh)", "undelivered_mwh", "key"),
        shares("Undeliverable in whole plans", "undeliverable_share"),
        row("Energy drawn (MWh)", "realised_mwh"),
        row("Energy put off or unserved (MWh)", "deferred_mwh"),
        row("Peak of the loads (MW)", "peak_mw"),
        row("Peak of the system (MW)", "system_peak_mw"),
        row("Slack (MWh)", "slack_mwh"),
        row("Highest AC loading (%)", "max_ac_loading_percent", places=1),
        optional["mean_temperature_c"] and row("Comfort violation (K·h)", "comfort_violation_kh"),
        row("Mean room temperature (°C)", "mean_temperature_c", places=2),
        row("EV energy unserved (kWh)", "ev_unserved_kwh"),
        optional["other_unserved_kwh"] and row("Other energy unserved (kWh)", "other_unserved_kwh"),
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


def verdicts(comparison: Comparison) -> Iterator[str]:
    """Yield, for each controlled run, what it promised and what it got."""
    money, reference = _money_places(comparison), comparison["reference"]
    for name, run in comparison["runs"].items():
        if name not in _SUBJECTS:
            continue
        amount = number(abs(run["saving"]), money)
        got = f"lost {amount}" if run["saving"] < 0 and amount != "0" else f"saved {amount}"
        if (penalties := number(run["saving_slack"], money)) != "0" and run["saving"] > 0:
            got += f" ({penalties} in penalties)"
        if run["promised_saving"] is not None:
            got = f"promised a saving of {number(run['promised_saving'], money)} and {got}"
        if name != reference and run["saving_share"] is not None and run["saving"] > 0:
            got += f", {percent(run['saving_share'])} of the {reference} saving"
        yield f"{_SUBJECTS[name]} {got}."


def caveats(comparison: Comparison) -> Iterator[str]:
    """Yield what must be quoted with these figures."""
    runs, scenario, money = comparison["runs"], comparison["scenario"], _money_places(comparison)
    price, reference = comparison["end_state_price"], comparison["reference"]
    basis = (
        "the uncontrolled run's median price in steps without slack"
        if price["basis"] == "median_price"
        else "the uncontrolled run's mean cost of generation, as each of its steps needed slack"
    )
    yield (
        f"End states and unserved energy are valued at {number(price['value'])} per MWh, {basis}. "
        f"This changes the {reference} saving by {number(runs[reference]['saving_end_state'], money)}."
    )
    if unsure := [NAMES[name] for name, run in runs.items() if _changes_sign(run["saving_range"], money)]:
        yield (
            f"Whether there is a saving at all depends on that price ({'; '.join(unsure)}). "
            "A longer run makes the end state matter less."
        )
    if any(number(run["saving_slack"], money) != "0" for run in runs.values()):
        yield (
            "Costs include penalties for broken limits, which are set by slack_price and by no market. "
            f"They make up {number(runs[reference]['saving_slack'], money)} of the {reference} saving."
        )
    if any(round(run["saving_share"] or 0, 3) > 1 for run in runs.values()):
        yield f"A share can pass 100%: each {reference} plan is best for its horizon, not for the run."
    if switched_on := disturbances(scenario):
        yield f"Disturbances are on, so a miss is not the bid's fault alone: {', '.join(switched_on)}."
    if scenario["disturbances"]["load_error"]:
        yield "No promise is shown: with load_error, the plans were costed for a demand that never came."
    if steps := max(run["ac_not_converged"] for run in runs.values()):
        yield f"The AC power flow did not converge in up to {counted(steps, 'step')} of a run."
    if comparison["repaired_rows"]:
        yield f"Input was repaired in {counted(comparison['repaired_rows'], 'row')}; see any run's report."
    for index, event in enumerate(scenario["event"][:_MOST_EVENTS], 1):
        yield f"Event {index}: {describe_event(event)} for {event['hours']:g} h."
    if len(scenario["event"]) > _MOST_EVENTS:
        yield "compare.json has the other events."
    for name, reason in comparison["left_out"].items():
        yield f"The {name} mode is left out: {reason}."


def _changes_sign(extremes: list[float] | None, places: int) -> bool:
    return extremes is not None and round(extremes[0], places) < 0 < round(extremes[1], places)
