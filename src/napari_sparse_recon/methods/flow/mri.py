"""What phase-contrast MRI needs first: a mask from its magnitude, and velocities unwrapped. One frame at a time."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.restoration import unwrap_phase

from ...numerics.parallel import checkpoint

_SPECK = 0.01
"""A part of the mask smaller than this share of the largest is noise."""
_COHERENT = 0.7


def mask_from_magnitude(magnitude: np.ndarray) -> np.ndarray:
    """Otsu's threshold of the lightly smoothed image, without specks."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(magnitude), 0.6)
    if smooth.min() == smooth.max():
        return smooth > 0
    labels, _ = ndimage.label(smooth > threshold_otsu(smooth.ravel()))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > _SPECK * sizes.max())[labels]


def count_wraps(velocity: np.ndarray, known: np.ndarray, limit: float) -> np.ndarray:
    """How many times 2·`limit` to add to each sample of one component to make it continuous.

    That leaves one free multiple for each vessel, which is chosen so that most of its wall is not wrapped.
    """
    wraps, values = np.zeros(velocity.shape, np.int8), np.where(known, velocity, np.float32(np.nan))
    if not any((np.abs(np.diff(values, axis=axis)) > limit).any() for axis in range(values.ndim)):
        return wraps
    checkpoint()
    phase = np.where(known, velocity, 0) * (np.pi / limit)
    folded = np.ma.array((phase + np.pi) % (2 * np.pi) - np.pi, mask=~known).squeeze()
    unfolded = unwrap_phase(folded if folded.ndim > 1 else folded.data, rng=0)
    turns = np.rint((np.ma.filled(unfolded, 0).reshape(phase.shape) - phase) / (2 * np.pi)).astype(int)

    share = ndimage.uniform_filter(known.astype(float), 3)
    coherent = np.abs(ndimage.uniform_filter(np.exp(1j * phase) * known, 3)) > _COHERENT * share
    votes = 1e-6 + coherent * np.where(share < 0.99, 1, 1e-3)
    labels, _ = ndimage.label(known)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        vessel = labels[box] == label
        found = turns[box][vessel]
        usual = found.min() + np.bincount(found - found.min(), votes[box][vessel]).argmax()
        wraps[box][vessel] = np.clip(found - usual, -2, 2)
    return wraps
