"""Cutting a job into frames and tiles, and finding where each one's result belongs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .job import Job

Spans = Mapping[str, range]


@dataclass(frozen=True)
class Piece:
    """One task."""

    position: Mapping[str, int]
    """Its index along each frame-by-frame axis."""
    core: Spans
    """The part of the frame that it is responsible for."""
    window: Spans
    """The part that it reads: the core and its overlap."""


@dataclass(frozen=True)
class Placement:
    """How one output of a piece goes into the job's output."""

    crop: tuple[slice, ...]
    overlap: tuple[tuple[int, int], ...]
    """What the crop removes before and after, along each axis."""
    order: tuple[int, ...]
    """The transposition from the method's axes to the job's."""
    target: tuple[int | slice, ...]

    def take(self, output: np.ndarray) -> np.ndarray:
        return output[self.crop].transpose(self.order)

    def restore(self, whole: np.ndarray) -> np.ndarray:
        """Undo `take` on this piece's part of the job's output, as far as the overlap can be guessed."""
        return np.ascontiguousarray(np.pad(whole[self.target].transpose(np.argsort(self.order)), self.overlap, "edge"))


def whole_region(job: Job) -> dict[str, range]:
    return {axis: range(size) for axis, size in job.sizes.items()}


def frame_shape(job: Job, window: Spans) -> tuple[int, ...]:
    """The shape of the `Frame.data` that a window yields, at the most."""
    shape = tuple(len(window[axis]) for axis in job.layout.frame)
    if job.layout.neighbors is None:
        return shape
    axis, reach = job.layout.neighbors
    return (min(2 * reach + 1, job.sizes[axis]), *shape)


def widen(job: Job, core: Spans, halo: Mapping[str, int]) -> dict[str, range]:
    return {
        axis: range(max(0, span.start - halo.get(axis, 0)), min(job.sizes[axis], span.stop + halo.get(axis, 0)))
        for axis, span in core.items()
    }


def tile_window(job: Job, region: Spans, tile: Mapping[str, int], halo: Mapping[str, int]) -> dict[str, range]:
    """As large as the largest window of these tiles. Of two along an axis, each overlaps on one side only."""
    sizes = {}
    for axis, size in tile.items():
        is_halved = len(region[axis]) == job.sizes[axis] <= 2 * size
        sizes[axis] = range(min(job.sizes[axis], size + (1 if is_halved else 2) * halo.get(axis, 0)))
    return sizes


def choose_tile(
    job: Job, region: Spans, halo: Mapping[str, int], fits: Callable[[Spans], bool]
) -> dict[str, int] | None:
    """The largest core, by halving and then thirding and so on, whose window `fits`; None if there is none."""
    counts = dict.fromkeys(job.layout.frame, 1)
    while True:
        tile = {axis: _share(len(region[axis]), count) for axis, count in counts.items()}
        if fits(tile_window(job, region, tile, halo)):
            return tile
        # Cut where the overlap wastes least. A core much thinner than its overlap would never finish.
        room = {axis: tile[axis] / max(reach, 4) for axis, reach in halo.items() if tile[axis] > max(reach, 4)}
        if not room:
            return None
        counts[max(room, key=room.__getitem__)] += 1


def _share(size: int, count: int) -> int:
    """A multiple of 4 unless it is small, so that a method's coarse maps fall on the same pixels as in the whole."""
    share = math.ceil(size / count)
    return min(size, share if share < 32 else -(-share // 4) * 4)


def output_spans(job: Job, name: str, region: Spans) -> dict[str, range]:
    """The part of an output that a region of the input makes."""
    output, spans = job.outputs[name], {}
    for axis, size in zip(output.axes, output.shape, strict=True):
        if axis in job.outer_axes:
            spans[axis] = region[axis]
        elif output.covers_input and axis in region:
            spans[axis] = range(
                region[axis].start * size // job.sizes[axis], region[axis].stop * size // job.sizes[axis]
            )
        else:
            spans[axis] = range(size)
    return spans


def place(job: Job, name: str, piece: Piece, region: Spans) -> Placement:
    """Where a piece's output lies within the output of `region`."""
    here = {axis: range(index, index + 1) for axis, index in piece.position.items()}
    whole, core, window = (output_spans(job, name, {**here, **spans}) for spans in (region, piece.core, piece.window))
    own = job.layout.outputs[name].axes
    return Placement(
        crop=tuple(_within(core[axis], window[axis]) for axis in own),
        overlap=tuple((core[a].start - window[a].start, window[a].stop - core[a].stop) for a in own),
        order=tuple(own.index(axis) for axis in whole if axis in own),
        target=tuple(_within(core[a], whole[a]) if a in own else core[a].start - whole[a].start for a in whole),
    )


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
