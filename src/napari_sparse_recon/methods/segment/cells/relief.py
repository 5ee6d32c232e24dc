"""What stands above the background of an image, and from which level on that is a cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage

from ....measuring.fills import find_fills, without_saturation
from ....measuring.fine_noise import robust_deviation
from ....measuring.hot_pixels import find_hot_pixels
from ....measuring.saturation import find_ceiling
from ....numerics.binning import binned, enlarged, smoothed
from ....numerics.holes import fill_holes
from ....numerics.parallel import checkpoint
from ....numerics.smoothing import gaussian_taps
from .filters import blurred

BACKGROUND_WIDTH = 4.0
"""In cell diameters: anything wider is background."""
_SIGNIFICANT = 4.5
"""Deviations of the noise."""
_BLOCKS_PER_CELL = 3
"""Of the grid on which the background is kept."""
_PASSES = 3
_BESIDE_A_CELL = 0.01
"""The weight of a block next to a cell, which tells the background only where there is nothing better."""
_NOISE_LAG = 3
"""In widths of the blur. A longer one sees noise that interpolation has correlated, and also small cells."""
_MOST_CORRELATED = 3.0
"""Times what the finest detail gives: more than that at `_NOISE_LAG` is cells."""
_BRIGHT_QUANTILE, _BRIGHTEST = 0.7, 2.0
"""A bead or a dividing cell counts as no brighter than this many times this quantile of the cells' pixels."""
_DARKEST = 0.01
"""Of the cells' mean: the least that the background counts as, or Li's threshold would sink with the noise."""
_MOST_SAMPLES = 2**16
_LEAST_THRESHOLD = 1e-3
"""Of the brightest relief, for images without noise."""
_SETTLED = 1e-3
"""Li's iteration ends at this relative change."""
_EXTREMES, _BRIGHT_TAIL = 2, 2.0
"""What is no fill shows cells on a background if, but for so many per cent at each end, it reaches this many times
further above its usual level than below it."""


@dataclass(frozen=True, eq=False)
class Picture:
    """An image without its blemishes, and smoothed."""

    values: np.ndarray
    """In multiples of `unit`, so that no square overflows."""
    unit: float
    margin: np.ndarray
    """What is no part of the image."""
    spacing: Sequence[float]
    blur: float
    noise: float

    @classmethod
    def of(cls, image: np.ndarray, spacing: Sequence[float]) -> "Picture":
        """Smoothed over one pixel."""
        missing, blur = np.isnan(image), min(spacing)
        unit = 2.0 ** (math.frexp(np.abs(image).max(where=~missing, initial=0))[1] - 1)
        image = image / np.float32(unit)
        margin = _foreign_margin(image)
        image[margin | find_hot_pixels(image)] = np.nan
        values, unknown = blurred(fill_holes(image), spacing, blur), margin | missing
        finest, coarser = (_noise(values, unknown, spacing, blur, lag) for lag in (1, _NOISE_LAG))
        return cls(values, unit, margin, spacing, blur, min(coarser, _MOST_CORRELATED * finest))

    def softer(self) -> "Picture":
        """Smoothed over twice the length."""
        blur, values = 2 * self.blur, blurred(self.values, self.spacing, math.sqrt(3) * self.blur)
        noise = _noise(values, self.margin, self.spacing, blur, round(_NOISE_LAG * blur / min(self.spacing)))
        return replace(self, values=values, blur=blur, noise=min(noise or self.noise, self.noise))

    @property
    def noise_floor(self) -> float:
        return _SIGNIFICANT * self.noise

    def relief(self, diameter: float) -> np.ndarray:
        """The image less its background."""
        shape = self.values.shape
        blocks = [
            max(1, int(min(diameter / step, size) / _BLOCKS_PER_CELL))
            for step, size in zip(self.spacing, shape, strict=True)
        ]
        cell = [diameter / step / block for step, block in zip(self.spacing, blocks, strict=True)]
        coarse = binned(self.values, blocks)
        inside = binned(self.margin, blocks) < 0.5 if self.margin.any() else np.True_
        # An opening gives the background's lowest points; a mean of what is no cell then gives its middle.
        window = [2 * int(BACKGROUND_WIDTH * width / 2) + 1 for width in cell]
        background = smoothed(ndimage.grey_opening(coarse, window), [width / 2 for width in cell])
        for _ in range(_PASSES):
            checkpoint()
            relief = coarse - background
            empty = (inside & (relief <= self.threshold(relief))).astype(np.float32)
            weights = ndimage.minimum_filter(empty, 3) + np.float32(_BESIDE_A_CELL) * empty
            background += smoothed(relief * weights, cell) / (smoothed(weights, cell) + np.float32(_BESIDE_A_CELL**2))
        relief = self.values - enlarged(background, blocks, shape)
        relief[self.margin] = 0
        return relief

    def threshold(self, relief: np.ndarray) -> float:
        """Li's minimum cross-entropy, which keeps the thin rim of a cell, but clear of the noise."""
        values = np.sort(np.maximum(sampled(relief), 0)).astype(float)
        floor = max(self.noise_floor, _LEAST_THRESHOLD * values[-1], 1e-6)
        if values[-1] <= floor:
            return floor
        # With this weight, neither wide haze just above the noise nor a few brilliant pixels pass for the cells.
        weights = np.cumsum(np.log(np.maximum(values / floor, 1)))
        cells = values[np.searchsorted(weights, _BRIGHT_QUANTILE * weights[-1])]
        totals = np.append(0, np.cumsum(np.minimum(values, _BRIGHTEST * cells)))
        level, before = max(floor, cells / 2), 0.0
        while abs(level - before) > _SETTLED * level:  # each step goes the way of the last, so this ends
            first = int(np.searchsorted(values, level))
            bright = (totals[-1] - totals[first]) / (len(values) - first)
            dark = max(totals[first] / max(first, 1), _DARKEST * bright)
            level, before = max(floor, (bright - dark) / math.log(bright / dark)), level
        return float(level)


