"""A second pass finds whole cells that one threshold misses, or that a bright neighbour's outline cuts off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ....measuring.fine_noise import robust_deviation
from ....numerics.binning import binned
from ....numerics.parallel import checkpoint
from ..doubt import DOUBT
from ..geometry import LabelMoments
from .morphology import distance_transform, heights_by_label, max_by_label, relabelled
from .splitting import BrightObjects, split_clumps


@dataclass(frozen=True)
class DimCellDetection:
    """This decides what is a dim cell. All values are empirical, and looser ones find more cells but also more haze."""

    height_shares: tuple[float, float] = (0.02, 0.1)
    """A dim cell has at least the first share of a typical cell's height. Below the second, most bodies are cytoplasm,
    or cells in another plane."""
    clear_sigmas: float = 16.0
    """Between the two, it needs this many deviations of the noise, or its edge could not be told from theirs."""
    core_diameters: float = 0.4
    """A dim cell must hold a square with this side."""
    neck_diameters: float = 0.3
    """No part of it is narrower."""
    band_diameters: float = 0.2
    """The background must have returned in a band of this width around it."""
    reach_diameters: float = 2.0
    """A clump of dim cells may extend this far from its core."""
    blocks_per_core: int = 3
    """Cores are first sought on a grid this fine. A finer one is slower."""
    min_width_diameters: float = 0.5
    """What is dim and narrower, or lobed, is more often debris or a neighbour's cytoplasm."""
    background_quantile: float = 0.3
    """This quantile of what is no cell counts as the background nearby, which dim cells themselves have raised."""
    min_edge_share: float = 0.4
    """The outline lies at no less than this share of the height. Lower down, the haze of neighbours would shape it."""
    max_band_level: float = 0.25
    """The band counts as background where it is on no cell, and below this share of the height."""
    min_open_band_share: float = 0.3
    """More than this share of the band must be background. Haze fades more slowly, or fills a gap between cells."""
    surround_diameters: float = 0.6
    """Beyond the band and up to here lies its surround."""
    min_surround_sigmas: float = 6.0
    """Its height exceeds this many deviations of that, less the noise, since haze has bumps of a cell's size."""


DIM = DimCellDetection()


@dataclass(frozen=True, eq=False)
class _DimObject:
    """This holds a dim object that has an edge of its own. Its arrays cover only the `box`."""

    box: tuple[slice, ...]
    mask: np.ndarray
    foreground: np.ndarray
    """It is scaled so that the object's own height is 1."""


