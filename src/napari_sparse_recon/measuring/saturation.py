"""The level at which a detector clipped."""

import numpy as np

_FEWEST, _LARGEST_SHARE = 5, 1 / 3
_NEIGHBOURS, _PILE_UP = 8, 4
"""The top value is a ceiling if it is this many times commoner than any of the next few values down."""
_FULL_SCALES = frozenset(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
_SAMPLES = 4096


def find_ceiling(image: np.ndarray) -> float | None:
    """The brightest value, if pixels pile up there; otherwise None."""
    top = float(np.fmax.reduce(image, axis=None))
    count = np.count_nonzero(image == top)
    if not _FEWEST <= count <= _LARGEST_SHARE * image.size:
        return None
    top_quarter = top - (top - np.fmin.reduce(image, axis=None)) / 4
    counts = np.unique(image[(image < top) & (image > top_quarter)], return_counts=True)[1][-_NEIGHBOURS:]
    if counts.size < _NEIGHBOURS:
        # Nothing leads up to it: a drawing's brightest level, unless it is where a converter ends and there is noise.
        noisy = np.unique(image.ravel()[:: 1 + image.size // _SAMPLES]).size > _NEIGHBOURS
        return top if top in _FULL_SCALES and noisy else None
    return top if count > _PILE_UP * counts.max() else None
