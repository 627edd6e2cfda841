"""Data that no power flow can use, refused by element and field before pandapower stumbles on it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from dr_aggregator.errors import InputError
from dr_aggregator.flexibility.arrays import FloatArray
from dr_aggregator.grid.units import column, in_service

_REFUSED = ("tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")
_BUS_FIELDS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_SIDES = ("hv", "mv", "lv")
_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_LIMITS = "min_p_mw max_p_mw"
ZIP_FIELDS = ("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent")

_FINITE, _POSITIVE, _NOT_ZERO = "a finite number", "a number above 0", "a number other than 0"
_REACTANCE, _OPTIONAL = "a reactance other than 0", "a number, or nothing"
_HOLDS: dict[str, Callable[[FloatArray], Any]] = {
    _FINITE: np.isfinite,
    _POSITIVE: lambda values: np.isfinite(values) & (values > 0),
    _NOT_ZERO: lambda values: np.isfinite(values) & (values != 0),
    _REACTANCE: lambda values: np.isfinite(values) & (values != 0),
    _OPTIONAL: lambda values: ~np.isnan(values),
}


def _by_side(*patterns: str) -> str:
    return " ".join(pattern.format(side) for pattern in patterns for side in _SIDES)


Rules = Mapping[str, Mapping[str, str]]  # table -> what is needed -> the fields that need it
_DC_RULES: Rules = {
    "bus": {_POSITIVE: "vn_kv"},
    "line": {
        _POSITIVE: "length_km parallel",
        _REACTANCE: "x_ohm_per_km",
        _OPTIONAL: "max_i_ka df max_loading_percent",
    },
    "trafo": {
        _POSITIVE: "sn_mva vn_hv_kv vn_lv_kv parallel df",
        _NOT_ZERO: "vk_percent",
        _FINITE: "vkr_percent shift_degree pfe_kw i0_percent",
        _OPTIONAL: "tap_pos max_loading_percent",
    },
    "trafo3w": {
        _POSITIVE: _by_side("sn_{}_mva", "vn_{}_kv"),
        _NOT_ZERO: _by_side("vk_{}_percent"),
        _FINITE: _by_side("vkr_{}_percent") + " shift_mv_degree shift_lv_degree pfe_kw i0_percent",
        _OPTIONAL: "tap_pos max_loading_percent",
    },
    "impedance": {_POSITIVE: "sn_mva", _REACTANCE: "xft_pu"},
    "ext_grid": {_OPTIONAL: _LIMITS},
    "gen": {_FINITE: "p_mw", _OPTIONAL: f"scaling {_LIMITS}"},
    "sgen": {_FINITE: "p_mw", _OPTIONAL: f"q_mvar scaling {_LIMITS}"},
    "load": {_FINITE: "p_mw", _OPTIONAL: f"q_mvar scaling {_LIMITS}"},
    "storage": {_FINITE: "p_mw", _OPTIONAL: "q_mvar scaling"},
    "asymmetric_load": {_FINITE: _PHASES},
    "asymmetric_sgen": {_FINITE: _PHASES},
    "motor": {_FINITE: "pn_mech_mw loading_percent scaling", _POSITIVE: "efficiency_percent"},
    "shunt": {_FINITE: "p_mw step"},
    "ward": {_FINITE: "ps_mw pz_mw"},
    "xward": {_FINITE: "ps_mw pz_mw", _REACTANCE: "x_ohm"},
    "dcline": {_FINITE: "p_mw loss_percent loss_mw"},
    "poly_cost": {_OPTIONAL: "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2"},
}
_AC_RULES: Rules = {
    "bus": {_OPTIONAL: "min_vm_pu max_vm_pu"},
    "line": {_FINITE: "r_ohm_per_km c_nf_per_km g_us_per_km"},
    "impedance": {_FINITE: "rft_pu rtf_pu xtf_pu"},
    "ext_grid": {_POSITIVE: "vm_pu", _FINITE: "va_degree"},
    "gen": {_POSITIVE: "vm_pu"},
    "load": {_FINITE: " ".join(ZIP_FIELDS)},
    "motor": {_POSITIVE: "cos_phi"},
    "shunt": {_FINITE: "q_mvar"},
    "ward": {_FINITE: "qs_mvar qz_mvar"},
    "xward": {_FINITE: "qs_mvar qz_mvar r_ohm", _POSITIVE: "vm_pu"},
    "dcline": {_POSITIVE: "vm_from_pu vm_to_pu"},
}
_SETPOINTS = (
    ("ext_grid", "bus", "vm_pu"),
    ("gen", "bus", "vm_pu"),
    ("dcline", "from_bus", "vm_from_pu"),
    ("dcline", "to_bus", "vm_to_pu"),
)


def has_slack(net: Any) -> bool:
    return bool(len(in_service(net.ext_grid)) or column(in_service(net.gen), "slack", 0.0).any())


def check_for_dc(net: Any) -> None:
    """Raise `InputError` for the first element that the DC model cannot take."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"the grid must be a pandapower net, not {type(net).__name__}; see read_grid")
    for name in _REFUSED:
        if name in net and len(active := in_service(net[name])):
            raise InputError(
                f"{name} {active.index[0]}: the OPF does not model this kind of element; "
                "replace it or take it out of service"
            )
    if not has_slack(net):
        raise InputError("the net has no external grid or slack generator in service; add one")
    _check_references(net)
    _check_fields(net, _DC_RULES)
    for table, infix in (("trafo", ""), *(("trafo3w", f"_{side}") for side in _SIDES)):
        rows, total, real = in_service(net[table]), f"vk{infix}_percent", f"vkr{infix}_percent"
        wrong = np.abs(column(rows, real)) >= np.abs(column(rows, total))
        _refuse(table, rows, wrong, real, f"less than {total}, or no reactance is left")


