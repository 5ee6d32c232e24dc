"""This module makes tables: that of a finished job whose method measures, and that of any labels against images."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from ..core.checks import as_float32
from ..core.messages import Remark
from ..core.places import RemarksByPlace
from ..core.records import as_records, by_position
from ..core.result import Result
from ..io.parts import read_part, sliced
from ..io.wells import position_columns
from ..methods.segment.lineage import with_lineage
from ..methods.segment.settings import SegmentSettings
from ..methods.segment.table import Measuring, measure_labels, with_channel_names
from ..numerics.parallel import checkpoint
from .planning.job import Job
from .planning.pieces import Piece, Spans, in_groups, place, read_frame

_FRAMES_PER_TASK = 16
_TABLES = ("table", "summary")
"""These extras of a result are no images."""

SolvedRegion = tuple[Job, Spans, Any]
TextRow = dict[str, str]


def tabulate(job: Job, region: Spans, data: Any, each: Callable[..., list[np.ndarray]]) -> np.ndarray:
    """Return the rows of every frame, each led by the frame's position.

    `data` is the result over `region`, and `each` a route's way to share out the frames.
    """
    positions = itertools.product(*(region[axis] for axis in job.outer_axes))
    rows = np.concatenate(each(measure_frames, (job, region, data), in_groups(positions, _FRAMES_PER_TASK)))
    is_of_labels = isinstance(job.settings, SegmentSettings)
    return with_channel_names(rows, job.channel_names, dict(job.settings)["channel"]) if is_of_labels else rows


def measure_frames(solved: SolvedRegion, positions: Sequence[tuple[int, ...]]) -> np.ndarray:
    job, region, data = solved
    window, parts = {axis: region[axis] for axis in job.layout.frame}, []
    for indices in positions:
        checkpoint()
        piece = Piece(dict(zip(job.outer_axes, indices, strict=True)), window, window)
        placement = place(job, "data", piece, region)
        result = read_part(data, placement.target).transpose(np.argsort(placement.order))
        corner = {axis: span.start for axis, span in window.items()}
        parts.append((piece.position, job.method.measure(read_frame(job, piece), result, corner, job.settings)))
    return by_position(parts)


def table_to_write(result: Result) -> np.ndarray:
    """Return the table that goes beside a result's file: a retina's row for each eye, or else the one of its labels."""
    return np.asarray(result.extras.get("summary", result.extras["table"]))


def without_tables(result: Result) -> Result:
    """Return the result with only those of its extras that are images."""
    return replace(result, extras={name: each for name, each in result.extras.items() if name not in _TABLES})


def with_position_names(table: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return a table that is led by the well and the site of each row, or else by the name of its position."""
    own = table.dtype.names or ()
    if not (columns := position_columns(names)) or ("P" not in own and len(names) > 1):
        return table
    positions = table["P"] if "P" in own else np.zeros(len(table), int)
    named = {name: np.array(texts)[positions] for name, texts in columns.items()}
    return as_records(named | {name: table[name] for name in own if name not in named})


def with_named_tables(result: Result, position_names: Sequence[str]) -> Result:
    """Return the result with the names of its positions in each of its tables."""
    named = {
        name: with_position_names(result.extras[name], position_names) for name in _TABLES if name in result.extras
    }
    return replace(result, extras=result.extras | named)


def with_warnings(rows: Sequence[TextRow], warnings: Sequence[Remark]) -> list[TextRow]:
    """Return the rows of a table's file, each with the warnings that hold in its own frame."""
    axes = [name for name in next(iter(rows), ()) if len(name) == 1 and name.isupper()]
    by_place = RemarksByPlace(warnings, axes)

    @cache
    def text_at(*cells: str) -> str:
        return " ".join(by_place.at({axis: int(at) for axis, at in zip(axes, cells, strict=True) if at.isdecimal()}))

    return [{**row, "warnings": text_at(*(row.get(axis, "") for axis in axes))} for row in rows]


def labels_per_frame(job: Job, table: np.ndarray) -> list[float]:
    """Return how many labels a frame has on average, at each position. It is empty unless the rows are labels."""
    names = table.dtype.names or ()
    if "label" not in names:
        return []
    positions = table["P"] if "P" in names else np.zeros(len(table), int)
    frames = math.prod(job.sizes[axis] for axis in job.outer_axes if axis != "P")
    return [count / frames for count in np.bincount(positions, minlength=job.sizes.get("P", 1)).tolist()]


Position = tuple[int, ...]


