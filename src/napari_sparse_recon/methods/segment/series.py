"""Telling a time series from a volume, when the input does not name its axes."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from ...core.checks import as_float32

_PLANES, _SIDE, _BLUR = 12, 256, 1.5
"""How many planes are looked at, their side after thinning, and the blur in pixels that takes out their noise."""
_MOST_WOBBLE, _MOST_DRIFT = 0.1, 3.0
"""Of a series' contrast: its RMS deviation from a steady trend, as a share, and the factor of that trend. Empirical."""
_KEPT_LIKENESS = 0.6
"""The first and the last plane of a series are at least this share as alike as its neighbours are. Empirical."""


@dataclass(frozen=True)
class Glance:
    """What a few planes of a stack tell. Cells begin and end along z, but in time they only move, bleach and grow."""

    is_steady: bool
    """The contrast does not rise and fall, so the stack is a series or a volume that is crowded throughout."""
    is_series: bool
    """It is steady, and its planes do not grow unlike with distance as those of a volume do."""

    @classmethod
    def at(cls, stack: Any) -> Self:
        places = np.unique(np.linspace(0, stack.shape[0] - 1, _PLANES).round().astype(int)).tolist()
        planes = [_pattern(stack, place) for place in places]
        contrasts = np.array([plane.std() for plane in planes])
        if not contrasts.all():
            return cls(False, False)
        trend = np.polyval(np.polyfit(places, np.log(contrasts), 1), places)
        is_steady = bool(np.std(np.log(contrasts) - trend) < _MOST_WOBBLE and np.ptp(trend) < math.log(_MOST_DRIFT))
        near, far = (_likeness(planes[0], other) for other in (_pattern(stack, 1), planes[-1]))
        return cls(is_steady, is_steady and far > _KEPT_LIKENESS * near)


def _pattern(stack: Any, place: int) -> np.ndarray:
    """Return a plane, thinned and smoothed, less its mean."""
    stride = math.ceil(max(stack.shape[1:]) / _SIDE)
    plane = as_float32(np.asarray(stack[place, ::stride, ::stride])).astype(float)
    known = ~np.isnan(plane)
    return ndimage.gaussian_filter(np.where(known, plane - plane[known].mean() if known.any() else 0, 0.0), _BLUR)


def _likeness(one: np.ndarray, other: np.ndarray) -> float:
    """Return their correlation at the shift where it is greatest, so that a drift of the stage does not count."""
    overlaps = np.fft.irfft2(np.fft.rfft2(one) * np.fft.rfft2(other).conj(), one.shape)
    return float(overlaps.max() / (np.linalg.norm(one) * np.linalg.norm(other) or 1))
