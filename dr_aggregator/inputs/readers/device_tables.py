"""Tables with one row of parameters for each device."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.record import Reading
from dr_aggregator.inputs.tables.column_names import words
from dr_aggregator.inputs.tables.table import FileOptions, read_table


@dataclass(frozen=True, eq=False)
class DeviceTable:
    """Finite floats, (devices,), for each parameter in the file, and the line of each device."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    reading: Reading


def load_devices(path: str | Path, known: Iterable[str], **options: Unpack[FileOptions]) -> DeviceTable:
    """Read the columns named in `known`, in any letter case or punctuation: "Rated power (kW)" fits too.

    A column that resembles a parameter missing from the file is an error. Others are listed as ignored.
    """
    table = read_table(path, options)
    if any(
        re.fullmatch(r"(?i)\s*(grand total|totals?|summe|sum|gesamt)\W*", cell) for cell in table.cells[-1]
    ):
        table.repairs.add(table.lines[-1:], "row of totals")
        table.keep(np.arange(len(table.lines) - 1))
    parameters = {_key(name): name for name in known}
    absent = sorted(set(parameters) - set(map(_key, table.names)))
    columns: dict[str, np.ndarray] = {}
    for k, name in enumerate(table.names):
        if (parameter := parameters.get(key := _key(name))) is None:
            longer = [other for other in absent if len(key) > 2 and other.startswith(key)]
            if near := longer or difflib.get_close_matches(key, absent, 1, 0.75):
                raise InputError(
                    f"{path}, line {table.header_line}: column {name!r} is unknown; rename it to "
                    f"{parameters[near[0]]!r} if it holds that, in that unit, or else remove it"
                )
            if name or table.sample(k):
                hint = "".join(
                    f" (nearest: {parameters[n]})" for n in difflib.get_close_matches(key, parameters, 1)
                )
                table.repairs.add([table.header_line], f"unknown column {name!r}{hint}", "ignored")
            continue
        if parameter in columns:
            raise InputError(f"{path}, line {table.header_line}: two columns give {parameter}; keep one")
        columns[parameter] = table.numbers(k)
        if (bad := np.flatnonzero(np.isnan(columns[parameter]))).size:
            raise InputError(
                f"{path}, line {table.lines[bad[0]]}: {parameter} is {table.cells[bad[0], k][:40]!r}; give a "
                f"number in every row ({bad.size:,} without one)"
            )
    if not columns or not len(table.lines):
        raise InputError(
            f"{path} has no parameters of devices; give columns among {', '.join(parameters.values())}"
        )
    table.facts["columns"] = ", ".join(columns)
    return DeviceTable(columns, table.lines, table.reading())


def _key(name: str) -> str:
    return words(name.replace("/", " per ")).replace(" ", "")
