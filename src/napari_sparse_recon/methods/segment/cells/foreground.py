"""This module subtracts an image's background, and estimates the threshold of its cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage

from ....measuring.fills import find_fills, without_saturation
from ....measuring.fine_noise import robust_deviation
from ....measuring.hot_pixels import find_hot_pixels
from ....measuring.outliers import SpoiltData
from ....measuring.saturation import find_ceiling
from ....measuring.seams import SeamDetection, leave_out_spoilt
from ....numerics.binning import binned, enlarged, smoothed
from ....numerics.holes import fill_holes
from ....numerics.parallel import checkpoint
from ....numerics.smoothing import gaussian_taps
from .morphology import blurred

_MOST_SAMPLES = 2**16
"""A statistic is taken from about this many pixels at most."""
_WHOLE_LINES = SeamDetection(is_cautious=True, judges_edges=False)
"""A cell may be as sharp as a fault, but does not cross most of the field. Lines at an edge could not be filled in."""


@dataclass(frozen=True)
class ForegroundEstimation:
    """This parts cells from the background and the noise. All values are empirical."""

    smoothing_widths: float = 0.25
    """The background is smoothed with a σ of this share of its width."""
    blocks_per_sigma: int = 3
    """It is kept on a grid this fine. A finer one is slower."""
    background_passes: int = 3
    """The background is refined this often from what is no cell."""
    weight_beside_a_cell: float = 0.01
    """A block next to a cell has this weight, so it tells the background only where there is nothing better."""
    noise_floor_sigmas: float = 4.5
    """The threshold is at least this far above the background. Less finds dimmer cells, and noise too."""
    noise_lag_blurs: int = 3
    """Noise is measured over this many widths of the blur. A longer lag sees noise that interpolation has
    correlated, and also small cells."""
    max_noise_ratio: float = 3.0
    """What exceeds this many times the noise of the finest detail at that lag is cells."""
    bright_quantile: float = 0.7
    """This quantile of the cells' pixels is their reference brightness."""
    max_brightness_ratio: float = 2.0
    """A bead or a dividing cell counts as no brighter than this many times that reference."""
    min_background_share: float = 0.01
    """The background counts as at least this share of the cells' mean, or Li's threshold would sink with the noise."""
    min_threshold_share: float = 1e-3
    """In an image without noise, the threshold is at least this share of the brightest foreground."""
    tail_percent: float = 2
    """So much is ignored at each end of the histogram, when what is no fill is judged."""
    min_bright_tail_ratio: float = 2.0
    """What is no fill shows cells on a background if it reaches this many times further above its median than below
    it."""


FOREGROUND = ForegroundEstimation()


