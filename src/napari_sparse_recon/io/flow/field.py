"""This module defines a flow field as a file holds it: its grid, its frames, and the memory that it may take.

A field is read whole, and a small file can claim a large one.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import psutil
from dask.utils import format_bytes

from ...core.messages import Remark, gather
from ...machine import memory_limit
from .. import messages
from ..faults import FormatError
from ..listing import counter_of, gaps_in, visible_entries

COPIES = 4
"""So many copies are held of an array while it is read: as stored, with its gaps marked, as float32, and among the
other components.
"""
BYTES_PER_CHARACTER, BYTES_PER_CELL = 20, 80
"""These are the bytes of a text file while it is parsed, and of each number that it stands for without listing it."""


@dataclass(eq=False)
class ReadingBudget:
    """This class counts the bytes that reading a field takes, against a budget."""

    budget: int
    spent: int = 0

    @classmethod
    def of(cls, budget: int | None) -> "ReadingBudget":
        """Return the allowance of a `budget` in bytes, or else of the memory that is free."""
        free, limit = psutil.virtual_memory().available, memory_limit()
        return cls(budget or (min(free, limit.free) if limit else free))

    def spend(self, size: int) -> None:
        """Refuse the file before it takes `size` more bytes, if that is too much."""
        self.spent += size
        if self.spent > self.budget:
            raise FormatError(
                f"it needs at least {format_bytes(self.spent)} to be read, over the memory budget of "
                f"{format_bytes(self.budget)}: crop it, read fewer frames, or raise the budget."
            )


_SLACK = 0.2
"""This is a share of a step: room for positions that were rounded when they were saved."""
_EMPTIEST = 200


@dataclass(frozen=True, eq=False)
class VectorGrid:
    """This is the regular grid on which a list of vectors lies."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    indices: tuple[np.ndarray, ...]
    """These are the indices of each listed position."""

    def spread(self, values: np.ndarray, absent: float = np.nan) -> np.ndarray:
        """Return one value for each listed position as an array over the grid."""
        spread = np.full(self.shape, absent, np.float32)
        spread[self.indices] = values
        if not np.array_equal(spread[self.indices], values.astype(np.float32), equal_nan=True):
            raise FormatError("it lists different vectors at the same position.")
        return spread


def find_grid(positions: Sequence[np.ndarray], names: Sequence[str]) -> VectorGrid:
    """Return the grid of `positions`, an array for each axis, which may come in any order and leave points out."""
    indices, spacing = zip(*map(regular_axis, positions, names), strict=True)
    shape = tuple(int(index.max()) + 1 for index in indices)
    if math.prod(shape) > _EMPTIEST * len(indices[0]):
        raise FormatError("its positions do not form a regular grid; interpolate the vectors onto one first.")
    return VectorGrid(shape, spacing, tuple(float(position.min()) for position in positions), indices)


def regular_axis(positions: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Return each position's index along one axis, and the step."""
    if not np.isfinite(positions).all():
        raise FormatError(f"a vector has no {name} position.")
    levels = np.unique(positions).astype(float)
    if len(levels) == 1:
        return np.zeros(len(positions), int), 1.0
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-3 * gaps.max()]
    usual = gaps[gaps < 1.6 * gaps.min()].mean()
    step = np.ptp(levels) / np.rint(gaps / usual).sum()
    places = (positions - levels[0]) / step
    if np.abs(places - np.rint(places)).max() > _SLACK:
        raise FormatError(
            f"its {name} positions are not evenly spaced; interpolate the vectors onto a regular grid first."
        )
    return np.rint(places).astype(int), float(f"{step:.9g}")


NO_THIRD_COMPONENT = "its third component has no values, and was left out"


