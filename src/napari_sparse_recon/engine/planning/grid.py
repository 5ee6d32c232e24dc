"""The pieces of a run, by number. None is made until it is asked for, so a long series costs nothing here."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from .job import Job
from .pieces import Piece, Spans, output_spans, widen

T = TypeVar("T")


class Grid:
    """Pieces are counted tile after tile within a frame, and then frame after frame."""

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
        """In each frame."""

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
        """The pieces that hold a point, which may leave some axes open."""
        along = [
            _place_in(span, point[axis]) if axis in point else range(len(span)) for axis, span in self._outer.items()
        ]
        for axis, strips in self._strips.items():
            along.append([step for step, strip in enumerate(strips) if axis not in point or point[axis] in strip])
        return (int(np.ravel_multi_index(steps, self._shape)) for steps in itertools.product(*along))

    def block(self, output: str) -> tuple[int, ...]:
        """The largest shape of which every piece fills whole copies in an output, so that none share a chunk."""
        lengths = []
        for axis, whole in output_spans(self.job, output, self.region).items():
            parts = (output_spans(self.job, output, {**self.region, axis: s})[axis] for s in self._strips.get(axis, ()))
            borders = math.gcd(*(part.start - whole.start for part in parts))
            lengths.append(1 if axis in self._outer else borders or len(whole))
        return tuple(lengths)


def in_groups(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """For work that is too small to be a task by itself."""
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


def _place_in(span: range, index: int) -> list[int] | range:
    return [span.index(index)] if index in span else []
