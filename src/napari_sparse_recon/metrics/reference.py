"""Figures of an estimate against a reference of the same shape. Pixels that either lacks (NaN) are left out."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from ..numerics.holes import fill_holes

_STRUCTURE_SCALE = 2.0
_WINDOW = 7
_MEDIAN_OF_NORMAL = 0.6745
"""Of the magnitude of a normal variable, in deviations."""


def snr(reference: np.ndarray, estimate: np.ndarray) -> float:
    """The reference's energy over the error's, in dB."""
    truth, guess = _known(reference, estimate)
    return _decibels(np.sum(truth**2), np.sum((truth - guess) ** 2))


def regressed_snr(reference: np.ndarray, estimate: np.ndarray) -> float:
    """`snr` after the best gain and offset, as phase is judged in Bostan's thesis (equation 5.38)."""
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
    """scikit-image's structural similarity over the last two axes, averaged over any others."""
    if min(reference.shape[-2:]) < _WINDOW or not peak > 0:
        return math.nan
    missing = np.isnan(reference) | np.isnan(estimate)
    truth, guess = (fill_holes(np.where(missing, np.nan, a)).reshape(-1, *a.shape[-2:]) for a in (reference, estimate))
    return float(structural_similarity(truth, guess, win_size=_WINDOW, data_range=peak, channel_axis=0))


def whiteness(residual: np.ndarray) -> float:
    """1 less the RMS correlation of neighbouring pixels: 1 for white noise, and near 0 if structure was removed."""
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


def misfits(residuals: Sequence[np.ndarray], *, is_noise_white: bool) -> list[float]:
    """Return the factor by which each result's residual holds more, or less, than the noise does after a blur.

    More is structure that was lost, and less is noise that was kept. All are held against one noise level, or a
    result that removes more would be forgiven more. White noise has the residuals' median RMS. Coarser noise, such as
    speckle, is what the most thorough result removes in most places, since lost structure lies in few.
    """
    blurred = [_blurred(residual) for residual in residuals]
    if is_noise_white:
        noise = float(np.median([np.sqrt(np.nanmean(np.square(each), dtype=np.float64)) for each in residuals]))
    else:
        noise = max(float(np.median(np.abs(each))) for each in blurred) / _MEDIAN_OF_NORMAL
    sizes = [float(np.sqrt(np.mean(np.square(each), dtype=np.float64))) for each in blurred]
    return [max(size / noise, noise / size) if size and noise else math.nan for size in sizes]


def _blurred(residual: np.ndarray) -> np.ndarray:
    """Return its known values after a blur, scaled so that white noise keeps its deviation."""
    blurred = ndimage.gaussian_filter(np.nan_to_num(residual), _STRUCTURE_SCALE, axes=(-2, -1))
    return blurred[~np.isnan(residual)] * 2 * math.sqrt(math.pi) * _STRUCTURE_SCALE