@dataclass(frozen=True, eq=False)
class FlowField:
    """A flow field holds vectors on a regular grid.

    Attributes
    ----------
    data
        float32 (components, *space), or (components, time, *space). Each component points along its array axis,
        towards higher indices; a plane's third comes first, and may be the only one.
        NaN marks a missing vector.
    axes
        Such as "CYX" or "CTZYX".
    spacing, origin
        Along each space axis, the step and the position of the first vector.
    mask
        True in the fluid; everywhere, if the file marks no walls.
    length_unit
        "µm", or "" where the file names no unit and `spacing` is as it stands there.
    velocity_unit
        As the file names it, such as "m/s", or "".
    magnitude, venc
        The magnitude image and each component's encoding limit, from phase-contrast MRI.
    frame_interval
        The seconds between frames, if the file gives them.
    filled
        True where a vector of a result was filled in or replaced, and so is no measurement.
    notes, warnings
        What was assumed in reading it, and what may have been misread.
    """

    data: np.ndarray = field(repr=False)
    axes: str
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    mask: np.ndarray = field(repr=False)
    length_unit: str = ""
    velocity_unit: str = ""
    magnitude: np.ndarray | None = field(default=None, repr=False)
    venc: tuple[float, ...] | None = None
    frame_interval: float | None = None
    filled: np.ndarray | None = field(default=None, repr=False, kw_only=True)
    notes: tuple[str, ...] = field(default=(), repr=False)
    warnings: tuple[Remark, ...] = field(default=(), repr=False)

    @property
    def vector_count(self) -> int:
        """Return how many vectors were measured in the fluid."""
        return int(np.count_nonzero(self.mask & ~np.isnan(self.data).any(0)))


_SAME_PLACE = 0.05
"""This is a share of a step."""
_TRIED = 3


def frames_in(folder: Path, holds_flow: Callable[[Path], bool]) -> list[Path]:
    """Return the most numerous files whose names differ only in their numbers; if none do, the flow fields of one kind.

    A damaged file among the first is kept, so that it is reported and leaves no gap in time.
    """
    alike = defaultdict(list)
    kinds: dict[str, list[Path]] = defaultdict(list)
    for entry in visible_entries(folder):
        if entry.is_file():
            alike[re.sub(r"\d+", "#", entry.name.lower())].append(entry)
    for files in sorted(alike.values(), key=len, reverse=True):
        if any(map(holds_flow, files[:_TRIED])):
            if len(files) > 1:
                return files
            kinds[files[0].suffix.lower()] += files
    return max(kinds.values(), key=len, default=[])


def joined(frames: Sequence[FlowField], files: Sequence[Path]) -> FlowField:
    names = [file.name for file in files]
    first, space = frames[0], frames[0].data.shape[-len(frames[0].spacing) :]
    for frame, name in zip(frames, names, strict=True):
        if _grid(frame) != _grid(first) or not _lies_over(frame, first):
            places = [f"{_grid(each)} from ({', '.join(f'{n:g}' for n in each.origin)})" for each in (frame, first)]
            raise ValueError(f"{name} is no frame of the series of {names[0]}: it has {', not '.join(places)}.")
    data = [frame.data.reshape(len(frame.data), -1, *space) for frame in frames]

    def along_time(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(array, part.shape[1:]) for array, part in zip(arrays, data, strict=True)]
        )

    masks, magnitudes = (
        along_time([frame.mask for frame in frames]),
        [frame.magnitude for frame in frames if frame.magnitude is not None],
    )
    warnings = [*gather((({}, warning) for frame in frames for warning in frame.warnings), 1)]
    warnings += gaps_in(counter_of(files) or (), "files")
    if empty := [name for frame, name in zip(frames, names, strict=True) if not frame.vector_count]:
        warnings.append(messages.EMPTY_FRAMES(count=len(empty), example=empty[0]))
    return replace(
        first,
        data=np.concatenate(data, 1),
        axes="CT" + first.axes.lstrip("CT"),
        mask=masks[0] if (masks == masks[0]).all() else masks,
        magnitude=along_time(magnitudes) if len(magnitudes) == len(frames) else None,
        notes=(f"{len(frames)} files, from {names[0]} to {names[-1]}", *first.notes),
        warnings=tuple(warnings),
    )


def _grid(flow: FlowField) -> str:
    sizes = " × ".join(map(str, flow.data.shape[-len(flow.spacing) :]))
    return f"{len(flow.data)} components{f' in {flow.velocity_unit}' * bool(flow.velocity_unit)} on {sizes} points"


def _lies_over(frame: FlowField, first: FlowField) -> bool:
    ends = [
        np.add(flow.origin, np.outer([0, 1], np.multiply(flow.spacing, flow.data.shape[-len(flow.spacing) :])))
        for flow in (frame, first)
    ]
    return bool((np.abs(ends[0] - ends[1]) <= _SAME_PLACE * np.array(first.spacing)).all())
