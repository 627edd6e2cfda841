"""Reserves in words, the same on every page and in the terminal."""

import math
from collections.abc import Mapping
from typing import Any

from dr_aggregator.report.text import NONE, counted, percent

# Fewer calls leave an interval of over ±10 points at worst, or too few misses to show their rate.
_LEAST_CALLS, _LEAST_MISSES = 100, 5

Reserve = Mapping[str, Any]  # an entry of a summary's `reserves`


def title(reserve: Reserve) -> str:
    return f"{reserve['direction']} reserve of “{reserve['aggregator']}”"


def promise(reserve: Reserve) -> str:
    return f"{100 * reserve['probability']:.10g}%"


def interval(reserve: Reserve) -> str:
    return " to ".join(map(percent, reserve["met_interval"])) if reserve["calls"] else NONE


def calls_needed(reserve: Reserve) -> int:
    """Return the calls that it takes to judge a promise."""
    miss = 1 - reserve["probability"]
    return max(_LEAST_CALLS, math.ceil(round(_LEAST_MISSES / miss, 6)) if miss else 0)


def has_few_calls(reserve: Reserve) -> bool:
    return reserve["calls"] < calls_needed(reserve)


def falls_short(reserve: Reserve) -> bool:
    return bool(reserve["calls"]) and reserve["met_interval"][1] < reserve["probability"]


def verdict(reserve: Reserve) -> str:
    if not reserve["calls"]:
        return "never called" if reserve["offers"] else "nothing offered"
    if falls_short(reserve):
        return "below its promise" + ", on few calls" * has_few_calls(reserve)
    if has_few_calls(reserve):
        return "too few calls to judge"
    return "above its promise" if reserve["met_interval"][0] > reserve["probability"] else "as promised"


def record(reserve: Reserve) -> str:
    """Return a sentence on a reserve that was called."""
    return (
        f"The {title(reserve)} promised {promise(reserve)} and met {reserve['met']:,} of "
        f"{counted(reserve['calls'], 'call')}, or {percent(reserve['met_share'])} "
        f"(95% interval: {interval(reserve)})."
    )


def calls_met(figures: Mapping[str, Any]) -> str:
    """Return the tally of all of a run's reserves. Unlike a share, it shows how much it rests on."""
    met = sum(reserve["met"] for reserve in figures["reserves"])
    return f"{met:,} of {figures['reserve_calls']:,}" if figures["reserve_calls"] else NONE
