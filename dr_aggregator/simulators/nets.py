"""A pandapower net on its way to an operator in another process."""

import json
import re
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.grid.network import Network, copy_net
from dr_aggregator.inputs.files import MAX_BUSES, check_limit
from dr_aggregator.inputs.grids.loading import read_grid

_DATA_CLASSES = re.compile(
    r"pandapower\.auxiliary:pandapowerNet|pandas(\.core\.(frame|series))?:(DataFrame|Series)"
    r"|numpy:(array|bool_?|u?int\d+|float\d+)|builtins:(tuple|set|frozenset|complex)"
)


def net_as_json(net: Any) -> str:
    """Return pandapower's JSON of the net, but exact: `to_json` keeps 15 decimals and turns inf into NaN."""
    document = json.loads(pp.to_json(net))
    for name, entry in document["_object"].items():
        if isinstance(frame := net[name], pd.DataFrame) and entry.get("orient") == "split":
            table = json.loads(entry["_object"])
            for position, (_, column) in enumerate(frame.items()):
                for row, value in zip(table["data"], column.tolist(), strict=True):
                    if isinstance(value, float):
                        row[position] = None if pd.isna(value) else value
                    elif name == "pwl_cost" and isinstance(value, list):
                        row[position] = [[float(number) for number in segment] for segment in value]
            entry["_object"] = json.dumps(table)
    return json.dumps(document)


def net_from(grid: Any, trusted: bool, seed: int | None = None) -> Any:
    """Return the net for an operator's `grid`: a copy of a net, its JSON, or what `read_grid` takes.

    Unless the sender is trusted, nothing that it names is opened or imported.
    """
    if isinstance(grid, Network):  # a scenario has built it already
        return grid
    if isinstance(grid, pp.pandapowerNet):
        return copy_net(grid)
    if not isinstance(grid, str | Path):
        raise InputError(f"grid: give a net, its JSON, a name or a path, not {type(grid).__name__}")
    if isinstance(grid, str) and grid.lstrip().startswith("{"):
        return _from_json(grid, trusted)
    if not trusted and not re.fullmatch(r"[\w -]*", str(grid)):
        raise InputError(f"grid: {grid!r} would open a file; send the net's JSON, or serve with --trust")
    return read_grid(grid, seed=seed)


def _from_json(text: str, trusted: bool) -> Any:
    try:
        if not trusted:
            json.loads(text, object_hook=_require_data)
        net = pp.from_json_string(text, convert=True)
    except InputError:
        raise
    except Exception as error:  # pandapower reports bad JSON with exceptions of any type
        raise InputError(f"grid: not pandapower's JSON ({type(error).__name__}: {error!s:.200})") from None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError("grid: this JSON holds no net; write it with pandapower.to_json")
    check_limit("grid", len(net.bus), MAX_BUSES, "buses")
    return net


def _require_data(entry: dict[str, Any]) -> dict[str, Any]:
    """Even with its checks on, pandapower imports the modules that JSON names, and follows paths in it."""
    if "_module" in entry:
        name = f"{entry['_module']}:{entry.get('_class')}"
        if not _DATA_CLASSES.fullmatch(name):
            raise InputError(f"grid: the net holds a {name!r:.100}; remove it, or serve with --trust")
        if name.startswith("panda") and isinstance(inner := entry.get("_object"), str):
            json.loads(inner, object_hook=_require_data)
    return entry
