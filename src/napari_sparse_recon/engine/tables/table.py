"""The table of a finished job, for a method that measures what it has found."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...io.parts import read_part
from ...numerics.parallel import checkpoint
from ..planning.frames import read_frame
from ..planning.grid import in_groups
from ..planning.job import Job
from ..planning.pieces import Piece, Spans, place

_FRAMES_PER_TASK = 16

Subject = tuple[Job, Spans, Any]


def tabulate(job: Job, region: Spans, data: Any, each: Callable[..., list[np.ndarray]]) -> np.ndarray:
    """The rows of every frame, each led by the frame's position.

    `data` is the result over `region`, and `each` a route's way to share out the frames.
    """
    positions = itertools.product(*(region[axis] for axis in job.outer_axes))
    return np.concatenate(each(measure_frames, (job, region, data), in_groups(positions, _FRAMES_PER_TASK)))


def measure_frames(subject: Subject, positions: Sequence[tuple[int, ...]]) -> np.ndarray:
    job, region, data = subject
    window, parts = {axis: region[axis] for axis in job.layout.frame}, []
    for indices in positions:
        checkpoint()
        piece = Piece(dict(zip(job.outer_axes, indices, strict=True)), window, window)
        placement = place(job, "data", piece, region)
        result = read_part(data, placement.target).transpose(np.argsort(placement.order))
        corner = {axis: span.start for axis, span in window.items()}
        columns = job.method.measure(read_frame(job, piece), result, corner, job.settings)
        rows = len(next(iter(columns.values())))
        parts.append({axis: np.full(rows, index) for axis, index in piece.position.items()} | columns)
    return as_records({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def as_records(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Columns of one size as a structured array."""
    records = np.empty(next(iter(columns.values())).size, [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        records[name] = column.ravel()
    return records
