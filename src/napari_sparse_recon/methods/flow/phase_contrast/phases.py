"""Velocities as the phases that the scanner measured."""

import numpy as np
from scipy import ndimage

from ....numerics.parallel import checkpoint

COHERENT = 0.7
"""The `coherence` of tissue is near 1, and that of air about 0.3 in a plane."""
_RANGES = ((0, 4096), (-2048, 2048), (-3142, 3142), (-4096, 4096), (0, 65536), (-32768, 32768))
"""The integers that stand for −π and π: 12 bits, unsigned or signed; milliradians; 12 bits rescaled; 16 bits."""
_FILLED = 0.98
"""Air has every phase, so signed integers reach this share of both ends of their range."""
BEYOND_LIMIT = 1.3
"""Limits that no wrapped velocity reaches, even with its background removed."""
_NEAR_MIDDLE = 1 / 8
"""Unsigned integers have their median within this share of the range from the middle, which stands for rest."""
_NONE_PRESENT = 1e-3
"""A share of a window that is only rounding."""


def find_phase_range(values: np.ndarray, limit: float | None) -> tuple[float, float] | None:
    """The range of a scanner's integers, if that is what `values` are, and not velocities up to the `limit`."""
    values = values[~np.isnan(values)]
    if not values.size or np.any(values != np.rint(values)):
        return None
    lowest, highest = float(values.min()), float(values.max())
    if limit and max(-lowest, highest) < BEYOND_LIMIT * limit:
        return None
    for low, high in _RANGES:
        if low <= lowest and highest <= high:
            if low < 0 and limit and min(lowest / low, highest / high) > _FILLED:
                return low, high
            # Most of what is not blanked out is still, or is air.
            if low == 0 and highest and abs(np.median(values[values > 0]) / high - 0.5) < _NEAR_MIDDLE:
                return low, high
    return None


def to_velocity(values: np.ndarray, phase_range: tuple[float, ...], limits: np.ndarray) -> np.ndarray:
    """`values` has its components first, and `limits` is one for each."""
    low, high = phase_range
    shares = (values - np.float32((low + high) / 2)) / np.float32((high - low) / 2)
    return shares * limits.reshape(-1, *(1,) * (values.ndim - 1)).astype(np.float32)


def phasors(velocity: np.ndarray, limit: float) -> np.ndarray:
    """Unit complex numbers, on which wraps do not show. A missing value is 0."""
    checkpoint()
    return np.nan_to_num(np.exp(np.complex64(1j * np.pi / limit) * velocity))


def coherence(velocity: np.ndarray, limit: float) -> np.ndarray:
    """How well each phase of one component agrees with those next to it in space, from 0 to 1.

    In steep flow they do not, but the steps between them do.
    """
    turned = phasors(velocity, limit)
    axes = [axis for axis in (1, 2, 3) if velocity.shape[axis] > 1]
    steps = [_agreement(turned * np.roll(turned, 1, axis).conj()) for axis in axes]
    return np.maximum(_agreement(turned), np.mean(steps, 0) if steps else 0)


def _agreement(turned: np.ndarray) -> np.ndarray:
    checkpoint()
    window = (1, 3, 3, 3)
    present = ndimage.uniform_filter(np.abs(turned), window)
    return np.abs(ndimage.uniform_filter(turned, window)) / np.maximum(present, np.float32(_NONE_PRESENT))
