"""What a net holds that the OPF or the AC power flow leaves out or simplifies, as sentences for the user."""

import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dr_aggregator.grid.conditions import Conditions
from dr_aggregator.grid.controllers import controlled_transformers, split_controllers
from dr_aggregator.grid.faults import ZIP_FIELDS
from dr_aggregator.grid.units import column, in_service

if TYPE_CHECKING:
    from dr_aggregator.grid.network import Network

_MOST_NAMED = 10
_AT_A_BUS = ("load", "sgen", "gen", "storage", "motor", "ward", "xward")
_REACTIVE_COSTS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
_REPORTED = "dr_aggregator_warnings_reported"


class GridWarning(UserWarning):
    """Something in a net is left out or simplified."""


def mark_as_reported(net: Any) -> None:
    """Stop the Python warnings for a net whose owner shows them. The mark goes with it to other processes."""
    net[_REPORTED] = True


def warn(net: Any, sentences: Iterable[str]) -> None:
    for sentence in () if net.get(_REPORTED) else sentences:
        warnings.warn(sentence, GridWarning, stacklevel=3)


def named(table: str, indices: Iterable[int]) -> str:
    texts = [str(index) for index in indices]
    more = f" and {len(texts) - _MOST_NAMED:,} more" if len(texts) > _MOST_NAMED else ""
    return f"{table} [{', '.join(texts[:_MOST_NAMED])}{more}]"


def in_net(network: "Network") -> Iterator[str]:
    """Yield what holds whatever the conditions are."""
    net = network.net
    for table in (*_AT_A_BUS, "shunt"):
        rows = in_service(net[table])
        if len(lost := rows.index[~rows.bus.isin(network.nodes)]):
            yield f"{named(table, lost)} left out of the OPF: no supply at the bus."
    for names in _by_class(split_controllers(net)[1]):
        yield f"{names} is not run: only DiscreteTapControl and ContinuousTapControl are."
    if len(relays := in_service(net.get("protection", pd.DataFrame()))):
        yield f"{named('protection', relays.index)} is not run: no switch trips."
    stores = net.storage.loc[[network.units[k].element[1] for k in network.unit_arrays.storages]]
    if len(lossy := stores.index[~np.isin(column(stores, "efficiency_percent", 100.0), (1.0, 100.0))]):
        yield (
            f"The efficiency_percent of {named('storage', lossy)} is not used: a controllable storage is "
            'dispatched without losses. Bid it as a fleet of kind = "battery" to count them.'
        )
    yield from _taps(net)
    yield from _costs(network)
    yield from _blended_loads(network)
    for grids in network.unpriced_grids:
        yield (
            f"{named('ext_grid', grids)} feed one island and have no costs. A DC OPF shares the power among "
            "them as it likes, while the AC power flow holds each at its voltage and angle, so DC and AC "
            "loadings can differ widely. An AC OPF follows that flow, and limits only the sum of their power."
        )


def under_conditions(network: "Network", conditions: Conditions) -> Iterator[str]:
    """Yield what depends on the series, over all the periods from which `conditions` may have been cut."""
    net, whole = network.net, conditions.whole
    if not conditions.ac_checked:
        for names in _by_class(split_controllers(net)[0]):
            yield f"{names} runs only in an AC check; the DC OPF keeps the taps where the net has them."
    unprofiled = {}
    for table in ("load", "sgen", "gen", "storage", "ext_grid"):
        rows = _supplied(network, table)
        unprofiled[table] = rows = rows[~rows.index.isin(list(getattr(whole, f"{table}_mw", ())))]
        if "profile" in rows and len(unused := rows.index[rows.profile.notna()]):
            free = table in ("gen", "ext_grid") or (
                table == "storage" and not unused.isin(network.storages.index).any()
            )
            fate = "Their power is dispatched" if free else "p_mw stands in for them"
            yield f"The SimBench profiles of {named(table, unused)} are not used. {fate}."
    rows = unprofiled["storage"][unprofiled["storage"].index.isin(network.storages.index)]
    if len(held := rows.index[column(rows, "p_mw") * column(rows, "scaling", 1.0) != 0]):
        yield f"{named('storage', held)} is held at p_mw in every period, whatever energy that takes."
    if np.any(np.not_equal(whole.load_scale, 1)):
        reactive = column(net.load.loc[network.loads.index], "q_mvar", 0.0)
        if not (network.loads.mw.any() or reactive.any() or whole.load_mw):
            yield "load_scale has no effect: the net has no fixed load with any power."
    if np.any(np.not_equal(whole.renewable_scale, 1)):
        arrays, rows = network.unit_arrays, unprofiled["sgen"]
        idle = [i for i in rows.index if not arrays.max_mw[arrays.positions["sgen", i]]]
        if switched_off := [index for index in idle if rows.scaling[index] == 0]:
            yield (
                f"renewable_scale has no effect on {named('sgen', switched_off)}, whose scaling is 0; "
                "set it to 1 in the net."
            )
        elif len(idle) == arrays.is_static.sum():
            yield "renewable_scale has no effect: the net has no static generator (sgen) with any power."


