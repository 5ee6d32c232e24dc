"""The noise of an image: its level, its growth with brightness and its correlation.

Interpolation, oversampling and overlapping windows filter noise along each axis in turn. A high-order difference along
one axis removes the specimen, and leaves the noise's correlation along the other as it was. Comparing filters along
that other axis, block by block, then tells how much of the noise the finest detail shows.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from ..numerics.clustering import commonest
from ..numerics.parallel import side_by_side
from .fills import find_fills
from .fine_noise import SECOND_DIFFERENCE_VARIANCE, STEP_VARIANCE, ImageNoise, measure_fine_noise
from .hot_pixels import find_hot_pixels

_COARSE_TAPS = np.array([1, 2, 3, 2, 1]) / math.sqrt(19)
"""This filter takes a mean over a few pixels, and keeps the variance of white noise."""


@dataclass(frozen=True)
class CorrelationEstimation:
    """These decide how the noise's correlation is measured, and when it is believed. All are empirical."""

    block_px: int = 24
    """It is measured in squares of this side. Larger ones are each surer, but fewer are free of the specimen."""
    max_blocks: int = 600
    """About so many are taken. More are surer, and slower."""
    min_blocks: int = 4
    """With fewer, the noise counts as white."""
    max_missing_fraction: float = 0.03
    """A block with more NaN is left out. A hot pixel or two in every block must not leave none."""
    difference_orders: tuple[int, int] = (8, 4)
    """These differences are tried in turn to remove the specimen. The higher does it better, but of smooth noise that
    was rounded to whole numbers it leaves only the rounding."""
    min_correlation: float = 0.05
    """Less counts as none. Lower takes what is left of the specimen for correlated noise."""
    empty_block_fraction: float = 0.05
    """So many of the blocks are taken to hold noise alone. Higher lets more of a dense specimen pass for noise."""


@dataclass(frozen=True)
class SparsePhotonDetection:
    """These decide when the dark parts of an image show single photons. All are empirical.

    Lower limits find weaker photon noise, and take more faint spots of the specimen for it.
    """

    block_px: int = 12
    """The dark parts are chosen in squares of this side. Smaller ones fit between structures, and are noisier."""
    min_blocks: int = 12
    """A smaller image is not judged."""
    max_interquartile_ranges: float = 4
    """A block whose mean is further above the upper quartile holds a spot, and is left out."""
    min_variance_over_read_noise: float = 3
    """With photons, the variance is at least so many times that of the baseline alone."""
    min_fine_variance_fraction: float = 0.5
    """The finest detail shows at least so much of the variance. Spots that came through a lens show far less."""
    min_spikes: int = 100
    """At least so many pixels stand clearly above the baseline."""
    min_read_noise_grey_levels: float = 1.5
    """A baseline's noise spans so many grey levels. If not, the mode is just the commonest count of photons."""


@dataclass(frozen=True)
class CoarseNoiseEstimation:
    """These decide when the power in two middle bands of frequency is taken for noise. All are empirical.

    Looser limits find more of a camera's smooth noise, and take more of a dense, even specimen for it.
    """

    exponent: float = 1.2
    """The level is at least that of a pixel times this power of `ImageNoise.coarse_factor`, since it goes on growing
    beyond a few pixels. Higher smooths such images more, and lower leaves blotches."""
    bands_cycles_per_px: tuple[float, float, float] = (0.07, 0.14, 0.22)
    """These are the edges of the bands. Lower ones miss less of the noise, and hold more of the specimen."""
    evenness_range: tuple[float, float] = (0.82, 0.9)
    """The quietest blocks of noise differ from the busiest by chance alone, which is an evenness of 1. Trust grows
    from none to full over this range."""
    rise_range: tuple[float, float] = (1.75, 2.05)
    """Noise that was smoothed over a pixel or two levels off, and a specimen goes on rising. Trust falls from full to
    none as the lower band's amplitude over the upper one's crosses this range."""
    blocks_of_like_brightness: int = 31
    """A block is compared with so many others. Fewer follow the growth with brightness more closely, and by chance."""


COARSE_NOISE = CoarseNoiseEstimation()
CORRELATION = CorrelationEstimation()
SPARSE_PHOTONS = SparsePhotonDetection()


def measure_noise(image: np.ndarray) -> ImageNoise:
    """Measure the noise of an image, leaving out its fills, hot pixels and NaN."""
    planes = _sampled_planes(image)
    fine, others = side_by_side(
        lambda: measure_fine_noise(planes), lambda: (find_sparse_photons(planes), _axis_correlations(_blocks(planes)))
    )
    level, (photons, (down, across)) = fine.level, others
    if photons:
        return photons
    if fine.gain:  # where photons are sparse, the finest detail is measured only around them
        level = min(level, math.sqrt(fine.gain * max(float(np.nanmean(planes)) - fine.zero, 0))) or level
    if not level:
        return ImageNoise(level, fine.gain, fine.zero)
    whole_over_fine = down.whole_over_fine * across.whole_over_fine
    return ImageNoise(
        level * math.sqrt(whole_over_fine),
        fine.gain * whole_over_fine,
        fine.zero,
        (down.correlation, across.correlation),
        math.sqrt(down.coarse_over_whole * across.coarse_over_whole),
    )


