"""Grids: names in pandapower.networks, pandapower's JSON and Excel files, MATPOWER cases, SimBench codes."""

import difflib
import inspect
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.files import MAX_BUSES, check_limit, decode_text, read_bytes
from dr_aggregator.inputs.grids.matlab import parse_case
from dr_aggregator.inputs.record import Reading, Repairs

_SIMBENCH_CODE = re.compile(r"\d-[\w.]+-[\w.-]+-(no_)?sw")
_COUNTED = ("bus", "line", "trafo", "trafo3w", "ext_grid", "gen", "sgen", "load", "storage")


@dataclass(frozen=True, eq=False)
class LoadedGrid:
    """A pandapower net, and how its source was understood."""

    net: Any
    reading: Reading


def read_grid(name_or_path: str | Path) -> Any:
    """Return the pandapower net of a name in `pandapower.networks`, a SimBench code, or a file.

    Files are pandapower's `.json` and `.xlsx`, and MATPOWER's `.m`, whose bus numbers become the indices.
    """
    loaded = load_grid(name_or_path)
    loaded.reading.warn("`dr-aggregator check` lists them all")
    return loaded.net


def load_grid(source: str | Path, folder: str | Path = "") -> LoadedGrid:
    """Read a grid as `read_grid` does. A relative path starts from `folder`."""
    if not isinstance(source, str | Path):
        raise InputError(f"a grid's source is a name or a path, not {type(source).__name__}")
    name, facts, repairs = str(source), dict[str, str](), Repairs()
    if _SIMBENCH_CODE.fullmatch(name):
        net, facts["format"] = _simbench(name), "SimBench code"
    elif re.fullmatch(r"[\w -]*", name) and isinstance(source, str):
        net, facts["format"] = _named(name), "name in pandapower.networks"
    else:
        name = str(Path(folder, source))
        net = _from_file(name, facts, repairs)
    check_limit(name, len(net.bus), MAX_BUSES, "buses")
    if not len(net.bus):
        raise InputError(f"{name} has no buses; give a grid with at least one")
    facts["elements"] = ", ".join(f"{len(net[table]):,} {table}" for table in _COUNTED if len(net[table]))
    facts["bus indices"] = f"{net.bus.index.min()}–{net.bus.index.max()}"
    facts["load"] = f"{(net.load.p_mw * net.load.scaling * net.load.in_service).sum():,.6g} MW"
    facts["costs"] = f"{len(net.poly_cost)} polynomial, {len(net.pwl_cost)} piecewise"
    return LoadedGrid(net, Reading(name, facts, repairs.frame()))


def _named(name: str) -> Any:
    import pandapower as pp
    import pandapower.networks

    makers = {
        key: maker
        for key, maker in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if maker.__module__.startswith("pandapower.networks") and key[0] != "_" and _needs_no_argument(maker)
    }
    if name in makers and isinstance(net := makers[name](), pp.pandapowerNet):
        return net
    nearest = difflib.get_close_matches(name.lower(), set(makers) - {name}) or ["case30"]
    raise InputError(
        f"grid {name!r} is not a net in pandapower.networks; use a name such as "
        f"{' or '.join(map(repr, nearest))}, a SimBench code, or a .json, .xlsx or .m file"
    )


def _needs_no_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def _simbench(code: str) -> Any:
    try:
        import simbench
    except ImportError as error:
        raise InputError(f"grid {code!r} needs SimBench: pip install 'dr-aggregator[simbench]'") from error
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        nearest = difflib.get_close_matches(code, codes, 1, 0)[0]
        raise InputError(f"grid {code!r} is not a SimBench code; the nearest is {nearest!r}")
    return simbench.get_simbench_net(code)


def _from_file(path: str, facts: dict[str, str], repairs: Repairs) -> Any:
    suffix = Path(path).suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path}: pickles are refused, as loading one runs code; use pandapower.to_json")
    data = read_bytes(path)
    if suffix not in (".m", ".json", ".xlsx"):
        raise InputError(f"{path}: a grid file ends in .json or .xlsx (pandapower) or .m (MATPOWER)")
    if suffix == ".xlsx":
        facts["format"] = "pandapower Excel"
        return _from_pandapower(path, None)
    facts["format"] = "MATPOWER" if suffix == ".m" else "pandapower JSON"
    text, facts["encoding"] = decode_text(data, path)
    if suffix == ".json":
        return _from_pandapower(path, text)
    from dr_aggregator.inputs.grids.matpower import build_net

    case = parse_case(text, path, repairs)
    unused = ["angle limits", "rateB", "rateC", "ramp rates", "start-up and reactive costs", *case.unused]
    facts["not used"] = ", ".join(unused)
    return build_net(case, repairs)


def _from_pandapower(path: str, json_text: str | None) -> Any:
    import pandapower as pp

    try:
        net = pp.from_excel(path) if json_text is None else pp.from_json_string(json_text, convert=True)
        if not isinstance(net, pp.pandapowerNet):
            raise TypeError(f"it holds a {type(net).__name__}")
    except Exception as error:  # pandapower reports bad files with exceptions of any type
        version = re.search(r'"version":\s*"?([\w.]+)', json_text or "")
        origin = f", saved by version {version[1]}," if version else ""
        raise InputError(
            f"{path}{origin} is not a net that pandapower {pp.__version__} can read "
            f"({type(error).__name__}: {str(error)[:300]}); save it again with to_json or to_excel"
        ) from error
    return net
