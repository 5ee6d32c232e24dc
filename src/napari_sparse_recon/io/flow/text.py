"""This module finds which column is which in tables from OpenPIV, PIVlab, TSI Insight, DaVis, OpenFOAM and the like."""

import math
import re

import numpy as np

from .. import messages
from ..faults import FormatError
from ..text import NumberTable, split
from .listed import VectorListing, zero_is_bad
from .names import TitledColumn, find_roles
from .pivlab import is_in_pivlab_order, orient

Columns = dict[str, TitledColumn]
_PIVLAB = r"^\W*PIVlab\b|\bu \[px/frame\]"
_OPENFOAM = r"^\W*\w+\s+(FACE|POINT)_DATA\b"
_DAVIS = r"(?:^\W*+|#)Da ?Vis\b.{0,40}vector"


def says_flow(table: NumberTable) -> bool:
    """Return whether the header alone tells that these are vectors."""
    return bool(_named_columns(table) or _title(table, _DAVIS))


def listing_of(table: NumberTable) -> VectorListing:
    listing, davis, named = VectorListing({}), _title(table, _DAVIS), _named_columns(table)
    columns = named or (_davis_columns(table, davis) if davis else _unnamed_columns(table, listing))
    listing.columns = {role: table.column(column.place) for role, column in columns.items()}
    for axis in (axis for axis in "xyzt" if axis in columns):
        if not (is_placed := np.isfinite(listing.columns[axis])).all():
            raise FormatError(f"line {table.lines[np.argmin(is_placed)]} has no {axis} position.")
    listing.units = {role: column.unit for role, column in columns.items()}
    listing.zeros_are_blank = bool(davis) and "chc" not in columns
    if _title(table, _OPENFOAM):
        listing.units = dict.fromkeys("xyz", "m") | {"u": "m/s"}
        listing.notes.append("its units are taken to be OpenFOAM's usual m and m/s")
    if "type" in columns or _title(table, _PIVLAB):
        orient(listing, table.header)
        listing.missing_are_walls = "missing" in columns
    elif not (named or davis) and len(columns) == 4 and is_in_pivlab_order(listing.columns["x"], listing.columns["y"]):
        listing.warnings.append(messages.NO_HEADER())
    return listing


def stated_size(table: NumberTable) -> int | None:
    """Return how many vectors the title of a DaVis or an OpenFOAM file says that it has."""
    if davis := _title(table, _DAVIS):
        # The first number is the step of the grid in pixels.
        sizes = re.search(r"(?i)vector(?: field)?\W+\d+((?:[\s,;]+\d{1,9}\b){2,3})", davis)
        return math.prod(map(int, re.findall(r"\d+", sizes[1]))) if sizes else None
    count = re.search(r"_DATA\W+(\d{1,18})", _title(table, _OPENFOAM) or "")
    return int(count[1]) if count else None


def _title(table: NumberTable, pattern: str) -> str | None:
    return next((line for line in table.header if re.search(pattern, line, re.IGNORECASE)), None)


def _named_columns(table: NumberTable) -> Columns | None:
    """Return the columns, from the last line above the numbers that names x, y, u and v, or from Tecplot's
    VARIABLES.
    """
    listed = re.search(r"VARIABLES\s*=(.*?)(DATASETAUXDATA|ZONE|$)", "\n".join(table.header), re.IGNORECASE | re.DOTALL)
    candidates = [re.findall(r'[^\s",;][^",;\t\n]*', listed[1]), listed[1].split()] if listed else []
    for line in reversed(table.header):
        line = re.sub(r"\A\s*+([#%]+ *|VARIABLES\s*=)", "", line)
        spaced = re.findall(r"(?:Vector type|[^\s,;\[(]+)(?:\s*+[\[(][^\[\]()]*+[\])])?", line, re.IGNORECASE)
        candidates += [spaced] if table.delimiter == " " and '"' not in line else [split(line, table.delimiter), spaced]
    if davis := _title(table, _DAVIS):  # from version 10 on, its title lists the columns
        candidates.append(_words(re.sub(rf"(?i){_DAVIS}[\w ]*", "", davis)))
    fitting = (find_roles(titles) for titles in candidates if sum(map(bool, titles)) <= len(table.rows[0]) + 1)
    found = [columns for columns in fitting if set("xyuv") <= set(columns)]
    if not found:
        return None
    # PIVlab's Tecplot files have their units only in a comment.
    units = {role: named.unit for columns in reversed(found) for role, named in columns.items() if named.unit}
    return {role: TitledColumn(named.place, units.get(role, "")) for role, named in found[0].items()}


