"""The geometry of labels: their size, centre and spread, how like an ellipse they are, and where they meet."""

import math
from dataclasses import dataclass

import numpy as np

from ...measuring.fine_noise import STEP_VARIANCE
from ...numerics.jit import kernel

_BALL = {2: 4 * math.pi, 3: 4 / 3 * math.pi * 5**1.5}
"""The size of an ellipse or ellipsoid, over the root of its covariance's determinant."""
HALF_DISC = 0.06
"""Its `Moments.misfit`, which a round cell gains by being cut."""


def as_volume(array: np.ndarray) -> np.ndarray:
    """Kernels take a plane as a volume of depth one."""
    return np.ascontiguousarray(array).reshape(-1, *array.shape[-2:])


def faces(labels: np.ndarray) -> np.ndarray:
    """The flat indices of each two neighbouring pixels whose labels differ. The first row has the higher label."""
    flat, found = labels.ravel(), []
    for axis, size in enumerate(labels.shape):
        stride = math.prod(labels.shape[axis + 1 :])
        before = np.flatnonzero(flat[:-stride] != flat[stride:])
        before = before[before // stride % size < size - 1]
        found.append(np.stack([before, before + stride]))
    sides = np.concatenate(found, axis=1)
    return np.where(flat[sides[0]] > flat[sides[1]], sides, sides[::-1])


def means_by_label(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """For each label from 0, of its `values` that are not NaN. The background has none."""
    counted = (labels > 0) & ~np.isnan(values)
    inside = labels[counted]
    sizes = np.bincount(inside, minlength=count + 1)
    return np.bincount(inside, values[counted], count + 1) / np.where(sizes, sizes, np.nan)


def cut_by_the_frame(labels: np.ndarray, count: int) -> np.ndarray:
    """Whether each label from 0 reaches the first or last pixel along some axis."""
    cut = np.zeros(count + 1, bool)
    for axis in range(labels.ndim):
        cut[labels.take([0, -1], axis)] = True
    return cut


@dataclass(frozen=True, eq=False)
class Moments:
    """In pixels, with a row for each label from 0."""

    sums: np.ndarray
    """Over a label's pixels, of the outer product of (1, *index) with itself. Those of a union add up."""

    @classmethod
    def of(cls, labels: np.ndarray, count: int) -> "Moments":
        sums = np.zeros((count + 1, 4, 4))
        _add_up(as_volume(labels), sums)
        kept = [0, *range(4 - labels.ndim, 4)]
        return cls(sums[:, kept][:, :, kept])

    @property
    def size(self) -> np.ndarray:
        return self.sums[:, 0, 0]

    @property
    def centre(self) -> np.ndarray:
        return self.sums[:, 0, 1:] / np.maximum(self.size, 1)[:, None]

    @property
    def covariance(self) -> np.ndarray:
        """Pixels count as squares, which have a variance of their own."""
        centre = self.centre
        squares = self.sums[:, 1:, 1:] / np.maximum(self.size, 1)[:, None, None]
        return squares - centre[:, None] * centre[:, :, None] + STEP_VARIANCE * np.eye(centre.shape[1])

    @property
    def misfit(self) -> np.ndarray:
        """By what share the ellipse with the same covariance is larger.

        No shape is more compact than an ellipse, so this is 0 for one, however it is stretched or sampled. It is 0.05
        for a rectangle, 0.12 for two discs that touch, and 0.21 for a triangle.
        """
        ellipse = _BALL[self.sums.shape[1] - 1] * np.sqrt(np.maximum(np.linalg.det(self.covariance), 0))
        return ellipse / np.maximum(self.size, 1) - 1


@kernel
def _add_up(labels: np.ndarray, sums: np.ndarray) -> None:
    depth, height, width = labels.shape
    for z in range(depth):
        for y in range(height):
            row, start = labels[z, y], 0
            for stop in range(1, width + 1):
                if stop < width and row[stop] == row[start]:
                    continue
                if row[start]:
                    length, total = stop - start, sums[row[start]]
                    middle = (1.0, float(z), float(y), (start + stop - 1) / 2)
                    for i in range(4):
                        for j in range(4):
                            total[i, j] += length * middle[i] * middle[j]
                    total[3, 3] += length * (length**2 - 1) / 12  # the run's own spread about its middle
                start = stop