@dataclass(frozen=True, eq=False)
class DenoisedImage:
    """This holds an image that was smoothed after its hot pixels, spoilt lines, holes and margins were filled."""

    values: np.ndarray
    """They are in multiples of `unit`, so that no square overflows."""
    unit: float
    margin: np.ndarray
    """It marks what is no part of the image."""
    spacing: Sequence[float]
    blur: float
    """This is the σ of the smoothing, in the unit of `spacing`."""
    noise: float
    """This is the standard deviation of the noise that is left in `values`."""
    spoilt: SpoiltData
    """These rows and columns were filled in."""

    @classmethod
    def of(cls, image: np.ndarray, spacing: Sequence[float]) -> "DenoisedImage":
        """Return the image cleaned, and smoothed over one pixel."""
        missing, blur = np.isnan(image), min(spacing)
        unit = 2.0 ** (math.frexp(np.abs(image).max(where=~missing, initial=0))[1] - 1)
        image = image / np.float32(unit)
        margin = _foreign_margin(image)
        image[margin | find_hot_pixels(image)] = np.nan
        spoilt = leave_out_spoilt(image, (-2, -1), rules=_WHOLE_LINES)
        values, unknown = blurred(fill_holes(image), spacing, blur), margin | missing
        finest, coarser = (_noise(values, unknown, spacing, blur, lag) for lag in (1, FOREGROUND.noise_lag_blurs))
        return cls(values, unit, margin, spacing, blur, min(coarser, FOREGROUND.max_noise_ratio * finest), spoilt)

    def softer(self) -> "DenoisedImage":
        """Return it smoothed over twice the length."""
        blur, values = 2 * self.blur, blurred(self.values, self.spacing, math.sqrt(3) * self.blur)
        lag = round(FOREGROUND.noise_lag_blurs * blur / min(self.spacing))
        noise = _noise(values, self.margin, self.spacing, blur, lag)
        return replace(self, values=values, blur=blur, noise=min(noise or self.noise, self.noise))

    @property
    def noise_floor(self) -> float:
        """Return the least height above the background that is not noise."""
        return FOREGROUND.noise_floor_sigmas * self.noise

    def foreground(self, width: float) -> np.ndarray:
        """Return the image less its background, which is anything beyond this `width`."""
        shape, sigma = self.values.shape, FOREGROUND.smoothing_widths * width
        blocks = [
            max(1, int(min(sigma / step, size) / FOREGROUND.blocks_per_sigma))
            for step, size in zip(self.spacing, shape, strict=True)
        ]
        sigmas = [sigma / step / block for step, block in zip(self.spacing, blocks, strict=True)]
        coarse = binned(self.values, blocks)
        inside = binned(self.margin, blocks) < 0.5 if self.margin.any() else np.True_
        # An opening gives the background's lowest points; a mean of what is no cell then gives its middle.
        window = [2 * int(each / FOREGROUND.smoothing_widths / 2) + 1 for each in sigmas]
        background = smoothed(ndimage.grey_opening(coarse, window), [each / 2 for each in sigmas])
        for _ in range(FOREGROUND.background_passes):
            checkpoint()
            foreground = coarse - background
            empty = (inside & (foreground <= self.threshold(foreground))).astype(np.float32)
            weights = ndimage.minimum_filter(empty, 3) + np.float32(FOREGROUND.weight_beside_a_cell) * empty
            total_weight = smoothed(weights, sigmas) + np.float32(FOREGROUND.weight_beside_a_cell**2)
            background += smoothed(foreground * weights, sigmas) / total_weight
        foreground = self.values - enlarged(background, blocks, shape)
        foreground[self.margin] = 0
        return foreground

    def threshold(self, foreground: np.ndarray) -> float:
        """Return Li's minimum cross-entropy threshold, which keeps a cell's thin rim, but clear of the noise.

        It is the fixed point of level = (bright − dark) / log(bright / dark), with the means above and below it.
        """
        values = np.sort(np.maximum(subsample(foreground), 0)).astype(float)
        floor = max(self.noise_floor, FOREGROUND.min_threshold_share * values[-1], 1e-6)
        if values[-1] <= floor:
            return floor
        # With this weight, neither wide haze just above the noise nor a few brilliant pixels pass for the cells.
        weights = np.cumsum(np.log(np.maximum(values / floor, 1)))
        cells = values[np.searchsorted(weights, FOREGROUND.bright_quantile * weights[-1])]
        totals = np.append(0, np.cumsum(np.minimum(values, FOREGROUND.max_brightness_ratio * cells)))
        level, before = max(floor, cells / 2), 0.0
        while abs(level - before) > 1e-3 * level:  # each step goes the way of the last, so this ends
            first = int(np.searchsorted(values, level))
            bright = (totals[-1] - totals[first]) / (len(values) - first)
            dark = max(totals[first] / max(first, 1), FOREGROUND.min_background_share * bright)
            level, before = max(floor, (bright - dark) / math.log(bright / dark)), level
        return float(level)


def subsample(image: np.ndarray) -> np.ndarray:
    """Return enough evenly spaced pixels for a statistic."""
    return image.ravel()[:: (1 + image.size // _MOST_SAMPLES) | 1]


def _foreign_margin(image: np.ndarray) -> np.ndarray:
    """Return the fills, unless they are the cells' own background, as in an image that was masked or clipped."""
    margin = find_fills(image)
    if margin.any():
        margin = without_saturation(margin, image, find_ceiling(image))
    rest = subsample(image)[~subsample(margin)]
    if not margin.any() or np.isnan(rest).all():
        return np.zeros_like(margin)
    darkest, usual, brightest = np.nanpercentile(rest, (FOREGROUND.tail_percent, 50, 100 - FOREGROUND.tail_percent))
    has_bright_tail = brightest - usual > FOREGROUND.min_bright_tail_ratio * (usual - darkest)
    has_own_background = margin.mean() < 0.5 and has_bright_tail
    return margin if has_own_background or np.nanmedian(image[margin]) > darkest else np.zeros_like(margin)


def _noise(values: np.ndarray, unknown: np.ndarray, spacing: Sequence[float], blur: float, lag: int) -> float:
    """Return the noise of `values` after their `blur`, from second differences along y and x, where slopes cancel."""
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
