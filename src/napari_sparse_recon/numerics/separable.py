"""Periodic convolution with a small kernel that is a product of one line for each axis, as a Gaussian is."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from scipy import ndimage

from .jit import lean_kernel, subroutine
from .parallel import Scratch, in_parallel
from .vectors import LANES, Place, instruction

Box = tuple[slice, ...]

_MOST_TAPS = 96
"""Along all axes together. The cost grows with them, and a Fourier transform's does not."""
_TOLERANCE = 1e-5
_STRETCH = 48
"""The sums for so many values of a row stay in registers through all the taps."""
_BAND = 40
"""Rows that go through the planes together, so that the planes within reach stay in the cache."""


@dataclass(frozen=True, eq=False)
class Separable:
    lines: tuple[np.ndarray, ...]
    """There is one line of taps for each of Z, Y and X."""

    @classmethod
    def of(cls, taps: np.ndarray, width: int) -> Self | None:
        """Return the filter for images of this `width`, with the origin at ``shape // 2``, or None if there is none."""
        if width < max(_STRETCH, taps.shape[-1]):
            return None
        if sum(taps.shape) > _MOST_TAPS or not all(side % 2 for side in taps.shape) or not taps.sum() > 0:
            return None
        volume = taps.reshape((1,) * (3 - taps.ndim) + taps.shape).astype(float)
        lines = [volume.sum(others) / volume.sum() ** (2 / 3) for others in ((1, 2), (0, 2), (0, 1))]
        is_product = np.abs(reduce(np.multiply.outer, lines) - volume).sum() <= _TOLERANCE * volume.sum()
        return cls(tuple(line.astype(np.float32) for line in lines)) if is_product else None

    def __call__(
        self, image: np.ndarray, *, adjoint: bool = False, box: Box = (), out: np.ndarray | None = None
    ) -> np.ndarray:
        """Filter an image. Outside a `box` of the last axes, the result may be anything."""
        volume = np.require(image, np.float32, ["C", "W"]).reshape((1, *image.shape)[-3:])
        width, (deep, down, across) = volume.shape[-1], (line[:: 1 if adjoint else -1].copy() for line in self.lines)
        assert width >= max(_STRETCH, len(across))
        spans = (slice(None),) * 3 + box
        planes, rows = range(volume.shape[0])[spans[-3]], range(volume.shape[1])[spans[-2]]
        out, bands = np.empty_like(volume) if out is None else out, -(-len(rows) // _BAND)
        edges = rows.start + np.arange(bands + 1) * len(rows) // bands
        work = Scratch((len(down) * width,)), Scratch((width + len(across),)), Scratch((3, _MOST_TAPS), np.int64)
        arrays = volume.reshape(-1), out.reshape(-1), volume.shape, (deep, down, across)
        in_parallel(_correlate, bands * len(planes), (planes.start, len(planes)), edges, *arrays, *work)
        return out.reshape(image.shape)

    def adjoint_of_box(self, box: Box, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        """The adjoint of a volume that is 1 in the `box` and 0 elsewhere is the product of these lines."""
        for taps, span, size in zip(self.lines, box, shape, strict=True):
            inside = np.zeros(size, np.float32)
            inside[span] = 1
            yield ndimage.correlate1d(inside, taps, mode="grid-wrap")


@instruction
def _mix_stretch(out: Place, source: Place, starts: Place, weights: Place, taps: ir.Value) -> None:
    code = out.code
    sums = [Place.of_zeros(code) for _ in range(_STRETCH // LANES)]
    with cgutils.for_range(code, taps) as loop:
        run, weight = source.at(code.load(starts.at(loop.index).pointer)), weights.at(loop.index).in_every_lane()
        for index, total in enumerate(sums):
            total.store(total.load() + run.at(LANES, index).load() * weight)
    out.store(*(total.load() for total in sums))


@subroutine
def _mix(out: np.ndarray, first: int, count: int, source: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> None:
    """Set so many values of `out`, from the `first`, to the weighted sum of `source`'s runs at these `starts`."""
    for x in range(0, count, _STRETCH):
        x = min(x, count - _STRETCH)  # the last stretch overlaps the one before
        _mix_stretch((out, first + x, source, x, starts, 0, weights, 0, len(weights)))


@lean_kernel
def _correlate(
    start: int,
    stop: int,
    planes: tuple[int, int],
    edges: np.ndarray,
    image: np.ndarray,
    out: np.ndarray,
    shape: tuple[int, int, int],
    lines: tuple[np.ndarray, np.ndarray, np.ndarray],
    ring: np.ndarray,
    row: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Correlate along all three axes. Rows that were mixed along Z wait in a `ring`, so each is written once."""
    (depth, height, width), (deep, down, across), (front, count) = shape, lines, planes
    offsets, slots, shifts, reach = starts[0], starts[1], starts[2], len(across) // 2
    for tap in range(len(across)):
        shifts[tap] = tap
    for part in range(start, stop):
        z, top, bottom, slot = front + part % count, edges[part // count], edges[part // count + 1], 0
        for tap in range(len(deep)):
            offsets[tap] = (z + tap - len(deep) // 2) % depth * height * width
        for y in range(top + 1 - len(down), bottom):
            _mix(ring, slot * width, width, image[(y + len(down) // 2) % height * width :], offsets, deep)
            slot = slot + 1 if slot + 1 < len(down) else 0
            if y < top:
                continue
            for tap in range(len(down)):
                slots[tap] = (slot + tap - len(down) * (slot + tap >= len(down))) * width
            _mix(row, reach, width, ring, slots, down)
            for x in range(reach):
                row[x], row[reach + width + x] = row[width + x], row[reach + x]
            _mix(out, (z * height + y) * width, width, row, shifts, across)
