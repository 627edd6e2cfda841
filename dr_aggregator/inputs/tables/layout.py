"""Finding the separator and the header of a table from its first rows."""

import csv
import re
from collections import Counter
from unicodedata import normalize

from dr_aggregator.inputs.clocks.date_text import is_clock, is_stamp
from dr_aggregator.inputs.tables.column_names import degrees_in, says, unit_in
from dr_aggregator.inputs.tables.numbers import MISSING, is_number

HEAD_ROWS = 300


def is_value(cell: str) -> bool:
    """Return whether a cell is a number or a time."""
    return is_number(cell) or is_stamp(cell) or (len(cell) < 24 and is_clock(cell))


def find_separator(lines: list[str]) -> str:
    """Return the separator that cuts the most numbers and times out of these lines."""

    def values(separator: str) -> int:
        # A comma that only ever stands between digits is a decimal mark.
        if not any(
            re.search(rf"\D{re.escape(separator)}|{re.escape(separator)}\D|[-:/].*,", x) for x in lines
        ):
            return 0
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        return sum(is_value(cell.strip()) for row in rows if len(row) > 1 for cell in row[:50])

    lines = [line[:2000] for line in lines]
    counts = {separator: values(separator) for separator in ";\t|,"}
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    spaced = sum(len(line.split()) > 1 for line in lines) > len(lines) / 2
    return " " if spaced and not any(mark in "".join(lines) for mark in counts) else ";"


def find_header(rows: list[list[str]]) -> tuple[list[str], int, int] | None:
    """Return the columns' names, the header's position and the first row after it; None if there is no data.

    The header is the row above the data that has text over the most columns of numbers and times.
    """
    rows = [[normalize("NFKC", cell).strip() for cell in row] for row in rows]
    valued = [{k for k, cell in enumerate(row[:200]) if is_value(cell)} for row in rows]
    counts = Counter(k for columns in valued for k in columns)
    if not counts:
        return None
    usual = {k for k, count in counts.items() if 2 * count > max(counts.values())}
    dated = Counter(k for row in rows for k in usual if k < len(row) and is_stamp(row[k]))
    time = next((k for k, count in dated.most_common(1) if 2 * count >= counts[k]), None)
    body = [
        position
        for position, (row, columns) in enumerate(zip(rows, valued, strict=True))
        if 2 * len(columns & usual) > len(usual)
        and (time is None or (time in columns and is_stamp(row[time])))
    ] or [max(range(len(rows)), key=lambda position: len(valued[position]))]

    def titles(position: int) -> int:
        row = rows[position]
        return sum(k < len(row) and row[k].lower() not in MISSING for k in usual - valued[position])

    header = max(range(body[0]), key=lambda position: (titles(position), position), default=None)
    if header is None or not titles(header):
        first = next(position for position, columns in enumerate(valued) if columns)
        return [f"column {k + 1}" for k in range(len(rows[body[0]]))], first, first
    if header and titles(header - 1) >= titles(header):
        # The nearest row of text may be a row of units, or a first row of data with nothing readable in it.
        junk = not any(map(_sounds_like_a_name, rows[header]))
        if _are_units(rows[header]) or (junk and all(map(_sounds_like_a_name, rows[header - 1]))):
            header -= 1
    names = rows[header]
    if header + 1 < body[0] and not valued[header + 1] and _are_units(units := rows[header + 1]):
        units = [unit.strip("[]()") for unit in units] + [""] * len(names)
        return (
            [f"{n} [{unit}]" if unit else n for n, unit in zip(names, units, strict=False)],
            header,
            header + 2,
        )
    return names, header, header + 1


def _sounds_like_a_name(cell: str) -> bool:
    return bool(unit_in(cell)) or says(
        cell, r"time\w*|date\w*|start|end|arrival|departure|price|load|temp\w*"
    )


def _are_units(row: list[str]) -> bool:
    """Return whether a row holds bare units, as a second line of a header does."""
    bare = [
        cell for cell in row if re.fullmatch(r"(?i)[\[(]?(\w{0,4}\W{0,2}/ ?)?(°|deg ?)?\w{1,3}[\])]?", cell)
    ]
    return any(unit_in(cell) or degrees_in(cell) for cell in bare)
