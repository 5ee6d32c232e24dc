"""Telling a cross-section from an en-face picture, whose fine vessels would pass for speckle."""

import numpy as np

from ...numerics.smoothing import gaussian_taps, smooth
from .speckle import Speckle

_SCALE = 5.0
"""Pixels. Layers survive this blur, and speckle does not."""
_LEAST_SIDE = 96
_LEAST_STRUCTURE = 1.7
"""The power of the slopes over that of speckle's."""
_MOST_ALIGNMENT = 0.35
"""0 if slopes face every way alike, and 1 if they all face one way."""
_MOST_EMPTY = 0.25
"""A round cross-section, as of an artery, has no direction either, but much of it is in the darkest quarter."""
_RANGE = (0.02, 0.98)
"""The quantiles that stand for the darkest and the brightest."""


def lacks_layers(scan: np.ndarray, valid: np.ndarray, speckle: Speckle) -> bool:
    """Whether there is structure, it fills the picture, and it runs every way."""
    inside = valid[::2, ::2]
    if min(scan.shape) < _LEAST_SIDE or not inside.any():
        return False
    soft = smooth(scan, _SCALE)[::2, ::2]
    down, across = (slope[inside] for slope in np.gradient(soft, 2))
    deep, wide, oblique = np.mean(down**2), np.mean(across**2), np.mean(down * across)
    taps = gaussian_taps(_SCALE)
    plain, slope = np.pad(taps, 1)[None], np.convolve(taps, [0.5, 0, -0.5])[None]
    chance = np.hypot(speckle.response(slope, plain), speckle.response(plain, slope)).max()
    dark, bright = np.quantile(soft[inside], _RANGE)
    empty = np.mean(soft[inside] < dark + (bright - dark) / 4)
    is_aligned = np.hypot(deep - wide, 2 * oblique) > _MOST_ALIGNMENT * (deep + wide)
    return bool(deep + wide > _LEAST_STRUCTURE * chance**2 and empty < _MOST_EMPTY and not is_aligned)