def _supplied(network: "Network", table: str) -> pd.DataFrame:
    rows = in_service(network.net[table])
    return rows[rows.bus.isin(network.nodes)]


def _by_class(controllers: pd.Series) -> Iterator[str]:
    classes = controllers.map(lambda controller: type(controller).__name__)
    for name, members in classes.groupby(classes, sort=False):
        yield f"{named('controller', members.index)} ({name})"


def _taps(net: Any) -> Iterator[str]:
    controlled = controlled_transformers(net)
    for table in ("trafo", "trafo3w"):
        rows = in_service(net[table])
        moves = rows.index.isin(controlled.get(table, []))
        if "tap_changer_type" in rows:
            typed = rows.tap_changer_type.isin(("Ratio", "Symmetrical", "Ideal")).to_numpy()
            typed = typed | (column(rows, "tap_dependency_table", 0.0) != 0)
            off_neutral = np.abs(column(rows, "tap_pos") - column(rows, "tap_neutral")) > 0
            if len(ignored := rows.index[~typed & (moves | off_neutral)]):
                yield (
                    f"pandapower ignores the tap_pos of {named(table, ignored)}, which has no "
                    'tap_changer_type; set that to "Ratio" for the taps to act.'
                )
        if len(fixed := rows.index[(column(rows, "autoTap", 0.0) != 0) & ~moves]):
            yield (
                f"The automatic tap changer (SimBench's autoTap) of {named(table, fixed)} is not run; "
                "add a DiscreteTapControl to the net."
            )


def _costs(network: "Network") -> Iterator[str]:
    net, priced = network.net, {unit.element for unit in network.units if not unit.must_take}
    reactive = {
        "poly_cost": np.any([column(net.poly_cost, name, 0.0) != 0 for name in _REACTIVE_COSTS], axis=0),
        "pwl_cost": (net.pwl_cost.power_type == "q").to_numpy(),
    }
    for table, is_reactive in reactive.items():
        rows = net[table]
        if is_reactive.any():
            yield f"The cost of reactive power in {named(table, rows.index[is_reactive])} is not counted."
        for kind, part in (rows if table == "poly_cost" else rows[~is_reactive]).groupby("et"):
            active = in_service(net[kind]).index
            unused = [row for row, i in part.element.items() if i in active and (kind, i) not in priced]
            if unused:
                yield f"{named(table, unused)} is not counted: the OPF does not dispatch that {kind}."


def _blended_loads(network: "Network") -> Iterator[str]:
    """pandapower gives all the power at a node one voltage dependence: the plain mean of its loads'."""
    loads = _supplied(network, "load")
    shares = pd.DataFrame({field: column(loads, field, 0.0) for field in ZIP_FIELDS}, loads.index)
    if (dependent := shares.any(axis=1)).any():
        nodes = loads.bus.map(network.nodes)
        shared = {
            network.nodes[bus]
            for t in _AT_A_BUS
            if t not in ("load", "gen")
            for bus in _supplied(network, t).bus
        }
        unlike = (shares.groupby(nodes).transform("nunique") > 1).any(axis=1)
        if len(blended := loads.index[dependent & (unlike | nodes.isin(shared))]):
            yield (
                f"The voltage dependence of {named('load', blended)} is blended with that of other elements "
                "at the bus, as pandapower keeps one for each bus; give such a load a bus of its own."
            )
