"""The rows of delimited text, workbooks and JSON records, as one-line strings with their line numbers."""

import csv
import datetime as dt
import io
import json
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from dr_aggregator.errors import InputError
from dr_aggregator.inputs.files import MAX_CELLS, MAX_ROWS, check_limit
from dr_aggregator.inputs.record import Repairs
from dr_aggregator.inputs.tables.layout import HEAD_ROWS, find_header

Chunk = tuple[list[list[str]], np.ndarray]  # rows, and the line on which each begins

_CHUNK_ROWS = 2000
_JSON_GAP = re.compile(r"[\s,]*")


def text_rows(path: str, text: str, separator: str) -> Iterator[Chunk]:
    """Yield the rows of delimited text."""
    check_limit(path, text.count(separator) if separator != " " else 0, MAX_CELLS, "cells")
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")  # a quarter of StringIO's memory
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        while rows := list(islice(reader, _CHUNK_ROWS)):
            lines = np.arange(done + 1, done + 1 + len(rows))
            if reader.line_num != lines[-1] or "\n" in "".join(rows[-1]):
                lines = _join_broken_cells(path, rows, done + 1, separator)
            done = reader.line_num
            yield rows, lines
    except csv.Error as error:
        raise InputError(
            f"{path}, after line {done}: {error}; look for a quotation mark left open"
        ) from error


def _join_broken_cells(path: str, rows: list[list[str]], line: int, separator: str) -> np.ndarray:
    lines, width = [], np.median([len(row) for row in rows if row])
    for row in rows:
        lines.append(line)
        for k, cell in enumerate(row):
            if "\n" in cell:
                if cell.count(separator) >= max(width - 1, 1) and len(re.findall(r"\d", cell)) >= 12:
                    raise InputError(
                        f"{path}, line {line}: a quotation mark swallows the next rows; close it"
                    )
                line += cell.count("\n")
                row[k] = cell.replace("\n", " ")
        line += 1
    return np.array(lines)


def longest_block(text: str, separator: str, repairs: Repairs) -> str:
    """Blank all but the longest of several tables that empty lines divide and that start with one name."""
    if "\n\n" not in text:
        return text
    mark = re.escape(separator)
    headers = list(re.finditer(rf"(?i)\n\n(time{mark}[^\W\d].*)", text))
    if len({header[1] for header in headers}) < 2:
        return text
    cuts = [header.start(1) for header in headers]
    blocks = [text[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True)]
    kept, line = max(blocks, key=lambda block: block.count("\n")), text.count("\n", 0, cuts[0]) + 1
    for k, block in enumerate(blocks):
        if block is not kept:
            repairs.add(
                [n for n, row in enumerate(block.split("\n"), line) if row], "part of a shorter table"
            )
            blocks[k] = "\n" * block.count("\n")
        line += block.count("\n")
    return text[: cuts[0]] + "".join(blocks)


def workbook_rows(path: str, data: bytes, sheet: str | None, facts: dict[str, str]) -> Iterator[Chunk]:
    """Yield the rows of the sheet named, or of the only one that holds a table."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        if sheet is None:
            chosen = [
                title for title, page in pages.items() if find_header(list(islice(_cells(page), HEAD_ROWS)))
            ]
        else:
            chosen = [title for title in pages if title.casefold() == str(sheet).casefold()]
        if len(chosen) != 1:
            raise InputError(f"{path}: say which sheet holds the table, with `sheet`: {list(pages)}")
        facts["sheet"] = chosen[0]
        cells, done = _cells(pages[chosen[0]]), 0
        while rows := list(islice(cells, _CHUNK_ROWS)):
            check_limit(path, done + len(rows), MAX_ROWS, "rows")
            yield rows, np.arange(done + 1, done + 1 + len(rows))
            done += len(rows)
    except InputError:
        raise
    except Exception as error:  # openpyxl reports bad files with exceptions of any type
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}); unpack it, or save it again"
        ) from error


def _cells(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # some programs record a wrong size, at which openpyxl would stop
    return ([_as_text(cell) for cell in row] for row in page.iter_rows(values_only=True))


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # A fourth decimal shows that 1.234 has no thousands mark.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value).removesuffix(".0"))
    if isinstance(value, dt.datetime):
        value = (value + dt.timedelta(seconds=0.5)).replace(microsecond=0)
        return "24:00" if value == dt.datetime(1900, 1, 1) else str(value).removesuffix(" 00:00:00")
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).replace("\n", " ")


def json_rows(path: str, text: str) -> tuple[list[str], Chunk]:
    """Return the keys and rows of a JSON list of records, which may stand under a key such as `_items`."""
    opening = re.search(r'"_items"\s*:\s*\[', text) or re.search(r"\[(?=\s*\{)", text)
    if not opening:
        raise InputError(f"{path} holds no JSON list of records; export the data as CSV")
    decoder, records, lines = json.JSONDecoder(), [], []
    keys: dict[str, None] = {}
    position, counted, line = opening.end(), 0, 1
    while text[(position := _skip_gap(text, position)) : position + 1] != "]":
        line += text.count("\n", counted, position)
        counted = position
        try:
            record, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path}, line {line}: the JSON is broken or cut short; export it again"
            ) from error
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {line}: expected a JSON record in braces; export the data as CSV")
        records.append({key: cell for key, cell in record.items() if not isinstance(cell, list | dict)})
        keys.update(dict.fromkeys(records[-1]))
        lines.append(line)
        check_limit(path, len(records), MAX_ROWS, "rows")
        check_limit(path, len(records) * len(keys), MAX_CELLS, "cells")
    rows = [[_as_text(record.get(key)) for key in keys] for record in records]
    return list(keys), (rows, np.array(lines, dtype=int))


def _skip_gap(text: str, position: int) -> int:
    found = _JSON_GAP.match(text, position)
    return found.end() if found else position
