"""This module cuts a job into numbered pieces, reads each as a `Frame`, and finds where its result belongs."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...core.checks import as_float32
from ...core.method import Frame
from ...io.parts import materialize, read_part
from ...numerics.parallel import checkpoint
from .job import Job

Spans = Mapping[str, range]


@dataclass(frozen=True)
class Piece:
    """A piece is a frame or a tile of one, and is solved as one task."""

    position: Mapping[str, int]
    """This is its index along each frame-by-frame axis."""
    core: Spans
    """This is the part of the frame that it is responsible for."""
    window: Spans
    """This is the part that it reads: the core and its overlap."""


@dataclass(frozen=True)
class Placement:
    """A placement says how one output of a piece goes into the job's output."""

    crop: tuple[slice, ...]
    overlap: tuple[tuple[int, int], ...]
    """This says what the crop removes before and after, along each axis."""
    order: tuple[int, ...]
    """This is the transposition from the method's axes to the job's."""
    target: tuple[int | slice, ...]

    @property
    def uncropped_shape(self) -> tuple[int, ...]:
        return tuple(crop.stop + after for crop, (_, after) in zip(self.crop, self.overlap, strict=True))

    def take(self, output: np.ndarray) -> np.ndarray:
        return output[self.crop].transpose(self.order)

    def restore(self, whole: np.ndarray) -> np.ndarray:
        """Undo `take` on this piece's part of the job's output, as far as the overlap can be guessed."""
        return np.ascontiguousarray(np.pad(whole[self.target].transpose(np.argsort(self.order)), self.overlap, "edge"))


def whole_region(job: Job) -> dict[str, range]:
    return {axis: range(size) for axis, size in job.sizes.items()}


def frame_shape(job: Job, window: Spans) -> tuple[int, ...]:
    """Return the shape of the `Frame.data` that a window yields, at the most."""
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
    """Return a window as large as the largest of these tiles'. Where an axis has two, each overlaps on one side
    only.
    """
    sizes = {}
    for axis, size in tile.items():
        is_halved = len(region[axis]) == job.sizes[axis] <= 2 * size
        sizes[axis] = range(min(job.sizes[axis], size + (1 if is_halved else 2) * halo.get(axis, 0)))
    return sizes