def sampled(image: np.ndarray) -> np.ndarray:
    """Enough pixels for a statistic."""
    return image.ravel()[:: (1 + image.size // _MOST_SAMPLES) | 1]


def _foreign_margin(image: np.ndarray) -> np.ndarray:
    """The fills, unless they are the cells' own background, as in an image that was masked or clipped."""
    margin = find_fills(image)
    if margin.any():
        margin = without_saturation(margin, image, find_ceiling(image))
    rest = sampled(image)[~sampled(margin)]
    if not margin.any() or np.isnan(rest).all():
        return np.zeros_like(margin)
    darkest, usual, brightest = np.nanpercentile(rest, (_EXTREMES, 50, 100 - _EXTREMES))
    has_own_background = margin.mean() < 0.5 and brightest - usual > _BRIGHT_TAIL * (usual - darkest)
    return margin if has_own_background or np.nanmedian(image[margin]) > darkest else np.zeros_like(margin)


def _noise(values: np.ndarray, unknown: np.ndarray, spacing: Sequence[float], blur: float, lag: int) -> float:
    """Of `values` after their `blur`, from second differences along both axes of a plane, in which slopes cancel."""
    stride = lag * max(1, int(math.sqrt(values.size / _MOST_SAMPLES) / lag))
    rows, columns = (size - 2 * lag for size in values.shape[-2:])
    if min(rows, columns) < 1:
        return 0.0
    taps = {0: 1, lag: -2, 2 * lag: 1}
    detail = sum(
        taps[top] * taps[left] * values[..., top : top + rows : stride, left : left + columns : stride]
        for top, left in product(taps, repeat=2)
    )
    detail = np.asarray(detail)[~unknown[..., lag : lag + rows : stride, lag : lag + columns : stride]]
    stencil = np.zeros(2 * lag + 1)
    stencil[::lag] = 1, -2, 1
    all_taps = (gaussian_taps(blur / step) for step in spacing[-2:])
    gain = math.prod(np.linalg.norm(np.convolve(taps, stencil)) / np.linalg.norm(taps) for taps in all_taps)
    return robust_deviation(detail) / float(gain) if detail.size else 0.0
