"""This module writes tables as CSV that spreadsheets open safely."""

import csv
import math
from collections import UserString
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import atomic_path
from .text_table import decimal_mark, plain_number, split, text_lines

_TITLE_LINES = 10
"""The header is the first of the fullest lines among so many."""
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(path: str | Path, rows: Iterable[Mapping[str, Any]], *, overwrite: bool = False) -> None:
    """Write `rows` under a header of all their keys. None and NaN leave a cell empty.

    Text that a spreadsheet would run as a formula gets a leading apostrophe; numbers are never changed.
    """
    rows = list(rows)
    _write(path, list(dict.fromkeys(name for row in rows for name in row)), rows, overwrite)


def write_records(path: str | Path, records: np.ndarray, *, overwrite: bool = False) -> None:
    """Write the table of a structured array, which keeps its header even if it is empty."""
    names = list(records.dtype.names or ())
    _write(path, names, (dict(zip(names, record, strict=True)) for record in records), overwrite)


def write_cells(path: Path, columns: list[str], rows: Iterable[Mapping[str, str]]) -> None:
    """Replace a table with rows such as `read_cells` gives, whose numbers are text."""
    numbers = (
        {name: _Number(cell) if plain_number(cell, ".") == cell else cell for name, cell in row.items()} for row in rows
    )
    _write(path, columns, numbers, overwrite=True)


def read_cells(path: Path) -> tuple[list[str], list[dict[str, str]]]:
    """Return the columns and rows of a table of ours, which a spreadsheet may have saved again in its own way.

    Titles above the header, and rows without a number, are left out.
    """
    lines = text_lines(path.read_bytes())
    delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in lines[:_TITLE_LINES]))
    table = [[cell.strip() for cell in split(line, delimiter)] for line in lines]
    columns = max(table[:_TITLE_LINES], key=lambda row: sum(map(bool, row)), default=[])
    body = table[table.index(columns) + 1 :] if table else []
    decimal, rows = decimal_mark(body), []
    for row in body:
        if any(numbers := [plain_number(cell, decimal) for cell in row]):
            cells = zip(columns, numbers, row, strict=False)
            rows.append({name: number or cell for name, number, cell in cells if name})
    return list(filter(None, columns)), rows


class _Number(UserString):
    """These are digits that are written as they stand."""


def _write(path: str | Path, columns: list[str], rows: Iterable[Mapping[str, Any]], overwrite: bool) -> None:
    # Without the byte-order mark, Excel garbles µ.
    with (
        atomic_path(path, overwrite=overwrite) as partial,
        partial.open("w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r")) else value
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    return str(value)