@dataclass(eq=False)
class NamedArray:
    """This is an array, which may be lazy, with a letter for each axis."""

    data: Any
    axes: str
    corner: Mapping[str, int] = field(default_factory=dict)
    """This says where it begins, if it covers only part of the others."""

    @property
    def spans(self) -> dict[str, range]:
        starts = (self.corner.get(axis, 0) for axis in self.axes)
        return {a: range(at, at + size) for a, at, size in zip(self.axes, starts, self.data.shape, strict=True)}

    def index(self, where: Mapping[str, int | range]) -> tuple[int | slice, ...]:
        parts = ((where[axis], self.corner.get(axis, 0)) for axis in self.axes)
        return tuple(slice(p.start - at, p.stop - at) if isinstance(p, range) else p - at for p, at in parts)

    def frame(self, position: Mapping[str, int], window: Mapping[str, range]) -> np.ndarray:
        """Return one frame, with the axes of `window`, in its order."""
        kept = [axis for axis in self.axes if axis in window]
        return read_part(self.data, self.index({**position, **window})).transpose([kept.index(a) for a in window])

    def channels(self, name: str, unless: str) -> dict[str, "NamedArray"]:
        """Return an array for each channel or colour, `unless` that is among these axes."""
        axis = next((axis for axis in "CS" if axis in self.axes and axis not in unless), None)
        if axis is None:
            return {name: self}
        place, rest = self.axes.index(axis), self.axes.replace(axis, "")
        return {
            f"{name} {axis}{index}".strip(): NamedArray(sliced(self.data, place, index), rest)
            for index in range(self.data.shape[place])
        }


def labels_over(labels: Any, axes: str, shape: tuple[int, ...]) -> NamedArray:
    """Return labels on the grid of an image. They may lack its channels, and its leading axes."""
    sizes = dict(zip(axes, shape, strict=True))
    for candidate in (axes, *(axes.replace(axis, "") for axis in "CS")):
        own = candidate[len(candidate) - len(labels.shape) :]
        if {"Y", "X"} <= set(own) and tuple(sizes[axis] for axis in own) == tuple(labels.shape):
            return NamedArray(labels, own)
    raise ValueError(f"labels of shape {tuple(labels.shape)} do not lie over an image of shape {shape} ({axes}).")


class Measurement:
    """This class keeps the table of some labels. When they change, only those frames are measured again."""

    def __init__(self, labels: NamedArray, images: Mapping[str, NamedArray], measuring: Measuring) -> None:
        self.labels, self.images, self.measuring = labels, images, measuring
        spans = {axis: span for each in (*images.values(), labels) for axis, span in each.spans.items()}
        self.window = {axis: spans[axis] for axis in measuring.steps}
        self.outer = {axis: span for axis, span in spans.items() if axis not in self.window}
        self._frames: dict[Position, tuple[int, np.ndarray]] = {}

    @property
    def rows(self) -> np.ndarray:
        """Return the rows of the frames that have been measured, each led by its position."""
        return with_lineage(np.concatenate([rows for _, (_, rows) in sorted(self._frames.items())]), self.measuring)

    def positions(self, point: Mapping[str, int] | None = None) -> list[Position]:
        """Return the positions of all frames, or of those whose labels pass through a `point`."""
        fixed = {axis: index for axis, index in (point or {}).items() if axis in self.labels.axes}
        return list(itertools.product(*([i for i in span if i == fixed.get(a, i)] for a, span in self.outer.items())))

    def update(self, positions: Iterable[Position]) -> bool:
        """Measure those of the frames whose labels are new, and say whether there were any."""
        changed = False
        for position in positions:
            checkpoint()
            where = dict(zip(self.outer, position, strict=True))
            labels = np.array(self.labels.frame(where, self.window), order="C")  # a copy, as a brush may be at work
            checksum = zlib.crc32(labels.data)
            if position not in self._frames or self._frames[position][0] != checksum:
                self._frames[position], changed = (checksum, self._measure(where, _whole_numbers(labels))), True
        return changed

    def _measure(self, where: Mapping[str, int], labels: np.ndarray) -> np.ndarray:
        images = {name: as_float32(image.frame(where, self.window)) for name, image in self.images.items()}
        return by_position([(where, measure_labels(labels, images, self.measuring, self.labels.corner))])


def _whole_numbers(labels: np.ndarray) -> np.ndarray:
    """Return the labels as integers, or refuse them. ImageJ saves labels as floats."""
    if labels.min() < 0 or (labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == labels.round())).all()):
        raise ValueError("labels must be whole numbers from 0 up: is this the image?")
    return labels if labels.dtype.kind in "iu" else labels.astype(np.int64)


def measurement_of(labels: NamedArray, images: Mapping[str, NamedArray], measuring: Measuring) -> Measurement:
    """Return a measurement with an image for each channel that the labels do not tell apart."""
    parts = {key: part for name, image in images.items() for key, part in image.channels(name, labels.axes).items()}
    if measuring.wavelength and ("" not in parts or len(measuring.steps) > 2):
        raise ValueError("wavelength gives dry mass from one phase image, which is a plane: call any Z axis T.")
    return Measurement(labels, parts, measuring)
