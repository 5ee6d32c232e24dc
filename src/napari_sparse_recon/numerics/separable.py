"""Periodic convolution with a small kernel that is a product of one line for each axis, as a Gaussian is."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from .jit import inline, kernel
from .parallel import in_parallel
from .vectors import LANES, Place, instruction

_MOST_TAPS = 96
"""Along all axes together. The cost grows with them, and a Fourier transform's does not."""
_TOLERANCE = 1e-5
_STRETCH = 48
"""Of a row, whose sums stay in registers through all the taps."""


@dataclass(frozen=True, eq=False)
class Separable:
    lines: tuple[np.ndarray, ...]
    """For Z, Y and X."""

    @classmethod
    def of(cls, taps: np.ndarray, width: int) -> Self | None:
        """For images of this `width`, with the origin of the `taps` at ``shape // 2``."""
        if width < max(_STRETCH, taps.shape[-1]):
            return None
        if sum(taps.shape) > _MOST_TAPS or not all(side % 2 for side in taps.shape) or not taps.sum() > 0:
            return None
        volume = taps.reshape((1,) * (3 - taps.ndim) + taps.shape).astype(float)
        lines = [volume.sum(others) / volume.sum() ** (2 / 3) for others in ((1, 2), (0, 2), (0, 1))]
        is_product = np.abs(reduce(np.multiply.outer, lines) - volume).sum() <= _TOLERANCE * volume.sum()
        return cls(tuple(line.astype(np.float32) for line in lines)) if is_product else None

    def __call__(self, image: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        volume = np.require(image, np.float32, ["C", "W"]).reshape((1, *image.shape)[-3:])
        assert volume.shape[-1] >= max(_STRETCH, len(self.lines[-1]))
        out, lines = np.empty_like(volume), (line.copy() if adjoint else line[::-1].copy() for line in self.lines)
        in_parallel(_correlate, volume.shape[0] * volume.shape[1], volume, out, *lines)
        return out.reshape(image.shape)


@instruction
def _mix_stretch(out: Place, source: Place, starts: Place, weights: Place, taps: ir.Value) -> None:
    code = out.code
    sums = [Place.of_zeros(code) for _ in range(_STRETCH // LANES)]
    with cgutils.for_range(code, taps) as loop:
        run, weight = source.at(code.load(starts.at(loop.index).pointer)), weights.at(loop.index).in_every_lane()
        for index, total in enumerate(sums):
            total.store(total.load() + run.at(LANES, index).load() * weight)
    out.store(*(total.load() for total in sums))


@inline
def _mix(out: np.ndarray, first: int, count: int, source: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> None:
    """So many values of `out` from the `first` ← the sum of the runs of `source` at these `starts`, weighted."""
    for x in range(0, count, _STRETCH):
        x = min(x, count - _STRETCH)  # the last stretch overlaps the one before
        _mix_stretch((out, first + x, source, x, starts, 0, weights, 0, len(weights)))


@kernel
def _correlate(
    start: int, stop: int, image: np.ndarray, out: np.ndarray, deep: np.ndarray, down: np.ndarray, across: np.ndarray
) -> None:
    """Rows that have been mixed along Z wait in a ring, so the volume is written only once."""
    (depth, height, width), flat, mixed, reach = image.shape, image.reshape(-1), out.reshape(-1), len(across) // 2
    ring, row = np.empty(len(down) * width, np.float32), np.empty(width + 2 * reach, np.float32)
    planes, slots, shifts = (
        np.empty(len(deep), np.int64),
        np.empty(len(down), np.int64),
        np.empty(len(across), np.int64),
    )
    for tap in range(len(across)):
        shifts[tap] = tap
    for line in range(start, stop):
        z, y = line // height, line % height
        is_first = line == start or y == 0
        if is_first:
            for tap in range(len(deep)):
                planes[tap] = (z + tap - len(deep) // 2) % depth * height * width
        for place in range(y if is_first else y + len(down) - 1, y + len(down)):
            rows = flat[(place - len(down) // 2) % height * width :]
            _mix(ring, place % len(down) * width, width, rows, planes, deep)
        oldest = y % len(down)
        for tap in range(len(down)):
            slots[tap] = (oldest + tap - len(down) * (oldest + tap >= len(down))) * width
        _mix(row, reach, width, ring, slots, down)
        for x in range(reach):
            row[x], row[reach + width + x] = row[width + x], row[reach + x]
        _mix(mixed, line * width, width, row, shifts, across)
