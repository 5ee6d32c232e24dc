"""Choosing the part of a large frame from which something is estimated."""

import math

import numpy as np

from ...numerics.binning import binned

_BLOCK, _NARROWEST = 8, 64
_SHRINKING = 7 / 8
"""The longest side is cut to this share, again and again."""


def busiest_part(image: np.ndarray, voxels: int) -> np.ndarray:
    return image[busiest_box(image, voxels)].copy()


def busiest_box(image: np.ndarray, voxels: int) -> tuple[slice, ...]:
    """Of about so many `voxels`, where most of the field is bright, however bright."""
    sizes = list(image.shape)
    while math.prod(sizes) > voxels and max(sizes) > _NARROWEST:
        sizes[int(np.argmax(sizes))] = int(_SHRINKING * max(sizes))
    if tuple(sizes) == image.shape:
        return (slice(None),) * image.ndim
    blocks = np.nan_to_num(binned(image, (_BLOCK,) * image.ndim), nan=-np.inf)
    # Ranks, so that no bright spot outweighs the rest; and a high power of them, so that the dim half hardly counts.
    ranks = blocks.argsort(None).argsort().reshape(blocks.shape).astype(float) ** 4
    box = []
    for axis, size in enumerate(sizes):
        count = max(size // _BLOCK, 1)
        profile = np.moveaxis(ranks, axis, 0).reshape(ranks.shape[axis], -1).sum(1)
        first = int(np.convolve(profile, np.ones(count), "valid").argmax())
        ranks, start = ranks.take(range(first, first + count), axis), min(first * _BLOCK, image.shape[axis] - size)
        box.append(slice(start, start + size))
    return tuple(box)
