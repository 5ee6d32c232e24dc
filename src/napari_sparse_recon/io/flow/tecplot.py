"""This module reads Tecplot's text, with several zones or in blocks, as one table."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..faults import FormatError
from ..text import NumberTable
from .field import BYTES_PER_CELL, ReadingBudget
from .names import TitledColumn, find_roles

_RECORD = re.compile(r"\s*(ZONE|TEXT|GEOMETRY|CUSTOMLABELS)\b", re.IGNORECASE)
_NUMBERS = re.compile(r"\s*([-+]?\.?\d|[-+]?(nan|inf)\b)", re.IGNORECASE)
_QUOTED = r'"[^"]*"'
_OPTION = re.compile(r"\b(\w++)\s*+=\s*+(\([^()]*+\)|\[[^\[\]]*+\]|[^\s,]+)")
_REPEAT = re.compile(r"(?<![^\s,])(\d+)\*")

Column = list[str] | None
"""These are the values of one variable in one zone. A passive variable has none."""


@dataclass(eq=False)
class _Zone:
    """A zone is one block of a Tecplot file, with its title and its lines."""

    title: list[str]
    lines: list[str] = field(default_factory=list)

    @cached_property
    def _options(self) -> dict[str, str]:
        return dict(reversed(_OPTION.findall(re.sub(_QUOTED, '""', " ".join(self.title)).upper())))

    def option(self, *names: str) -> str:
        return next((self._options[name] for name in names if name in self._options), "")

    @property
    def shape(self) -> list[int]:
        """Return the nodes along K, J and I, in an ordered zone."""
        return [int(count) for name in "KJI" if (count := self.option(name)).isdigit()]

    @property
    def size(self) -> int | None:
        nodes = self.option("N", "NODES")
        return math.prod(self.shape) if self.shape else int(nodes) if nodes.isdigit() else None

    @property
    def cell_count(self) -> int:
        cells = self.option("E", "ELEMENTS")
        return int(cells) if cells.isdigit() else math.prod(max(1, nodes - 1) for nodes in self.shape)

    def centred(self, count: int) -> set[int]:
        """Return which of `count` variables have a value for each cell, and not for each node."""
        stated = self.option("VARLOCATION")
        if "[" not in stated:  # there is a word for each variable
            return {place for place, word in enumerate(re.findall("[A-Z]+", stated)) if word == "CELLCENTERED"}
        lists = re.findall(r"\[([^\[\]]*+)\]\s*=\s*CELLCENTERED", stated)
        return _places(",".join(lists), count)


def is_tecplot(lines: list[str]) -> bool:
    return any(re.search(r"\bVARIABLES\s*=", line, re.IGNORECASE) for line in lines[:50])


def variables_of(lines: list[str]) -> list[str]:
    head = "\n".join(line for line in lines[:200] if not line.lstrip().startswith("#"))
    start, titles = re.search(r"VARIABLES\s*=", head, re.IGNORECASE), []
    for found in re.finditer(rf'{_QUOTED}|[^\s,"]+', head[start.end() :] if start else ""):
        if re.match(r"(\w*AUXDATA|ZONE|FILETYPE|TITLE)\b|[-+.\d]", found[0], re.IGNORECASE):
            break
        titles.append(found[0].strip('"'))
    return titles


def zones_as_table(lines: list[str], allowance: ReadingBudget) -> NumberTable | None:
    """Return all zones as one table, or None for one zone with a point on each line, which is an ordinary table.

    Zones are frames if their times differ or their positions are the same, and otherwise parts of one grid.
    """
    header, zones = _split(lines)
    titles = variables_of(lines)
    # Repeats, and variables that are shared or passive, stand for numbers that take no room in the file.
    allowance.spend(BYTES_PER_CELL * sum(int(n) for line in lines if "*" in line for n in _REPEAT.findall(line)))
    if not zones or not titles or (len(zones) == 1 and _is_plain(zones[0], len(titles))):
        return None
    roles, stored = find_roles(titles), list[list[Column]]()
    for zone in zones:
        stored.append(_columns(zone, len(titles), stored))
        cells = len(titles) * max(len(column or ()) for column in stored[-1])
        allowance.spend(BYTES_PER_CELL * max(0, cells - sum(map(len, zone.lines))))
    blocks = [_at_the_vectors(zone, columns, roles) for zone, columns in zip(zones, stored, strict=True)]
    needed = {roles[role].place for role in "xyuv" if role in roles}
    kept = [place for place in range(len(titles)) if place in needed or any(block[place] for block in blocks)]
    times, seen = [zone.option("SOLUTIONTIME") for zone in zones], Counter[int]()
    if not all(times) or len(set(times)) == 1:
        for number, block in enumerate(blocks):
            grid = hash(tuple(tuple(block[roles[axis].place] or ()) for axis in "xyz" if axis in roles))
            times[number] = str(seen[grid])
            seen[grid] += 1
    rows = []
    for block, time in zip(blocks, times, strict=True):
        zeros = ["0"] * max(len(column or ()) for column in block)  # which is what a passive variable stands for
        rows += [[*row, time] for row in zip(*(block[place] or zeros for place in kept), strict=True)]
    named = ", ".join(f'"{title}"' for title in [*(titles[place] for place in kept), "time"])
    comments = [line for line in header if line.lstrip().startswith("#")]
    return NumberTable([*comments, f"VARIABLES = {named}"], " ", rows, [len(header) + 1] * len(rows), ".")


def stated_size(lines: list[str]) -> int | None:
    """Return how many points the first zone says that it has."""
    zones = _split(lines[:200])[1]
    return zones[0].size if zones else None


def _split(lines: list[str]) -> tuple[list[str], list[_Zone]]:
    header: list[str] = []
    zones: list[_Zone] = []
    current = None
    for line in lines:
        if _NUMBERS.match(line):
            if current:
                current.lines.append(line)
        elif line.lstrip().startswith("#"):
            header += [] if zones else [line]
        elif found := re.search(r"\bZONE\b.*", re.sub(_QUOTED, '""', line), re.IGNORECASE):
            zones.append(current := _Zone([found[0]]))
        elif _RECORD.match(line):
            current = None
        elif current and not current.lines:
            current.title.append(line)
        elif not zones:
            header.append(line)
    return header, zones


def _is_plain(zone: _Zone, count: int) -> bool:
    if zone.option("E", "ELEMENTS", "PASSIVEVARLIST") or zone.centred(count):
        return False
    if packing := zone.option("F", "DATAPACKING"):
        return "POINT" in packing and (len(_values(zone.lines[:1])) >= count or len(zone.lines) == zone.size)
    values = _values(zone.lines)
    return len(values) != (zone.size or 0) * count or (len(zone.lines) == zone.size and _are_points(values, count))


def _are_points(values: list[str], count: int) -> bool:
    """Return whether the values are listed point by point.

    Unless it is stated, old versions of Tecplot take points and new ones blocks. A grid has few different x.
    """
    return len(set(values[::count])) < len(set(values[: len(values) // count]))


def _values(lines: list[str]) -> list[str]:
    """Return the values in these lines, with repeats such as 3*0.5 written out, and Fortran's exponents."""
    words = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", " ".join(lines)).replace(",", " ").split()
    return [word.rpartition("*")[2] for word in words for _ in range(int(word.rpartition("*")[0] or 1))]


