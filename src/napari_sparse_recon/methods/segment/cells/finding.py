"""From what stands above the background to one label for each cell."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage import measure, segmentation

from ....numerics.parallel import checkpoint
from ..geometry import Moments
from .filters import blurred, inner_distance
from .regions import Figures, heights_of, hills, join_regions, peaks_of, renumbered, shared_faces
from .relief import sampled
from .splitting import split_clumps
from .typical import fillable_holes, steepest_edge

_TEXTURE = 0.07
"""In cell diameters: brightness that varies over less is the texture of one cell."""
_HIGH_PASS = 0.85
"""Two peaks are one body if the pass between them is above this share of the lower."""
_CLEARLY = 2.5
"""Deviations of the noise by which a cell's peak exceeds the threshold. A bud may be little higher."""
FAINTEST = 0.1
"""Of a typical cell's height."""
_DEBRIS = 0.2
"""In cell diameters: anything narrower is no cell."""
_SPECK, _LARGEST_HOLE = 0.02, 4.0
"""In squares of the diameter: holes that are filled whatever their shape, and if they are round."""


class Field:
    """The bright bodies of a `relief`, each of which is a cell, a clump of cells or debris."""

    def __init__(
        self, relief: np.ndarray, noise: float, spacing: Sequence[float], diameter: float, threshold: float
    ) -> None:
        self.relief, self.spacing, self.diameter, self.threshold = relief, spacing, diameter, threshold
        self.noise = noise
        soft = blurred(relief, spacing, _TEXTURE * diameter)
        labels, count = hills(soft, relief > threshold, spacing)
        sides = shared_faces(labels)

        def are_one(first: Figures, second: Figures, border: Figures) -> np.ndarray:
            return border.peaks + noise - _HIGH_PASS * np.minimum(first.peaks, second.peaks)

        summits = Figures(np.zeros(count + 1), peaks_of(labels, count, soft))
        passes = Figures(np.zeros(sides.shape[1]), soft.ravel()[sides].min(0))
        self._bodies, self._count = renumbered(labels, join_regions(summits, labels.ravel()[sides], passes, are_one))
        self.steepest_edge = steepest_edge(relief, self._bodies, self._count, spacing)

    def cells(self, edge: float, seeds: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Outlined at the share `edge` of their own heights, and how many bodies were too narrow to be any.

        A clump with `seeds` has a cell for each.
        """
        if not self._count:
            return self._bodies, 0
        relief, spacing = self.relief, self.spacing
        heights = heights_of(self._bodies, self._count, relief)
        typical = float(np.median(heights[sampled(self._bodies[self._bodies > 0])]))
        # The notches between cells show best where they rise fastest. A bright cell must not take a dim neighbour.
        levels = (self.steepest_edge * np.minimum(heights, typical)).astype(np.float32)
        levels[0] = np.inf
        distance = self._depth_in(relief > levels[self._bodies])
        mask = (distance > 0) | (self._bodies > 0)
        labels, count, landscape = split_clumps(relief / np.float32(typical), mask, distance, spacing, self.diameter)

        is_wide = peaks_of(labels, count, distance) >= _DEBRIS * self.diameter / 2
        is_high = peaks_of(labels, count, relief) > max(self.threshold + _CLEARLY * self.noise, FAINTEST * typical)
        labels, count = renumbered(labels, np.arange(count + 1) * (is_wide & is_high))
        if seeds is not None and (seeds & mask).any():
            labels, count = _seeded(labels, count, landscape, mask, seeds & mask)
        return _trimmed(labels, count, relief, edge) if edge else labels, int(np.sum(is_high & ~is_wide))

    def _depth_in(self, cores: np.ndarray) -> np.ndarray:
        """The distance to their outside, which a dark nucleolus is not, but a gap between cells is."""
        cell = math.prod(max(1, self.diameter / step) for step in self.spacing)
        holes = fillable_holes(cores, _SPECK * cell, _LARGEST_HOLE * cell)
        distance = inner_distance(cores | holes, self.spacing)
        # No cell is twice as wide as a typical one, so a hole that deep in a clump lies between several.
        if (too_deep := holes & (distance > self.diameter)).any():
            clumps, _ = ndimage.label(distance > 0)
            distance = inner_distance(cores | (holes & ~np.isin(clumps, clumps[too_deep])), self.spacing)
        return distance


def _seeded(
    labels: np.ndarray, count: int, landscape: np.ndarray, mask: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, int]:
    checkpoint()
    everywhere = np.ones((3,) * mask.ndim)
    clumps, _ = ndimage.label(mask, everywhere)
    chosen = np.isin(clumps, clumps[seeds])
    flooded = segmentation.watershed(-landscape, ndimage.label(seeds, everywhere)[0], everywhere, mask=chosen)
    labels = np.where(chosen, count + flooded, labels)
    sizes = np.bincount(labels.ravel())
    return renumbered(labels, np.arange(len(sizes)) * (sizes > 0))


def _trimmed(labels: np.ndarray, count: int, relief: np.ndarray, edge: float) -> np.ndarray:
    """Take from each cell the rim that is below the share `edge` of its own height, but not a dark inside."""
    levels = (edge * heights_of(labels, count, relief)).astype(np.float32)
    levels[0] = np.inf
    low, patches = ndimage.label(relief < levels[labels])
    is_kept = np.ones(patches + 1, bool)
    is_kept[low[labels == 0]] = False
    parts, part_count = measure.label(labels * is_kept[low], return_num=True)
    # Crumbs of the rim may be left, apart from their cell.
    owners, sizes = peaks_of(parts, part_count, labels), Moments.of(parts, part_count).size
    is_main = sizes == peaks_of(owners, count, sizes)[owners]
    return (owners * is_main)[parts]