def coarse_noise_level(image: np.ndarray, noise: ImageNoise) -> float:
    """Return the deviation of the white noise that would be as strong as this `noise` at a specimen's frequencies.

    A colour camera's noise is smooth, and then rounded or added to, so the finest detail tells little of it. But it
    can be seen in the middle frequencies, where noise is as strong in every block of one brightness and a specimen
    is not.
    """
    level = noise.level * noise.coarse_factor**COARSE_NOISE.exponent
    if not all(noise.correlation):
        return level
    blocks = _blocks(_sampled_planes(image))
    blocks = blocks[~np.isnan(blocks).any((1, 2))]
    if len(blocks) < COARSE_NOISE.blocks_of_like_brightness:
        return level
    power = fft.dctn(blocks[blocks.mean((1, 2)).argsort()], axes=(1, 2), norm="ortho") ** 2
    frequencies = np.hypot(*np.indices(power.shape[1:])) / (2 * CORRELATION.block_px)
    lower, upper = (
        (low < frequencies) & (frequencies <= high) for low, high in pairwise(COARSE_NOISE.bands_cycles_per_px)
    )
    in_lower, in_upper = (power[:, band].mean(1) + 1e-9 * level**2 for band in (lower, upper))
    relative = in_upper / ndimage.median_filter(in_upper, COARSE_NOISE.blocks_of_like_brightness, mode="mirror")
    quiet, busy = np.quantile(relative, (0.1, 0.9)) / special.chdtri(upper.sum(), (0.9, 0.1))
    rise = math.sqrt(np.median(in_lower) / np.median(in_upper))
    trust = np.interp(math.sqrt(quiet / busy), COARSE_NOISE.evenness_range, (0, 1))
    trust *= np.interp(rise, COARSE_NOISE.rise_range, (1, 0))
    # A Gaussian through the two bands gives the level at frequency 0.
    near, far = (np.mean(frequencies[band] ** 2) for band in (lower, upper))
    plateau = math.sqrt(np.median(in_lower)) * rise ** (near / (far - near))
    return float(level * max(plateau / level, 1) ** trust)


def _sampled_planes(image: np.ndarray) -> np.ndarray:
    """Return a copy of enough of an image's planes, with NaN for their fills and hot pixels."""
    planes = image.reshape(-1, *image.shape[-2:])
    planes = planes[:: math.ceil(planes.size / 2**20)].astype(np.float32)
    planes[find_fills(planes) | find_hot_pixels(planes)] = np.nan
    return planes


@dataclass(frozen=True)
class _AxisCorrelation:
    """It describes the noise along one axis, by ratios of variances after filters that keep that of white noise."""

    correlation: float = 0.0
    whole_over_fine: float = 1.0
    coarse_over_whole: float = 1.0


