"""The net, coloured by each bus's worst voltage and each branch's worst loading."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from plotly import graph_objects as go

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.voltages import violation_pu
from dr_aggregator.report.charts import Captioned
from dr_aggregator.report.grid.layout import Layout, Tree, lay_out, link_ends
from dr_aggregator.report.page import RED, colour_bar, new_figure, plain
from dr_aggregator.report.text import counted, number
from dr_aggregator.results.drawing import Drawing
from dr_aggregator.results.limits import OVERLOADED_PERCENT

_INK = "#202124"
# The highest loading of each class, its name, colour and width.
_LOADINGS = (
    (50, "up to 50%", "#a9afb6", 1.0),
    (80, "50–80%", "#e3c000", 1.6),
    (OVERLOADED_PERCENT, "80–100%", "#f08000", 2.0),
    (np.inf, "above 100%", RED, 2.6),
)
_VOLTAGES = ["#08306b", "#3c8dc5", "#ececec", "#4daf62", "#00441b"]
_MOST_NAMED_BRANCHES = 1000  # each needs a marker to point at
_MOST_NAMES = 3  # of aggregators at one bus
_MOST_LABELS = 40  # buses whose index is printed
_LARGE = 1000  # buses, from which they crowd each other
_MOST_SITES_ON_TOP = 40  # more would hide the net, so they are pale and lie under it
_SMALLEST = 3.5  # pixels, of a bus's marker
_WIDTH = 800  # pixels, about
_RESOLUTION = 100_000  # coordinates are whole numbers up to this, which keeps the page small
_PLACES = {
    "geodata": "Buses are at the net's geodata, stretched to fit.",
    "turned": "Buses are at the net's geodata, stretched to fit and turned so that its top is on the left.",
    "tree": "The net has no usable geodata, so it is drawn as a tree, with the supply on the left.",
    "mesh": "The net has no usable geodata, so buses are placed by the number of branches between them.",
}


def net_figure(
    drawing: Drawing,
    tree: Tree,
    vm_pu: pd.DataFrame,
    loadings: pd.Series,
    sites: Mapping[int, Sequence[str]],
) -> Captioned:
    """`vm_pu` has each bus's `min` and `max`, `loadings` is by element, and `sites` has names by bus."""
    layout, count = lay_out(drawing, tree), len(drawing.buses)
    height = 420 if count <= _MOST_LABELS else 560 if count <= _LARGE else 800
    shares = (layout.xy - layout.xy.min(axis=0)) / np.maximum(np.ptp(layout.xy, axis=0), 1e-12)
    layout = layout._replace(xy=np.rint(shares * _RESOLUTION))
    lengths = np.hypot(*(np.subtract(*shares[link_ends(drawing)]) * [_WIDTH, height - 100]).T)
    # Of a bus's marker, which must leave the usual branch in sight.
    largest = np.clip(200 / np.sqrt(count), _SMALLEST, 12)
    size = float(np.clip(0.5 * np.median(lengths) if len(lengths) else largest, _SMALLEST, largest))
    buses = _buses(drawing, vm_pu, sites).assign(x=layout.xy[:, 0].astype(int), y=layout.xy[:, 1].astype(int))
    figure = new_figure("", "")
    branches = _draw_branches(figure, drawing, layout, tree, loadings, size)
    _draw_buses(figure, buses, drawing.external_grids, size)
    hidden = {"visible": False}
    figure.update_layout(
        height=height,
        hovermode="closest",
        margin={"l": 10, "r": 10, "t": 50, "b": 10},
        legend_itemsizing="constant",
        xaxis=hidden,
        yaxis=hidden,
    )
    colours = "each bus has the colour of its voltage when that was nearest to a limit, or farthest beyond it"
    if buses["worst"].isna().all():
        colours = "no voltages were computed"
    caption = f"The net at its worst: {colours}. {branches} {_PLACES[layout.kind]}"
    return Captioned(figure, f"{caption} Point at an element to name it, and drag to zoom.")


def _buses(drawing: Drawing, vm_pu: pd.DataFrame, sites: Mapping[int, Sequence[str]]) -> pd.DataFrame:
    """Return the buses with their `worst` voltage and a `text`, those nearest to a limit last."""
    buses = drawing.buses.join(vm_pu)
    below, above = buses["min"] - buses["min_vm_pu"], buses["max_vm_pu"] - buses["max"]
    buses["worst"], buses["margin"] = buses["min"].where(below <= above, buses["max"]), np.fmin(below, above)
    buses["outside"] = violation_pu(buses["worst"], buses["min_vm_pu"], buses["max_vm_pu"]) > 0
    buses["is_site"] = buses.index.isin(list(sites))
    texts = []
    for bus, name, low, high in buses[["name", "min", "max"]].itertuples(name=None):
        lines = [f"bus {bus}" + (f": {name[:60]}" if name not in ("", str(bus)) else "")]
        lines += [] if np.isnan(low) else [f"{low:.4f} to {high:.4f} pu"]
        lines += ["external grid"] * (bus in drawing.external_grids)
        if names := sites.get(bus):
            more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
            lines.append(f"site of {', '.join(names[:_MOST_NAMES])}{more}")
        texts.append(" · ".join(map(plain, lines)))
    return buses.assign(text=texts)


def _markers(figure: go.Figure, name: str, rows: pd.DataFrame, marker: dict[str, Any], **more: Any) -> None:
    if len(rows):
        x, y = rows["x"].tolist(), rows["y"].tolist()
        figure.add_scatter(
            name=name, x=x, y=y, marker=marker, **{"mode": "markers", "hoverinfo": "skip"} | more
        )