def check_for_ac(net: Any, nodes: Mapping[int, int]) -> None:
    """Raise `InputError` for the first element with which no AC power flow can converge."""
    _check_fields(net, _AC_RULES)
    buses, loads = in_service(net.bus), in_service(net.load)
    wrong = column(buses, "min_vm_pu") > column(buses, "max_vm_pu")
    _refuse("bus", buses, wrong, "min_vm_pu", "no more than its max_vm_pu")
    for impedance, current in (ZIP_FIELDS[:2], ZIP_FIELDS[2:]):
        wrong = column(loads, impedance) + column(loads, current) > 100
        _refuse("load", loads, wrong, impedance, f"no more than 100 less {current}")
    first: dict[int, tuple[str, float]] = {}
    for table, bus_field, field in _SETPOINTS:
        rows = in_service(net[table])
        for index, bus, vm_pu in zip(rows.index, rows[bus_field], rows[field], strict=True):
            if bus in nodes:
                this = f"{table} {index} has {field} {vm_pu:g} at bus {bus}"
                other, other_vm_pu = first.setdefault(nodes[bus], (this, vm_pu))
                if not np.isclose(vm_pu, other_vm_pu):
                    raise InputError(
                        f"{this}, but {other}; give one voltage setpoint to all that are at one bus, or at "
                        "buses that a closed switch joins"
                    )


def _check_references(net: Any) -> None:
    for table in (*_DC_RULES, "switch"):
        frame = net[table]
        if frame.index.has_duplicates and table != "poly_cost":  # nothing refers to a cost by its index
            raise InputError(
                f"{table} {frame.index[frame.index.duplicated()][0]} is in the net twice; give each row "
                "an index of its own"
            )
        rows = in_service(frame)
        for field in rows.columns.intersection(_BUS_FIELDS):
            _refuse(table, rows, ~rows[field].isin(net.bus.index), field, "the index of a bus of the net")
    for kind, table in _SWITCHED.items():
        rows = net.switch[(net.switch.et == kind) & (column(net.switch, "closed", 1.0) == (kind == "b"))]
        _refuse("switch", rows, ~rows.element.isin(net[table].index), "element", f"the index of a {table}")


def _check_fields(net: Any, rules: Rules) -> None:
    for table, needs in rules.items():
        rows = in_service(net[table])
        for need, fields in needs.items() if len(rows) else ():
            for field in fields.split():
                given = rows.get(field, pd.Series(np.nan, rows.index))
                values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
                excused = given.isna().to_numpy() & (need == _OPTIONAL)
                _refuse(table, rows, ~(_HOLDS[need](values) | excused), field, need)


def _refuse(table: str, rows: pd.DataFrame, wrong: Any, field: str, need: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong))
        value = rows[field].iloc[row] if field in rows else None
        shown = repr(value) if isinstance(value, str) else "missing" if pd.isna(value) else value
        raise InputError(f"{table} {rows.index[row]}: {field} is {shown}; give {need}")
