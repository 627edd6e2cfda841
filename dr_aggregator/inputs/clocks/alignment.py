"""Values on their own intervals as means over a run's periods. All times are elapsed seconds in UTC."""

from datetime import datetime, timedelta, tzinfo

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.date_text import HOUR
from dr_aggregator.inputs.clocks.step_function import Intervals
from dr_aggregator.inputs.clocks.zones import show

MAX_GAP_HOURS = 3.0


def period_edges(start: datetime, step: timedelta, periods: int) -> np.ndarray:
    """Return the periods' bounds, (periods + 1,). They are equally long, whatever the clocks do."""
    if start.tzinfo is None or step <= timedelta() or periods < 1:
        raise InputError("a run needs a start with a time zone, a positive step and at least one period")
    return start.timestamp() + step.total_seconds() * np.arange(periods + 1)


def check_cover(
    path: str, rows: Intervals, edges: np.ndarray, max_gap_hours: float, zone: tzinfo | None
) -> None:
    """Refuse a run that reaches beyond the rows or into a long gap, naming the missing span."""
    opens, closes = np.append(-np.inf, rows.end), np.append(rows.start, np.inf)
    fatal = (closes - opens > max_gap_hours * HOUR) & (opens < edges[-1]) & (closes > edges[0])
    if fatal.any():
        gap = int(fatal.argmax())
        if 0 < gap < len(rows.start):
            advice = (
                f"the gap before line {rows.lines[gap]} is over {max_gap_hours:g} h; fill it, or move the run"
            )
        else:
            span = f"{show(rows.start[0], zone)} to {show(rows.end[-1], zone)}"
            advice = f"it covers {span}; extend it, or move the run"
        raise InputError(
            f"{path} has no data from {show(max(opens[gap], edges[0]), zone)} to "
            f"{show(min(closes[gap], edges[-1]), zone)}, which the run and its last horizon need: {advice}"
        )


def held_means(starts: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean between edges of values that each hold until the next one starts."""
    cuts, shares, firsts = _pieces(starts, edges)
    return np.add.reduceat(values[np.searchsorted(starts, cuts[:-1], "right") - 1] * shares, firsts)


def interpolated_means(moments: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean between edges of the straight lines through these points, level beyond them."""
    cuts, shares, firsts = _pieces(moments, edges)
    return np.add.reduceat(np.interp((cuts[:-1] + cuts[1:]) / 2, moments, values) * shares, firsts)


def _pieces(knots: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the periods at the knots. Return the cuts, each piece's share, and each period's first piece."""
    cuts = np.union1d(edges, knots[(knots > edges[0]) & (knots < edges[-1])])
    return cuts, np.diff(cuts) / (edges[1] - edges[0]), np.searchsorted(cuts, edges[:-1])
