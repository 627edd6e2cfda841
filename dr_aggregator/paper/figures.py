"""Figures 1 to 4."""

from collections.abc import Sequence

import numpy as np
from plotly.graph_objects import Figure

from dr_aggregator.flexibility.aggregation import Aggregation
from dr_aggregator.flexibility.bids.outer_sum import outer_sum
from dr_aggregator.paper.claims import TRIANGLES
from dr_aggregator.paper.storage_pairs import PairError, PairVolume
from dr_aggregator.paper.thermostats import SPREADS, TclRatios
from dr_aggregator.report.page import add_line, new_figure


def triangles() -> Figure:
    figure = new_figure("x₁", "x₂")
    shapes = {"P₁": TRIANGLES[0], "P₂": TRIANGLES[1], "P₁ + P₂": outer_sum(TRIANGLES)}
    for colour, (name, triangle) in enumerate(shapes.items()):
        load = Aggregation([triangle])
        corners = np.array([load.cheapest(row) for row in triangle.A[[0, 1, 2, 0]]])
        add_line(figure, name, corners[:, 0], corners[:, 1], colour, fill="toself")
    figure.update_xaxes(range=[0, 7], dtick=1, constrain="domain")
    return figure.update_yaxes(range=[0, 6], dtick=1, scaleanchor="x").update_layout(hovermode="closest")


def tcl_volumes(ratios: Sequence[TclRatios], bids: dict[str, str], scale: str) -> Figure:
    """Draw the fields of `TclRatios` that `bids` gives a name to."""
    figure = new_figure("Slots in the hour", "Volume / necessary battery")
    for colour, (field, name) in enumerate(bids.items()):
        for heterogeneity, dash in zip(SPREADS, ("solid", "dash"), strict=True):
            rows = [r for r in ratios if r.case.heterogeneity == heterogeneity]
            slots, values = [r.case.slots for r in rows], [getattr(r, field) for r in rows]
            add_line(figure, f"{name}, {heterogeneity}", slots, values, colour, dash, mode="lines+markers")
    return figure.update_yaxes(type=scale, rangemode="tozero").update_xaxes(dtick=2)


def pair_volumes(volumes: Sequence[PairVolume], errors: Sequence[PairError]) -> Figure:
    figure = new_figure("Periods, D", "Mean volume")
    add_line(
        figure,
        "Monte Carlo",
        [v.periods for v in volumes],
        [v.mean for v in volumes],
        0,
        mode="lines+markers",
    )
    periods, means = [e.periods for e in errors], [e.mean_volume for e in errors]
    add_line(figure, "Exact", periods, means, 1, mode="markers", marker={"symbol": "circle-open", "size": 13})
    return figure.update_yaxes(type="log").update_xaxes(dtick=2)


def pair_errors(errors: Sequence[PairError]) -> Figure:
    figure = new_figure("Periods, D", "Mean volume error (%)")
    periods, means = [e.periods for e in errors], [100 * e.mean for e in errors]
    margins = {"array": [100 * e.margin for e in errors]}
    add_line(figure, "Outer approximation", periods, means, 0, mode="lines+markers", error_y=margins)
    add_line(figure, "The paper's bound", [2, 6], [0.7, 0.7], 1, "dash")
    return figure.update_xaxes(dtick=1)
