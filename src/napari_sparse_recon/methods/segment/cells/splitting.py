"""This module turns the foreground into one label for each cell.

Clumps are cut wherever two cells might meet, and the pieces are merged again where none do. Two cells meet in a neck of
the outline, or in a crease of the brightness, as between a yeast cell and its bud. Nucleoli and chromatin crease the
brightness too, so a crease counts only as far as it exceeds the cells' texture, and not at all in a clump that is a
plain ellipse.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import measure, segmentation

from ....numerics.parallel import checkpoint
from ....numerics.quantiles import weighted_median
from ..geometry import HALF_DISC_MISFIT, LabelMoments, touches_border
from .foreground import subsample
from .morphology import (
    RegionStatistics,
    blurred,
    distance_transform,
    heights_by_label,
    max_by_label,
    merge_regions,
    relabelled,
    shared_faces,
    upward_curvature,
    watershed_by_ascent,
)
from .scale import fillable_holes


@dataclass(frozen=True)
class ObjectDetection:
    """This decides what is one bright object, and whether it is a cell. All values are empirical."""

    texture_diameters: float = 0.07
    """Brightness that varies over a shorter length is the texture of one cell. More blurs adjacent cells into one."""
    min_saddle_share: float = 0.85
    """Two peaks are one object if the saddle between them is above this share of the lower. Less merges more."""
    min_peak_sigmas: float = 2.5
    """A cell's peak exceeds the threshold by this many deviations of the noise. A bud may be little higher."""
    min_height_share: float = 0.1
    """A cell has at least this share of a typical cell's height, unless it is found as a dim one."""
    min_width_diameters: float = 0.2
    """Anything narrower is debris. Less keeps buds, and specks."""
    speck_hole_cells: float = 0.02
    """Holes of up to this many squares or cubes of the diameter are filled whatever their shape."""
    round_hole_cells: float = 4.0
    """Holes of up to this many are filled if they are round."""
    edge_levels: int = 10
    """A cell's height is cut into this many levels. More place the edge more finely, from fewer pixels each."""
    highest_edge_level: int = 5
    """The edge is sought up to this level."""


OBJECTS = ObjectDetection()


