"""Bright cells on an uneven background, split where they touch. Lengths are in the unit of `spacing`."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage import filters, morphology, segmentation, transform

from ...measuring.fine_noise import robust_deviation
from ...numerics.holes import fill_holes
from ...numerics.parallel import checkpoint
from .margins import flat_margin

_BACKGROUND_WIDTH = 4.0
"""In cell diameters: anything wider is background."""
_SIGNIFICANT = 4.5
_APART = 4
"""Pixels, over which the smoothed noise is independent."""
_SADDLE = 0.06
"""How far below its peak, as a share of a typical cell's, the pass to another cell must lie."""
_CLEARLY = 1.5
"""Times the threshold: what a cell's peak must exceed."""
_DEBRIS = 0.25
"""In cell diameters: anything narrower is no cell."""


def typical_diameter(image: np.ndarray, spacing: Sequence[float]) -> float:
    """From the widest circles that fit in the bright parts, which do not grow where cells touch."""
    diameter = max(size * step for size, step in zip(image.shape, spacing, strict=True)) / 8
    for _ in range(2):
        relief = above_background(image, spacing, diameter)
        bright = relief > automatic_threshold(relief)
        if not bright.any() or bright.all():
            break
        distance = _distance(bright, spacing)
        peaks = distance[bright & (distance == ndimage.maximum_filter(distance, 5))]
        peaks.sort()
        share = np.cumsum(peaks.astype(float) ** 2)
        diameter = 2 * float(peaks[np.searchsorted(share, share[-1] / 2)])
    return max(diameter, 3 * min(spacing))