def with_dim_cells(
    objects: BrightObjects, labels: np.ndarray, edge: float, noise_floor: float, seeds: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """Return the labels with the dim cells added, and how many other objects were found that are not like a cell.

    If a cell barely passes the threshold, only its top was outlined, so it is sought again, unless it has a seed.
    """
    count = int(labels.max())
    if not count:
        return labels, 0
    heights, edge = heights_by_label(labels, count, objects.foreground), max(edge, DIM.min_edge_share)
    is_top = edge * heights < objects.threshold
    if seeds is not None:
        is_top[labels[seeds]] = False
    tops = labels * is_top[labels]
    lowest = np.clip(DIM.clear_sigmas * objects.noise, *np.median(heights[1:]) * np.array(DIM.height_shares))
    labels, floor = labels - tops, max(float(lowest), noise_floor)
    fine = _DimCellSearch(
        objects.foreground, labels == 0, objects.spacing, objects.diameter, edge, floor, objects.noise
    )
    count, debris = _add_cells(fine, labels, count, tops > 0)
    places = np.flatnonzero(tops)
    owners, is_free = tops.flat[places], labels.flat[places] == 0
    was_not_found = 2 * np.bincount(owners, is_free) > np.bincount(owners)
    labels.flat[places[is_free]] = (owners * was_not_found[owners])[is_free]
    return relabelled(labels, np.arange(count + 1) * (np.bincount(labels.ravel(), minlength=count + 1) > 0))[0], debris


def _add_cells(fine: "_DimCellSearch", labels: np.ndarray, count: int, known: np.ndarray) -> tuple[int, int]:
    """Add dim cells to `labels` in place. Return the new `count`, and that of the debris which is not `known`."""
    debris = 0
    blocks = np.array(
        [max(1, int(DIM.core_diameters * fine.diameter / step / DIM.blocks_per_core)) for step in fine.spacing]
    )
    coarse = fine.binned(blocks)  # on which most cores are quickly found to be haze
    for core in coarse.cores():
        checkpoint()
        middle = np.minimum(core * blocks + blocks // 2, np.array(labels.shape) - 1)
        if coarse.object_at(core) and (body := fine.object_at(middle)):
            distance = distance_transform(body.mask, fine.spacing)
            cells, pieces, _ = split_clumps(body.foreground, body.mask, distance, fine.spacing, fine.diameter)
            is_cell = max_by_label(cells, pieces, distance) >= DIM.min_width_diameters * fine.diameter / 2
            is_cell &= LabelMoments.of(cells, pieces).misfit < DOUBT.lobed_misfit
            is_new = max_by_label(cells, pieces, known[body.box]) == 0
            cells, pieces = relabelled(cells, np.arange(pieces + 1) * is_cell)
            labels[body.box] += (cells + count) * (cells > 0)
            fine.free[body.box] &= ~body.mask
            count, debris = count + pieces, debris + int(np.count_nonzero((is_new & ~is_cell)[1:]))
    return count, debris


@dataclass(frozen=True, eq=False)
class _DimCellSearch:
    """This seeks dim cells in what is not yet labelled."""

    foreground: np.ndarray
    free: np.ndarray
    """It is true where there is no cell yet."""
    spacing: Sequence[float]
    diameter: float
    edge: float
    floor: float
    """A cell has at least this height."""
    noise: float

    def binned(self, blocks: np.ndarray) -> "_DimCellSearch":
        """Return the same search on a coarser grid."""
        foreground, free = (binned(values, list(blocks)) for values in (self.foreground, self.free))
        return replace(self, foreground=foreground, free=free > 0.5, spacing=list(blocks * self.spacing))

    def cores(self) -> np.ndarray:
        """Return the middles of free squares whose darkest part stands out, the brightest first."""
        window = [max(1, round(DIM.core_diameters * self.diameter / step)) for step in self.spacing]
        ends = ["nearest"] * (len(window) - 2) + ["constant"] * 2  # a stack may be thinner than its cells
        darkest = ndimage.minimum_filter(self.foreground * self.free, window, mode=ends)
        peaks = np.argwhere((darkest > self.floor / 2) & (darkest == ndimage.maximum_filter(darkest, window)))
        return peaks[np.argsort(-darkest[*peaks.T], kind="stable")]

    def object_at(self, core: np.ndarray) -> _DimObject | None:
        """Return the object around `core`, if it has an edge of its own."""
        if not self.free[*core]:
            return None
        box, middle = self._around(core, DIM.reach_diameters), self._around(core, DIM.core_diameters / 2)
        foreground, free, finest = self.foreground[box], self.free[box], min(self.spacing)
        background = np.float32(np.quantile(foreground[free], DIM.background_quantile))
        if (height := np.median(self.foreground[middle][self.free[middle]]) - background) < self.floor:
            return None
        foreground = (foreground - background) / height
        bright, radius = free & (foreground > self.edge), DIM.neck_diameters * self.diameter / 2
        parts, _ = ndimage.label(distance_transform(bright, self.spacing) > radius)
        if not (own := parts[*(core - [side.start for side in box])]):
            return None
        mask = bright & (distance_transform(parts != own, self.spacing) <= radius + finest)
        away = distance_transform(~mask, self.spacing)
        band = ~mask & (away <= max(DIM.band_diameters * self.diameter, 2 * finest))
        is_background = band & free & (foreground < DIM.max_band_level)
        if np.count_nonzero(is_background) <= DIM.min_open_band_share * np.count_nonzero(band):
            return None
        surround = foreground[free & ~band & ~mask & (away <= DIM.surround_diameters * self.diameter)]
        variance = robust_deviation(surround - np.median(surround)) ** 2 if surround.size else 0.0
        stands_out = DIM.min_surround_sigmas**2 * (variance - (self.noise / height) ** 2) < 1
        return _DimObject(box, mask, foreground) if stands_out else None

    def _around(self, centre: np.ndarray, diameters: float) -> tuple[slice, ...]:
        """Return the box that reaches so many `diameters` from the `centre`."""
        reaches = (int(diameters * self.diameter / step) for step in self.spacing)
        return tuple(slice(max(at - reach, 0), at + reach + 1) for at, reach in zip(centre, reaches, strict=True))