class BrightObjects:
    """This holds the bright objects of a `foreground`, each of which is a cell, a clump of cells or debris."""

    def __init__(
        self, foreground: np.ndarray, noise: float, spacing: Sequence[float], diameter: float, threshold: float
    ) -> None:
        self.foreground, self.spacing, self.diameter, self.threshold = foreground, spacing, diameter, threshold
        self.noise = noise
        soft = blurred(foreground, spacing, OBJECTS.texture_diameters * diameter)
        labels, count = watershed_by_ascent(soft, foreground > threshold, spacing)
        sides = shared_faces(labels)

        def merge_score(first: RegionStatistics, second: RegionStatistics, border: RegionStatistics) -> np.ndarray:
            return border.peaks + noise - OBJECTS.min_saddle_share * np.minimum(first.peaks, second.peaks)

        summits = RegionStatistics(np.zeros(count + 1), max_by_label(labels, count, soft))
        saddles = RegionStatistics(np.zeros(sides.shape[1]), soft.ravel()[sides].min(0))
        merged = merge_regions(summits, labels.ravel()[sides], saddles, merge_score)
        self._objects, self._count = relabelled(labels, merged)
        self.steepest_edge = steepest_edge(foreground, self._objects, self._count, spacing)

    def cells(self, edge: float, seeds: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Return the cells, outlined at the share `edge` of their own heights, and the count of narrow debris.

        A clump with `seeds` has a cell for each.
        """
        if not self._count:
            return self._objects, 0
        foreground, spacing = self.foreground, self.spacing
        heights = heights_by_label(self._objects, self._count, foreground)
        typical = float(np.median(heights[subsample(self._objects[self._objects > 0])]))
        # The notches between cells show best where they rise fastest. A bright cell must not take a dim neighbour.
        levels = (self.steepest_edge * np.minimum(heights, typical)).astype(np.float32)
        levels[0] = np.inf
        distance = self._depth_in(foreground > levels[self._objects])
        mask = (distance > 0) | (self._objects > 0)
        labels, count, landscape = split_clumps(
            foreground / np.float32(typical), mask, distance, spacing, self.diameter
        )

        is_wide = max_by_label(labels, count, distance) >= OBJECTS.min_width_diameters * self.diameter / 2
        min_peak = max(self.threshold + OBJECTS.min_peak_sigmas * self.noise, OBJECTS.min_height_share * typical)
        is_high = max_by_label(labels, count, foreground) > min_peak
        labels, count = relabelled(labels, np.arange(count + 1) * (is_wide & is_high))
        if seeds is not None and (seeds & mask).any():
            labels, count = _seeded(labels, count, landscape, mask, seeds & mask)
        return _trimmed(labels, count, foreground, edge) if edge else labels, int(np.sum(is_high & ~is_wide))

    def _depth_in(self, cores: np.ndarray) -> np.ndarray:
        """Return the distance to the outside of the `cores`. A gap between cells is outside; a nucleolus is not."""
        cell = math.prod(max(1, self.diameter / step) for step in self.spacing)
        holes = fillable_holes(cores, OBJECTS.speck_hole_cells * cell, OBJECTS.round_hole_cells * cell)
        distance = distance_transform(cores | holes, self.spacing)
        # No cell is twice as wide as a typical one, so a hole that deep in a clump lies between several.
        if (too_deep := holes & (distance > self.diameter)).any():
            clumps, _ = ndimage.label(distance > 0)
            distance = distance_transform(cores | (holes & ~np.isin(clumps, clumps[too_deep])), self.spacing)
        return distance


def steepest_edge(foreground: np.ndarray, cells: np.ndarray, count: int, spacing: Sequence[float]) -> float:
    """Return the share of a cell's height, up to a half, at which cells rise fastest.

    That is the half for an evenly stained body that is blurred, and near the foot for a dome.
    """
    inside = subsample(np.flatnonzero(cells))
    heights, values = heights_by_label(cells, count, foreground)[cells.ravel()[inside]], foreground.ravel()
    slopes = (
        (values.take(inside + stride, mode="clip") - values.take(inside - stride, mode="clip")) / step
        for stride, step in zip((foreground.shape[-1], 1), spacing[-2:], strict=True)
    )
    above = OBJECTS.highest_edge_level + 1  # all that is higher shares one level
    levels = np.rint(OBJECTS.edge_levels * values[inside] / heights).clip(0, above).astype(int)
    totals, sizes = np.bincount(levels, np.hypot(*slopes) / heights, above), np.bincount(levels, minlength=above)
    return int(np.argmax((totals / np.maximum(sizes, 1))[:above])) / OBJECTS.edge_levels


def _seeded(
    labels: np.ndarray, count: int, landscape: np.ndarray, mask: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, int]:
    """Relabel each clump that has `seeds` by a marker-controlled watershed, and return the labels and their count."""
    checkpoint()
    everywhere = np.ones((3,) * mask.ndim)
    clumps, _ = ndimage.label(mask, everywhere)
    chosen = np.isin(clumps, clumps[seeds])
    flooded = segmentation.watershed(-landscape, ndimage.label(seeds, everywhere)[0], everywhere, mask=chosen)
    labels = np.where(chosen, count + flooded, labels)
    sizes = np.bincount(labels.ravel())
    return relabelled(labels, np.arange(len(sizes)) * (sizes > 0))


def _trimmed(labels: np.ndarray, count: int, foreground: np.ndarray, edge: float) -> np.ndarray:
    """Take from each cell the rim that is below the share `edge` of its own height, but not a dark inside."""
    levels = (edge * heights_by_label(labels, count, foreground)).astype(np.float32)
    levels[0] = np.inf
    low, patches = ndimage.label(foreground < levels[labels])
    is_kept = np.ones(patches + 1, bool)
    is_kept[low[labels == 0]] = False
    parts, part_count = measure.label(labels * is_kept[low], return_num=True)
    # Crumbs of the rim may be left, apart from their cell.
    owners, sizes = max_by_label(parts, part_count, labels), LabelMoments.of(parts, part_count).size
    is_main = sizes == max_by_label(owners, count, sizes)[owners]
    return (owners * is_main)[parts]


@dataclass(frozen=True)
class ClumpSplitting:
    """This weighs the evidence for a border between two pieces of a clump. All values are empirical.

    Evidence is in units of the share by which a neck is narrower than the smaller cell. More weight splits overlapping
    cells, and also textured ones. Sizes are in squares or cubes of the diameter, which is that of the short axis.
    """

    scale_diameters: float = 1 / 16
    """Creases and the outline are looked at on this scale."""
    interior_diameters: float = 1 / 6
    """Texture is measured further than this from the outline."""
    texture_quantile: float = 0.6
    """Borders take up a third of a packed clump, so texture is read at this quantile of the curvature, below them."""
    texture_factor: float = 1.5
    """It is then scaled up by this factor. More ignores coarser chromatin, and fainter borders."""
    min_brightness_share: float = 0.25
    """Creases are relative to the brightness, but to no less than this share of a typical cell's height, since that
    of a gap would magnify its noise."""
    lobed_misfit: float = 0.04
    """From this misfit to an ellipse, a clump's creases count in full."""
    min_evidence: float = 0.25
    """A border with less evidence is removed."""
    crease_weight: float = 6.0
    """It multiplies a crease's curvature, relative to the brightness. The F1 on real nuclei is most sensitive to it."""
    size_weight: float = 0.1
    """It is added for each factor e by which the two together exceed `usual_size_cells`, up to two, so that size
    alone splits nothing."""
    sliver_weight: float = 0.2
    """It is taken off for each factor e by which the smaller falls short of `sliver_size_cells`."""
    lobe_weight: float = 1.0
    """Once the cells' usual size is known, this is taken off for each factor e by which the two together fall short of
    `pair_relative_size`. More mends more lobed nuclei, and joins more sister cells."""
    pair_relative_size: float = 1.5
    """Two cells together have at least this many times the usual size. What is under the usual size counts as no less,
    so that small cells among large ones can still be split."""
    usual_size_cells: float = 1.3
    """One cell usually has this size."""
    sliver_size_cells: float = 0.3
    """A smaller piece is unlikely to be a cell."""


SPLITTING = ClumpSplitting()


def split_clumps(
    foreground: np.ndarray, mask: np.ndarray, distance: np.ndarray, spacing: Sequence[float], diameter: float
) -> tuple[np.ndarray, int, np.ndarray]:
    """Return labels that fill `mask`, their count, and the landscape whose watershed they come from.

    `foreground` is 1 for a typical cell, and `distance` is to the outside of the cells' cores, which lie within `mask`.
    """
    sigma = max(SPLITTING.scale_diameters * diameter, min(spacing))
    soft = blurred(foreground, spacing, math.sqrt(sigma**2 - min(spacing) ** 2))
    min_brightness = np.float32(SPLITTING.min_brightness_share)
    crease = upward_curvature(soft, mask, spacing) * np.float32(sigma**2) / np.maximum(soft, min_brightness)
    if (interior := crease[distance > SPLITTING.interior_diameters * diameter]).size:
        texture = SPLITTING.texture_factor * np.quantile(subsample(interior), SPLITTING.texture_quantile)
        crease = np.maximum(crease - np.float32(texture), 0)
    # Above a typical height, brightness is a nucleolus or a rounded cell, and says little about borders.
    landscape = blurred(distance, spacing, SPLITTING.scale_diameters * diameter) * np.float32(2 / diameter)
    cores = distance > 0
    landscape += (np.tanh(soft) - np.float32(SPLITTING.crease_weight) * crease * cores) / 2
    landscape[~cores] -= landscape.max() - landscape.min()  # so that a rim drains into its cell

    labels, count = watershed_by_ascent(landscape, mask, spacing)
    cell = math.prod(max(1, diameter / step) for step in spacing)
    return *relabelled(labels, _merge_pieces(labels, count, distance, crease, cell)), landscape


def _merge_pieces(labels: np.ndarray, count: int, distance: np.ndarray, crease: np.ndarray, cell: float) -> np.ndarray:
    """Return the label of each piece after those with too little evidence for a border have been merged."""
    cores = distance > 0
    clumps, clump_count = ndimage.label(cores)
    misfits = LabelMoments.of(clumps, clump_count).misfit - HALF_DISC_MISFIT * touches_border(clumps, clump_count)
    radii_and_cuts = np.column_stack([max_by_label(labels, count, distance), touches_border(labels * cores, count)])
    pieces = RegionStatistics(LabelMoments.of(labels * cores, count).sums, radii_and_cuts)
    sides = shared_faces(labels)
    in_core = cores.ravel()[sides].all(0)
    creases = in_core * crease.ravel()[sides].max(0)
    lobes = in_core * misfits[clumps.ravel()[sides[0]]]
    borders = RegionStatistics(np.column_stack([in_core, creases, lobes]), in_core * distance.ravel()[sides].max(0))

    def merge_score(first: RegionStatistics, second: RegionStatistics, border: RegionStatistics) -> np.ndarray:
        union, tiny = LabelMoments(first.sums + second.sums), 1e-6
        smaller = np.minimum(LabelMoments(first.sums).size, LabelMoments(second.sums).size)
        mean_crease, clump_misfit = border.sums[:, 1:].T / np.maximum(border.sums[:, 0], 1)
        lobedness = np.clip(np.minimum(clump_misfit, union.misfit) / SPLITTING.lobed_misfit, 0, 1)
        excess = np.minimum(np.log((union.size / cell + tiny) / SPLITTING.usual_size_cells), 2)
        shortfall = np.maximum(np.log(SPLITTING.sliver_size_cells / (smaller / cell + tiny)), 0)
        evidence = 1 - border.peaks / np.maximum(np.minimum(first.peaks, second.peaks)[:, 0], tiny)
        evidence += SPLITTING.crease_weight * mean_crease * lobedness
        evidence += SPLITTING.size_weight * excess
        evidence -= SPLITTING.sliver_weight * shortfall
        return SPLITTING.min_evidence - evidence

    merged = merge_regions(pieces, labels.ravel()[sides], borders, merge_score)
    cells = pieces.merged(merged, count + 1)
    sizes = LabelMoments(cells.sums).size
    usual = max(weighted_median(sizes, sizes), 1)

    def lobe_score(first: RegionStatistics, second: RegionStatistics, border: RegionStatistics) -> np.ndarray:
        together = np.clip(LabelMoments(first.sums + second.sums).size / usual, 1, SPLITTING.pair_relative_size)
        is_whole = np.maximum(first.peaks, second.peaks)[:, 1] == 0
        shortfall = np.log(SPLITTING.pair_relative_size / together) * is_whole
        return merge_score(first, second, border) + SPLITTING.lobe_weight * shortfall

    # Sizes count only now, or small pieces would join across true borders before each had joined its own cell.
    return merge_regions(cells, merged[labels.ravel()[sides]], borders, lobe_score)[merged]
