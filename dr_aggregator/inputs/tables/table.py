"""The one reader of tables, behind sessions, series, weather and devices."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TypedDict
from unicodedata import normalize

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.clocks.date_text import ORDERS
from dr_aggregator.inputs.files import MAX_CELLS, MAX_ROWS, check_limit, decode_text, is_zip, read_bytes
from dr_aggregator.inputs.record import Reading, Repairs
from dr_aggregator.inputs.tables.column_names import degrees_in, unit_in, words
from dr_aggregator.inputs.tables.formats import Chunk, json_rows, longest_block, text_rows, workbook_rows
from dr_aggregator.inputs.tables.layout import HEAD_ROWS, find_header, find_separator
from dr_aggregator.inputs.tables.numbers import MISSING, parse_numbers

_WITH_UNIT = re.compile(r"(?i)\s*[-−]?[\d.,]+ ?((?:\S{1,4}/)?[km]?wh?|°[cf]|eur|usd)\s*")
_CHOICES = {"decimal": (".", ","), "date_order": tuple(ORDERS), "separator": (",", ";", "\t", "|", " ")}


class FileOptions(TypedDict, total=False):
    """Keywords that settle what a file leaves open. None is the same as leaving one out."""

    encoding: str | None
    separator: str | None
    sheet: str | None
    decimal: str | None
    date_order: str | None
    file_timezone: str | None


@dataclass(eq=False)
class Table:
    """Cells as text, (rows, columns), with the line of each row, and the notes taken while reading them."""

    path: str
    options: FileOptions
    facts: dict[str, str] = field(default_factory=dict)
    repairs: Repairs = field(default_factory=Repairs)
    preamble: list[list[str]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    header_line: int = 1
    cells: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=object))
    lines: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    def text(self, column: int) -> np.ndarray:
        """Return a column's cells without their padding."""
        return np.fromiter(map(str.strip, self.cells[:, column]), dtype=object, count=len(self.cells))

    def sample(self, column: int) -> list[str]:
        """Return up to about 100 cells from all over a column, none of them missing."""
        cells = self.cells[:, column]
        # An odd stride does not fall in step with the hours of the day.
        for part in (cells[:: len(cells) // 6000 * 60 + 1], cells):
            if found := [cell for cell in map(str.strip, part) if cell.lower() not in MISSING]:
                return found[:: len(found) // 100 + 1]
        return []

    def holds(self, column: int, test: Callable[[str], object]) -> bool:
        """Return whether at least half of a column's cells, missing ones aside, pass a test."""
        cells = self.sample(column)
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

    def quoted(self, columns: Iterable[int]) -> str:
        """Return columns' names for a message."""
        names = [repr(self.names[column]) for column in columns]
        return ", ".join(names[:40]) + (", …" if len(names) > 40 else "")

    def find(self, name: str, option: str) -> int:
        """Return the column that a user names: in full, without its unit, or by some of its words."""
        name, everything = normalize("NFKC", str(name)), range(len(self.names))
        key = words(name).replace(" ", "")
        tests: tuple[Callable[[str], bool], ...] = (
            lambda own: own == name.strip(),
            lambda own: words(own).replace(" ", "") == key,
            lambda own: words(re.split(r"[\[(]", own)[0]).replace(" ", "") == key,
            lambda own: f" {words(name)} " in f" {words(own)} ",
        )
        for test in tests:
            found = [k for k in everything if test(self.names[k])]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f"{self.path}: {option} {name!r} fits {self.quoted(found)}; name just one")
        nearest = "".join(f" (nearest: {n!r})" for n in difflib.get_close_matches(name, self.names, 1))
        raise InputError(
            f"{self.path}: {option} {name!r} is not in the header{nearest}; "
            f"use one of {self.quoted(everything)}"
        )

    def units(self) -> set[str]:
        """Return the different cells in a column named "unit", if there is one."""
        columns = [k for k, name in enumerate(self.names) if words(name) in ("unit", "units", "einheit")]
        return set(self.text(columns[0])) - {""} if columns else set()

    def keep(self, rows: np.ndarray) -> None:
        self.cells, self.lines = self.cells[rows], self.lines[rows]

    def numbers(self, column: int, *, small: bool = False) -> np.ndarray:
        """Return a column as floats, NaN where a cell is no number. `small` values never reach 1,000."""
        cells = self.text(column)
        values, doubtful, proven = parse_numbers(cells)
        if doubtful.any():
            row = int(doubtful.argmax())
            mark = self.options.get("decimal") or (None if small else self._decimal_mark(proven, cells[row]))
            if mark:
                grouped = doubtful.copy()
                grouped[doubtful] = [mark not in cell for cell in cells[doubtful]]
                values[grouped] = np.round(values[grouped] * 1000)
                proven = {mark}
            elif not small:
                raise InputError(
                    f"{self.path}, line {self.lines[row]}: {cells[row]!r} is ambiguous, as it could have a "
                    "decimal mark or a thousands mark; set decimal='.' or decimal=','"
                )
        if proven:
            self.facts["decimal mark"] = " and ".join(map(repr, sorted(proven)))
        return values

    def _decimal_mark(self, proven: set[str], example: str) -> str | None:
        if not proven:
            for column in range(len(self.names)):
                proven |= parse_numbers(np.array(self.sample(column), dtype=object))[2]
        if not proven and self.facts.get("separator") == "','" and "." in example:
            return "."
        return next(iter(proven)) if len(proven) == 1 else None

    def skip_unread(self, column: int, rows: np.ndarray, what: str) -> None:
        """List the rows that a mask marks as skipped, telling a missing cell from an unreadable one."""
        missing = np.array([cell.strip().lower() in MISSING for cell in self.cells[rows, column]], dtype=bool)
        self.repairs.add(self.lines[rows][missing], f"no {what}")
        self.repairs.add(self.lines[rows][~missing], f"unreadable {what}")
        if 2 * (~missing).sum() > len(rows):
            line, cell = self.lines[rows][~missing][0], self.cells[rows, column][~missing][0]
            raise InputError(
                f"{self.path}, line {line}: {cell[:60]!r} is no {what}, like most of {self.names[column]!r}; "
                "choose another column, or write plain numbers and times such as 2024-07-15 13:00"
            )

    def reading(self) -> Reading:
        return Reading(self.path, self.facts, self.repairs.frame())


def read_table(path: str | Path, options: FileOptions) -> Table:
    """Read delimited text, an .xlsx workbook or JSON records. What a file is follows from its content."""
    for key, value in options.items():
        if key not in FileOptions.__annotations__:
            raise InputError(
                f"{path}: there is no option {key!r}; see {', '.join(FileOptions.__annotations__)}"
            )
        if key in _CHOICES and value not in (None, *_CHOICES[key]):
            raise InputError(f"{path}: {key}={value!r} is unknown; use one of {_CHOICES[key]}")
    table, data = Table(str(path), options), read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
    if is_zip(data):
        table.facts["format"] = "Excel"
        _fill(table, _below_header(table, workbook_rows(table.path, data, options.get("sheet"), table.facts)))
        return table
    text, encoding = decode_text(data, path, options.get("encoding"))
    del data
    if re.match(r'\s*(\{\s*"|\[\s*[{\]])', text):
        table.facts |= {"format": "JSON records", "encoding": encoding}
        table.names, chunk = json_rows(table.path, text)
        _fill(table, [chunk])
        return table
    check_limit(path, text.count("\n"), MAX_ROWS, "rows")
    head = [line for line in text[:1_000_000].split("\n", HEAD_ROWS)[:HEAD_ROWS] if line]
    separator = options.get("separator") or find_separator(head)
    table.facts |= {"format": "text table", "encoding": encoding, "separator": repr(separator)}
    text = longest_block(text, separator, table.repairs)
    _fill(table, _below_header(table, text_rows(table.path, text, separator)))
    return table


def _below_header(table: Table, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    rows, lines = next(chunks, ([], np.empty(0)))
    if (found := find_header(rows[:HEAD_ROWS])) is None:
        raise InputError(
            f"{table.path} has no rows of numbers or times; give a table with a header, or set `separator`"
        )
    table.names, header, first = found
    table.preamble = [[cell.strip() for cell in row] for row in rows[:header] if "".join(row).strip()]
    table.header_line = int(lines[header])
    table.facts["header"] = f"line {table.header_line}" if first > header else "none"
    return chain([(rows[first:], lines[first:])], chunks)


def _fill(table: Table, chunks: Iterable[Chunk]) -> None:
    width, blocks, numbers, overlong, count = len(table.names), [], [], [], 0
    for rows, lines in chunks:
        count += len(rows)
        check_limit(table.path, count * width, MAX_CELLS, "cells")
        joined = list(map("".join, rows))
        kept = np.fromiter(map(bool, map(str.strip, joined)), dtype=bool, count=len(rows))
        for k in np.flatnonzero(~np.fromiter(map(str.isascii, joined), dtype=bool, count=len(rows))):
            rows[k] = [normalize("NFKC", cell) for cell in rows[k]]  # no-break spaces, full-width digits
        for k in np.flatnonzero(np.fromiter(map(len, rows), dtype=int, count=len(rows)) != width):
            if "".join(rows[k][width:]).strip():
                kept[k] = False
                overlong.append(lines[k])
            rows[k] = rows[k][:width] + [""] * (width - len(rows[k]))
        block = np.fromiter(chain.from_iterable(rows), dtype=object, count=len(rows) * width)
        blocks.append(block.reshape(len(rows), width)[kept])
        numbers.append(lines[kept])
    table.cells, table.lines = np.concatenate(blocks), np.concatenate(numbers)
    if len(overlong) > max(1, len(table.lines) / 10) or (overlong and not len(table.lines)):
        raise InputError(
            f"{table.path}, line {overlong[0]}: this row and {len(overlong) - 1:,} others have more "
            f"fields than the header's {width}; quote decimal commas, name every column, or set `separator`"
        )
    table.repairs.add(overlong, "more fields than the header")
    if not len(table.lines):
        raise InputError(f"{table.path} has no rows of data; check the export")
    alike = np.flatnonzero(table.cells[:, -1] == table.names[-1])
    if again := [row for row in alike if table.cells[row, 0].strip("\ufeff ") == table.names[0] != ""]:
        table.repairs.add(table.lines[again], "the header again")
        table.keep(np.delete(np.arange(len(table.lines)), again))
    table.facts["rows"] = f"{len(table.lines):,}"
    _lift_units(table)


def _lift_units(table: Table) -> None:
    """Move a unit that a column's cells share, as in "22 kW", to its name, unless that states another."""
    for k, name in enumerate(table.names):
        found = [
            _WITH_UNIT.fullmatch(cell) for cell in table.cells[:50, k] if cell.strip().lower() not in MISSING
        ]
        units = [match[1] for match in found if match]
        if 2 * len(units) <= len(found):
            continue
        unit = max(units, key=units.count)
        if unit_in(name) in (None, unit_in(unit)) and degrees_in(name) in (None, degrees_in(unit)):
            table.names[k] = name if unit in name else f"{name} [{unit}]"
            table.cells[:, k] = [cell.strip().removesuffix(unit) for cell in table.cells[:, k]]
