"""Plausible values for missing samples, so that a transform or a filter can pass over them."""

import numpy as np
from skimage.measure import block_reduce


def fill_holes(image: np.ndarray) -> np.ndarray:
    """`image` with each NaN replaced by the mean of the smallest surrounding block that holds data.

    An image without holes is returned as it is, and one without data as zeros.
    """
    missing = np.isnan(image)
    if not missing.any():
        return image
    if missing.all():
        return np.zeros_like(image)
    sums = block_reduce(np.where(missing, 0, image), 2, np.sum)
    counts = block_reduce(~missing, 2, np.sum)
    coarse = fill_holes(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).astype(image.dtype))
    filled = image.copy()
    filled[missing] = coarse[tuple(index // 2 for index in np.nonzero(missing))]
    return filled
