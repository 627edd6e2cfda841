"""The bid with fixed rows, each of which touches the sum of the loads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray, Indices, as_floats
from dr_aggregator.flexibility.sets.interface import Biddable, BidRows, RowHints, Scale
from dr_aggregator.flexibility.sets.placement import ONLY_SITE
from dr_aggregator.flexibility.sets.polytope import Polytope
from dr_aggregator.flexibility.sets.rows import rows_not_in


def tangent_bid(
    loads: Biddable, retentions: Sequence[float] | None = None, window_step: int | None = None
) -> Polytope:
    """Return the polytope that `Aggregation.outer_bid` describes."""
    ((rows, limits),) = tangent_bids(loads, ONLY_SITE, retentions, window_step)
    return Polytope(rows.matrix(), limits)


def tangent_bids(
    loads: Biddable, at: Indices, retentions: Sequence[float] | None = None, window_step: int | None = None
) -> list[tuple[BidRows, FloatArray]]:
    """Return the rows and the right-hand side of each site's bid. Sites with the same families share them."""
    chosen = None if retentions is None else as_floats("retentions", retentions).ravel()
    if chosen is not None and not ((chosen >= 0) & (chosen <= 1)).all():
        raise InputError(f"retentions are {retentions}; give numbers from 0 to 1")
    if window_step is not None and not (isinstance(window_step, int | np.integer) and window_step >= 1):
        raise InputError(f"window_step is {window_step!r}; give a whole number of periods, at least 1")
    firsts = range(0, loads.periods, window_step or loads.periods)
    known: dict[tuple[tuple[float, Scale], ...], BidRows] = {}
    site_rows = []
    for hints in loads.hints_at(at):
        if (decays := _decays(hints, chosen)) not in known:
            families = tuple((r, first) for r, _ in decays for first in firsts)
            scales = tuple(scale for _, scale in decays for _ in firsts)
            known[decays] = BidRows(loads.periods, families, scales=scales if any(scales) else ())
        rows = known[decays]
        if hints.shared_rows is not None:
            rows = replace(rows, extra=rows_not_in(hints.shared_rows, rows.matrix()))
        site_rows.append(rows)
    return list(zip(site_rows, loads.supports_at(site_rows, at), strict=True))


def _decays(hints: RowHints, chosen: FloatArray | None) -> tuple[tuple[float, Scale], ...]:
    """Return the retention and the scale of each kind of family. The loads of each scale get their own."""
    decays = []
    for scale, (leaky_loads, retention_sum) in hints.leaks.items():
        # Rounded, so that the rows do not depend on the order in which the loads were summed.
        mean = [round(retention_sum / leaky_loads, 9)] if leaky_loads else []
        decays += [(r, scale) for r in ([1.0, *mean] if chosen is None else chosen.tolist())]
    return tuple(decays)
