"""The level at which a detector clipped."""

import operator

import numpy as np

from ..numerics.arrays import Array, pointwise, size_of, to_numpy
from ..numerics.reductions import count_true, extremes

_FEWEST, _LARGEST_SHARE = 5, 1 / 3
_NEIGHBOURS, _PILE_UP = 8, 4
"""The top value is a ceiling if it is this many times commoner than any of the next few values down."""
_FULL_SCALES = frozenset(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
_SAMPLES = 4096


def find_ceiling(image: Array) -> float | None:
    """The brightest value, if pixels pile up there; otherwise None."""
    bottom, top = extremes(image)
    count = count_true(pointwise(operator.eq)(image, top))
    if not _FEWEST <= count <= _LARGEST_SHARE * size_of(image):
        return None
    top_quarter = image[_is_between(image, top - (top - bottom) / 4, top)]
    counts = np.unique(to_numpy(top_quarter), return_counts=True)[1][-_NEIGHBOURS:]
    if counts.size < _NEIGHBOURS:
        # Nothing leads up to it: a drawing's brightest level, unless it is where a converter ends and there is noise.
        noisy = np.unique(to_numpy(image.ravel()[:: 1 + size_of(image) // _SAMPLES])).size > _NEIGHBOURS
        return top if top in _FULL_SCALES and noisy else None
    return top if count > _PILE_UP * counts.max() else None


@pointwise
def _is_between(image: Array, low: float, high: float) -> Array:
    return (image > low) & (image < high)
