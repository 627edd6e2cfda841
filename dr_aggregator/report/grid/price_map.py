"""Prices by bus and time, as heat maps whose size does not grow with the net."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from plotly import graph_objects as go

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.report.charts import Captioned, Chart, Clock, usual_values
from dr_aggregator.report.page import colour_bar
from dr_aggregator.report.text import decimals, number

_MOST_ROWS = 150
_MOST_CELLS = 30_000
_MID_STEP = 0.499  # a cell spans its step, and is named after the step's start
_MOST_TICKS = 16
_NOTABLE = 1e-3  # of the usual price: a smaller difference between buses gets no map
_PRICES = ["#fff7d6", "#a1dab4", "#41b6c4", "#2c7fb8", "#253494"]
_DIFFERENCES = ["#1b7837", "#a6dba0", "#f7f7f7", "#fdb863", "#b35806"]
_BELOW, _ABOVE, _FAR_ABOVE = "#000000", "#f9bfdf", "#c51b7d"  # black, pink and magenta
_FAR = 10  # times the highest usual price. Through losses, a penalty lifts prices a little all over the net
_END = 0.04  # the share of the colour bar that each of those takes


def price_maps(
    clock: Clock,
    prices: pd.DataFrame,
    sites: pd.DataFrame,
    order: Sequence[int] | None,
    penalised: Sequence[str],
) -> Iterator[Captioned]:
    """`prices` is by bus and point, `order` leads along the feeders, and `penalised` has steps' times."""
    prices = (prices if order is None else prices.reindex(order)).dropna(how="all")
    if len(prices) < 2:
        return
    values = prices.to_numpy()
    calm = ~np.isin(np.arange(values.shape[1]), clock.times.get_indexer(penalised) // clock.stride)
    # In a step with penalties, the bus whose price is nearest to 0 is the likeliest to be free of them.
    least = values[np.nan_to_num(np.abs(values), nan=np.inf).argmin(axis=0), np.arange(len(calm))]
    usual = usual_values(pd.Series(np.append(values[:, calm], least))).to_numpy()
    far = _FAR * np.abs(usual).max()
    rows = "by their index" if order is None else "from the supply at the top along each feeder in turn"
    figure, notes = _heat_map(clock, prices, (usual.min(), usual.max()), far, _PRICES)
    yield Captioned(figure, f"Prices by bus and time, as settled. Buses run {rows}.{notes}")

    def place_adds(of: pd.DataFrame, caption: str) -> Iterator[Captioned]:
        extra = of - values[0]
        sizes = np.abs(np.nan_to_num(extra.to_numpy()[:, calm]))
        if (reach := sizes[sizes <= np.abs(usual).max()].max(initial=0)) > notable:
            figure, notes = _heat_map(clock, extra, (-reach, reach), far, _DIFFERENCES)
            yield Captioned(figure, caption + notes)

    first, notable = f"that at bus {prices.index[0]}", _NOTABLE * np.abs(usual).mean()
    yield from place_adds(prices, f"What the place adds, through losses and limits: each price less {first}.")
    # Settling takes the loads' power as given, so a limit that they were steered to keep has no price there.
    if sites["bus"].nunique() > 1 and (sites["price"] - sites["realised_price"]).abs().max() > notable:
        points = clock.times.get_indexer(sites["time"]) // clock.stride
        cleared = sites.groupby(["bus", points])["price"].mean().unstack().reindex_like(prices)
        yield from place_adds(
            cleared.dropna(how="all"),
            f"What steered the sites: the price at which each one's dispatch cleared, less {first} as "
            "settled. A limit that the plan just keeps has a price here, and may have none once settled.",
        )


def _heat_map(
    clock: Clock,
    by_bus: pd.DataFrame,
    scale: tuple[float, float],
    far: float,
    colours: list[str],
) -> tuple[go.Figure, str]:
    """Return the figure, and sentences on the buses that share a row and on what is off its scale."""
    values, buses = by_bus.to_numpy(), by_bus.index.tolist()
    group = math.ceil(len(buses) / min(_MOST_ROWS, _MOST_CELLS // values.shape[1]))
    cells = _standing_out(values, group)
    size = max(map(abs, scale)) or 1.0
    slip = max(0.01 * (scale[1] - scale[0]), 1e-3 * size)  # rounding must not push a value off the scale
    low, high = scale[0] - slip, scale[1] + slip
    below, above = (_END * bool(beyond.any()) for beyond in (cells < low, cells > high))
    stops = list(zip(np.linspace(below, 1 - above, len(colours)).tolist(), colours, strict=True))
    stops = (
        [(0, _BELOW), (below, _BELOW)] * bool(below)
        + stops
        + [(1 - above, _ABOVE), (1, _ABOVE)] * bool(above)
    )
    width = (high - low) / (1 - below - above)
    parts = [buses[first : first + group] for first in range(0, len(buses), group)]
    labels = [f"{part[0]}" if len(part) == 1 else f"{part[0]} … {part[-1]}" for part in parts]
    figure = Chart(clock, "Bus", height=int(np.clip(130 + 12 * len(labels), 240, 430))).figure
    figure.add_heatmap(
        name="prices",
        z=[[None if math.isnan(v) else v for v in row] for row in cells.round(decimals(size)).tolist()],
        x0=_MID_STEP,
        dx=1,
        y=labels,
        zmin=low - below * width,
        zmax=high + above * width,
        colorscale=stops,
        colorbar=colour_bar("Per MWh"),
        hovertemplate="bus %{y}, %{x}: %{z:,}<extra></extra>",
        hoverongaps=False,
    )
    ends = ["pink is above it"] * bool(above)
    if above and (cells > far).any():
        marked = [[1 if is_far else None for is_far in row] for row in (cells > far).tolist()]
        look = {"colorscale": [_FAR_ABOVE] * 2, "showscale": False, "hoverinfo": "skip"}
        figure.add_heatmap(name="far above", z=marked, y=labels, x0=_MID_STEP, dx=1, **look)
        ends = [f"pink is above it and magenta above {number(far)}"]
    ticks = {"dtick": math.ceil(len(labels) / _MOST_TICKS), "tickfont_size": 11}
    figure.update_layout(
        hovermode="closest",
        showlegend=False,
        margin_t=25,
        xaxis_showgrid=False,
        yaxis={"type": "category", "autorange": "reversed", "showgrid": False} | ticks,
    )
    ends = [f"{end}, up to {number(np.nanmax(values))}" for end in ends]
    ends += [f"black is below it, down to {number(np.nanmin(values))}"] * bool(below)
    merged = f" A row stands for {group:,} buses, and shows the one that stands out most." * (group > 1)
    return figure, merged + f" The scale leaves out penalties and spikes: {', and '.join(ends)}." * bool(ends)


def _standing_out(values: FloatArray, group: int) -> FloatArray:
    """Return, for each group of rows and each point, the value that is farthest from the first row's."""
    starts = np.arange(0, len(values), group)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    return np.where(values[0] - low > high - values[0], low, high)
