"""This module finds eye motion between B-scans, and the curve of the layers within one.

Both are shifts in depth, column by column.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ...numerics.peaks import peak_offset
from ...numerics.smoothing import smooth
from ...numerics.transforms import workers_for


@dataclass(frozen=True)
class ColumnMatching:
    """These set how the columns of two scans are matched. All values are empirical."""

    stride_columns: int = 4
    """One column in so many is matched."""
    max_sideways_strides: int = 6
    """A sideways shift is sought over so many of those."""
    sideways_width_divisor: int = 8
    """Nor is it sought beyond one part in so many of the width."""
    centroid_sigmas_pixels: tuple[float, float] = (2.0, 8.0)
    """For the first guess of the layers' curve, the scan is blurred by these σ."""
    curve_width_divisor: int = 30
    """That curve is blurred over one part in so many of the width."""
    max_layer_sigma_rows: float = 12.0
    """What is thicker than this is not matched."""
    min_wide_sigma_strides: float = 6.0
    """The wide window on the correlations has at least this σ, in sampled columns."""
    wide_width_divisor: int = 16
    """It grows to one part in so many of the width."""
    wide_sigma_rows: float = 1.5
    """It is blurred over this many rows."""
    narrow_sigma_strides: float = 4.0
    """The narrow window has this σ, in sampled columns."""
    max_departure_rows: int = 6
    """It may depart from the wide one by this many rows."""


_MATCHING = ColumnMatching()


def shift_columns(scan: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return each column moved down by its shift, wrapping around. It keeps the speckle's variance and correlation."""
    angle = np.outer(-2 * np.pi * fft.rfftfreq(len(scan)), shifts).astype(np.float32)
    spectrum = fft.rfft(scan, axis=0, workers=workers_for(scan)) * (np.cos(angle) + 1j * np.sin(angle))
    return np.ascontiguousarray(fft.irfft(spectrum, len(scan), axis=0, workers=workers_for(scan)))


def register(fixed: np.ndarray, moving: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `moving` laid over `fixed`, and where that has data, given where `moving` is `valid`."""
    height, width = fixed.shape
    sideways = round(sideways_shift(fixed, moving))
    taken = np.arange(width) - sideways
    moving, valid = (np.take(plane, taken, axis=1, mode="clip") for plane in (moving, valid))
    shifts = shifts_onto(fixed, moving)
    rows = np.arange(height)[:, None] - shifts.round().astype(int)
    inside = (rows >= 0) & (rows < height) & (taken >= 0) & (taken < width)
    if not valid.all():
        inside &= np.take_along_axis(valid, rows % height, axis=0)
    return shift_columns(moving, shifts), inside


def sideways_shift(fixed: np.ndarray, moving: np.ndarray) -> float:
    """Return how far to the right `moving` must go to lie over `fixed`, to within a pixel or two."""
    target, source = _layer_spectra(fixed), _layer_spectra(moving)
    columns = np.arange(target.shape[1])
    reach = min(_MATCHING.max_sideways_strides, len(columns) // _MATCHING.sideways_width_divisor)
    inner = columns[reach : len(columns) - reach]
    scores = np.array([_agreement(target[:, inner], source[:, inner - step]) for step in range(-reach, reach + 1)])
    return float(_MATCHING.stride_columns * (_peaks(scores[:, None])[0] - reach))


def shifts_onto(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return how far down each column of `moving` must go to lie over `fixed`."""
    return _depth_shifts(_layer_spectra(fixed), _layer_spectra(moving), fixed.shape[1])


def flattening_shifts(scan: np.ndarray) -> np.ndarray:
    """Return the shift of each column that makes the layers level."""
    # The centre of brightness is a first guess, which matching against the mean column refines.
    coarse = smooth(scan, _MATCHING.centroid_sigmas_pixels)
    mass = np.maximum(coarse - np.median(coarse, axis=0), 0) ** 2 + 1e-12
    centres = ndimage.gaussian_filter1d(
        np.arange(len(scan)) @ mass / mass.sum(axis=0), scan.shape[1] / _MATCHING.curve_width_divisor
    )
    shifts = centres.mean() - centres
    for _ in range(2):
        spectra = _layer_spectra(shift_columns(scan, shifts))
        shifts = shifts + _depth_shifts(spectra.mean(axis=1, keepdims=True), spectra, scan.shape[1])
    return shifts - (shifts.max() + shifts.min()) / 2


def _layer_spectra(scan: np.ndarray) -> np.ndarray:
    """Return the transforms in depth of every few columns, after a band-pass that keeps layers."""
    columns = smooth(scan, (1.0, _MATCHING.stride_columns / 2))[:, :: _MATCHING.stride_columns]
    layers = columns - smooth(columns, (_MATCHING.max_layer_sigma_rows, 0.0))
    return fft.rfft(
        layers, 2 * fft.next_fast_len(3 * len(scan) // 4 + 1, real=True), axis=0, workers=workers_for(layers)
    )


def _correlations(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return the cross-correlation for each shift and column. No shift is the middle row."""
    every = fft.irfft(target * source.conj(), axis=0, workers=workers_for(source))
    reach = len(every) // 4
    return every[np.arange(-reach, reach + 1)]


def _agreement(target: np.ndarray, source: np.ndarray) -> float:
    """Return how well the columns match when each takes its best shift in depth."""
    best = smooth(_correlations(target, source), (0.0, _MATCHING.min_wide_sigma_strides)).max(axis=0).sum()
    return float(best / (np.linalg.norm(source) or 1))


def _depth_shifts(target: np.ndarray, source: np.ndarray, width: int) -> np.ndarray:
    """Return the smooth shift in depth of each of `width` columns that lays `source` over `target`."""
    correlations = _correlations(target, source)
    columns = np.arange(correlations.shape[1])
    # A wide window cannot jump from one layer to the next; a narrow one then follows the detail near its answer.
    wide = smooth(
        correlations,
        (_MATCHING.wide_sigma_rows, max(len(columns) / _MATCHING.wide_width_divisor, _MATCHING.min_wide_sigma_strides)),
    )
    guide = ndimage.median_filter(wide.argmax(axis=0), len(columns) // 4 | 1, mode="nearest")
    near = np.clip(
        guide + np.arange(-_MATCHING.max_departure_rows, _MATCHING.max_departure_rows + 1)[:, None],
        0,
        len(correlations) - 1,
    )
    local = smooth(correlations, (0.0, _MATCHING.narrow_sigma_strides))[near, columns]
    shifts = guide + _peaks(local) - _MATCHING.max_departure_rows - len(correlations) // 2
    weights = np.maximum(local.max(axis=0), 0) ** 2
    if not weights.any():
        return np.zeros(width)
    weights = weights / weights.max() + 1e-6
    shifts = ndimage.gaussian_filter1d(shifts * weights, 3) / ndimage.gaussian_filter1d(weights, 3)
    return np.interp(np.arange(width), _MATCHING.stride_columns * columns, shifts)


def _peaks(scores: np.ndarray) -> np.ndarray:
    """Return where each column is largest, between samples, by a parabola through the best three."""
    best, columns = scores.argmax(axis=0), np.arange(scores.shape[1])
    inner = (best > 0) & (best < len(scores) - 1)
    before, at, after = (scores[np.clip(best + step, 0, len(scores) - 1), columns] for step in (-1, 0, 1))
    return best + peak_offset(before, at, after) * inner
