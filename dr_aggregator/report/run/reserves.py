"""The figures of report.html on reserves."""

from collections.abc import Sequence

import pandas as pd

from dr_aggregator.report import reserve_text
from dr_aggregator.report.charts import GREY, Captioned, Chart, Clock, Figures, shortened
from dr_aggregator.report.page import PALETTE, add_line, new_figure, plain
from dr_aggregator.report.reserve_text import Reserve

_MOST_DRAWN = 6
_GREEN = PALETTE[2]
_SYMBOLS = "circle", "square", "diamond", "triangle-up", "triangle-down", "star"


def calibration(reserves: Sequence[Reserve]) -> Figures:
    """Yield the share of calls that each reserve met, over the share that it promised."""
    called = sorted((each for each in reserves if each["calls"]), key=lambda each: -each["calls"])
    if not called:
        return
    figure = new_figure("Promised probability (%)", "Calls met (%)")
    add_line(figure, "met as promised", [0, 100], [0, 100], GREY, "dash", line_width=1, hoverinfo="skip")
    groups = [(f"{shortened(each['aggregator'])}, {each['direction']}", [each]) for each in called]
    for index, (name, group) in enumerate(groups if len(groups) <= _MOST_DRAWN else [("reserves", called)]):
        met = [100 * each["met_share"] for each in group]
        symbols = [_SYMBOLS[index] + "-open" * reserve_text.has_few_calls(each) for each in group]
        figure.add_scatter(
            name=plain(name),
            x=[100 * each["probability"] for each in group],
            y=met,
            error_y={
                "array": [100 * (each["met_interval"][1] - each["met_share"]) for each in group],
                "arrayminus": [100 * (each["met_share"] - each["met_interval"][0]) for each in group],
                "thickness": 1.5,
                "width": 5 + 3 * index,  # so that the ends of equal promises' intervals stay apart
            },
            mode="markers",
            marker={"color": PALETTE[index], "size": 11, "symbol": symbols, "line_width": 2}
            | {"line_color": PALETTE[index]},
            hovertext=[plain(reserve_text.record(each)).replace(" and met", "<br>and met") for each in group],
            hoverinfo="text",
        )
    least = 100 * min(min(each["probability"], each["met_interval"][0]) for each in called)
    span = [max(min(least - 5, 50), -2), 102]
    figure.update_layout(hovermode="closest", height=460, margin_t=50, xaxis_range=span, yaxis_range=span)
    hollow = " A hollow mark has too few calls to judge." * any(map(reserve_text.has_few_calls, called))
    yield Captioned(
        figure,
        "Promised against met, with 95% confidence intervals. Below the diagonal, a reserve offered too "
        f"much. Above it, it could have offered more, unless most outcomes were certain.{hollow}",
    )


def offers(clock: Clock, reserves: Sequence[Reserve], rows: pd.DataFrame) -> Figures:
    """Yield the offers of the largest reserves over time, with their calls."""
    offering = sorted((each for each in reserves if each["offers"]), key=lambda each: -each["offered_mwh"])
    for index, reserve in enumerate(offering[:_MOST_DRAWN]):
        is_own = (rows["aggregator"] == reserve["aggregator"]) & (rows["direction"] == reserve["direction"])
        steps = rows[is_own].set_index("time")
        met, missed = (steps[steps["met"] == outcome] for outcome in (1, 0))
        chart = Chart(clock, "Reserve (MW)", height=260)
        chart.line("offered", steps["offered_mw"], 0, line_width=1.5)
        chart.marks("call met", met["offered_mw"], "mean", "circle", _GREEN)
        chart.marks("call missed", missed["offered_mw"], "mean", "x")
        chart.marks("least delivered in it", missed["delivered_mw"], "min", "triangle-down-open")
        chart.figure.update_yaxes(rangemode="tozero")
        caption = f"The {reserve_text.title(reserve)}, for {reserve['hours']:g} h: its offers and calls."
        if not index:
            caption += " A call is marked at its start, and nothing is offered while it runs."
            caption += f" The {_MOST_DRAWN} largest reserves are drawn." * (len(offering) > _MOST_DRAWN)
        yield Captioned(chart.figure, caption)
