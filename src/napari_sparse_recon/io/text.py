"""This module decodes text, reads tables of numbers however they were saved, and writes CSV that opens safely."""

import csv
import io
import math
import re
from collections import Counter, UserString
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import chardet
import numpy as np

from .atomic import atomic_path
from .faults import FormatError, reading

# Only titles and units are not ASCII, and they are too short to tell one code page from another.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def as_text(content: bytes) -> str:
    """Decode what a program, an editor or a spreadsheet saved."""
    return content.decode(chardet.detect(content, include_encodings=_ENCODINGS)["encoding"] or "utf-8", "replace")


_DELIMITERS = ("\t", ";", "|", " ", ",")
_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,' ]*(?<!,)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
"""It does not match a spreadsheet's #DIV/0!."""
_MISSING = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "’": "'", "\x1a": None, "\ufeff": None})


@dataclass(frozen=True, eq=False)
class NumberTable:
    """This holds the cells of a text table, with its delimiter and its decimal mark."""

    header: list[str]
    """These are the lines above the numbers."""
    delimiter: str
    rows: list[list[str]]
    lines: list[int]
    """This is the line number of each row."""
    decimal: str

    @property
    def width(self) -> int:
        """Return how many cells most rows have, without empty columns at the end."""
        width = Counter(map(len, self.rows)).most_common(1)[0][0]
        while width and not any("".join(row[width - 1 : width]).strip() for row in self.rows):
            width -= 1
        return width

    def column(self, index: int) -> np.ndarray:
        """Return a column as numbers.

        Empty cells are NaN. Anything else that is no number is a `ValueError` that names its line.
        """
        with suppress(ValueError, IndexError):
            if self.decimal == ".":
                return np.array([row[index] for row in self.rows], float)
        return np.array([self._number(row, index, line) for row, line in zip(self.rows, self.lines, strict=True)])

    def _number(self, row: list[str], index: int, line: int) -> float:
        if index >= len(row):
            raise FormatError(f"line {line} has only {len(row)} values; the file may be cut short.")
        text = row[index].strip().lower()
        if text in _MISSING or text in _TRUTH:
            return _TRUTH.get(text, np.nan)
        if digits := plain_number(text, self.decimal):
            return float(digits)
        raise FormatError(f"line {line} has {row[index].strip()!r} where a number such as 1{self.decimal}5 belongs.")


def text_lines(content: bytes) -> list[str]:
    """Return the lines of a text file, with plain minus signs and spaces."""
    return as_text(content).translate(_PLAIN).splitlines()


def read_number_table(lines: list[str]) -> NumberTable:
    """Find the delimiter and the decimal mark, and skip titles, comments and blank lines."""
    sample = [line for line in lines if line.strip()]
    sample = sample[:: 1 + len(sample) // 200]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(_is_data(split(line, mark)) for line in sample))
    header, rows, numbers = [], [], []
    for number, line in enumerate(lines, 1):
        if _is_data(cells := split(line, delimiter)):
            rows.append(cells)
            numbers.append(number)
        elif not rows:
            header.append(line)
        elif _NUMBER.fullmatch("".join(cells[:1]).strip()):
            raise FormatError(f"line {number} ({line.strip()[:40]!r}) is not a row like the others.")
    if not rows:
        raise FormatError(
            "it has no rows of numbers in four or more columns, and is no HDF5, netCDF, MATLAB or npz file."
        )
    return NumberTable(header, delimiter, rows, numbers, decimal_mark(rows))


def decimal_mark(rows: list[list[str]]) -> str:
    """Return whichever of the point and the comma comes last in more of the numbers."""
    cells = [cell for row in rows[:: 1 + len(rows) // 2000] for cell in row]
    last_marks = Counter(found[1] for cell in cells if (found := re.search(r"([.,])\d*(e[-+]?\d+)?\s*$", cell, re.I)))
    return "," if last_marks[","] > last_marks["."] else "."


def plain_number(text: str, decimal: str) -> str | None:
    """Return the number with a point and no grouping of thousands; None if it is no number."""
    grouping = "[,' ]" if decimal == "." else "[.' ]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{decimal}]\d*)?", text):
        text = re.sub(grouping, "", text)
    with suppress(ValueError):
        if not re.search(grouping, text):
            float(plain := text.replace(",", "."))
            return plain
    return None


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return line.split() if delimiter == " " else line.split(delimiter)


def _is_data(cells: list[str]) -> bool:
    """Return whether a row has mostly numbers, or at least its position and empty cells."""
    if len(cells) < 4 or _COMMENT.match(cells[0]):
        return False
    if all(map(_NUMBER.fullmatch, cells[:4])):
        return True
    filled = [text for cell in cells if (text := cell.strip()).lower() not in _MISSING]
    numbers = sum(bool(_NUMBER.fullmatch(text)) for text in filled)
    return numbers >= 2 and numbers > 0.6 * len(filled)


_TITLE_LINES = 10
"""The header is the first of the fullest lines among so many."""
_NAME_COLUMNS = ("file", "result", "well", "position", "channel")
"""In our tables these hold users' names, which stay as they are even if they look like numbers, as "405 488" does."""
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
    text = as_text(path.read_bytes())

    def cells(delimiter: str, most: int | None = None) -> list[list[str]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        return [[cell.strip("\ufeff\x1a").strip() for cell in row] for row in islice(reader, most)]

    def fit(delimiter: str) -> tuple[int, int]:
        """Count the numbers that it sets apart, and then all cells. A name may hold any of the delimiters."""
        found = [cell for row in cells(delimiter, 2 * _TITLE_LINES) for cell in row]
        return sum(bool(_NUMBER.fullmatch(cell.translate(_PLAIN))) for cell in found), len(found)

    with reading(path):
        table = cells(max(",;\t", key=fit))
    columns = max(table[:_TITLE_LINES], key=lambda row: sum(map(bool, row)), default=[])
    body = table[table.index(columns) + 1 :] if table else []
    decimal, rows = decimal_mark(body), []
    for row in body:
        named = {name: cell for name, cell in zip(columns, row, strict=False) if name}
        numbers = {
            name: number
            for name, cell in named.items()
            if name not in _NAME_COLUMNS and (number := plain_number(cell.translate(_PLAIN), decimal))
        }
        if numbers:
            rows.append(named | numbers)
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
