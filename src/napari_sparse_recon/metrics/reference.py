"""Figures of an estimate against a reference of the same shape. Pixels that either lacks (NaN) are left out."""

import math

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from ..numerics.holes import fill_holes

_STRUCTURE_SCALE = 2.0
_WINDOW = 7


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


def structure(residual: np.ndarray) -> float:
    """The deviation of white noise that would leave as much after a blur. Grain hardly adds to it; anatomy does."""
    blurred = ndimage.gaussian_filter(np.nan_to_num(residual), _STRUCTURE_SCALE, axes=(-2, -1))
    size = np.sqrt(np.mean(np.square(blurred), dtype=np.float64) / np.mean(~np.isnan(residual)))
    return float(size * 2 * math.sqrt(math.pi) * _STRUCTURE_SCALE)
