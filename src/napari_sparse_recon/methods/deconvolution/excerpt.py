"""The choice of a representative crop of a large frame, from which the plan's estimates are made."""

import math

import numpy as np

from ...numerics.binning import binned

_BLOCK_PX = 8
"""Brightness is ranked in blocks of this side."""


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
    box = []
    for axis, size in enumerate(sizes):
        count = max(size // _BLOCK_PX, 1)
        profile = np.moveaxis(ranks, axis, 0).reshape(ranks.shape[axis], -1).sum(1)
        first = int(np.convolve(profile, np.ones(count), "valid").argmax())
        ranks, start = ranks.take(range(first, first + count), axis), min(first * _BLOCK_PX, image.shape[axis] - size)
        box.append(slice(start, start + size))
    return tuple(box)