def _words(quoted: str) -> list[str]:
    """Return the words in quotes, which a spreadsheet may have doubled or taken for cells."""
    return [word for part in re.split('[",;\t]', quoted) if (word := part.strip())]


def _davis_columns(table: NumberTable, title: str) -> Columns:
    """Return the columns of a DaVis file.

    Before version 10, the title gives a quantity and its unit for x, for y, and for the vectors.
    """
    length, *_, velocity = _words(title.partition(' "')[2])[1::2] * 2 or ("", "")
    roles = "xyzuvw" if table.width >= 6 else "xyuvw" if table.width == 5 and "3D" in title else "xyuv"
    return {role: TitledColumn(place, length if role in "xyz" else velocity) for place, role in enumerate(roles)}


def _unnamed_columns(table: NumberTable, listing: VectorListing) -> Columns:
    """Return the columns, by what each holds. What is assumed goes into the notes and warnings of `listing`."""
    _refuse_other_titles(table)
    numbers = [table.column(place) for place in range(4)]
    for place in range(4, table.width):
        try:
            numbers.append(table.column(place))
        except ValueError:  # a column of remarks
            break
    x, y, third = numbers[:3]
    are_codes = [_are_codes(column) for column in numbers]
    repeats = 2 * len(np.unique(x + 1j * y)) <= len(x)
    has_z = len(numbers) > 4 and (repeats or (not np.ptp(third) and not are_codes[4]))
    roles = list("xyzuvw"[: len(numbers)] if has_z else "xyuv")
    if has_z and not repeats and len(numbers) > 5 and are_codes[5] and np.ptp(numbers[5]):
        roles.pop()
    columns = {role: TitledColumn(place) for place, role in enumerate(roles)}
    u, v = (np.nan_to_num(numbers[columns[role].place]) for role in "uv")
    blank = (u == 0) & (v == 0)
    free = ["flags", "mask"]
    for place, values in list(enumerate(numbers))[len(roles) :]:
        if not are_codes[place]:
            # Ratios of signal to noise, and correlations, are positive.
            if place == 4 and (values < 0).any():
                listing.warnings.append(messages.UNTITLED_COLUMN())
        elif not free:
            break
        elif (values < 0).any():
            columns["chc"], free = TitledColumn(place), []
        elif len(free) == 2 and zero_is_bad(values, blank):
            # PIVlab lists its grid column by column.
            columns["type" if x[0] == x[1] else "chc"], free = TitledColumn(place), []
        elif 0 in values:
            columns[free.pop(0)] = TitledColumn(place)
    listing.notes.append(f"its columns have no titles, and are taken for {', '.join(columns)}")
    return columns


def _are_codes(values: np.ndarray) -> bool:
    return bool(np.all(values == np.rint(values)) and np.abs(values).max() < 10)


def _refuse_other_titles(table: NumberTable) -> None:
    if table.width < 4:
        raise FormatError(f"it needs the columns x, y, u and v, but has only {table.width}.")
    line = next((line for line in reversed(table.header) if re.search(r"\w", line)), "")
    if listed := re.search(r"VARIABLES\s*=(.*?)(DATASETAUXDATA|ZONE|$)", " ".join(table.header), re.IGNORECASE):
        raise FormatError(f"its columns must include x, y, u and v, but are called {listed[1].strip()}.")
    titles = [title.strip() for title in split(line.lstrip("#% "), table.delimiter) if title.strip()]
    if len(titles) == table.width and (table.delimiter != " " or {"x", "y"} <= set(find_roles(titles))):
        raise FormatError(f"its columns must include x, y, u and v, but are called {', '.join(titles)}.")