def _draw_buses(figure: go.Figure, buses: pd.DataFrame, external_grids: list[int], size: float) -> None:
    def ring(symbol: str, colour: str, extra: float, width: float) -> dict[str, Any]:
        return {"symbol": f"{symbol}-open", "color": colour, "size": size + extra, "line_width": width}

    buses = buses.sort_values("margin", ascending=False, na_position="first", kind="stable")
    unknown, known = buses[buses["worst"].isna()], buses[buses["worst"].notna()]
    sites, is_large = buses[buses["is_site"]], len(buses) > _LARGE
    edge = {"size": size, "line": {"color": "#5f6368", "width": 0.2 if is_large else 0.6}}
    named = {"hoverinfo": "text", "showlegend": False}
    on_top = len(sites) <= _MOST_SITES_ON_TOP
    site_marks = (
        "aggregator's site",
        sites,
        ring("square", _INK if on_top else "#b9bec4", 0.35 * size, 1 if on_top else 0.8),
    )
    if not on_top:
        _markers(figure, *site_marks)
    _markers(
        figure, "no voltage", unknown, edge | {"color": "#fff"}, hovertext=unknown["text"].tolist(), **named
    )
    if len(known):
        reach = max(1 - known["min_vm_pu"].min(), known["max_vm_pu"].max() - 1)
        reach = min(reach, max((known["worst"] - 1).abs().max(), reach / 2))
        bar = colour_bar("Worst voltage (pu)") | {"len": 0.8}
        scale = {"colorscale": _VOLTAGES, "cmin": 1 - reach, "cmax": 1 + reach, "colorbar": bar}
        marker = edge | scale | {"color": known["worst"].round(4).tolist()}
        _markers(figure, "buses", known, marker, hovertext=known["text"].tolist(), **named)
    if on_top:
        _markers(figure, *site_marks)
    _markers(figure, "voltage outside its limits", buses[buses["outside"]], ring("circle", RED, 1, size / 5))
    _markers(figure, "external grid", buses.loc[external_grids], ring("diamond", _INK, 10, 2))
    if len(buses) <= _MOST_LABELS:
        labels = {"text": [f"{bus}" for bus in buses.index], "textposition": "top right", "textfont_size": 11}
        spacer = {"size": size, "opacity": 0}
        _markers(figure, "indices", buses, spacer, mode="markers+text", showlegend=False, **labels)


def _draw_branches(
    figure: go.Figure, drawing: Drawing, layout: Layout, tree: Tree, loadings: pd.Series, size: float
) -> str:
    """Return a sentence for the caption."""
    links, (start, end) = drawing.links, link_ends(drawing)
    downwards = tree.parent[start] != end
    near, far = np.where(downwards, start, end), np.where(downwards, end, start)
    corner = layout.xy[near].copy()
    if layout.kind == "tree":  # as in a single-line diagram: along the busbar, then out
        corner[:, 1] = np.where(tree.parent[far] == near, layout.xy[far, 1], corner[:, 1])
    paths = np.stack([layout.xy[near], corner, layout.xy[far]], axis=1)
    drawn = paths if layout.kind == "tree" else paths[:, 1:]
    percent, closed = loadings.reindex(links["element"]).to_numpy(dtype=float), links["closed"].to_numpy()
    rated, width = closed & ~np.isnan(percent), max(size / 5, 1)
    _lines(figure, "open", drawn[~closed], {"color": "#a9afb6", "width": 1, "dash": "dot"})
    _lines(figure, "no loading", drawn[closed & ~rated], {"color": "#5f6368", "width": 1})
    classes = np.searchsorted([most for most, *_ in _LOADINGS[:-1]], np.nan_to_num(percent))
    for k, (_, name, colour, weight) in enumerate(_LOADINGS):
        above = int(k > 0 and len(drawing.buses) > _LARGE)  # or the buses would cover them
        _lines(figure, name, drawn[rated & (classes == k)], {"color": colour, "width": weight * width}, above)

    x, y = paths[:, 1:].mean(axis=1).T.astype(int)
    marks = links.assign(x=x, y=y, percent=percent, colour=[_LOADINGS[k][2] for k in classes])
    is_trafo = marks["element"].str.startswith("trafo").astype(bool)
    named = marks[~is_trafo].sort_values("percent", na_position="first", kind="stable")
    for name, rows, look in (
        ("branches", named.tail(_MOST_NAMED_BRANCHES), {"opacity": 0, "size": 4}),
        # A transformer's buses often share a place, so it needs a mark that shows around them.
        ("transformer", marks[is_trafo], {"symbol": "hexagram", "size": size + 8}),
    ):
        texts = [
            f"{row.element}, bus {row.start} to {row.end}"
            + (
                " · open"
                if not row.closed
                else ""
                if np.isnan(row.percent)
                else f" · {number(row.percent, 1)}%"
            )
            for row in rows.itertuples()
        ]
        marker = look | {"color": rows["colour"].tolist()}
        _markers(figure, name, rows, marker, hoverinfo="text", hovertext=texts, showlegend=name != "branches")
    if not rated.any():
        return "The branches have no ratings that their flows come near."
    unnamed = f"; the {counted(_MOST_NAMED_BRANCHES, 'most loaded line')} are named"
    return f"Each branch has that of its highest loading{unnamed * (len(named) > _MOST_NAMED_BRANCHES)}."


def _lines(figure: go.Figure, name: str, paths: FloatArray, line: dict[str, Any], layer: int = 0) -> None:
    if len(paths):
        x, y = ([v for path in paths[:, :, k].astype(int).tolist() for v in (*path, None)] for k in (0, 1))
        figure.add_scatter(name=name, x=x, y=y, mode="lines", line=line, hoverinfo="skip", zorder=layer)
