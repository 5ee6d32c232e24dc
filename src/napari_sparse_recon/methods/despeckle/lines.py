"""Giving back thin lines at any angle, and fine anatomy that is too dense to be found piece by piece.

Both take from the scan itself, at most smoothed, so they cannot ring or draw what is not there.
"""

from collections.abc import Iterable

import numpy as np

from ...numerics.slope_fields import AlongSlopes, local_slopes
from ...numerics.smoothing import LineFilter, line_filters, smooth
from .removed import Removed

_LENGTH, _DIRECTIONS = 5.0, 16
"""The σ of the filters along a line. Between two directions, a line strays by half a pixel over that length."""
_LARGEST_SAY = 2.0
"""Deviations. No grain counts for more, so that a line is found only where many agree."""
_POOLED_WIDTH = 0.7
"""The σ over which evidence is gathered across a line. Along it, that is the filter again."""
_LINE_POWER = 8.5
"""What a line needs, over speckle's, so that no chance line is drawn. It would look like a scratch."""
_LINE_GAIN, _LINE_WIDTH = 10, 1.5
"""Of the blurred mask of a line, which thereby covers its width and fades out beyond its ends."""
_MEMBRANE_LENGTH, _MEMBRANE_POWER = 20, 2.5
"""Only one direction is tried for a membrane, and over far more pixels, so chance does not come as high."""
_DENSE_POWER = (1.1, 3.0)
"""What dense anatomy needs, pixel by pixel, in a clean scan and in a raw one."""
_BLURRED_POWER = 6.0
"""In a raw scan after a blur, when the same reach holds fewer independent samples."""
_DENSE_REACH, _DENSE_GAIN = 2.0, 2
"""The least σ over which power is gathered, and the factor that widens the blurred mask of what is found."""


def restore_lines(removed: Removed, caution: float) -> None:
    tamed, needed = np.clip(removed.rest, -_LARGEST_SAY, _LARGEST_SAY), caution * _LINE_POWER
    total, weights = np.zeros_like(tamed), np.zeros_like(tamed)
    for line in line_filters(_DIRECTIONS, _LENGTH):
        power = line(smooth(removed.power_of(line(tamed), line), _POOLED_WIDTH))
        if power.max() > needed:
            found = line(smooth(_LINE_GAIN * np.maximum(power / needed - 1, 0), _LINE_WIDTH))
            total += found * line(removed.rest)
            weights += found
    removed.rest -= total / np.maximum(weights, 1)


def restore_membranes(removed: Removed, caution: float) -> None:
    """Bands that are too thin for the fit and too faint for `restore_lines`, but run along the layers that it has."""
    slopes, alignment = local_slopes(removed.estimate())
    covariance = AlongSlopes(slopes, _MEMBRANE_LENGTH)
    # Where curves spread apart or end, a mean would rest on too few pixels. It is left too small there.
    total = np.maximum(covariance(np.ones_like(removed.rest)), np.float32(2 * _MEMBRANE_LENGTH))
    band = covariance(np.clip(removed.rest, -_LARGEST_SAY, _LARGEST_SAY)) / total
    power = smooth(covariance(removed.power_of(band, _fading_line())) / total, _POOLED_WIDTH)
    found = np.clip(alignment * power / (caution * _MEMBRANE_POWER) - 1, 0, 1)
    removed.rest -= np.minimum(_DENSE_GAIN * smooth(found, 1.0), 1) * smooth(covariance(removed.rest) / total, 0.5)


def _fading_line() -> LineFilter:
    """What `AlongSlopes` comes to where the layers are level."""
    steps = np.arange(-4 * _MEMBRANE_LENGTH, 4 * _MEMBRANE_LENGTH + 1)
    taps = np.exp(-np.abs(steps) / _MEMBRANE_LENGTH)
    return LineFilter(np.stack([0 * steps, steps], axis=1), taps / taps.sum())


def restore_dense(removed: Removed, caution: float, sizes: Iterable[float]) -> None:
    """At each σ in turn, a Wiener filter wherever the removed part has more power than speckle has."""
    for size in sizes:
        part, power = removed.blurred(size)
        reach, raw = _DENSE_REACH + size, _BLURRED_POWER if size else _DENSE_POWER[1]
        needed = caution * _between((_DENSE_POWER[0], raw), removed.purity)
        typical = smooth(np.minimum(power, _LARGEST_SAY * raw * caution), reach)
        if (typical > needed).any():
            found = np.minimum(smooth(_DENSE_GAIN * np.clip(typical / needed - 1, 0, 1), reach), 1)
            removed.rest -= part * found * (1 - 1 / np.maximum(smooth(power, reach), 1))


def _between(clean_and_raw: tuple[float, float], purity: np.ndarray) -> np.ndarray:
    clean, raw = clean_and_raw
    return clean + (raw - clean) * purity
