"""The bid with fixed rows, each of which touches the sum of the loads."""

from collections.abc import Sequence

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import as_floats
from dr_aggregator.flexibility.sets.interface import Biddable, BidRows
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.rows import rows_not_in


def tangent_bid(
    loads: Biddable, retentions: Sequence[float] | None = None, window_step: int | None = None
) -> Polytope:
    """Return the polytope that `Aggregation.outer_bid` describes."""
    hints = loads.row_hints()
    if retentions is None:
        # Rounded, so that the rows do not depend on the order in which the loads were summed.
        mean = [round(hints.retention_sum / hints.leaky_loads, 9)] if hints.leaky_loads else []
        retentions = [1.0, *mean]
    chosen = as_floats("retentions", retentions).ravel()
    if not ((chosen >= 0) & (chosen <= 1)).all():
        raise InputError(f"retentions are {retentions}; give numbers from 0 to 1")
    if window_step is not None and not (isinstance(window_step, int | np.integer) and window_step >= 1):
        raise InputError(f"window_step is {window_step!r}; give a whole number of periods, at least 1")
    firsts = range(0, loads.periods, window_step or loads.periods)
    rows = BidRows(loads.periods, tuple((float(r), first) for r in chosen for first in firsts))
    if hints.shared_rows is not None:
        rows = BidRows(loads.periods, rows.families, rows_not_in(hints.shared_rows, rows.matrix()))
    return Polytope(rows.matrix(), loads.row_support(rows))
