"""What a typical cell of an image is like: how wide it is, and where its edge lies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry import Moments, cut_by_the_frame, faces
from .filters import inner_distance
from .regions import heights_of, hills, peaks_of
from .relief import BACKGROUND_WIDTH, Picture

_SMALLEST = 3
"""Pixels across a cell."""
_SOFTER = 5
"""A glow fades over this many times the length that cells do. The rim of a flat cell takes twice its nucleoli's."""
_STEEPER = 2
"""Cells on a glow also rise this many times as fast, whereas the texture of a hazy nucleus does not."""
_ROUND = 0.04
"""The misfit to an ellipse of a nucleus, a nucleolus, a vacuole or the inside of a stained envelope. The gaps
between cells are concave, and have several times that."""
_EDGE_SAMPLES = 2**16
_GENTLEST = 1e-3
"""Of the threshold: the least step that an outline counts as."""
_LEVELS, _HALFWAY = 10, 5
"""A cell's height is cut into so many levels, and the edge is sought up to this one."""


class _Survey(NamedTuple):
    diameter: float
    fading: float
    """The length over which the slope at their outline would bring them down to the background."""
    step: float
    """That slope, per pixel."""


def typical_diameter(picture: Picture) -> float:
    """From the widest circles that fit in the bright parts, which do not grow where cells touch."""
    smallest = _SMALLEST * min(picture.spacing)
    widest = max(size * step for size, step in zip(picture.values.shape, picture.spacing, strict=True))
    trial = widest / BACKGROUND_WIDTH
    found = _survey(picture, trial)
    # A glow is bright too, but far softer than the cells that a narrower background leaves.
    while found.fading > _SOFTER * picture.blur and trial / BACKGROUND_WIDTH >= smallest:
        trial /= BACKGROUND_WIDTH
        narrower = _survey(picture, trial)
        if _SOFTER * narrower.fading < found.fading and narrower.step > _STEEPER * found.step:
            found = narrower
    return max(found.diameter, smallest)


def _survey(picture: Picture, trial: float) -> _Survey:
    """What stands above the background of cells as wide as `trial`."""
    relief = picture.relief(trial)
    threshold = picture.threshold(relief)
    bright = relief > threshold
    if (holes := fillable_holes(bright, _SMALLEST**2, np.inf)).any():
        # Filling the gaps of a colony would make one giant of it.
        clumps, count = ndimage.label(bright | holes)
        is_single = (Moments.of(clumps, count).misfit < _ROUND) & ~cut_by_the_frame(clumps, count)
        bright |= holes & is_single[clumps]
    if not bright.any() or bright.all():
        return _Survey(0.0, 0.0, 0.0)
    distance = inner_distance(bright, picture.spacing)
    labels, count = hills(distance, bright, picture.spacing)
    radii = peaks_of(labels, count, distance)
    ranked = np.sort(radii)
    area = np.cumsum(ranked.astype(float) ** 2)
    radius = float(ranked[np.searchsorted(area, area[-1] / 2)])
    inner, outer = faces(bright)
    steps = (relief.ravel()[inner] - relief.ravel()[outer])[radii[labels.ravel()[inner]] >= radius / 2]
    step = float(np.median(steps)) if steps.size else threshold
    return _Survey(2 * radius, min(picture.spacing) * threshold / max(step, _GENTLEST * threshold), step)


def fillable_holes(bright: np.ndarray, speck: float, largest: float) -> np.ndarray:
    """All holes of up to `speck` pixels, and the round ones of up to `largest`."""
    holes, count = ndimage.label(~bright)
    shapes = Moments.of(holes, count)
    filled = (shapes.size <= speck) | ((shapes.size <= largest) & (shapes.misfit < _ROUND))
    filled[holes[..., [0, -1], :]] = filled[holes[..., [0, -1]]] = False
    filled[0] = False
    return filled[holes]


def steepest_edge(relief: np.ndarray, cells: np.ndarray, count: int, spacing: Sequence[float]) -> float:
    """The share of a cell's height, up to a half, at which cells rise fastest.

    That is the half for an evenly stained body that is blurred, and near the foot for a dome.
    """
    inside = np.flatnonzero(cells)
    inside = inside[:: 1 + len(inside) // _EDGE_SAMPLES]
    heights, values = heights_of(cells, count, relief)[cells.ravel()[inside]], relief.ravel()
    slopes = (
        (values.take(inside + stride, mode="clip") - values.take(inside - stride, mode="clip")) / step
        for stride, step in zip((relief.shape[-1], 1), spacing[-2:], strict=True)
    )
    above = _HALFWAY + 1  # all that is higher shares one level
    levels = np.rint(_LEVELS * values[inside] / heights).clip(0, above).astype(int)
    totals, sizes = np.bincount(levels, np.hypot(*slopes) / heights, above), np.bincount(levels, minlength=above)
    return int(np.argmax((totals / np.maximum(sizes, 1))[:above])) / _LEVELS
