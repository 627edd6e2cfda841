"""What each reserve promised, and how often it kept that promise."""

import math
from typing import Any

import pandas as pd

_Z = 1.959963984540054  # 95% of a normal distribution lies within this many standard deviations


def reserve_figures(rows: pd.DataFrame, step_hours: float) -> dict[str, Any]:
    """Return the summary's figures from the rows of reserves.csv, of which there may be none."""
    groups = rows.groupby(["aggregator", "direction"]) if len(rows) else ()
    reserves = [_reserve(own, step_hours) for _, own in groups]
    calls = sum(reserve["calls"] for reserve in reserves)
    return {
        "reserve_offered_mwh": math.fsum(reserve["offered_mwh"] for reserve in reserves),
        "reserve_calls": calls,
        "reserve_met_share": sum(reserve["met"] for reserve in reserves) / calls if calls else None,
        "reserve_income": math.fsum(reserve["income"] or 0.0 for reserve in reserves),
        "reserves": reserves,
    }


def _reserve(rows: pd.DataFrame, step_hours: float) -> dict[str, Any]:
    first, offered_mw, price = rows.iloc[0], rows["offered_mw"].astype(float), rows["price"].astype(float)
    offers, calls, met = (int(each.sum()) for each in (offered_mw > 0, rows["called"] == 1, rows["met"] == 1))
    total_mw = math.fsum(offered_mw)  # exact, so that the order in which rows were written is of no account
    return {
        **{key: first[key] for key in ("aggregator", "direction")},
        **{key: float(first[key]) for key in ("hours", "probability")},
        "offers": offers,
        "mean_offer_mw": total_mw / offers if offers else None,
        "offered_mwh": total_mw * step_hours,
        "calls": calls,
        "met": met,
        "met_share": met / calls if calls else None,
        "met_interval": wilson_interval(met, calls) if calls else None,
        "income": math.fsum((price * offered_mw).dropna()) * step_hours if price.notna().any() else None,
    }


def wilson_interval(met: int, calls: int) -> list[float]:
    """Return the 95% score interval of the chance that a call is met. It has a width even if all were."""
    centre = (met + _Z**2 / 2) / (calls + _Z**2)
    half = _Z * math.sqrt(met * (calls - met) / calls + _Z**2 / 4) / (calls + _Z**2)
    return [centre - half if met else 0.0, centre + half if met < calls else 1.0]
