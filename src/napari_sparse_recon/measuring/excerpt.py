"""The choice of a representative crop of a large frame, on which estimates and trials are made."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..numerics.binning import binned

_BLOCK_PX = 8
"""Brightness is ranked in blocks of this side."""


def busiest_window(activity: np.ndarray, sizes: Sequence[int], stride: int = 1, core: float = 1) -> tuple[slice, ...]:
    """Return the box of these `sizes` with the most `activity`, which is given at every `stride` pixels.

    Only the middle `core` of each side counts, for a trial whose edges say little.
    """
    around = ndimage.uniform_filter(activity, [max(1, int(core * size) // stride) for size in sizes], mode="constant")
    centre = np.multiply(np.unravel_index(np.argmax(around), around.shape), stride)
    starts = np.minimum(centre - np.floor_divide(sizes, 2), np.multiply(around.shape, stride) - sizes).clip(0)
    return tuple(slice(start, start + size) for start, size in zip(starts.tolist(), sizes, strict=True))


def busiest_part(image: np.ndarray, voxels: int) -> np.ndarray:
    """Return a copy of the `busiest_box` of an image."""
    return image[busiest_box(image, voxels)].copy()


def busiest_box(image: np.ndarray, voxels: int) -> tuple[slice, ...]:
    """Return the box of about so many `voxels` in which most of the field is bright, however bright."""
    sizes = list(image.shape)
    # The longest side is cut by an eighth, again and again, unless it is short already.
    while math.prod(sizes) > voxels and max(sizes) > 64:
        sizes[int(np.argmax(sizes))] = int(7 / 8 * max(sizes))
    if tuple(sizes) == image.shape:
        return (slice(None),) * image.ndim
    blocks = np.nan_to_num(binned(image, (_BLOCK_PX,) * image.ndim), nan=-np.inf)
    # Ranks, so that no bright spot outweighs the rest; and a high power of them, so that the dim half hardly counts.
    ranks = blocks.argsort(None).argsort().reshape(blocks.shape).astype(float) ** 4
    box = busiest_window(ranks, sizes, _BLOCK_PX)
    # The last block of an axis may be short.
    starts = (min(side.start, whole - size) for side, whole, size in zip(box, image.shape, sizes, strict=True))
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))
