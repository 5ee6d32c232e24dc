"""Splitting clumps: they are cut wherever two cells might meet, and the pieces are joined again where none do.

Two cells meet in a neck of the outline, or in a crease of the brightness, as between a yeast cell and its bud.
Nucleoli and chromatin crease the brightness too, so a crease counts only as far as it exceeds the cells' texture, and
not at all in a clump that is a plain ellipse.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..geometry import HALF_DISC, Moments, cut_by_the_frame
from .filters import blurred, upward_curvature
from .regions import Figures, hills, join_regions, peaks_of, renumbered, shared_faces
from .relief import sampled

_DETAIL = 1 / 16
"""In cell diameters: the scale at which creases and the outline are looked at."""
_INTERIOR = 1 / 6
"""In cell diameters from the outline: where texture is measured."""
_TEXTURE_QUANTILE, _TEXTURE_FACTOR = 0.6, 1.5
"""Borders take up a third of a packed clump, so texture is read below that and scaled up."""
_DIMMEST = 0.25
"""Of a typical cell's height. Creases are relative to the brightness, but that of a gap would magnify its noise."""
_LOBED = 0.04
"""The misfit to an ellipse from which a clump's creases count in full."""

# The evidence for a border, in units of the share by which a neck is narrower than the smaller cell. More weight
# splits overlapping cells, and also textured ones. The F1 on real nuclei is most sensitive to that of creases.
_ENOUGH = 0.25
_PER_CREASE = 6.0
"""For a crease's curvature, relative to the brightness."""
_PER_LOG_SIZE = 0.1
"""For each factor e by which the two together exceed `_USUAL_SIZE`, up to two, so that size alone splits nothing."""
_PER_LOG_SLIVER = 0.2
"""Against it, for each factor e by which the smaller falls short of `_SLIVER`."""
_USUAL_SIZE, _SLIVER = 1.3, 0.3
"""In squares or cubes of the diameter, which is that of the short axis."""


def split_clumps(
    relief: np.ndarray, mask: np.ndarray, distance: np.ndarray, spacing: Sequence[float], diameter: float
) -> tuple[np.ndarray, int, np.ndarray]:
    """Labels that fill `mask`, their count, and the landscape whose hills they are.

    `relief` is 1 for a typical cell, and `distance` is to the outside of the cells' cores, which lie within `mask`.
    """
    sigma = max(_DETAIL * diameter, min(spacing))
    soft = blurred(relief, spacing, math.sqrt(sigma**2 - min(spacing) ** 2))
    crease = upward_curvature(soft, mask, spacing) * np.float32(sigma**2) / np.maximum(soft, np.float32(_DIMMEST))
    if (interior := crease[distance > _INTERIOR * diameter]).size:
        texture = _TEXTURE_FACTOR * np.quantile(sampled(interior), _TEXTURE_QUANTILE)
        crease = np.maximum(crease - np.float32(texture), 0)
    # Above a typical height, brightness is a nucleolus or a rounded cell, and says little about borders.
    landscape = blurred(distance, spacing, _DETAIL * diameter) * np.float32(2 / diameter)
    cores = distance > 0
    landscape += (np.tanh(soft) - np.float32(_PER_CREASE) * crease * cores) / 2
    landscape[~cores] -= landscape.max() - landscape.min()  # so that a rim drains into its cell

    labels, count = hills(landscape, mask, spacing)
    cell = math.prod(max(1, diameter / step) for step in spacing)
    return *renumbered(labels, _join_pieces(labels, count, distance, crease, cell)), landscape


def _join_pieces(labels: np.ndarray, count: int, distance: np.ndarray, crease: np.ndarray, cell: float) -> np.ndarray:
    cores = distance > 0
    clumps, clump_count = ndimage.label(cores)
    misfits = Moments.of(clumps, clump_count).misfit - HALF_DISC * cut_by_the_frame(clumps, clump_count)
    pieces = Figures(Moments.of(labels * cores, count).sums, peaks_of(labels, count, distance))
    sides = shared_faces(labels)
    in_core = cores.ravel()[sides].all(0)
    creases = in_core * crease.ravel()[sides].max(0)
    lobes = in_core * misfits[clumps.ravel()[sides[0]]]
    borders = Figures(np.column_stack([in_core, creases, lobes]), in_core * distance.ravel()[sides].max(0))

    def are_one(first: Figures, second: Figures, border: Figures) -> np.ndarray:
        union, tiny = Moments(first.sums + second.sums), 1e-6
        smaller = np.minimum(Moments(first.sums).size, Moments(second.sums).size)
        mean_crease, clump_misfit = border.sums[:, 1:].T / np.maximum(border.sums[:, 0], 1)
        evidence = 1 - border.peaks / np.maximum(np.minimum(first.peaks, second.peaks), tiny)
        evidence += _PER_CREASE * mean_crease * np.clip(np.minimum(clump_misfit, union.misfit) / _LOBED, 0, 1)
        evidence += _PER_LOG_SIZE * np.minimum(np.log((union.size / cell + tiny) / _USUAL_SIZE), 2)
        evidence -= _PER_LOG_SLIVER * np.maximum(np.log(_SLIVER / (smaller / cell + tiny)), 0)
        return _ENOUGH - evidence

    return join_regions(pieces, labels.ravel()[sides], borders, are_one)
