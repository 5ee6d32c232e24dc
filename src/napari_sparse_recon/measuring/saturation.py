"""The level at which a detector clipped."""

import operator

import numpy as np

from ..numerics.arrays import Array, pointwise, size_of, to_numpy
from ..numerics.reductions import count_true, extremes

_FEWEST = 5
_NEIGHBOURS, _PILE_UP = 8, 4
"""The top value is a ceiling if it is this many times commoner than any of the next few values down."""
_FULL_SCALES = frozenset(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
_SAMPLES = 4096
_SLIVER = 2**-12
"""Of the range of the values. It is narrower than a camera's noise, so two such bands side by side are equally full."""


def find_ceiling(image: Array) -> float | None:
    """Return the brightest value if the values are cut off there, and otherwise None.

    Clipping piles pixels up on one value, however many they are, and leaves the values below it as they were.
    """
    bottom, top = extremes(image)
    count = count_true(pointwise(operator.eq)(image, top))
    if count < _FEWEST:
        return None
    top_quarter = to_numpy(image[_is_between(image, top - (top - bottom) / 4, top)])
    counts = np.unique(top_quarter, return_counts=True)[1][-_NEIGHBOURS:]
    if counts.size < _NEIGHBOURS:
        # Nothing leads up to it: a drawing's brightest level, unless it is where a converter ends and there is noise.
        noisy = np.unique(to_numpy(image.ravel()[:: 1 + size_of(image) // _SAMPLES])).size > _NEIGHBOURS
        return top if top in _FULL_SCALES and noisy else None
    is_piled_up = count > _PILE_UP * counts.max()
    return top if is_piled_up and not _levels_off((top - top_quarter) / (top - bottom)) else None


def _levels_off(depths: np.ndarray) -> bool:
    """Tell whether values crowd up to the top, as around the flat ground of a smooth picture without noise."""
    nearest, next_nearest = np.histogram(depths, 2, (0, 2 * _SLIVER))[0]
    return bool(nearest > _PILE_UP * (next_nearest + _FEWEST))


@pointwise
def _is_between(image: Array, low: float, high: float) -> Array:
    return (image > low) & (image < high)
