"""This module builds tables, which are NumPy's structured arrays, from named columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Columns = Mapping[str, np.ndarray]


def as_records(columns: Columns) -> np.ndarray:
    """Return columns of one size as a structured array."""
    records = np.empty(next(iter(columns.values())).size, [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        records[name] = column.ravel()
    return records


def from_rows(rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """Return rows that all have the same keys as a structured array."""
    return as_records({name: np.array([row[name] for row in rows]) for name in rows[0]})


def by_position(parts: Iterable[tuple[Mapping[str, int], Columns]]) -> np.ndarray:
    """Return the columns of several frames as one table, in which each row is led by its index along some axes."""
    tables = []
    for position, columns in parts:
        length = len(next(iter(columns.values())))
        tables.append({axis: np.full(length, index) for axis, index in position.items()} | dict(columns))
    return as_records({name: np.concatenate([table[name] for table in tables]) for name in tables[0]})


def with_columns(rows: np.ndarray, after: str, columns: Columns) -> np.ndarray:
    """Return the rows with further `columns`, which follow the one that is named `after`."""
    names = rows.dtype.names or ()
    leading = {name: rows[name] for name in names[: names.index(after) + 1]}
    return as_records(leading | dict(columns) | {name: rows[name] for name in names if name not in leading})
