"""What a run did to the grid's limits, with each kind of slack in its own unit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

VOLTAGE_CAUSES = "undervoltage", "overvoltage"  # their size is in pu; their MW only set the penalty
CURTAILMENT = "curtailment"  # it keeps a limit, and breaks none
OVERLOADED_PERCENT = 100.05  # what shows as more than 100.0
_OF_THE_NET = *VOLTAGE_CAUSES, "overload", "collapse", "unserved", "surplus"


def slack_mwh(slack: pd.DataFrame, step_hours: float) -> dict[str, float]:
    """Return the energy of the rows of slack.csv by cause, for the causes that are a power."""
    return in_mwh((slack.groupby("cause")["mw"].sum() * step_hours).to_dict()) if len(slack) else {}


def in_mwh(by_cause: Mapping[Any, float]) -> dict[str, float]:
    return {cause: mwh for cause, mwh in by_cause.items() if cause not in VOLTAGE_CAUSES}


def broken_mwh(by_cause: Mapping[str, float]) -> float:
    return sum(mwh for cause, mwh in by_cause.items() if cause != CURTAILMENT)


def steps_outside_limits(grid: pd.DataFrame, slack: pd.DataFrame) -> int:
    """Count the steps in which the net did not carry its load within its limits of voltage and loading."""
    outside = (grid["voltage_violation_pu"] > 0) | (grid["ac_converged"] == 0)
    outside |= grid["max_ac_loading_percent"] > OVERLOADED_PERCENT
    if len(slack):
        outside |= grid["time"].isin(slack["time"][slack["cause"].isin(_OF_THE_NET)])
    return int(outside.sum())
