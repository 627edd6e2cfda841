"""The figures of report.html, by section."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dr_aggregator.grid.voltages import MAX_VM_PU, MIN_VM_PU
from dr_aggregator.report.charts import GREY, Captioned, Chart, Clock
from dr_aggregator.report.text import KINDS

MOST_AGGREGATORS = 6  # drawn one by one
_MOST_LIMITS = 6  # of voltage; of more, only the outermost and the one broken most are drawn

Figures = Iterator[Captioned]


def largest(series: pd.DataFrame) -> list[str]:
    """Return the aggregators that moved the most energy, in the order of their names."""
    energy = series["realised_mw"].abs().groupby(series["aggregator"]).sum()
    return sorted(energy.nlargest(MOST_AGGREGATORS).index)


def _of(table: pd.DataFrame, aggregator: str) -> pd.DataFrame:
    return table[table["aggregator"] == aggregator].set_index("time")


def dispatch(clock: Clock, series: pd.DataFrame, controlled: bool) -> Figures:
    names, count = largest(series), series["aggregator"].nunique()
    parts = [
        (f"Aggregator “{name}”, at bus {_of(series, name)['bus'].iloc[0]}.", _of(series, name))
        for name in names
    ]
    if count > len(names):
        columns = ["dispatch_mw", "realised_mw", "bid_min_mw", "bid_max_mw"]
        total = series.groupby("time", sort=False)[columns].sum(min_count=count)
        parts.insert(0, (f"All {count:,} aggregators together. The {len(names)} largest follow.", total))
    for caption, rows in parts:
        chart = Chart(clock, "Power (MW)")
        chart.band("range of the bid", rows["bid_min_mw"], rows["bid_max_mw"], GREY)
        chart.line("realised", rows["realised_mw"], 0, line_width=3)
        if controlled:
            chart.line("dispatch", rows["dispatch_mw"], 4, "dash", line_width=1.5)
        yield Captioned(chart.figure, caption)


def prices(clock: Clock, series: pd.DataFrame) -> Figures:
    chart, names, caption = Chart(clock, "Price (per MWh)"), largest(series), ""
    for colour, name in enumerate(names):
        rows = _of(series, name)
        chart.line(name, rows["price"], colour)
        if (rows["realised_price"] - rows["price"]).abs().max() > 0.02 * rows["price"].abs().median():
            chart.line(f"settled: {name}", rows["realised_price"], colour, "dot")
            caption = " Dotted: the price once the loads' real power was known, where that differs."
    shown = series[series["aggregator"].isin(names)]
    caption += chart.hide_spikes(pd.concat([shown["price"], shown["realised_price"]]))
    yield Captioned(chart.figure, "The price at each aggregator's bus." + caption)


def _levels(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the least, the mean and the greatest level over the loads of all aggregators."""
    steps = rows.assign(weighted=rows["level_mean"] * rows["loads"]).groupby("time", sort=False)
    mean = steps["weighted"].sum() / steps["loads"].sum()
    return pd.DataFrame({"low": steps["level_min"].min(), "mean": mean, "high": steps["level_max"].max()})


def _means(chart: Chart, rows: pd.DataFrame, colour_of: dict[str, int], scale: float = 1.0) -> None:
    names = rows["aggregator"].unique()
    if set(names) <= set(colour_of):
        for name in names:
            chart.line(f"mean: {name}", scale * _of(rows, name)["level_mean"], colour_of[name])
    else:
        chart.line("mean", scale * _levels(rows)["mean"], 0)


def loads(clock: Clock, fleets: pd.DataFrame, names: list[str]) -> Figures:
    colour_of = {name: colour for colour, name in enumerate(names)}
    kinds = {str(kind): rows for kind, rows in fleets.groupby("kind")}
    if len(kinds) > 1:
        chart = Chart(clock, "Power (MW)")
        for colour, (kind, rows) in enumerate(kinds.items()):
            chart.line(KINDS.get(kind, kind), rows.groupby("time")["power_mw"].sum(), colour)
        yield Captioned(chart.figure, "Power by kind of load, over all aggregators. Negative is feeding in.")
    if "tcl" in kinds:
        chart, levels = Chart(clock, "Place in the band", at_end=True), _levels(kinds["tcl"])
        chart.band("coldest to warmest room", levels["low"], levels["high"], GREY)
        _means(chart, kinds["tcl"], colour_of)
        chart.limit(-1)
        chart.limit(1)
        yield Captioned(
            chart.figure,
            "Temperatures within their band: 0 is a room's set point, −1 and 1 are its band's edges. "
            "A room that drifts out with its unit off, as on a cool night, is no comfort violation.",
        )
    if "ev" in kinds:
        chart = Chart(clock, "Charging power (MW)")
        steps = kinds["ev"].groupby("time", sort=False)[["power_mw", "plugged_in", "stored_kwh"]].sum()
        chart.line("charging", steps["power_mw"], 0, fill="tozeroy")
        yield Captioned(chart.figure, "EV charging, over all aggregators.")
        chart = Chart(clock, "Still to charge (MWh)", at_end=True, height=260)
        chart.line("energy owed", -steps["stored_kwh"] / 1000, 0)
        chart.line("plugged in (right axis)", steps["plugged_in"], GREY, "dot", yaxis="y2")
        right = {"title_text": "Vehicles", "overlaying": "y", "side": "right", "showgrid": False}
        chart.figure.update_layout(
            margin_r=95,
            yaxis_rangemode="tozero",
            yaxis2=right | {"rangemode": "tozero", "automargin": True, "tickmode": "auto", "zeroline": False},
        )
        yield Captioned(
            chart.figure, "The vehicles that are plugged in, and the energy that they still need."
        )
    if "battery" in kinds:
        chart, levels = Chart(clock, "State of charge (%)", at_end=True), 100 * _levels(kinds["battery"])
        chart.band("emptiest to fullest", levels["low"], levels["high"], GREY)
        _means(chart, kinds["battery"], colour_of, 100)
        chart.figure.update_yaxes(range=[-3, 103])
        yield Captioned(chart.figure, "The batteries' state of charge.")


