"""A second look, for whole cells that one threshold misses or that a bright neighbour's outline cuts off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....numerics.binning import binned
from ....numerics.parallel import checkpoint
from ..doubt import LOBED
from ..geometry import Moments
from .filters import inner_distance
from .finding import FAINTEST, Field
from .regions import heights_of, peaks_of, renumbered
from .splitting import split_clumps

_CORE, _NECK, _MOAT, _REACH = 0.4, 0.3, 0.2, 2.0
"""In cell diameters: the square that a dim cell must hold, the narrowest part of it, the band around it where the
background must have returned, and how far from its core a clump of them may extend."""
_BLOCKS_PER_CORE = 3
_NARROWEST = 0.5
"""In cell diameters. What is dim and narrower, or lobed, is more often debris or a neighbour's cytoplasm."""
_GROUND = 0.3
"""The quantile of what is no cell that counts as the background nearby, which dim cells themselves have raised."""
_LOWEST_EDGE = 0.4
"""Of a dim cell's height. Lower down, the haze of its neighbours would shape it."""
_FALLEN, _OPEN = 0.25, 0.3
"""The band must be below this share of the height, and on no cell, for this share of its length. Haze fades more
slowly, or fills a gap between cells."""


@dataclass(frozen=True, eq=False)
class _Body:
    box: tuple[slice, ...]
    mask: np.ndarray
    relief: np.ndarray
    """Both within the `box`. The body's own height is 1."""


def with_dim_cells(
    field: Field, labels: np.ndarray, edge: float, noise_floor: float, seeds: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """With how many other bodies were found, but are not like a cell.

    Of a cell that barely passes the threshold only the top was outlined, so it is sought again, unless it has a seed.
    """
    count = int(labels.max())
    if not count:
        return labels, 0
    heights, edge = heights_of(labels, count, field.relief), max(edge, _LOWEST_EDGE)
    is_top = edge * heights < field.threshold
    if seeds is not None:
        is_top[labels[seeds]] = False
    tops = labels * is_top[labels]
    labels, floor = labels - tops, max(FAINTEST * float(np.median(heights[1:])), noise_floor)
    fine = _Search(field.relief, labels == 0, field.spacing, field.diameter, edge, floor)
    count, debris = _add_cells(fine, labels, count, tops > 0)
    places = np.flatnonzero(tops)
    owners, is_free = tops.flat[places], labels.flat[places] == 0
    was_not_found = 2 * np.bincount(owners, is_free) > np.bincount(owners)
    labels.flat[places[is_free]] = (owners * was_not_found[owners])[is_free]
    return renumbered(labels, np.arange(count + 1) * (np.bincount(labels.ravel(), minlength=count + 1) > 0))[0], debris


def _add_cells(fine: "_Search", labels: np.ndarray, count: int, known: np.ndarray) -> tuple[int, int]:
    """In place. Returns the new `count`, and how many bodies are debris, apart from those that are `known`."""
    debris = 0
    blocks = np.array([max(1, int(_CORE * fine.diameter / step / _BLOCKS_PER_CORE)) for step in fine.spacing])
    coarse = fine.binned(blocks)  # on which most cores are quickly found to be haze
    for core in coarse.cores():
        checkpoint()
        middle = np.minimum(core * blocks + blocks // 2, np.array(labels.shape) - 1)
        if coarse.body_at(core) and (body := fine.body_at(middle)):
            distance = inner_distance(body.mask, fine.spacing)
            cells, pieces, _ = split_clumps(body.relief, body.mask, distance, fine.spacing, fine.diameter)
            is_cell = peaks_of(cells, pieces, distance) >= _NARROWEST * fine.diameter / 2
            is_cell &= Moments.of(cells, pieces).misfit < LOBED
            is_new = peaks_of(cells, pieces, known[body.box]) == 0
            cells, pieces = renumbered(cells, np.arange(pieces + 1) * is_cell)
            labels[body.box] += (cells + count) * (cells > 0)
            fine.free[body.box] &= ~body.mask
            count, debris = count + pieces, debris + int(np.count_nonzero((is_new & ~is_cell)[1:]))
    return count, debris


@dataclass(frozen=True, eq=False)
class _Search:
    relief: np.ndarray
    free: np.ndarray
    """Where there is no cell yet."""
    spacing: Sequence[float]
    diameter: float
    edge: float
    floor: float
    """The least height of a cell."""

    def binned(self, blocks: np.ndarray) -> "_Search":
        relief, free = (binned(values, list(blocks)) for values in (self.relief, self.free))
        return _Search(relief, free > 0.5, list(blocks * self.spacing), self.diameter, self.edge, self.floor)

    def cores(self) -> np.ndarray:
        """The middles of free squares whose darkest part stands out, the brightest first."""
        window = [max(1, round(_CORE * self.diameter / step)) for step in self.spacing]
        ends = ["nearest"] * (len(window) - 2) + ["constant"] * 2  # a stack may be thinner than its cells
        darkest = ndimage.minimum_filter(self.relief * self.free, window, mode=ends)
        peaks = np.argwhere((darkest > self.floor / 2) & (darkest == ndimage.maximum_filter(darkest, window)))
        return peaks[np.argsort(-darkest[*peaks.T], kind="stable")]

    def body_at(self, core: np.ndarray) -> _Body | None:
        """If it has an edge of its own."""
        if not self.free[*core]:
            return None
        box, middle = self._around(core, _REACH), self._around(core, _CORE / 2)
        relief, free, finest = self.relief[box], self.free[box], min(self.spacing)
        ground = np.float32(np.quantile(relief[free], _GROUND))
        if (height := np.median(self.relief[middle][self.free[middle]]) - ground) < self.floor:
            return None
        relief = (relief - ground) / height
        bright, radius = free & (relief > self.edge), _NECK * self.diameter / 2
        parts, _ = ndimage.label(inner_distance(bright, self.spacing) > radius)
        if not (own := parts[*(core - [side.start for side in box])]):
            return None
        mask = bright & self._near(parts == own, radius + finest)
        moat = self._near(mask, max(_MOAT * self.diameter, 2 * finest)) & ~mask
        has_edge = np.count_nonzero(moat & free & (relief < _FALLEN)) > _OPEN * np.count_nonzero(moat)
        return _Body(box, mask, relief) if has_edge else None

    def _around(self, centre: np.ndarray, diameters: float) -> tuple[slice, ...]:
        reaches = (int(diameters * self.diameter / step) for step in self.spacing)
        return tuple(slice(max(at - reach, 0), at + reach + 1) for at, reach in zip(centre, reaches, strict=True))

    def _near(self, mask: np.ndarray, reach: float) -> np.ndarray:
        return inner_distance(~mask, self.spacing) <= reach
