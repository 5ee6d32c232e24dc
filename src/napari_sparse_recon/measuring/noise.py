"""The noise of an image: its level, its growth with brightness and its correlation.

Interpolation, oversampling and overlapping windows filter noise along each axis in turn. A high-order difference
along one axis removes the specimen, and leaves the noise's correlation along the other as it was. Comparing filters
along that other axis, block by block, then tells how much of the noise the finest detail shows.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..numerics.parallel import side_by_side
from .fills import find_fills
from .fine_noise import SECOND_DIFFERENCE_VARIANCE, STEP_VARIANCE, measure_fine_noise
from .hot_pixels import find_hot_pixels
from .sparse_photons import find_sparse_photons

_MOST_PIXELS = 2**20
_BLOCK, _MOST_BLOCKS, _FEWEST_BLOCKS = 24, 600, 4
_ORDERS = (8, 4)
"""Of the difference that removes the specimen. The higher does it better, but of smooth noise that was rounded to whole
numbers it leaves only the rounding."""
_COARSE_TAPS = np.array([1, 2, 3, 2, 1]) / math.sqrt(19)
_LEAST_CORRELATION = 0.05
_MOST_MISSING = 0.03
"""Of a block's pixels. A hot pixel or two in every block must not leave none."""
_EMPTIEST = 0.05
"""The share of the blocks that is taken to hold noise alone."""


@dataclass(frozen=True)
class Noise:
    level: float
    """The standard deviation of a typical pixel."""
    gain: float = 0.0
    zero: float = 0.0
    """If the `gain` is not 0, the variance at a brightness v is gain·(v − zero)."""
    correlation: tuple[float, float] = (0.0, 0.0)
    """Between neighbours along each of the last two axes."""
    coarse_factor: float = 1.0
    """The deviation of a mean over a few pixels each way, over what it would be without the correlation."""
    baseline: float | None = None
    """What is read with no light, if photons are so sparse that it shows."""


def measure_noise(image: np.ndarray) -> Noise:
    """Fills and hot pixels are left out, as NaN is."""
    planes = image.reshape(-1, *image.shape[-2:])
    planes = planes[:: math.ceil(planes.size / _MOST_PIXELS)].astype(np.float32)
    planes[find_fills(planes) | find_hot_pixels(planes)] = np.nan
    fine, others = side_by_side(
        lambda: measure_fine_noise(planes), lambda: (find_sparse_photons(planes), _colours(_blocks(planes)))
    )
    level, (photons, (down, across)) = fine.level, others
    if photons:
        zero = photons.baseline - photons.read_noise**2 / photons.gain
        typical = max(float(np.nanmean(planes[:, ::3, ::3])) - zero, 0)
        return Noise(math.sqrt(photons.gain * typical), photons.gain, zero, baseline=photons.baseline)
    if fine.gain:  # where photons are sparse, the finest detail is measured only around them
        level = min(level, math.sqrt(fine.gain * max(float(np.nanmean(planes)) - fine.zero, 0))) or level
    if not level:
        return Noise(level, fine.gain, fine.zero)
    whole_over_fine = down.whole_over_fine * across.whole_over_fine
    return Noise(
        level * math.sqrt(whole_over_fine),
        fine.gain * whole_over_fine,
        fine.zero,
        (down.correlation, across.correlation),
        math.sqrt(down.coarse_over_whole * across.coarse_over_whole),
    )


@dataclass(frozen=True)
class _Colour:
    """Of the noise along one axis. The ratios are of variances, after filters that keep that of white noise."""

    correlation: float = 0.0
    whole_over_fine: float = 1.0
    coarse_over_whole: float = 1.0


def _blocks(planes: np.ndarray) -> np.ndarray:
    """Squares from all over the planes that hold no NaN and are not constant."""
    if min(planes.shape[1:]) < _BLOCK:
        return np.empty((0, _BLOCK, _BLOCK))
    # An odd stride falls evenly on the grid of a JPEG.
    stride = max(_BLOCK // 2, round(math.sqrt(planes.size / _MOST_BLOCKS))) | 1
    blocks = sliding_window_view(planes, (_BLOCK, _BLOCK), (1, 2))[:, ::stride, ::stride].reshape(-1, _BLOCK, _BLOCK)
    missing = np.isnan(blocks)
    usable = missing.mean((1, 2)) < _MOST_MISSING
    blocks = blocks[usable].astype(float)
    return blocks[np.nanmax(blocks, (1, 2)) > np.nanmin(blocks, (1, 2))] if len(blocks) else blocks


def _colours(blocks: np.ndarray) -> tuple[_Colour, _Colour]:
    """Down and across."""
    if len(blocks) < _FEWEST_BLOCKS:
        return _Colour(), _Colour()
    rounding = 0.0 if (np.abs(blocks - blocks.round()) > 0).any() else STEP_VARIANCE
    down, across = _along_columns(blocks, rounding), _along_columns(blocks.transpose(0, 2, 1), rounding)
    if down == across == _Colour() or down.whole_over_fine * across.whole_over_fine > 3 * _most_whole_over_fine(blocks):
        return _Colour(), _Colour()  # it was the specimen's detail that looked like noise
    return down, across


def _along_columns(blocks: np.ndarray, rounding: float) -> _Colour:
    # With the blocks last in memory, NumPy's inner loops are long.
    blocks = np.asfortranarray(blocks)
    for order in _ORDERS:
        noise = np.diff(blocks, order, axis=2) / math.sqrt(math.comb(2 * order, order))
        fine = _power(np.diff(noise, 2, axis=1)) / SECOND_DIFFERENCE_VARIANCE
        if np.median(fine) > 4 * rounding:
            break
    whole, step = _power(noise), _power(np.diff(noise, axis=1)) / 2
    coarse = _power(sliding_window_view(noise, len(_COARSE_TAPS), axis=1) @ _COARSE_TAPS)
    varies = fine > 0
    if varies.sum() < _FEWEST_BLOCKS:
        return _Colour()
    correlations = 1 - step[varies] / whole[varies]
    correlation = float(np.median(correlations))
    if correlation < max(_LEAST_CORRELATION, 4 * correlations.std() / math.sqrt(varies.sum())):
        return _Colour()
    whole = whole[varies]
    return _Colour(correlation, float(np.median(whole / fine[varies])), float(np.median(coarse[varies] / whole)))


def _most_whole_over_fine(blocks: np.ndarray) -> float:
    """Noise is in every block, and cannot be more than all that varies in the emptiest ones."""
    half = _BLOCK // 2
    blocks = blocks.reshape(-1, 2, half, 2, half).swapaxes(2, 3).reshape(-1, half, half)
    whole = _power(blocks - np.nanmean(blocks, (1, 2), keepdims=True))
    fine = _power(np.diff(np.diff(blocks, 2, axis=1), 2, axis=2)) / SECOND_DIFFERENCE_VARIANCE**2
    return float(np.quantile(whole[fine > 0] / fine[fine > 0], _EMPTIEST)) if fine.any() else 0.0


def _power(blocks: np.ndarray) -> np.ndarray:
    """The mean square of each, without its NaN."""
    power = np.einsum("nij,nij->n", blocks, blocks) / blocks[0].size
    partial_blocks = blocks[has_gaps := np.isnan(power)]
    power[has_gaps] = np.nansum(partial_blocks**2, (1, 2)) / np.maximum(np.isfinite(partial_blocks).sum((1, 2)), 1)
    return power
