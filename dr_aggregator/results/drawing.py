"""net_drawing.json: what the report needs to draw a run's net."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.network import Network
from dr_aggregator.grid.units import in_service
from dr_aggregator.results.tables import DRAWING_FILE, write_text

FORMAT_VERSION = 1
_BUS_COLUMNS = "bus", "name", "x", "y", "min_vm_pu", "max_vm_pu"
_LINK_COLUMNS = "element", "start", "end", "closed"
# By table: the columns of the buses that an element joins, and the `et` of the switches at it.
_LINKS = {
    "line": (("from_bus", "to_bus"), "l"),
    "trafo": (("hv_bus", "lv_bus"), "t"),
    "trafo3w": (("hv_bus", "mv_bus", "lv_bus"), "t3"),
    "impedance": (("from_bus", "to_bus"), None),
    "dcline": (("from_bus", "to_bus"), None),
}


class Drawing(NamedTuple):
    buses: pd.DataFrame  # by bus: name, x, y, min_vm_pu, max_vm_pu
    links: pd.DataFrame  # element, start, end, closed
    external_grids: list[int]  # their buses


def write_drawing(folder: Path, network: Network, vm_limits_pu: FloatArray) -> None:
    net = network.net
    names = ["" if pd.isna(name) else str(name) for name in net.bus["name"]]
    places = [_place(geo) for geo in net.bus.get("geo", [None] * len(net.bus))]
    buses = zip(net.bus.index.tolist(), names, places, vm_limits_pu.T.tolist(), strict=True)
    content = {
        "format_version": FORMAT_VERSION,
        "buses": [[bus, name, *place, *limits] for bus, name, place, limits in buses],
        "links": [link for link in _links(net) if link[1] in net.bus.index and link[2] in net.bus.index],
        "external_grids": sorted(set(in_service(net.ext_grid).bus.tolist()) & set(network.nodes)),
    }
    write_text(folder / DRAWING_FILE, json.dumps(content, separators=(",", ":"), allow_nan=False) + "\n")


def read_drawing(folder: Path) -> Drawing | None:
    """Return None if the folder has no drawing, or one in another format."""
    path = folder / DRAWING_FILE
    content = json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}
    if content.get("format_version") != FORMAT_VERSION:
        return None
    return Drawing(
        pd.DataFrame(content["buses"], columns=_BUS_COLUMNS)
        .astype({"x": float, "y": float})
        .set_index("bus"),
        pd.DataFrame(content["links"], columns=_LINK_COLUMNS).astype({"closed": bool}),
        content["external_grids"],
    )


def _place(geo: Any) -> tuple[float | None, float | None]:
    """Return the coordinates of a GeoJSON point. A net need not have any, so anything else is none."""
    with suppress(TypeError, ValueError, KeyError):
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
        if math.isfinite(x) and math.isfinite(y):
            return x, y
    return None, None


def _links(net: Any) -> Iterator[list[Any]]:
    switches = net.switch
    opened = switches[~switches.closed.astype(bool)]
    cut = set(zip(opened.et, opened.element, opened.bus, strict=True))
    for table, (columns, et) in _LINKS.items():
        for index, on, start, *ends in net[table][["in_service", *columns]].itertuples(name=None):
            for end in ends:
                closed = bool(on) and cut.isdisjoint({(et, index, start), (et, index, end)})
                yield [f"{table} {index}", int(start), int(end), closed]
    for switch in switches[switches.et == "b"].itertuples():
        yield [f"switch {switch.Index}", int(switch.bus), int(switch.element), bool(switch.closed)]
