"""HTML pages that open without a network, and the look of the figures on them."""

import html
import json
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from plotly import graph_objects as go
from plotly.offline import get_plotlyjs

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#555555")
RED = "#d7191c"  # for a broken limit


def render_page(template: str, **context: Any) -> str:
    """Return a page from a template, named by its path inside the package. Every value is escaped.

    A template extends "report/templates/base.html", fills the blocks `title` and `content`, and draws a
    figure with `{{ plot(figure, "Caption") }}`.
    """
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parents[1]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure_data"] = lambda figure: json.loads(figure.to_json())
    return environment.get_template(template).render(plotly_js=get_plotlyjs(), **context)


def new_figure(x_title: str, y_title: str) -> go.Figure:
    axis = {"gridcolor": "#e8eaed", "linecolor": "#9aa0a6", "zeroline": False, "automargin": True}
    layout = {
        "template": "none",
        "height": 400,
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": "#202124"},
        "colorway": PALETTE,
        "margin": {"l": 70, "r": 35, "t": 15, "b": 50},
        "hovermode": "x unified",
        # Across the top it would cover a long legend.
        "modebar": {"orientation": "v", "remove": ["select2d", "lasso2d"]},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "xaxis": {**axis, "title": {"text": plain(x_title)}},
        "yaxis": {**axis, "title": {"text": plain(y_title)}, "exponentformat": "power"},
    }
    return go.Figure(layout=layout)


def add_line(
    figure: go.Figure, name: str, x: Any, y: Any, colour: int, dash: str = "solid", **more: Any
) -> None:
    """Add a line in the palette's colour of that number. `more` goes to Plotly's Scatter."""
    line = {"color": PALETTE[colour % len(PALETTE)], "dash": dash, "width": 2}
    figure.add_trace(go.Scatter(name=plain(name), x=x, y=y, line=line, **{"mode": "lines", **more}))


def colour_bar(title: str) -> dict[str, Any]:
    return {"title": {"text": title, "side": "right"}, "thickness": 14, "outlinewidth": 0, "xpad": 25}


def plain(text: str) -> str:
    # Plotly reads tags and links in its labels.
    return html.escape(text, quote=False)
