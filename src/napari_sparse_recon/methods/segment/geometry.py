"""This module measures the geometry of labels: their moments, their outlines, and where they meet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...measuring.fine_noise import STEP_VARIANCE
from ...numerics.jit import kernel

_BALL = {2: 4 * math.pi, 3: 4 / 3 * math.pi * 5**1.5}
"""This is the size of an ellipse or ellipsoid over the root of its covariance's determinant, by dimension."""
HALF_DISC_MISFIT = 0.06
"""This is the `LabelMoments.misfit` of a half disc, which a round cell gains by being cut."""


def as_volume(array: np.ndarray) -> np.ndarray:
    """Return the array with three axes, since the kernels take a plane as a volume of depth one."""
    return np.ascontiguousarray(array).reshape(-1, *array.shape[-2:])


def compact_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the label for which each index from 0 stands, and the indices. A tracker's labels can be billions."""
    if (highest := int(labels.max())) <= labels.size:
        return np.arange(highest + 1), np.ascontiguousarray(labels, np.int32)
    names = np.union1d(np.zeros(1, labels.dtype), labels)
    return names.astype(np.int64), np.searchsorted(names, labels).astype(np.int32)


def faces(labels: np.ndarray) -> np.ndarray:
    """Return the flat indices of each two adjacent pixels whose labels differ, with the higher label in row 0."""
    flat, found = labels.ravel(), []
    for axis, size in enumerate(labels.shape):
        stride = math.prod(labels.shape[axis + 1 :])
        before = np.flatnonzero(flat[:-stride] != flat[stride:])
        before = before[before // stride % size < size - 1]
        found.append(np.stack([before, before + stride]))
    sides = np.concatenate(found, axis=1)
    return np.where(flat[sides[0]] > flat[sides[1]], sides, sides[::-1])


def means_by_label(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Return the mean of the `values` that are not NaN for each label from 0. That of the background is NaN."""
    counted = (labels > 0) & ~np.isnan(values)
    inside = labels[counted]
    sizes = np.bincount(inside, minlength=count + 1)
    return np.bincount(inside, values[counted], count + 1) / np.where(sizes, sizes, np.nan)


def touches_border(labels: np.ndarray, count: int) -> np.ndarray:
    """Return whether each label from 0 reaches the first or last pixel along some axis."""
    cut = np.zeros(count + 1, bool)
    for axis in range(labels.ndim):
        cut[labels.take([0, -1], axis)] = True
    return cut


@dataclass(frozen=True, eq=False)
class LabelMoments:
    """This holds the image moments up to second order, in pixels, with a row for each label from 0."""

    sums: np.ndarray
    """Each is the sum over a label's pixels of the outer product of (1, *index) with itself, so a union's add up."""

    @classmethod
    def of(cls, labels: np.ndarray, count: int) -> "LabelMoments":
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
        """Return the covariance of each label. Pixels count as squares, which have a variance of their own."""
        centre = self.centre
        squares = self.sums[:, 1:, 1:] / np.maximum(self.size, 1)[:, None, None]
        return squares - centre[:, None] * centre[:, :, None] + STEP_VARIANCE * np.eye(centre.shape[1])

    @property
    def misfit(self) -> np.ndarray:
        """Return the share by which the ellipse with the same covariance is larger than each label.

        No shape is more compact than an ellipse, so this is 0 for one, however it is stretched or sampled. It is 0.05
        for a rectangle, 0.12 for two discs that touch, and 0.21 for a triangle.
        """
        ellipse = _BALL[self.sums.shape[1] - 1] * np.sqrt(np.maximum(np.linalg.det(self.covariance), 0))
        return ellipse / np.maximum(self.size, 1) - 1


@kernel
def _add_up(labels: np.ndarray, sums: np.ndarray) -> None:
    """Add the moments of each label to `sums`, one run of equal labels at a time."""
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


_HULL_SIDES = 96
"""The convex hull is approximated by a polygon with this many sides."""


@dataclass(frozen=True, eq=False)
class Outlines:
    """This lists each side of a pixel at which a label ends. A side between two labels is listed for both."""

    labels: np.ndarray
    centres: np.ndarray
    """These are the centroids of the labels from 0."""
    owners: np.ndarray
    """Each entry belongs to this label. They are in rising order."""
    neighbours: np.ndarray
    """This label, or 0, lies on the other side of each entry."""
    points: np.ndarray
    """The entries lie at these points, with a row of coordinates for each axis."""

    @classmethod
    def of(cls, labels: np.ndarray, centres: np.ndarray) -> "Outlines":
        sides = faces(labels)
        sides = np.hstack([sides, sides[::-1, labels.ravel()[sides[1]] > 0]])
        sides = sides[:, np.argsort(labels.ravel()[sides[0]], kind="stable")]
        lengths = np.bincount(labels.ravel()[sides[0]])
        ranks = np.arange(sides.shape[1]) - (np.cumsum(lengths) - lengths).repeat(lengths)
        # A long outline is thinned evenly, to a few hundred entries.
        sides = sides[:, ranks % (1 + lengths // 400).repeat(lengths) == 0]
        owners, neighbours = labels.ravel()[sides]
        return cls(labels, centres, owners, neighbours, np.mean(np.unravel_index(sides, labels.shape), axis=1))

    def __getitem__(self, kept: np.ndarray) -> "Outlines":
        return replace(self, owners=self.owners[kept], neighbours=self.neighbours[kept], points=self.points[:, kept])

    @property
    def is_open(self) -> np.ndarray:
        """Return whether each entry borders on the background."""
        return self.neighbours == 0

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of the entries' `values` that are not NaN, for each label from 0."""
        return means_by_label(self.owners, len(self.centres) - 1, values)

    def at(self, radii: float) -> np.ndarray:
        """Return the points of the outlines after scaling each by `radii` about its centroid."""
        centres = self.centres[self.owners].T
        return centres + radii * (self.points - centres)

    def read(self, image: np.ndarray, radii: float = 1.0) -> np.ndarray:
        """Return the image's values on the outlines scaled by `radii`."""
        return _interpolated(image, self.at(radii))

    def background(self, image: np.ndarray, rings: Sequence[float]) -> np.ndarray:
        """Return for each label from 0 the median of the pixels on its scaled outlines that are on no label, or NaN."""
        values = np.concatenate([ndimage.map_coordinates(image, self.at(radii), float, order=0) for radii in rings])
        known = np.concatenate([self.is_free(radii) for radii in rings]) & ~np.isnan(values)
        owners, values = np.tile(self.owners, len(rings))[known], values[known]
        values = np.append(values[np.lexsort([values, owners])], np.nan)
        counts = np.bincount(owners, minlength=len(self.centres))
        starts = np.cumsum(counts) - counts
        return np.where(counts, (values[starts + (counts - 1) // 2] + values[starts + counts // 2]) / 2, np.nan)

    def is_free(self, radii: float) -> np.ndarray:
        """Return whether the points of the outlines scaled by `radii` lie within the frame, and on no label."""
        return ndimage.map_coordinates(self.labels, self.at(radii), order=0, cval=1) == 0

    def notches(self) -> np.ndarray:
        """Return for each label from 0 in a plane how many pixels the background reaches into its convex hull."""
        names, starts, lengths = np.unique(self.owners, return_index=True, return_counts=True)
        depths, notches = np.full(len(self.owners), np.inf), np.zeros(len(self.centres))
        for angle in np.arange(_HULL_SIDES) * 2 * np.pi / _HULL_SIDES:
            along = np.sin(angle) * self.points[0] + np.cos(angle) * self.points[1]
            np.minimum(depths, np.maximum.reduceat(along, starts).repeat(lengths) - along, out=depths)
        notches[names] = np.maximum.reduceat(depths * self.is_open, starts)
        return notches


def _interpolated(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, points, float, order=1, mode="nearest")