def _columns(zone: _Zone, count: int, earlier: list[list[Column]]) -> list[Column]:
    number, shared, centred = len(earlier) + 1, _shared(zone, count, len(earlier)), zone.centred(count)
    if not all(0 <= source < len(earlier) for source in shared.values()):
        raise FormatError(f"its zone {number} shares values with a zone that does not come before it.")
    absent = _places(zone.option("PASSIVEVARLIST"), count).union(shared)
    own, values = [place for place in range(count) if place not in absent], _values(zone.lines)
    nodes = zone.size or len(values) // max(1, len(own))
    sizes = [zone.cell_count if place in centred else nodes for place in own]
    if len(values) < sum(sizes) or (len(values) > sum(sizes) and not zone.option("E", "ELEMENTS")):
        raise FormatError(f"its zone {number} has {len(values)} numbers, where {sum(sizes)} belong.")
    values, packing = values[: sum(sizes)], zone.option("F", "DATAPACKING")
    if packing or centred:
        in_points = "POINT" in packing and not centred
    else:
        in_points = len(_values(zone.lines[:1])) == len(own) if absent else _are_points(values, count)
    starts = [0, *accumulate(sizes)]
    columns = {
        place: values[n :: len(own)] if in_points else values[starts[n] : starts[n + 1]] for n, place in enumerate(own)
    }
    return [earlier[shared[place]][place] if place in shared else columns.get(place) for place in range(count)]


def _at_the_vectors(zone: _Zone, columns: list[Column], roles: Mapping[str, TitledColumn]) -> list[Column]:
    """Return the variables that lie where the velocities do, at the nodes or in the cells, with the positions there."""
    centred = zone.centred(len(columns))
    are_centred = {roles[role].place in centred for role in "uvw" if role in roles and columns[roles[role].place]}
    if True not in are_centred:
        return [None if place in centred else column for place, column in enumerate(columns)]
    if False in are_centred or not zone.shape:
        raise FormatError("its velocities are at the centres of cells that form no one grid: export them at the nodes.")
    moved = [column if place in centred else None for place, column in enumerate(columns)]
    for place in {roles[axis].place for axis in "xyz" if axis in roles} - centred:
        if column := columns[place]:
            nodes = np.array(column, float).reshape([size for size in zone.shape if size > 1])
            corners = sliding_window_view(nodes, (2,) * nodes.ndim).reshape(zone.cell_count, -1)
            moved[place] = [*map(repr, corners.mean(1).tolist())]
    return moved


def _shared(zone: _Zone, count: int, before: int) -> dict[int, int]:
    """Return, for each variable that a zone takes from another, that zone. Both count from 0."""
    shared = dict.fromkeys(_places(zone.option("D"), count), before - 1)
    for places, source in re.findall(r"\[([^\[\]]*+)\](?:\s*=\s*(\d+))?", zone.option("VARSHARELIST")):
        shared |= dict.fromkeys(_places(places, count), int(source or before) - 1)
    return shared


def _places(listed: str, count: int) -> set[int]:
    """Return those of `count` variables, from 0, that a list such as "1-3, 5" names."""
    spans = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", listed)
    return {place for first, last in spans for place in range(int(first) - 1, min(int(last or first), count))}
