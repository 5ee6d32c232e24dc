"""A flow field from a table: which column is which in files from OpenPIV, TSI Insight, DaVis and the like."""

import re

import numpy as np
from scipy import ndimage

from ..text_table import NumberTable, split
from ..units import microns
from .field import FlowField
from .grid import find_grid

_SYNONYMS = {"time": "t", "flag": "flags", "isvalid": "chc", "valid": "chc"} | {
    name: component
    for component, axis in zip("uvw", "xyz", strict=True)
    for name in (
        f"v{axis}",
        f"d{axis}",
        f"u{axis}",
        f"velocity{component}",
        f"velocity{axis}",
        f"{axis}velocity",
        f"{component}component",
    )
}
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]\s*$|[\s_]+([µμa-z]*m(?:/\w+)?|pixels?|px(?:/\w+)?)\s*$", re.IGNORECASE)
_NO_VECTOR = 9.9e9
"""Insight's mark."""

Columns = dict[str, tuple[int, str]]
"""By role, a column's index and its unit."""


def says_flow(table: NumberTable) -> bool:
    """Whether the header alone tells that these are vectors."""
    return bool(_named_columns(table) or _davis_title(table))


def field_from_table(table: NumberTable) -> FlowField:
    davis = _davis_title(table)
    columns = _named_columns(table) or _unnamed_columns(table, davis)
    values = {role: table.column(index) for role, (index, _) in columns.items()}
    values["y"], values["v"] = 0 - values["y"], 0 - values["v"]  # y runs upward in the file, and downward in an array
    axes = "".join(axis for axis in "tz" if axis in values and np.ptp(values[axis]) != 0) + "yx"
    factors = [microns(1, columns[axis][1]) for axis in axes if axis != "t"]
    for axis, factor in zip(axes.lstrip("t"), factors, strict=True):
        values[axis] = values[axis] * (factor if factor and all(factors) else 1)
    if "t" in axes:
        values["t"] = np.unique(values["t"], return_inverse=True)[1]
    grid = find_grid([values[axis] for axis in axes], axes)
    if min(grid.shape[-2:]) < 2:
        raise ValueError("its x and y positions do not span a plane.")
    data = np.stack([grid.spread(values[component]) for component in "wvu" if component in values])

    def marked(role: str) -> np.ndarray:
        return grid.spread(np.nan_to_num(values[role]) != 0, 0) > 0 if role in values else np.zeros(grid.shape, bool)

    # OpenPIV called its invalid vectors "mask" until it gave them "flags" and kept "mask" for walls.
    walls = marked("mask") if "flags" in values else np.zeros(grid.shape, bool)
    missing = marked("flags" if "flags" in values else "mask") | ~(np.abs(data) < _NO_VECTOR).all(0)
    if "chc" in values:
        missing |= ~(grid.spread(values["chc"]) > 0)
    if davis:  # it writes zeros for masked and for rejected vectors alike
        missing |= ~data.any(0)
        walls = missing & ~ndimage.binary_fill_holes(~missing)
    data[:, missing] = np.nan
    data[:, walls] = 0
    space = slice("t" in axes, None)
    units = "µm" if all(factors) else "", columns["u"][1]
    return FlowField(data, "C" + axes.upper(), grid.spacing[space], grid.origin[space], ~walls, *units)


def _davis_title(table: NumberTable) -> str | None:
    return next((line for line in table.header if re.match(r"\W*DaVis\b.*vector", line, re.IGNORECASE)), None)


def _named_columns(table: NumberTable) -> Columns | None:
    """From Insight's VARIABLES, or else from the last line above the numbers that names x, y, u and v."""
    listed = re.search(r"VARIABLES\s*=(.*?)(DATASETAUXDATA|ZONE|$)", "\n".join(table.header), re.IGNORECASE | re.DOTALL)
    candidates = [re.findall(r'[^\s",;][^",;\t\n]*', listed[1])] if listed else []
    for line in reversed(table.header):
        line = re.sub(r"^\s*[#%]+ *|^\s*VARIABLES\s*=", "", line)
        candidates += [split(line, table.delimiter), re.findall(r"[^\s,;\[(]+(?:\s*[\[(][^\])]*[\])])?", line)]
    for titles in candidates:
        columns: Columns = {}
        for index, title in enumerate(titles):
            unit = _UNIT.search(title)
            name = re.sub(r"[^a-z0-9]", "", (title[: unit.start()] if unit else title).lower())
            if (role := _SYNONYMS.get(name, name)) in (*"txyzuvw", "flags", "mask", "chc"):
                columns.setdefault(role, (index, (unit[1] or unit[2] or "").strip() if unit else ""))
        if set("xyuv") <= set(columns) and len(titles) <= len(table.rows[0]) + 1:
            return columns
    return None


def _unnamed_columns(table: NumberTable, davis: str | None) -> Columns:
    width = table.width
    if width < 4:
        raise ValueError(f"it needs the columns x, y, u and v, but has only {width}.")
    if table.header and not davis:
        titles = [title for title in split(table.header[-1].lstrip("#% "), table.delimiter) if title.strip()]
        if len(titles) == width and table.delimiter != " ":
            raise ValueError(
                f"its columns must include x, y, u and v, but are called {', '.join(map(str.strip, titles))}."
            )
    x, y = table.column(0), table.column(1)
    volume = width >= 6 and 2 * len(np.unique(x + 1j * y)) <= len(x)
    if davis:
        length, *_, velocity = re.findall(r'"+[^"]*"+\s+"+([^"]*)"', davis) * 2 or ("", "")
        roles = "xyzuvw" if width >= 6 else "xyuvw" if width == 5 and "3D" in davis else "xyuv"
        return {role: (index, length if role in "xyz" else velocity) for index, role in enumerate(roles)}
    columns = {role: (index, "") for index, role in enumerate("xyzuvw" if volume else "xyuv")}
    marks = iter(("flags", "mask"))
    for index in range(len(columns), min(width, len(columns) + 2)):
        try:
            found = set(np.unique(table.column(index)))
        except ValueError:  # a column of remarks
            continue
        if found <= {0, 1, 2}:
            role = next(marks)
            columns |= {role: (index, "")} if 0 in found else {}
        elif index == 4 and 1 in found and min(found) < 0 and all(value % 1 == 0 for value in found):
            columns["chc"] = (index, "")
    return columns
