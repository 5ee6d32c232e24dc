"""Gaussian means along straight lines at any angle."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .jit import lean_kernel
from .parallel import in_parallel
from .smoothing import gaussian_taps


@dataclass(frozen=True, eq=False)
class LineFilter:
    offsets: np.ndarray
    """The row and the column of each tap."""
    taps: np.ndarray

    @classmethod
    def at(cls, angle: float, sigma: float) -> "LineFilter":
        """`angle` is in radians from the rows. Where the line passes between two pixels, they share its weight."""
        direction = np.array([math.sin(angle), math.cos(angle)])
        longer = np.abs(direction).max()
        weights = gaussian_taps(sigma * longer)
        path = np.round(np.outer(np.arange(len(weights)) - len(weights) // 2, direction / longer), 6)
        beyond = np.max(path - np.floor(path), axis=1)
        offsets = np.concatenate([np.floor(path), np.ceil(path)]).astype(np.intp)
        taps = np.concatenate([weights * (1 - beyond), weights * beyond]).astype(np.float32)
        return cls(offsets[taps > 0], taps[taps > 0])

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        """Beyond its edges the plane counts as zero."""
        out, reach = np.empty(plane.shape, np.float32), int(np.abs(self.offsets).max())
        spare = -len(self.taps) % 4
        offsets, taps = np.pad(self.offsets, ((0, spare), (0, 0))) + reach, np.pad(self.taps, (0, spare))
        in_parallel(_correlate, len(out), np.pad(np.ascontiguousarray(plane, np.float32), reach), offsets, taps, out)
        return out


@cache
def line_filters(count: int, sigma: float) -> tuple[LineFilter, ...]:
    """In evenly spaced directions."""
    return tuple(LineFilter.at(math.pi * turn / count, sigma) for turn in range(count))


@lean_kernel
def _correlate(
    start: int, stop: int, padded: np.ndarray, offsets: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """Four taps at a time, because storing the sum costs more than adding to it."""
    rows, columns = offsets[:, 0], offsets[:, 1]
    for i in range(start, stop):
        target = out[i]
        target[:] = 0
        for k in range(0, len(taps), 4):
            a, b = padded[i + rows[k], columns[k] :], padded[i + rows[k + 1], columns[k + 1] :]
            c, d = padded[i + rows[k + 2], columns[k + 2] :], padded[i + rows[k + 3], columns[k + 3] :]
            p, q, r, s = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
            for j in range(len(target)):
                target[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
