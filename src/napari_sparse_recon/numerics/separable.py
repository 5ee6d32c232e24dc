"""Periodic convolution with a small kernel that is a product of one line for each axis, as a Gaussian is."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from .jit import kernel
from .parallel import in_parallel

_MOST_TAPS = 96
"""Along all axes together. The cost grows with them, and a Fourier transform's does not."""
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Separable:
    lines: tuple[np.ndarray, ...]
    """For Z, Y and X."""

    @classmethod
    def of(cls, taps: np.ndarray) -> Self | None:
        """With the origin of the `taps` at ``shape // 2``."""
        if sum(taps.shape) > _MOST_TAPS or not all(side % 2 for side in taps.shape) or not taps.sum() > 0:
            return None
        volume = taps.reshape((1,) * (3 - taps.ndim) + taps.shape).astype(float)
        lines = [volume.sum(others) / volume.sum() ** (2 / 3) for others in ((1, 2), (0, 2), (0, 1))]
        is_product = np.abs(reduce(np.multiply.outer, lines) - volume).sum() <= _TOLERANCE * volume.sum()
        return cls(tuple(line.astype(np.float32) for line in lines)) if is_product else None

    def __call__(self, image: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        volume = np.require(image, np.float32, ["C", "W"]).reshape((1, *image.shape)[-3:])
        out, lines = np.empty_like(volume), (line.copy() if adjoint else line[::-1].copy() for line in self.lines)
        in_parallel(_correlate, volume.shape[0] * volume.shape[1], volume, out, *lines)
        return out.reshape(image.shape)


@kernel
def _mix(out: np.ndarray, source: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> None:
    """`out` ← the sum of the runs of `source` at these `starts`, times their `weights`. Four go at once."""
    count, last = np.uint64(out.size), len(weights) - 1
    for x in range(count):
        out[x] = 0
    for tap in range(0, last + 1, 4):
        i, j, k, m = starts[tap], starts[min(tap + 1, last)], starts[min(tap + 2, last)], starts[min(tap + 3, last)]
        a, zero = weights[tap], np.float32(0)
        b = weights[tap + 1] if tap + 1 <= last else zero
        c = weights[tap + 2] if tap + 2 <= last else zero
        d = weights[tap + 3] if tap + 3 <= last else zero
        for x in range(count):
            out[x] += a * source[i + x] + b * source[j + x] + c * source[k + x] + d * source[m + x]


@kernel
def _correlate(
    start: int, stop: int, image: np.ndarray, out: np.ndarray, deep: np.ndarray, down: np.ndarray, across: np.ndarray
) -> None:
    """Rows that have been mixed along Z wait in a ring, so the volume is written only once."""
    (depth, height, width), flat, reach = image.shape, image.reshape(-1), len(across) // 2
    ring, row = np.empty(len(down) * width, np.float32), np.empty(width + 2 * reach, np.float32)
    starts = np.empty(max(len(deep), len(down), len(across)), np.uint64)
    for line in range(start, stop):
        z, y = line // height, line % height
        for place in range(y if line == start or y == 0 else y + len(down) - 1, y + len(down)):
            for tap in range(len(deep)):
                starts[tap] = ((z + tap - len(deep) // 2) % depth * height + (place - len(down) // 2) % height) * width
            slot = place % len(down) * width
            _mix(ring[slot : slot + width], flat, starts, deep)
        for tap in range(len(down)):
            starts[tap] = (y + tap) % len(down) * width
        _mix(row[reach : reach + width], ring, starts, down)
        for x in range(reach):
            row[x], row[reach + width + x] = row[reach + (x - reach) % width], row[reach + x % width]
        for tap in range(len(across)):
            starts[tap] = tap
        _mix(out[z, y], row, starts, across)
