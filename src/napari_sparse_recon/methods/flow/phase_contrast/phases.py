"""Velocities as the phases that the scanner measured."""

import math

import numpy as np
from scipy import ndimage

from ....numerics.parallel import checkpoint

COHERENT = 0.7
"""The `coherence` of tissue is near 1, and that of air about 0.3 in a plane."""
RADIANS = (-math.pi, math.pi)
_RANGES = (
    RADIANS,
    (0, 2 * math.pi),
    (0, 4096),
    (-2048, 2048),
    (-3142, 3142),
    (-4096, 4096),
    (0, 65536),
    (-32768, 32768),
)
"""What stands for −π and π: radians; 12 bits, unsigned or signed; milliradians; 12 bits rescaled; 16 bits."""
_FILLED = 0.98
"""Air has every phase, and so has flow that wraps. They reach this share of the way to both ends of their range."""
_ROUNDING = 1 + 1e-4
BEYOND_LIMIT = 1.3
"""Limits that no wrapped velocity reaches, even with its background removed."""
_NEAR_MIDDLE = 1 / 4
"""Unsigned phases have their median within this share of the limit from the middle, which stands for rest."""
_AT_REST, _STILL_SHARE = 0.04, 0.25
"""Still tissue is within this share of the limit from rest, and is at least this share of a scan that has any."""
_NONE_PRESENT = 1e-3
"""A share of a window that is only rounding."""


def find_phase_range(values: np.ndarray, limit: float | None) -> tuple[float, float] | None:
    """Return the range of the phases that `values` are, or None if they are velocities up to the `limit`.

    The data tell their own scale, whatever the unit of the limit: a phase wraps around at the ends of its range, and
    still tissue rests in the middle of it.
    """
    present = values[~np.isnan(values)]
    if not present.size:
        return None
    extremes = np.array([present.min(), present.max()], float)
    as_given = [(-limit, limit)] if limit else []
    # Without a limit, a signed value is as good a velocity as any.
    readings = sorted([*as_given, *(each for each in _RANGES if limit or each[0] == 0)], key=np.ptp)
    readings = [each for each in readings if np.abs(_shares(extremes, each)).max() <= _ROUNDING]
    for reading in readings:
        if np.all(_shares(extremes, reading) * (-1, 1) > _FILLED) and _leaps(values, (reading[1] - reading[0]) / 2):
            return None if reading in as_given else reading
    # Scanners blank the air out with 0.
    measured, is_too_fast = present[present != 0], not limit or extremes[1] > BEYOND_LIMIT * limit
    are_integers = np.array_equal(measured, np.rint(measured))
    for reading in (each for each in readings if each[0] == 0 and measured.size):
        shares = _shares(measured, reading)
        if is_too_fast and are_integers and abs(np.median(shares)) < _NEAR_MIDDLE:
            return reading
        if limit and np.mean(np.abs(shares) < _AT_REST) > _STILL_SHARE and abs(np.median(shares)) < _AT_REST:
            return reading
    return None


def _shares(values: np.ndarray, phase_range: tuple[float, ...]) -> np.ndarray:
    """Return values as shares of the encoding limit."""
    low, high = phase_range
    return (values - np.float32((low + high) / 2)) / np.float32((high - low) / 2)


def _leaps(values: np.ndarray, half_a_turn: float) -> bool:
    """Return whether any neighbours in a plane differ by more than half a turn, as no smooth flow does."""
    return any(np.any(np.abs(np.diff(values, axis=axis)) > half_a_turn) for axis in (-1, -2))


def to_velocity(values: np.ndarray, phase_range: tuple[float, ...], limits: np.ndarray) -> np.ndarray:
    """`values` has its components first, and `limits` is one for each."""
    return _shares(values, phase_range) * limits.reshape(-1, *(1,) * (values.ndim - 1)).astype(np.float32)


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
