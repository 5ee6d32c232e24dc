"""Eye motion between B-scans, and the curve of the layers within one. Both are shifts in depth, column by column."""

import numpy as np
from scipy import fft, ndimage

from ...numerics.peaks import peak_offset
from ...numerics.smoothing import smooth
from ...numerics.transforms import workers_for

_COLUMN_STEP, _SIDEWAYS_STEPS = 4, 6
"""One column in so many is matched, and a sideways shift is sought over so many of those."""
_SIDEWAYS_PARTS = 8
"""Nor is a sideways shift sought beyond one part in so many of the width."""
_MASS_SIGMAS, _CURVE_PARTS = (2.0, 8.0), 30
"""For the first guess of the layers' curve: the blur of the scan in pixels, and of the curve in parts of the width."""
_THICKEST_LAYER = 12.0
"""A σ in rows."""
_WIDE_SIGMA, _GUIDE_SIGMA, _WIDE_PARTS, _NARROW_SIGMA = 6.0, 1.5, 16, 4.0
"""Of the windows on the correlations, in sampled columns. The wide one has at least this σ, is blurred over this many
rows, and grows to one part in so many of the width."""
_NEAR = 6
"""Rows by which the narrow window may depart from the wide one."""


def shift_columns(scan: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each column moved down by its shift, wrapping around. It keeps the speckle's variance and correlation."""
    angle = np.outer(-2 * np.pi * fft.rfftfreq(len(scan)), shifts).astype(np.float32)
    spectrum = fft.rfft(scan, axis=0, workers=workers_for(scan)) * (np.cos(angle) + 1j * np.sin(angle))
    return np.ascontiguousarray(fft.irfft(spectrum, len(scan), axis=0, workers=workers_for(scan)))


def register(fixed: np.ndarray, moving: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`moving` laid over `fixed`, and where that has data, given where `moving` is `valid`."""
    height, width = fixed.shape
    target, source = _layer_spectra(fixed), _layer_spectra(moving)
    columns = np.arange(target.shape[1])
    reach = min(_SIDEWAYS_STEPS, len(columns) // _SIDEWAYS_PARTS)
    inner = columns[reach : len(columns) - reach]
    scores = np.array([_agreement(target[:, inner], source[:, inner - step]) for step in range(-reach, reach + 1)])
    sideways = round(_COLUMN_STEP * (_peaks(scores[:, None])[0] - reach))

    taken = np.arange(width) - sideways
    moving, valid = (np.take(plane, taken, axis=1, mode="clip") for plane in (moving, valid))
    shifts = _depth_shifts(target, _layer_spectra(moving), width)
    rows = np.arange(height)[:, None] - shifts.round().astype(int)
    inside = (rows >= 0) & (rows < height) & (taken >= 0) & (taken < width)
    if not valid.all():
        inside &= np.take_along_axis(valid, rows % height, axis=0)
    return shift_columns(moving, shifts), inside


def shifts_onto(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """How far down each column of `moving` must go to lie over `fixed`."""
    return _depth_shifts(_layer_spectra(fixed), _layer_spectra(moving), fixed.shape[1])


def flattening_shifts(scan: np.ndarray) -> np.ndarray:
    """The shift of each column that makes the layers level."""
    # The centre of brightness is a first guess, which matching against the mean column refines.
    coarse = smooth(scan, _MASS_SIGMAS)
    mass = np.maximum(coarse - np.median(coarse, axis=0), 0) ** 2 + 1e-12
    centres = ndimage.gaussian_filter1d(np.arange(len(scan)) @ mass / mass.sum(axis=0), scan.shape[1] / _CURVE_PARTS)
    shifts = centres.mean() - centres
    for _ in range(2):
        spectra = _layer_spectra(shift_columns(scan, shifts))
        shifts = shifts + _depth_shifts(spectra.mean(axis=1, keepdims=True), spectra, scan.shape[1])
    return shifts - (shifts.max() + shifts.min()) / 2


def _layer_spectra(scan: np.ndarray) -> np.ndarray:
    """Transforms in depth of every few columns, after a band-pass that keeps layers."""
    columns = smooth(scan, (1.0, _COLUMN_STEP / 2))[:, ::_COLUMN_STEP]
    layers = columns - smooth(columns, (_THICKEST_LAYER, 0.0))
    return fft.rfft(
        layers, 2 * fft.next_fast_len(3 * len(scan) // 4 + 1, real=True), axis=0, workers=workers_for(layers)
    )


def _correlations(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    """For each shift and column. No shift is the middle row."""
    every = fft.irfft(target * source.conj(), axis=0, workers=workers_for(source))
    reach = len(every) // 4
    return every[np.arange(-reach, reach + 1)]


def _agreement(target: np.ndarray, source: np.ndarray) -> float:
    best = smooth(_correlations(target, source), (0.0, _WIDE_SIGMA)).max(axis=0).sum()
    return float(best / (np.linalg.norm(source) or 1))


def _depth_shifts(target: np.ndarray, source: np.ndarray, width: int) -> np.ndarray:
    correlations = _correlations(target, source)
    columns = np.arange(correlations.shape[1])
    # A wide window cannot jump from one layer to the next; a narrow one then follows the detail near its answer.
    wide = smooth(correlations, (_GUIDE_SIGMA, max(len(columns) / _WIDE_PARTS, _WIDE_SIGMA)))
    guide = ndimage.median_filter(wide.argmax(axis=0), len(columns) // 4 | 1, mode="nearest")
    near = np.clip(guide + np.arange(-_NEAR, _NEAR + 1)[:, None], 0, len(correlations) - 1)
    local = smooth(correlations, (0.0, _NARROW_SIGMA))[near, columns]
    shifts, trust = guide + _peaks(local) - _NEAR - len(correlations) // 2, np.maximum(local.max(axis=0), 0) ** 2
    if not trust.any():
        return np.zeros(width)
    trust = trust / trust.max() + 1e-6
    shifts = ndimage.gaussian_filter1d(shifts * trust, 3) / ndimage.gaussian_filter1d(trust, 3)
    return np.interp(np.arange(width), _COLUMN_STEP * columns, shifts)


def _peaks(scores: np.ndarray) -> np.ndarray:
    """Where each column is largest, between samples, by a parabola through the best three."""
    best, columns = scores.argmax(axis=0), np.arange(scores.shape[1])
    inner = (best > 0) & (best < len(scores) - 1)
    before, at, after = (scores[np.clip(best + step, 0, len(scores) - 1), columns] for step in (-1, 0, 1))
    return best + peak_offset(before, at, after) * inner
