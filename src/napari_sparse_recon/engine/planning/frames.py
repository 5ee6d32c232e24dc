"""Reading a piece of the input as the `Frame` that a method takes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...core.checks import as_float32
from ...core.method import Frame
from ...io.parts import materialize, read_part
from ...numerics.parallel import checkpoint
from .job import Job
from .pieces import Piece

# Of a larger frame, a local method's automatic settings see only this many values.
_SAMPLE_SIZE = 2**24
# How many frames are compared by their signal.
_CANDIDATES = 12


def read_frame(job: Job, piece: Piece) -> Frame:
    spans: dict[str, int | range] = {**piece.position, **piece.window}
    channel = piece.position[job.channel_axis] if job.channel_axis else 0
    arrays = {}
    for name, array in job.arrays.items():
        if name in job.layout.aligned:
            own = job.aligned_axes(name)
            whole = {
                axis: range(size) for axis, size in zip(own, array.shape, strict=True) if axis in job.layout.unmatched
            }
            arrays[name] = _cut(array, own, spans | whole, job.layout.frame)
        else:
            arrays[name] = as_float32(materialize(array[channel] if isinstance(array, tuple) else array))
    axes, centre = job.layout.frame, 0
    if job.layout.neighbors:
        axis, reach = job.layout.neighbors
        index = piece.position[axis]
        spans[axis] = range(max(0, index - reach), min(job.sizes[axis], index + reach + 1))
        axes, centre = axis + axes, min(index, reach)
    return Frame(_cut(job.data, job.axes, spans, axes), axes, arrays, channel, centre, job.data.dtype)


def _cut(array: Any, axes: str, spans: Mapping[str, int | range], order: str) -> np.ndarray:
    index = (spans[axis] for axis in axes)
    block = read_part(array, tuple(slice(s.start, s.stop) if isinstance(s, range) else s for s in index))
    kept = [axis for axis in axes if isinstance(spans[axis], range)]
    return as_float32(block.transpose([kept.index(axis) for axis in order if axis in kept]))


def typical_frame(job: Job, channel: int) -> Frame:
    """The frame from which a channel's automatic settings are chosen.

    It is the middle one, unless that is blank or the layout has a `signal` to go by. It depends on neither the memory
    budget nor the previewed region, so that previews, tiles and whole runs agree.
    """
    if signal := job.layout.signal:
        return max(
            (_sample(job, where) for where in _positions(job, channel, np.linspace(0, 1, _CANDIDATES))), key=signal
        )
    for position in _positions(job, channel, (0.5, 0.0, 1.0, 0.25, 0.75)):
        frame = _sample(job, position)
        if _spread(frame) > 0:
            break
    return frame


def _positions(job: Job, channel: int, fractions: Iterable[float]) -> list[dict[str, int]]:
    """The distinct frames of a channel that lie these fractions of the way through the input."""
    found: list[dict[str, int]] = []
    for fraction in fractions:
        position = {
            a: channel if a == job.channel_axis else round(fraction * (job.sizes[a] - 1)) for a in job.outer_axes
        }
        found += [position] * (position not in found)
    return found


def _sample(job: Job, position: Mapping[str, int]) -> Frame:
    checkpoint()
    return max((read_frame(job, Piece(position, window, window)) for window in sample_windows(job)), key=_spread)


def sample_windows(job: Job) -> list[dict[str, range]]:
    """The whole frame or, if it is very large, three parts along its diagonal."""
    sizes = {axis: job.sizes[axis] for axis in job.layout.frame}
    if math.prod(sizes.values()) <= _SAMPLE_SIZE or not job.layout.is_local:
        return [{axis: range(size) for axis, size in sizes.items()}]
    kept = dict(sizes)
    while math.prod(kept.values()) > _SAMPLE_SIZE:
        longest = max(kept, key=kept.__getitem__)
        kept[longest] = kept[longest] * 7 // 8
    starts = [{axis: round(fraction * (sizes[axis] - kept[axis])) for axis in sizes} for fraction in (0.5, 0.15, 0.85)]
    return [{axis: range(start[axis], start[axis] + kept[axis]) for axis in sizes} for start in starts]


def _spread(frame: Frame) -> float:
    values = frame.data.ravel()[:: max(1, frame.data.size // 65536) | 1]
    values = values[~np.isnan(values)]
    return float(np.std(values.real, dtype=np.float64)) if values.size else -1.0
