"""Plausible values for missing samples, so that a transform or a filter can pass over them."""

import numpy as np

from .arrays import Array, is_missing, namespace, pointwise, take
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
    xp, twos = namespace(image), (2,) * image.ndim
    known = binned(~missing, twos)
    coarse = fill_holes(binned(_where_missing(image, 0), twos) / xp.where(known > 0, known, np.nan))
    for axis, size in reversed(list(enumerate(image.shape))):
        coarse = take(coarse, np.arange(size) // 2, axis)
    return _where_missing(image, coarse)


@pointwise
def _where_missing(image: Array, other: Array) -> Array:
    xp = namespace(image)
    return xp.where(xp.isnan(image), other, image)
