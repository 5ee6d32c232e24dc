"""The outlines of labels, piece by piece: whom they border on, how they are dented, and what an image shows there."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .geometry import faces, means_by_label

_MOST_ENTRIES = 400
"""Of one label. A longer outline is thinned evenly."""
_HULL_SIDES = 96
_OPPOSITE = 8
"""Sides of the hull, either way, by which two dents may miss facing each other: 30°."""
_FURTHEST_SHIFT = 1.5
"""Pixels."""


@dataclass(frozen=True, eq=False)
class Outlines:
    """An entry for each side of a pixel where a label ends. One between two labels is listed for both."""

    labels: np.ndarray
    centres: np.ndarray
    """Of each label from 0."""
    owners: np.ndarray
    """In rising order."""
    neighbours: np.ndarray
    """The label on the other side, or 0."""
    points: np.ndarray
    """A row of coordinates for each axis."""

    @classmethod
    def of(cls, labels: np.ndarray, centres: np.ndarray) -> "Outlines":
        sides = faces(labels)
        sides = np.hstack([sides, sides[::-1, labels.ravel()[sides[1]] > 0]])
        sides = sides[:, np.argsort(labels.ravel()[sides[0]], kind="stable")]
        lengths = np.bincount(labels.ravel()[sides[0]])
        ranks = np.arange(sides.shape[1]) - (np.cumsum(lengths) - lengths).repeat(lengths)
        sides = sides[:, ranks % (1 + lengths // _MOST_ENTRIES).repeat(lengths) == 0]
        owners, neighbours = labels.ravel()[sides]
        return cls(labels, centres, owners, neighbours, np.mean(np.unravel_index(sides, labels.shape), axis=1))

    def __getitem__(self, kept: np.ndarray) -> "Outlines":
        return replace(self, owners=self.owners[kept], neighbours=self.neighbours[kept], points=self.points[:, kept])

    @property
    def is_open(self) -> np.ndarray:
        return self.neighbours == 0

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each label from 0, over the entries that are not NaN."""
        return means_by_label(self.owners, len(self.centres) - 1, values)

    def at(self, radii: float) -> np.ndarray:
        """The points of the same outlines at another size."""
        centres = self.centres[self.owners].T
        return centres + radii * (self.points - centres)

    def read(self, image: np.ndarray, radii: float = 1.0) -> np.ndarray:
        return _interpolated(image, self.at(radii))

    def is_free(self, radii: float) -> np.ndarray:
        """Whether the points `at` that size lie within the frame, and on no label."""
        return ndimage.map_coordinates(self.labels, self.at(radii), order=0, cval=1) == 0

    def fitted_to(self, image: np.ndarray) -> "Outlines":
        """Each open stretch moved onto the contour at the outline's mean brightness, which has no stairs."""
        steps = np.eye(len(self.points))[..., None] / 2
        ahead, behind = (
            np.array([_interpolated(image, self.points + step) for step in way]) for way in (steps, -steps)
        )
        values, slopes = np.where(self.is_open, (ahead + behind).mean(0) / 2, np.nan), ahead - behind
        steepness = np.maximum(np.linalg.norm(slopes, axis=0), np.finfo(np.float32).tiny)
        shifts = np.clip((self.mean(values)[self.owners] - values) / steepness, -_FURTHEST_SHIFT, _FURTHEST_SHIFT)
        return replace(self, points=self.points + np.nan_to_num(shifts * slopes / steepness))

    def dents(self) -> tuple[np.ndarray, np.ndarray]:
        """In a plane, how many pixels the background reaches into the convex hull of each label from 0.

        First at the deepest place, and then from two opposite sides at once.
        """
        names, starts, lengths = np.unique(self.owners, return_index=True, return_counts=True)
        depths, nearest = np.full(len(self.owners), np.inf), np.zeros(len(self.owners), int)
        for side, angle in enumerate(np.arange(_HULL_SIDES) * 2 * np.pi / _HULL_SIDES):
            along = np.sin(angle) * self.points[0] + np.cos(angle) * self.points[1]
            gaps = np.maximum.reduceat(along, starts).repeat(lengths) - along
            nearest[gaps < depths] = side
            np.minimum(depths, gaps, out=depths)
        by_side = np.zeros((len(names), _HULL_SIDES))
        np.maximum.at(by_side, (np.arange(len(names)).repeat(lengths), nearest), depths * self.is_open)
        facing = np.roll(ndimage.maximum_filter1d(by_side, 2 * _OPPOSITE + 1, mode="wrap"), _HULL_SIDES // 2, axis=1)
        notches, waists = np.zeros((2, len(self.centres)))
        notches[names], waists[names] = by_side.max(1), np.minimum(by_side, facing).max(1)
        return notches, waists


def _interpolated(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, points, float, order=1, mode="nearest")
