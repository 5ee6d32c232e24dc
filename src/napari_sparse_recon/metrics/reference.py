"""This module computes figures of an estimate against a reference of the same shape.

Pixels that either lacks (NaN) are left out.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from ..numerics.holes import fill_holes

_STRUCTURE_SCALE = 2.0
_WHITE_GAIN = 2 * math.sqrt(math.pi) * _STRUCTURE_SCALE
_WINDOW = 7
_PATCH, _PLAINEST_BY_CHANCE = 32, 0.82
"""A patch has about 40 independent blurred values, so by chance 5% have less than this share of the RMS."""


def snr(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Return the reference's energy over the error's, in dB."""
    truth, guess = _known(reference, estimate)
    return _decibels(np.sum(truth**2), np.sum((truth - guess) ** 2))


def regressed_snr(reference: np.ndarray, estimate: np.ndarray) -> float:
    """Return `snr` after the best gain and offset, as phase is judged in Bostan's thesis (equation 5.38)."""
    truth, guess = _known(reference, estimate)
    if not truth.size:
        return math.nan
    guess = guess - guess.mean()
    gain = guess @ truth / (guess @ guess or 1)
    return snr(truth, truth.mean() + gain * guess)


def psnr(reference: np.ndarray, estimate: np.ndarray, peak: float) -> float:
    truth, guess = _known(reference, estimate)
    return _decibels(peak**2 * truth.size, np.sum((truth - guess) ** 2))


def ssim(reference: np.ndarray, estimate: np.ndarray, peak: float) -> float:
    """Return scikit-image's structural similarity over the last two axes, averaged over any others."""
    if min(reference.shape[-2:]) < _WINDOW or not peak > 0:
        return math.nan
    missing = np.isnan(reference) | np.isnan(estimate)
    truth, guess = (fill_holes(np.where(missing, np.nan, a)).reshape(-1, *a.shape[-2:]) for a in (reference, estimate))
    return float(structural_similarity(truth, guess, win_size=_WINDOW, data_range=peak, channel_axis=0))


def whiteness(residual: np.ndarray) -> float:
    """Return 1 less the RMS correlation of neighbouring pixels: 1 for white noise, and near 0 if structure was
    removed.
    """
    centred = np.nan_to_num(residual - np.nanmean(residual, dtype=np.float64))
    energy = np.sum(centred**2)
    if not energy > 0:
        return math.nan
    down, across = centred[..., 1:, :] * centred[..., :-1, :], centred[..., 1:] * centred[..., :-1]
    return 1 - math.hypot(down.sum(), across.sum()) / math.sqrt(2) / float(energy)


def _known(reference: np.ndarray, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(reference) & np.isfinite(estimate)
    return reference[known].astype(np.float64), estimate[known].astype(np.float64)


def _decibels(signal: float, error: float) -> float:
    if not signal > 0:
        return math.nan
    return 10 * math.log10(signal / error) if error else math.inf


def misfits(residuals: Sequence[np.ndarray], *, is_speckle: bool) -> list[float]:
    """Return the factor by which each result's residual, after a blur, differs from what noise alone would leave.

    All are held against one noise level, or a result that removes more would be forgiven more. A residual that holds
    more has taken structure. One that holds less has left speckle in the scan. For other methods less counts as 1,
    since even the best fit to the data takes up their coarsest noise.
    """
    sizes = [_rms(_blurred(residual)) for residual in residuals]
    if not is_speckle:
        noise = float(np.median([_rms(residual) for residual in residuals]))
        return [max(size / noise, 1.0) if noise else math.nan for size in sizes]
    noise = max(map(_coarse_speckle, residuals))  # from the result that removes it most thoroughly
    return [max(size / noise, noise / size) if size and noise else math.nan for size in sizes]


def _coarse_speckle(residual: np.ndarray) -> float:
    """Return the RMS that a residual would have after the blur if it held speckle alone, whose grains have a size.

    Lost structure hardly adds to the fine part, and only raises the ratio of coarse to fine. So that ratio is taken
    from the plainest patches.
    """
    blurred = _blurred(residual)
    rest = residual - blurred / _WHITE_GAIN
    coarse, fine = (
        ndimage.uniform_filter(np.nan_to_num(part).astype(float) ** 2, _PATCH, axes=(-2, -1))
        for part in (blurred, rest)
    )
    if not (is_speckled := fine > 0.1 * fine.mean()).any():
        return 0.0
    ratios = np.sqrt(np.maximum(coarse[is_speckled], 0) / fine[is_speckled])
    return float(np.quantile(ratios, 0.05)) / _PLAINEST_BY_CHANCE * _rms(rest)


def _blurred(residual: np.ndarray) -> np.ndarray:
    """Return it after a blur, scaled so that white noise keeps its deviation."""
    blurred = ndimage.gaussian_filter(np.nan_to_num(residual), _STRUCTURE_SCALE, axes=(-2, -1))
    return np.where(np.isnan(residual), np.nan, blurred * _WHITE_GAIN)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values), dtype=np.float64)))
