"""Tables as CSV that spreadsheets open safely."""

import csv
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import atomic_path

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(path: str | Path, rows: Iterable[Mapping[str, Any]], *, overwrite: bool = False) -> None:
    """Write `rows` under a header of all their keys. None and NaN leave a cell empty.

    Text that a spreadsheet would run as a formula gets a leading apostrophe; numbers are never changed.
    """
    rows = list(rows)
    _write(path, list(dict.fromkeys(name for row in rows for name in row)), rows, overwrite)


def write_records(path: str | Path, records: np.ndarray, *, overwrite: bool = False) -> None:
    """The same for a structured array, which keeps its header even if it is empty."""
    names = list(records.dtype.names or ())
    _write(path, names, (dict(zip(names, record, strict=True)) for record in records), overwrite)


def _write(path: str | Path, columns: list[str], rows: Iterable[Mapping[str, Any]], overwrite: bool) -> None:
    # Without the byte-order mark, Excel garbles µ.
    with atomic_path(path, overwrite=overwrite) as partial, partial.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r")) else value
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    return str(value)