def above_background(image: np.ndarray, spacing: Sequence[float], diameter: float) -> np.ndarray:
    """The lightly smoothed image, less its background."""
    checkpoint()
    margin = flat_margin(image)
    # A margin that is brighter than the gaps between cells is not their background.
    if margin.all() or not margin.any() or image[margin].max() <= np.nanpercentile(image[~margin], 2):
        margin[:] = False
    image = np.where(margin, np.float32(np.nan), image)
    sigma = max(diameter / 40, min(spacing))
    smooth = ndimage.gaussian_filter(fill_holes(image), [sigma / step for step in spacing])
    blocks = tuple(max(1, int(diameter / 5 / step)) for step in spacing)
    centres = tuple(slice(min(block, size) // 2, None, block) for block, size in zip(blocks, image.shape, strict=True))
    coarse = ndimage.uniform_filter(smooth, blocks)[centres]
    cell = np.array([diameter / step / block for step, block in zip(spacing, blocks, strict=True)])
    # An opening gives the background's lowest points; a mean of what is no cell then gives its middle.
    floor = ndimage.grey_opening(
        ndimage.median_filter(coarse, 3), tuple(2 * (_BACKGROUND_WIDTH * cell // 2).astype(int) + 1)
    )
    background = ndimage.gaussian_filter(floor, cell)
    noise = _noise(smooth)
    for _ in range(4):
        checkpoint()
        relief = coarse - background
        empty = (
            ~ndimage.binary_dilation(relief > max(_cross_entropy_threshold(relief), _SIGNIFICANT * noise))
            & ~margin[centres]
        )
        weights = ndimage.gaussian_filter(empty.astype(np.float32), cell)
        background += ndimage.gaussian_filter(relief * empty, cell) / (weights + np.float32(1e-3))
    return (smooth - transform.resize(background, image.shape, order=1, mode="edge", anti_aliasing=False)) * ~margin


def automatic_threshold(relief: np.ndarray) -> float:
    """Li's minimum cross-entropy, which keeps the thin rim of a cell, but clear of the noise."""
    return max(_cross_entropy_threshold(relief), _SIGNIFICANT * _noise(relief))


def _noise(smooth: np.ndarray) -> float:
    steps = smooth[..., _APART::_APART] - smooth[..., :-_APART:_APART]
    return robust_deviation(steps) / math.sqrt(2) if steps.size else 0.0


def _cross_entropy_threshold(relief: np.ndarray) -> float:
    values = relief.ravel()[:: (1 + relief.size // 2**18) | 1]
    top = float(values.max())
    if top <= 0 or values.min() == top:
        return math.inf
    lifted = np.maximum(values, 0) / top
    return top * float(filters.threshold_li(lifted, tolerance=1e-4))


def steepest_edge(relief: np.ndarray, cells: np.ndarray, spacing: Sequence[float]) -> float:
    """The share of a cell's height, up to a half, at which cells rise fastest.

    That is the half for an evenly stained body that is blurred, and near the foot for a dome.
    """
    relief = relief / (np.abs(relief).max() or 1)  # so that squared slopes fit in float32
    heights = _heights(relief, cells)[cells > 0]
    slope = ndimage.gaussian_gradient_magnitude(relief, [0.7 * min(spacing) / step for step in spacing])[cells > 0]
    levels = np.rint(10 * relief[cells > 0] / heights).clip(0, 6).astype(int)
    mean = np.bincount(levels, slope / heights, 7) / np.maximum(np.bincount(levels, minlength=7), 1)
    return int(np.argmax(mean[:6])) / 10


def trim(cells: np.ndarray, relief: np.ndarray, edge: float) -> np.ndarray:
    """Take from each cell the rim that is below the share `edge` of its own height."""
    if not edge:
        return cells
    low = relief < edge * _heights(relief, cells)
    return cells * ~ndimage.binary_propagation(cells == 0, mask=low | (cells == 0))


def _heights(relief: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """At each pixel, the mean of the brighter part of its cell."""
    flat, values = cells.ravel(), relief.ravel()
    upper = values >= (np.bincount(flat, values) / np.maximum(np.bincount(flat), 1))[flat]
    return (np.bincount(flat, values * upper) / np.maximum(np.bincount(flat, upper), 1)).astype(np.float32)[cells]


def find_cells(
    relief: np.ndarray, spacing: Sequence[float], diameter: float, threshold: float, seeds: np.ndarray | None
) -> np.ndarray:
    """Flood from the peaks of brightness and of distance to the edge, added up. A clump with `seeds` has only those."""
    bright = _fill_small_holes(relief > threshold, spacing, diameter)
    if not bright.any():
        return np.zeros(relief.shape, np.int32)
    distance = _distance(bright, spacing)
    height = np.float32(np.percentile(relief[bright], 75))
    # Above a typical height, brightness is a nucleolus or a rounded cell, and says little about borders.
    landscape = 2 * distance / np.float32(diameter) + np.tanh(relief / height)
    hills = ndimage.gaussian_filter(landscape, [diameter / 10 / step for step in spacing]) * bright
    checkpoint()
    domes = morphology.reconstruction(hills - np.float32(_SADDLE), hills)
    peaks = morphology.local_maxima(domes, allow_borders=True) & bright
    markers, count = ndimage.label(peaks, np.ones((3,) * relief.ndim))
    convincing = np.zeros(count + 1, bool)
    convincing[markers[(distance >= _DEBRIS * diameter / 2) & (relief > _CLEARLY * threshold)]] = True
    markers *= convincing[markers]
    if seeds is not None and (seeds := seeds & bright).any():
        clumps, _ = ndimage.label(bright)
        markers[np.isin(clumps, clumps[seeds])] = 0
        markers[seeds] = count + ndimage.label(seeds, np.ones((3,) * relief.ndim))[0][seeds]
    checkpoint()
    return segmentation.relabel_sequential(segmentation.watershed(-landscape, markers, mask=bright))[0].astype(np.int32)


def _distance(bright: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    checkpoint()
    return ndimage.distance_transform_edt(bright, spacing).astype(np.float32)


def _fill_small_holes(bright: np.ndarray, spacing: Sequence[float], diameter: float) -> np.ndarray:
    holes, _ = ndimage.label(~bright)
    small = np.bincount(holes.ravel()) < math.prod(max(1, diameter / 3 / step) for step in spacing)
    return bright | small[holes]
