"""The slope of a plane's layers, and random fields that keep their value along them."""

import math

import numpy as np

from .jit import inline, kernel
from .parallel import checkpoint
from .smoothing import smooth

_SLOPE_SCALE, _SLOPE_WINDOW, _STEEPEST = 2.5, (6.0, 12.0), 1.5


def local_slopes(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the structure tensor's slope in rows per column, and from 0 to 1 how well the surroundings agree."""
    padded = np.pad(smooth(plane, _SLOPE_SCALE), 1, "edge")
    down, across = padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]
    deep, wide, oblique = (smooth(product, _SLOPE_WINDOW) for product in (down**2, across**2, down * across))
    tiny = np.float32(1e-20)
    slopes = np.clip(-oblique / (deep + tiny), -_STEEPEST, _STEEPEST)
    return slopes, np.hypot(deep - wide, 2 * oblique) / (deep + wide + tiny)


class AlongSlopes:
    """The covariance of a field that fades by 1/e over `length` columns along each curve, and is white across them.

    `slopes` are in rows per column. It costs one recursion each way, whatever the length.
    """

    def __init__(self, slopes: np.ndarray, length: float) -> None:
        self._slopes = np.ascontiguousarray(slopes.T, np.float32)
        self._memory = np.float32(math.exp(-1 / length))

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        checkpoint()
        columns = np.array(plane.T, np.float32, order="C")
        _there_and_back(columns, self._slopes, self._memory)
        return columns.T


@kernel
def _there_and_back(columns: np.ndarray, slopes: np.ndarray, memory: np.float32) -> None:
    """Apply in place the transpose of the recursion that draws such a field from the left, and then the recursion."""
    count, depth = columns.shape
    fresh = np.float32(1) - memory * memory
    for j in range(count - 1, 0, -1):
        for i in range(depth):
            first, weights = _cubic(np.float32(i) - slopes[j, i])
            for k in range(4):
                columns[j - 1, min(max(first + k, 0), depth - 1)] += memory * weights[k] * columns[j, i]
    for j in range(1, count):
        for i in range(depth):
            first, weights = _cubic(np.float32(i) - slopes[j, i])
            carried = np.float32(0)
            for k in range(4):
                carried += weights[k] * columns[j - 1, min(max(first + k, 0), depth - 1)]
            columns[j, i] = memory * carried + fresh * columns[j, i]


@inline
def _cubic(position: np.float32) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of the four samples around a position, and their Catmull-Rom weights."""
    below = math.floor(position)
    t = float(position - below)
    s = 1 - t
    return below - 1, (-0.5 * t * s * s, s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -0.5 * s * t * t)