def network(clock: Clock, grid: pd.DataFrame, summary: Mapping[str, Any]) -> Figures:
    steps = grid.set_index("time")
    chart = Chart(clock, "Highest loading (%)")
    chart.line("DC, as in the OPF", steps["max_dc_loading_percent"], 0, merge="max")
    chart.line("AC power flow", steps["max_ac_loading_percent"], 1, merge="max")
    chart.limit(100)
    if chart.figure.data:
        yield Captioned(
            chart.figure,
            "The most loaded line or transformer in each step. The OPF is DC: it knows no reactive power, "
            "losses or voltages, so the AC loading can pass 100% where the OPF keeps its limit.",
        )
    if steps["min_vm_pu"].notna().any():
        chart = Chart(clock, "Voltage (p.u.)", height=260)
        chart.line("lowest", steps["min_vm_pu"], 0, merge="min")
        chart.line("highest", steps["max_vm_pu"], 1, merge="max")
        limits, meaning = _voltage_limits(summary)
        for limit in limits:
            chart.limit(limit)
        yield Captioned(
            chart.figure,
            f"Bus voltages in the AC power flow. The OPF does not limit them. Dashed: {meaning}.",
        )


def _voltage_limits(summary: Mapping[str, Any]) -> tuple[list[float], str]:
    """Return the limits to draw, and what they are. Only a scenario's summary lists the net's own."""
    worst = summary.get("worst_voltage") or {}
    broken = {worst["limit_pu"]} if worst else set()
    if not (own := summary.get("voltage_limits_pu")):
        meaning = f"{MIN_VM_PU:g} and {MAX_VM_PU:g} pu, the limits of a bus that has none of its own"
        for limit in broken - {MIN_VM_PU, MAX_VM_PU}:
            meaning += f", and {limit:g} pu, that of bus {worst['bus']}"
        return sorted({MIN_VM_PU, MAX_VM_PU} | broken), meaning
    limits = {*own["min"], *own["max"]}
    if len(limits) > _MOST_LIMITS:
        limits = {min(limits), max(limits)} | broken
    low, high = (" to ".join(f"{v:g}" for v in sorted({min(own[k]), max(own[k])})) for k in ("min", "max"))
    by_bus = ", depending on the bus" if len(own["min"]) + len(own["max"]) > 2 else ""
    return sorted(limits), f"the limits, which are {low} pu below and {high} pu above{by_bus}"


def negotiation(clock: Clock, grid: pd.DataFrame) -> Figures:
    steps = grid.set_index("time")
    if steps["rounds"].isna().all():
        return
    chart = Chart(clock, "Rounds", height=220)
    chart.line("rounds", steps["rounds"], 0, merge="max")
    chart.figure.update_layout(showlegend=False, yaxis_rangemode="tozero")
    yield Captioned(chart.figure, "Rounds of prices and answers in each step.")
    chart = Chart(clock, "Certified gap (cost)", height=220)
    chart.line("gap", steps["gap"], 0, merge="max")
    chart.figure.update_layout(showlegend=False, yaxis_rangemode="tozero")
    yield Captioned(
        chart.figure,
        "No deliverable plan for a step's horizon is cheaper than the chosen one by more than this gap.",
    )


def burden(clock: Clock, fleets: pd.DataFrame) -> Figures:
    chart = Chart(clock, "Burden (h)", at_end=True)
    for colour, (kind, rows) in enumerate(fleets.groupby("kind")):
        steps = rows.assign(total=rows["burden_mean_h"] * rows["loads"]).groupby("time")
        name = KINDS.get(str(kind), kind)
        chart.line(f"{name}, mean", steps["total"].sum() / steps["loads"].sum(), colour)
        chart.line(f"{name}, worst", steps["burden_max_h"].max(), colour, "dot")
    yield Captioned(
        chart.figure, "The burden so far, of the mean load and of the one that has borne the most."
    )