def choose_tile(
    job: Job, region: Spans, halo: Mapping[str, int], fits: Callable[[Spans], bool]
) -> dict[str, int] | None:
    """Return the largest core, by halving and then thirding and so on, whose window `fits`; None if there is none."""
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
    """Return the length of each of `count` tiles.

    It is a multiple of 4 unless it is small, so that a method's coarse maps fall on the same pixels as in the whole.
    """
    share = math.ceil(size / count)
    return min(size, share if share < 32 else -(-share // 4) * 4)


def output_spans(job: Job, name: str, region: Spans) -> dict[str, range]:
    """Return the part of an output that a region of the input makes."""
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
    """Return where a piece's output lies within the output of `region`."""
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


T = TypeVar("T")


class PieceGrid:
    """This class numbers a run's pieces: tile after tile within a frame, and then frame after frame.

    None is made until it is asked for, so a long series costs nothing here.
    """

    def __init__(self, job: Job, region: Spans, tile: Mapping[str, int], halo: Mapping[str, int]) -> None:
        self.job, self.region, self._halo = job, region, halo
        self._outer = {axis: region[axis] for axis in job.outer_axes}
        self._strips = {
            axis: [region[axis][start : start + size] for start in range(0, len(region[axis]), size)]
            for axis, size in tile.items()
        }
        self._shape = (*map(len, self._outer.values()), *map(len, self._strips.values()))
        self.frames = math.prod(map(len, self._outer.values()))
        self.tiles = math.prod(map(len, self._strips.values()))
        """This counts the tiles in each frame."""

    def __len__(self) -> int:
        return self.frames * self.tiles

    def __getitem__(self, index: int) -> Piece:
        steps = iter(map(int, np.unravel_index(index, self._shape)))
        position = {axis: span[next(steps)] for axis, span in self._outer.items()}
        core = {axis: strips[next(steps)] for axis, strips in self._strips.items()}
        return Piece(position, core, widen(self.job, core, self._halo))

    def position(self, frame: int) -> Mapping[str, int]:
        return self[frame * self.tiles].position

    def at(self, point: Mapping[str, int]) -> Iterator[int]:
        """Return the pieces that hold a point, which may leave some axes open."""
        along = [
            _place_in(span, point[axis]) if axis in point else range(len(span)) for axis, span in self._outer.items()
        ]
        for axis, strips in self._strips.items():
            along.append([step for step, strip in enumerate(strips) if axis not in point or point[axis] in strip])
        return (int(np.ravel_multi_index(steps, self._shape)) for steps in itertools.product(*along))

    def block(self, output: str) -> tuple[int, ...]:
        """Return the largest shape of which every piece fills whole copies in an output, so that none share a chunk."""
        lengths = []
        for axis, whole in output_spans(self.job, output, self.region).items():
            parts = (output_spans(self.job, output, {**self.region, axis: s})[axis] for s in self._strips.get(axis, ()))
            borders = math.gcd(*(part.start - whole.start for part in parts))
            lengths.append(1 if axis in self._outer else borders or len(whole))
        return tuple(lengths)


def in_groups(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Yield the items in lists of `size`, for work that is too small to be a task by itself."""
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


def _place_in(span: range, index: int) -> list[int] | range:
    return [span.index(index)] if index in span else []


# Of a larger frame, a local method's automatic settings see only this many values.
_SAMPLE_SIZE = 2**24
# How many frames are compared by their signal.
_CANDIDATES = 12
# The middle frame is typical if its contrast and roughness are within this factor of the usual ones. Empirical.
_MAX_TRAIT_RATIO = 1.25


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
    return Frame(
        _cut(job.data, job.axes, spans, axes),
        axes,
        arrays,
        channel,
        centre,
        corner=tuple(piece.window[axis].start for axis in job.layout.frame),
        position=piece.position,
        whole_shape=tuple(job.sizes[axis] for axis in job.layout.frame),
    )


def _cut(array: Any, axes: str, spans: Mapping[str, int | range], order: str) -> np.ndarray:
    index = (spans[axis] for axis in axes)
    block = read_part(array, tuple(slice(s.start, s.stop) if isinstance(s, range) else s for s in index))
    kept = [axis for axis in axes if isinstance(spans[axis], range)]
    return as_float32(block.transpose([kept.index(axis) for axis in order if axis in kept]))


def typical_frame(job: Job, channel: int) -> Frame:
    """Return the frame from which a channel's automatic settings are chosen.

    It is the middle one, unless that is unlike the others or the layout has a `signal` to go by. It depends on neither
    the memory budget nor the previewed region, so that previews, tiles and whole runs agree.
    """
    surveyed = job.layout.survey(partial(_cut, job.data, job.axes), channel) if job.layout.survey else None
    return replace(_most_usual(job, channel), surveyed=surveyed)


def _most_usual(job: Job, channel: int) -> Frame:
    if signal := job.layout.signal:
        return max(
            (_sample(job, where) for where in _positions(job, channel, np.linspace(0, 1, _CANDIDATES))), key=signal
        )
    middle, *others = _positions(job, channel, (0.5, 0.25, 0.75, 0.0, 1.0))
    frame = _sample(job, middle)
    traits = np.array([_traits(job, frame), *(_traits(job, _sample(job, position)) for position in others)])
    if not (usable := np.isfinite(traits).all(1)).any():
        return frame
    # Of two frames, the one with more in it is the usual one.
    usual = np.quantile(traits[usable], 0.5, axis=0, method="higher")
    distances = np.where(usable, np.abs(traits - usual).max(1), np.inf)
    if distances[0] <= math.log(_MAX_TRAIT_RATIO):
        return frame
    del frame
    return _sample(job, others[int(np.argmin(distances[1:]))])


def _traits(job: Job, frame: Frame) -> tuple[float, float]:
    """Return the logarithms of a frame's contrast and its roughness, which are −∞ if it is blank."""
    if job.layout.neighbors:  # they say nothing of the frame itself
        frame = replace(frame, data=frame.data[frame.centre])
    rows = frame.data.real.reshape(-1, frame.data.shape[-1])
    rows = rows[:: max(1, rows.size // 65536) | 1].astype(float)
    steps = np.abs(np.diff(rows))
    steps, spread = steps[~np.isnan(steps)], _spread(frame)
    return (math.log(spread), math.log(steps.mean())) if spread > 0 and steps.any() else (-math.inf, -math.inf)


def _positions(job: Job, channel: int, fractions: Iterable[float]) -> list[dict[str, int]]:
    """Return the distinct frames of a channel that lie these fractions of the way through the input."""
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
    """Return the whole frame or, if it is very large, three parts along its diagonal."""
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
