"""Gaussian smoothing of planes, all around or along lines at any angle, several times faster than `scipy.ndimage`."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .jit import kernel, lean_kernel
from .parallel import in_parallel


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return a Gaussian of unit sum, cut at three standard deviations."""
    reach = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 1e-3)) ** 2)
    return (taps / taps.sum()).astype(np.float32)


def smooth(image: np.ndarray, sigma: float | tuple[float, float]) -> np.ndarray:
    """Return a float32 plane convolved with a Gaussian, with mirrored edges."""
    down, across = map(gaussian_taps, sigma if isinstance(sigma, tuple) else (sigma, sigma))
    rows, columns = (
        np.pad(np.arange(size), len(taps) // 2, "symmetric")
        for size, taps in zip(image.shape, (down, across), strict=True)
    )
    out = np.empty(image.shape, np.float32)
    in_parallel(_filter, len(image), np.ascontiguousarray(image, np.float32), down, across, rows, columns, out)
    return out


@kernel
def _filter(
    start: int,
    stop: int,
    image: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    width = image.shape[1]
    line, padded = np.empty(width, np.float32), np.empty(columns.size, np.float32)
    for i in range(start, stop):
        # The taps are symmetric, so two lines are added at a time.
        source, tap = image[rows[i + down.size // 2]], down[down.size // 2]
        for j in range(width):
            line[j] = tap * source[j]
        for k in range(down.size // 2):
            above, below, tap = image[rows[i + k]], image[rows[i + down.size - 1 - k]], down[k]
            for j in range(width):
                line[j] += tap * (above[j] + below[j])
        for j in range(columns.size):
            padded[j] = line[columns[j]]
        target, tap = out[i], across[across.size // 2]
        for j in range(width):
            target[j] = tap * line[j]
        for k in range(across.size // 2):
            left, right, tap = padded[k:], padded[across.size - 1 - k :], across[k]
            for j in range(width):
                target[j] += tap * (left[j] + right[j])


@dataclass(frozen=True, eq=False)
class LineFilter:
    offsets: np.ndarray
    """The row and the column of each tap."""
    taps: np.ndarray

    @classmethod
    def at(cls, angle: float, sigma: float) -> "LineFilter":
        """Return the filter at an `angle` in radians from the rows. Pixels either side of the line share its weight."""
        direction = np.array([math.sin(angle), math.cos(angle)])
        longer = np.abs(direction).max()
        weights = gaussian_taps(sigma * longer)
        path = np.round(np.outer(np.arange(len(weights)) - len(weights) // 2, direction / longer), 6)
        beyond = np.max(path - np.floor(path), axis=1)
        offsets = np.concatenate([np.floor(path), np.ceil(path)]).astype(np.intp)
        taps = np.concatenate([weights * (1 - beyond), weights * beyond]).astype(np.float32)
        return cls(offsets[taps > 0], taps[taps > 0])

    def as_plane(self) -> np.ndarray:
        """Return the taps at their places in the smallest plane that has the filter's origin in its middle."""
        reach = np.abs(self.offsets).max(axis=0)
        plane = np.zeros(2 * reach + 1, np.float32)
        np.add.at(plane, tuple((self.offsets + reach).T), self.taps)
        return plane

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        """Filter a plane, which counts as zero beyond its edges."""
        out, reach = np.empty(plane.shape, np.float32), int(np.abs(self.offsets).max())
        spare = -len(self.taps) % 4
        offsets, taps = np.pad(self.offsets, ((0, spare), (0, 0))) + reach, np.pad(self.taps, (0, spare))
        in_parallel(_correlate, len(out), np.pad(np.ascontiguousarray(plane, np.float32), reach), offsets, taps, out)
        return out


@cache
def line_filters(count: int, sigma: float) -> tuple[LineFilter, ...]:
    """Return so many filters, in evenly spaced directions."""
    return tuple(LineFilter.at(math.pi * turn / count, sigma) for turn in range(count))


@lean_kernel
def _correlate(
    start: int, stop: int, padded: np.ndarray, offsets: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """Correlate with four taps at a time, because storing the sum costs more than adding to it."""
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
