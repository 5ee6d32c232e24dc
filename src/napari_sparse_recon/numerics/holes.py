"""Plausible values for missing samples, so that a transform or a filter can pass over them."""

import numpy as np
from skimage.measure import block_reduce

from .arrays import Array, is_missing, namespace, portable, take
from .binning import binned


def fill_holes(image: Array) -> Array:
    """Return the image with each NaN replaced by the mean of the smallest surrounding block that holds data.

    An image without holes is returned as it is, and one without data as zeros.
    """
    missing = is_missing(image)
    if not missing.any():
        return image
    if missing.all():
        return namespace(image).zeros_like(image)
    return _from_blocks(image, missing)


@portable
def _from_blocks(image: Array, missing: Array) -> Array:
    """Fill the holes from blocks of two samples each way, whose own holes are filled in turn."""
    xp, twos = namespace(image), (2,) * image.ndim
    known = binned(~missing, twos)
    coarse = fill_holes(binned(xp.where(missing, 0, image), twos) / xp.where(known > 0, known, np.nan))
    for axis, size in enumerate(image.shape):
        coarse = take(coarse, np.arange(size) // 2, axis)
    return xp.where(missing, coarse, image)


@_from_blocks.on_cpu
def _(image: Array, missing: Array) -> Array:
    sums = block_reduce(np.where(missing, 0, image), 2, np.sum)
    counts = block_reduce(~missing, 2, np.sum)
    coarse = fill_holes(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).astype(image.dtype))
    filled = image.copy()
    filled[missing] = coarse[tuple(index // 2 for index in np.nonzero(missing))]
    return filled
