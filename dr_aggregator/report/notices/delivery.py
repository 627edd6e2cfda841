"""Notices on dispatches that were missed and on reserves, with their remedies."""

from collections.abc import Iterator, Mapping
from typing import Any

from dr_aggregator.report import reserve_text
from dr_aggregator.report.text import Notice, counted, listed, number, percent

_MUCH_UNDELIVERED = 0.05  # of an aggregator's dispatch
_MOST_RESERVES = 10
_THERMAL, _STAYS = {"tcl", "water_heater"}, {"ev", "deferrable", "block"}
# The disturbances that tracking answers, with the kinds of load that they act on if that is not all.
_TRACKED = {
    "weather_error_k": {"tcl"},
    "parameter_error": None,
    "unknown_arrivals": {*_STAYS, "water_heater"},
    "early_departures": _STAYS,
    "opt_outs": None,
    "switching": _THERMAL,
    "lost_setpoints": None,
    "setpoint_delay_minutes": None,
    "temperature_noise_k": _THERMAL,
    "second_mass": {"tcl"},
}


def delivery_notices(summary: Mapping[str, Any]) -> Iterator[Notice]:
    missed_mwh, scenario = summary.get("undelivered_mwh", 0), summary.get("scenario", {})
    if missed_mwh > max(1e-3 * abs(summary.get("dispatched_mwh", 0)), 1e-5):  # beyond the solvers' tolerance
        share = summary.get("undelivered_share")
        part = f", which is {percent(share)} of the dispatch" if share else ""
        text = f"The loads drew {number(missed_mwh)} MWh more or less than they were asked to{part}."
        yield Notice("The dispatch was not met.", text)
    if shares := untracked_misses(summary, scenario):
        yield Notice("Tracking is off.", tracking_advice(shares, scenario["simulation"]["mode"] == "outer"))
    if count := summary.get("cramped_load_steps"):
        yield Notice("Some loads had no room.", cramped_advice(counted(count, "case")))
    is_left_alone = scenario.get("simulation", {}).get("mode") == "uncontrolled"
    if is_left_alone and summary.get("reserves") and not summary["reserve_offered_mwh"]:
        yield Notice("No reserve was offered.", "Uncontrolled loads have no plan to offer one against.")
    else:
        yield from reserve_notices(summary)


def untracked_misses(figures: Mapping[str, Any], scenario: Mapping[str, Any]) -> dict[str, float]:
    """Return the undelivered share of each aggregator that missed much, and that tracking could help."""
    shares = figures.get("undelivered_share_by_aggregator") or {}
    return {
        entry["name"]: shares[entry["name"]]
        for entry in scenario.get("aggregator", [])
        if (shares.get(entry["name"]) or 0) > _MUCH_UNDELIVERED
        and not entry.get("tracking")
        and _is_disturbed(entry, scenario["disturbances"])
    }


def _is_disturbed(entry: Mapping[str, Any], disturbances: Mapping[str, Any]) -> bool:
    own = {fleet["kind"] for fleet in entry["fleet"]}
    return any(disturbances.get(key) and (kinds is None or kinds & own) for key, kinds in _TRACKED.items())


def tracking_advice(shares: Mapping[str, float], has_outer_bids: bool) -> str:
    worst_first = sorted(shares, key=lambda name: -shares[name])
    misses = listed([f"“{name}” missed {percent(shares[name])}" for name in worst_first])
    return (
        f"With disturbances on, {misses} of {'its' if len(shares) == 1 else 'their'} dispatch. Set "
        f"tracking = true in {'its' if len(shares) == 1 else 'each such'} [[aggregator]], so that it plans "
        "for the disturbances and corrects within each step."
        + " That does not mend an outer bid that promises more than its loads can do."
        * has_outer_bids
    )


def cramped_advice(cases: str) -> str:
    return (
        f"In {cases} a load's band was too narrow for its guard band, so it bid no flexibility in that step. "
        "Give it a wider deadband_k. The guard band covers what the model does not know and, with switching, "
        "the ripple of a minimum run, which a lower min_run_minutes shortens."
    )


def reserve_notices(figures: Mapping[str, Any]) -> Iterator[Notice]:
    reserves = sorted(figures.get("reserves", []), key=lambda each: not reserve_text.falls_short(each))
    found = [notice for reserve in reserves if (notice := _on_reserve(reserve))]
    yield from found[:_MOST_RESERVES]
    if more := len(found[_MOST_RESERVES:]):
        text = f"summary.json has {counted(more, 'more reserve')} with too few calls or too many misses."
        yield Notice("Not every reserve is listed.", text)


def _on_reserve(reserve: reserve_text.Reserve) -> Notice | None:
    if not reserve["offers"]:
        return Notice(
            "A reserve offered nothing.",
            f"The {reserve_text.title(reserve)} made no offer in any step. Shorten its hours, lower its "
            "probability, or give it a price so that room is kept for it.",
        )
    more = (
        f"It takes {reserve_text.calls_needed(reserve):,} calls to judge this promise; run for longer, or "
        "raise call_chance."
    )
    if not reserve["calls"]:
        return Notice(
            "Too few calls to judge.", f"The {reserve_text.title(reserve)} was never called. {more}"
        )
    record, few = reserve_text.record(reserve), reserve_text.has_few_calls(reserve)
    if reserve_text.falls_short(reserve):
        doubt = f" That rests on few calls, and {reserve_text.calls_needed(reserve):,} would make it surer."
        text = f"{record} The whole interval lies below the promise.{doubt * few}"
        return Notice("A reserve fell short of its promise.", text, severe=not few)
    return Notice("Too few calls to judge.", f"{record} {more}") if few else None