def _blocks(planes: np.ndarray) -> np.ndarray:
    """Return squares from all over the planes that hold hardly any NaN and are not constant."""
    if min(planes.shape[1:]) < CORRELATION.block_px:
        return np.empty((0, CORRELATION.block_px, CORRELATION.block_px))
    # An odd stride falls evenly on the grid of a JPEG.
    stride = max(CORRELATION.block_px // 2, round(math.sqrt(planes.size / CORRELATION.max_blocks))) | 1
    blocks = sliding_window_view(planes, (CORRELATION.block_px, CORRELATION.block_px), (1, 2))[
        :, ::stride, ::stride
    ].reshape(-1, CORRELATION.block_px, CORRELATION.block_px)
    missing = np.isnan(blocks)
    usable = missing.mean((1, 2)) < CORRELATION.max_missing_fraction
    blocks = blocks[usable].astype(float)
    return blocks[np.nanmax(blocks, (1, 2)) > np.nanmin(blocks, (1, 2))] if len(blocks) else blocks


def _axis_correlations(blocks: np.ndarray) -> tuple[_AxisCorrelation, _AxisCorrelation]:
    """Return the noise's correlation down and across the blocks."""
    if len(blocks) < CORRELATION.min_blocks:
        return _AxisCorrelation(), _AxisCorrelation()
    rounding = 0.0 if (np.abs(blocks - blocks.round()) > 0).any() else STEP_VARIANCE
    down, across = _along_columns(blocks, rounding), _along_columns(blocks.transpose(0, 2, 1), rounding)
    if (
        down == across == _AxisCorrelation()
        or down.whole_over_fine * across.whole_over_fine > 3 * _most_whole_over_fine(blocks)
    ):
        return _AxisCorrelation(), _AxisCorrelation()  # it was the specimen's detail that looked like noise
    return down, across


def _along_columns(blocks: np.ndarray, rounding: float) -> _AxisCorrelation:
    """Return the noise's correlation down the blocks, once a difference across them has removed the specimen."""
    # With the blocks last in memory, NumPy's inner loops are long.
    blocks = np.asfortranarray(blocks)
    for order in CORRELATION.difference_orders:
        noise = np.diff(blocks, order, axis=2) / math.sqrt(math.comb(2 * order, order))
        fine = _power(np.diff(noise, 2, axis=1)) / SECOND_DIFFERENCE_VARIANCE
        if np.median(fine) > 4 * rounding:
            break
    whole, step = _power(noise), _power(np.diff(noise, axis=1)) / 2
    coarse = _power(sliding_window_view(noise, len(_COARSE_TAPS), axis=1) @ _COARSE_TAPS)
    varies = fine > 0
    if varies.sum() < CORRELATION.min_blocks:
        return _AxisCorrelation()
    correlations = 1 - step[varies] / whole[varies]
    correlation = float(np.median(correlations))
    if correlation < max(CORRELATION.min_correlation, 4 * correlations.std() / math.sqrt(varies.sum())):
        return _AxisCorrelation()
    whole = whole[varies]
    return _AxisCorrelation(
        correlation, float(np.median(whole / fine[varies])), float(np.median(coarse[varies] / whole))
    )


def _most_whole_over_fine(blocks: np.ndarray) -> float:
    """Return an upper limit on the noise's whole variance over that in its finest detail.

    Noise is in every block, and cannot be more than all that varies in the emptiest ones.
    """
    half = CORRELATION.block_px // 2
    blocks = blocks.reshape(-1, 2, half, 2, half).swapaxes(2, 3).reshape(-1, half, half)
    whole = _power(blocks - np.nanmean(blocks, (1, 2), keepdims=True))
    fine = _power(np.diff(np.diff(blocks, 2, axis=1), 2, axis=2)) / SECOND_DIFFERENCE_VARIANCE**2
    return float(np.quantile(whole[fine > 0] / fine[fine > 0], CORRELATION.empty_block_fraction)) if fine.any() else 0.0


def _power(blocks: np.ndarray) -> np.ndarray:
    """Return the mean square of each block, without its NaN."""
    power = np.einsum("nij,nij->n", blocks, blocks) / blocks[0].size
    partial_blocks = blocks[has_gaps := np.isnan(power)]
    power[has_gaps] = np.nansum(partial_blocks**2, (1, 2)) / np.maximum(np.isfinite(partial_blocks).sum((1, 2)), 1)
    return power


def find_sparse_photons(planes: np.ndarray) -> ImageNoise | None:
    """Return the noise of single photons on a baseline, if the darker half of some `planes` shows them.

    A photomultiplier or an EMCCD does so in the dark. Robust measures take these spikes for outliers, though they are
    most of the noise. Hot pixels must be NaN.
    """
    rows, columns = (size // SPARSE_PHOTONS.block_px for size in planes.shape[1:])
    blocks = planes[:, : rows * SPARSE_PHOTONS.block_px, : columns * SPARSE_PHOTONS.block_px].reshape(
        len(planes), rows, SPARSE_PHOTONS.block_px, columns, SPARSE_PHOTONS.block_px
    )
    blocks = blocks.swapaxes(2, 3).reshape(-1, SPARSE_PHOTONS.block_px, SPARSE_PHOTONS.block_px)
    blocks = blocks[:: 1 + blocks.size // 2**19].astype(float)
    blocks = blocks[~np.isnan(blocks).any((1, 2))]
    if len(blocks) < SPARSE_PHOTONS.min_blocks:
        return None
    # Blocks are chosen by one half and measured on the other, or the choice would favour those that had few photons.
    judged, measured = blocks[:, : SPARSE_PHOTONS.block_px // 2].mean((1, 2)), blocks[:, SPARSE_PHOTONS.block_px // 2 :]
    dark = measured[judged <= np.median(judged)]
    lower, upper = np.quantile(means := dark.mean((1, 2)), (0.25, 0.75))
    dark = dark[
        means <= upper + SPARSE_PHOTONS.max_interquartile_ranges * (upper - lower)
    ]  # a spot may lie in the measured half alone
    baseline = commonest(dark.ravel(), parts=4)
    below, light = baseline - dark[dark < baseline], float(dark.mean()) - baseline
    read_noise = math.sqrt(np.sum(below**2) / (below.size + np.count_nonzero(dark == baseline) / 2))
    if not below.size or read_noise < SPARSE_PHOTONS.min_read_noise_grey_levels * below.min():
        return None
    variance = float(np.mean(np.diff(dark, axis=1) ** 2) / 2)
    fine = float(np.mean(np.diff(np.diff(dark, 2, axis=1), 2, axis=2) ** 2)) / SECOND_DIFFERENCE_VARIANCE**2
    if (
        light <= 0
        or variance < SPARSE_PHOTONS.min_variance_over_read_noise * read_noise**2
        or fine < SPARSE_PHOTONS.min_fine_variance_fraction * dark.var()
    ):
        return None
    if np.count_nonzero(dark > baseline + 3 * read_noise) < SPARSE_PHOTONS.min_spikes:
        return None
    gain = (variance - read_noise**2) / light
    zero = baseline - read_noise**2 / gain
    typical = max(float(np.nanmean(planes[:, ::3, ::3])) - zero, 0)
    return ImageNoise(math.sqrt(gain * typical), gain, zero, baseline=baseline)
