"""From what a detector recorded to line integrals. Sinograms here are (angles, bins)."""

import numpy as np
from scipy import ndimage

from ...measuring.fine_noise import measure_fine_noise

_END = 1 / 40
"""The share of the detector, at each end, that should see only air. More would average the noise better."""
_CUT = 0.05
"""An end that attenuates more than this share of the peak cuts the object."""
_LEAST_TRANSMISSION = 1e-4
_DARKEST, _BRIGHTEST = 1, 99
"""The percentiles that stand for the extremes, which a faulty bin would otherwise set."""
_ALL_BUT_A_FEW = 90
_USUAL_RANGE = (5, 95)
"""Percentiles over the projections."""


def looks_like_counts(sinogram: np.ndarray) -> bool:
    """An object is dark among bright air in counts, and bright among zeros in line integrals."""
    levels, (darkest, brightest) = ends(sinogram), np.percentile(sinogram, (_DARKEST, _BRIGHTEST))
    usual = np.median(levels, 0)
    if usual.min() <= _CUT / 2 * brightest or darkest < -_CUT * brightest:
        return False
    brighter = levels[:, np.argmax(usual)]
    is_air = brighter.std() < 2 * _CUT * (brightest - darkest)
    return bool((usual.max() if is_air else usual.mean()) > sinogram.mean())


def line_integrals(counts: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None) -> np.ndarray:
    """−log of the transmission. Without a `flat` field, the air beside the object stands for it.

    `flat` and `dark` have one value for each bin. A bin that the open beam does not light is NaN.
    """
    offset = np.float32(0) if dark is None else dark
    signal = counts - offset
    beam = _open_beam(fill_along_bins(signal)) if flat is None else flat - offset
    transmission = signal / np.where(beam > 0, beam, np.float32(np.nan))
    # A ray that nothing got through is as dense as the densest that was measured.
    least = max(float(np.min(transmission, initial=1, where=transmission > 0)), _LEAST_TRANSMISSION)
    return -np.log(np.maximum(transmission, np.float32(least)))


def is_truncated(lines: np.ndarray) -> bool:
    """Whether the object reaches past an end of the detector, in more than a few projections."""
    smooth = ndimage.uniform_filter1d(lines, 3, axis=0)
    at_ends = np.stack([smooth[:, :2].min(1), smooth[:, -2:].min(1)])  # of two bins, since one may be faulty
    outermost = np.percentile(at_ends, _ALL_BUT_A_FEW, axis=1).max()
    return bool(outermost > _CUT * np.percentile(smooth, _BRIGHTEST) + 2 * measure_fine_noise(lines).level)


def has_air_at_both_ends(counts: np.ndarray) -> bool:
    """Air is level, where the inside of an object grows darker away from the ends and changes as it turns."""
    width, levels = _end_width(counts), ends(counts)
    further_in = ends(counts[:, width:-width]) if counts.shape[1] > 4 * width else levels
    depth = levels.max() - np.percentile(counts, _DARKEST)
    slope = np.abs(np.mean(levels - further_in, 0)).min()
    difference = levels[:, 0] - levels[:, 1]
    return bool(slope <= _CUT / 4 * depth and np.ptp(np.percentile(difference, _USUAL_RANGE)) <= 2 * _CUT * depth)


def ends(sinogram: np.ndarray) -> np.ndarray:
    """The level of each projection at its two ends."""
    width = _end_width(sinogram)
    return np.stack([np.median(sinogram[:, :width], 1), np.median(sinogram[:, -width:], 1)], 1)


def between_ends(sinogram: np.ndarray) -> np.ndarray:
    """What each projection would be without the object: a beam that is tilted always, and may flicker."""
    levels = ends(sinogram)
    tilt = np.linspace(-0.5, 0.5, sinogram.shape[1], dtype=np.float32) * np.median(levels[:, 1] - levels[:, 0])
    flicker = levels.mean(1, keepdims=True) - np.median(levels.mean(1))
    # What the two ends do not share is their own noise.
    own_noise, seen = np.var(levels[:, 1] - levels[:, 0]) / 4, np.var(flicker)
    return np.median(levels.mean(1)) + tilt + flicker * np.float32(max(0, 1 - own_noise / seen) if seen else 0)


def fill_along_bins(sinogram: np.ndarray) -> np.ndarray:
    """With each NaN interpolated within its projection, or from the nearest projection if all of that is missing."""
    missing = np.isnan(sinogram)
    if not missing.any() or missing.all():
        return np.nan_to_num(sinogram)
    filled, bins, lost = sinogram.copy(), np.arange(sinogram.shape[1]), missing.all(1)
    for row in np.flatnonzero(missing.any(1) & ~lost):
        gaps = missing[row]
        filled[row, gaps] = np.interp(bins[gaps], bins[~gaps], sinogram[row, ~gaps])
    return filled[ndimage.distance_transform_edt(lost, return_distances=False, return_indices=True)[0]]


def _open_beam(counts: np.ndarray) -> np.ndarray:
    return between_ends(counts) if has_air_at_both_ends(counts) else np.percentile(counts, _BRIGHTEST, keepdims=True)


def _end_width(sinogram: np.ndarray) -> int:
    return max(1, round(_END * sinogram.shape[1]))
