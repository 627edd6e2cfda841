"""Charts over a run's steps, on the local clock, whose size does not grow with the run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from plotly import graph_objects as go

from dr_aggregator.report.page import PALETTE, RED, add_line, new_figure
from dr_aggregator.results.events import windows

MOST_POINTS = 800
GREY = len(PALETTE) - 1
_MOST_TICKS = 9
_MOST_SHADED_EVENTS = 50
_LONGEST_NAME = 40


class Captioned(NamedTuple):
    figure: go.Figure
    caption: str


Figures = Iterator[Captioned]


def usual_values(values: pd.Series) -> pd.Series:
    """Return the values without the few huge ones that would flatten the rest."""
    sizes = values.abs()
    return values[sizes <= np.nan_to_num(10 * sizes[sizes > 1e-6].median(), nan=np.inf)]


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


class Clock:
    """The time axis. Its points are evenly spaced in real time, and labelled by the local clock.

    A date axis would draw a repeated hour over itself and leave a hole for a skipped one.
    """

    def __init__(self, times: Sequence[str], summary: Mapping[str, Any]) -> None:
        self.times, self.step_hours = pd.Index(times), summary["step_hours"]
        self.stride = math.ceil(len(times) / MOST_POINTS)  # steps in a point
        self._events = summary.get("events", [])[:_MOST_SHADED_EVENTS]
        self._start = datetime.fromisoformat(times[0])
        self.zone = summary.get("scenario", {}).get("simulation", {}).get("timezone")
        self._edges = [self.time(step) for step in (*range(0, len(times), self.stride), len(times))]
        self._changes = len({edge.utcoffset() for edge in self._edges}) > 1
        self.labels = [self._label(edge) for edge in self._edges]

    def time(self, step: int) -> datetime:
        """Return the start of a step on the local clock."""
        if step < len(self.times):
            return datetime.fromisoformat(self.times[step])
        moment = self._start.astimezone(UTC) + timedelta(hours=step * self.step_hours)
        return moment.astimezone(ZoneInfo(self.zone) if self.zone else self.time(len(self.times) - 1).tzinfo)

    def label(self, step: int) -> str:
        return self._label(self.time(step))

    def _label(self, time: datetime) -> str:
        clock = time.time().isoformat("auto" if time.second or time.microsecond else "minutes")
        return f"{time.date()} {clock}" + (f" UTC{time:%z}" if self._changes else "")

    def _ticks(self) -> dict[str, list[str]]:
        """Return ticks on round hours of the clock or, where there are none, at even distances."""
        least_h = len(self.times) * self.step_hours / _MOST_TICKS
        hours = next((h for h in (1, 2, 3, 6, 12, 24) if h >= least_h), None)
        edges = self._edges
        chosen = [i for i, e in enumerate(edges) if hours and not (e.hour % hours or e.minute or e.second)]
        if len(chosen) < 3:
            chosen = list(range(0, len(edges), math.ceil(len(edges) / _MOST_TICKS)))
        texts, before = [], None
        for edge in (edges[i] for i in chosen):
            notes = [f"{edge:%H:%M}"]
            if before is None or edge.date() != before.date():
                notes.append(str(edge.date()))
            if self._changes and (before is None or edge.utcoffset() != before.utcoffset()):
                notes.append(f"UTC{edge:%z}")
            texts.append("<br>".join(notes))
            before = edge
        return {"tickvals": [self.labels[i] for i in chosen], "ticktext": texts}

    def layout(self) -> dict[str, Any]:
        shapes, notes, end = [], [], len(self.labels) - 1
        for number, event in enumerate(self._events, 1):
            _, during, after = windows(event, self.step_hours)
            for steps, opacity, text in ((during, 0.2, f"event {number}"), (after, 0.07, "rebound")):
                if steps.start < len(self.times):
                    x0, x1 = steps.start / self.stride, min(steps.stop / self.stride, end)
                    shapes.append(
                        {"type": "rect", "x0": x0, "x1": x1, "yref": "paper", "y0": 0, "y1": 1}
                        | {"fillcolor": PALETTE[4], "opacity": opacity, "line_width": 0, "layer": "below"}
                    )
                    if steps is during or during.stop - during.start > len(self.times) / 14:
                        notes.append(
                            {"text": text, "x": x0, "xanchor": "left", "yref": "paper", "y": 1}
                            | {
                                "yanchor": "bottom",
                                "showarrow": False,
                                "font": {"size": 11, "color": "#8a5a00"},
                            }
                        )
        axis = {"type": "category", "categoryarray": self.labels, "range": [0, end], "tickangle": 0}
        legend = {"yref": "container", "y": 0.99, "yanchor": "top", "traceorder": "normal"}
        return {"xaxis": axis | self._ticks(), "shapes": shapes, "annotations": notes, "legend": legend}

    def points(self, values: pd.Series, merge: str) -> list[float | None]:
        """Return a value for each point from values by time stamp; `merge` is mean, min or max."""
        steps = values.reindex(self.times).astype(float)
        merged = steps.groupby(np.arange(len(steps)) // self.stride).agg(merge)
        return [float(f"{value:.6g}") if math.isfinite(value) else None for value in merged.round(9) + 0.0]


class Chart:
    """Values that hold through a step are drawn as stairs; states, `at_end` of their step, as a line."""

    def __init__(self, clock: Clock, y_title: str, at_end: bool = False, height: int = 300) -> None:
        self._clock, self._at_end = clock, at_end
        self.figure = new_figure("", y_title)
        self.figure.update_layout(
            clock.layout(),
            height=height,
            margin_t=50,
            yaxis={"hoverformat": ",.4~r", "exponentformat": "none"},
        )

    def line(
        self, name: str, values: pd.Series, colour: int, dash: str = "solid", merge: str = "mean", **more: Any
    ) -> None:
        y = self._clock.points(values, merge)
        if all(value is None for value in y):
            return
        x = None
        if self._at_end:
            more |= {"x0": self._clock.labels[1], "mode": "lines" if len(y) > 1 else "markers"}
            more |= {"marker_color": PALETTE[colour % len(PALETTE)], "cliponaxis": False}
        else:
            more |= {"x0": self._clock.labels[0], "line_shape": "hv"}
            y.append(y[-1])
            for k in reversed(range(1, len(y))):  # the stair before a gap needs a point at its end
                if y[k] is None and y[k - 1] is not None:
                    x = x or list(self._clock.labels)
                    x.insert(k, x[k])
                    y.insert(k, y[k - 1])
        add_line(self.figure, shortened(name), x, y, colour, dash, dx=1, **more)

    def band(self, name: str, low: pd.Series, high: pd.Series, colour: int) -> None:
        """Shade from low to high. A step without values has no shade."""
        if low.isna().all():
            return
        # Plotly would fill across a gap, so a gap becomes a band of no width.
        filler = ((low + high) / 2).ffill().bfill()
        red, green, blue = bytes.fromhex(PALETTE[colour][1:])
        edge: dict[str, Any] = {"line_width": 0, "legendgroup": name, "hoverinfo": "skip"}
        self.line(name, low.fillna(filler), colour, merge="min", showlegend=False, **edge)
        fill = {"fill": "tonexty", "fillcolor": f"rgba({red},{green},{blue},0.16)"}
        self.line(name, high.fillna(filler), colour, merge="max", **edge, **fill)

    def marks(self, name: str, values: pd.Series, merge: str, symbol: str, colour: str = RED) -> None:
        """Mark the steps that have a value, by default as breaking a limit."""
        if values.notna().any():
            marker = {"color": colour, "symbol": symbol, "size": 8}
            x0, y = self._clock.labels[0], self._clock.points(values, merge)
            self.figure.add_scatter(name=name, x0=x0, dx=1, y=y, mode="markers", marker=marker)

    def limit(self, value: float) -> None:
        line = {"color": PALETTE[GREY], "width": 1, "dash": "dash"}
        self.figure.add_shape(type="line", xref="paper", x0=0, x1=1, y0=value, y1=value, line=line)

    def hide_spikes(self, values: pd.Series) -> str:
        """Keep a few huge values from flattening the rest. Returns a sentence for the caption, if it does."""
        usual = usual_values(values)
        if len(usual) == values.count():
            return ""
        low, high = min(usual.min(), 0), max(usual.max(), 0)
        self.figure.update_yaxes(range=[low - 0.05 * (high - low), high + 0.2 * (high - low)])
        return f" Spikes of up to {values.abs().max():,.0f} run off the scale; point at them to read them."
