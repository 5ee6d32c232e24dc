"""The detection of the level at which a detector clipped."""

import operator
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array, pointwise, size_of, to_numpy
from ..numerics.reductions import count_true, extremes

_FULL_SCALES = frozenset(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
"""Converters end at these values."""


@dataclass(frozen=True)
class SaturationDetection:
    """These decide when the top value is a ceiling. All are empirical.

    Lower values find slighter clipping, and take more unclipped peaks for it.
    """

    min_pixels: int = 5
    """At least so many pixels have the top value."""
    min_pile_up_ratio: int = 4
    """It is so many times commoner than any of the next few values down."""
    compared_values: int = 8
    """It is compared with so many of those."""
    band_over_range: float = 2**-12
    """This band is narrower than a camera's noise, so two of them just below a true ceiling are equally full."""


SATURATION_DETECTION = SaturationDetection()


def find_ceiling(image: Array) -> float | None:
    """Return the brightest value if the values are cut off there, and otherwise None.

    Clipping piles pixels up on one value, however many they are, and leaves the values below it as they were.
    """
    bottom, top = extremes(image)
    count = count_true(pointwise(operator.eq)(image, top))
    if count < SATURATION_DETECTION.min_pixels:
        return None
    top_quarter = to_numpy(image[_is_between(image, top - (top - bottom) / 4, top)])
    counts = np.unique(top_quarter, return_counts=True)[1][-SATURATION_DETECTION.compared_values :]
    if counts.size < SATURATION_DETECTION.compared_values:
        # Nothing leads up to it: a drawing's brightest level, unless it is where a converter ends and there is noise.
        noisy = (
            np.unique(to_numpy(image.ravel()[:: 1 + size_of(image) // 4096])).size
            > SATURATION_DETECTION.compared_values
        )
        return top if top in _FULL_SCALES and noisy else None
    is_piled_up = count > SATURATION_DETECTION.min_pile_up_ratio * counts.max()
    return top if is_piled_up and not _levels_off((top - top_quarter) / (top - bottom)) else None


def _levels_off(depths: np.ndarray) -> bool:
    """Tell whether values crowd up to the top, as around the flat ground of a smooth picture without noise."""
    nearest, next_nearest = np.histogram(depths, 2, (0, 2 * SATURATION_DETECTION.band_over_range))[0]
    return bool(nearest > SATURATION_DETECTION.min_pile_up_ratio * (next_nearest + SATURATION_DETECTION.min_pixels))


@pointwise
def _is_between(image: Array, low: float, high: float) -> Array:
    return (image > low) & (image < high)
