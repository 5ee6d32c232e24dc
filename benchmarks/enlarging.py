"""Inputs of any size, from the small ones that a simulator can afford."""

import numpy as np


def mirrored(image, *sides):
    """Continue the last axes of an image by its mirror images, or cut them, to these sides."""
    more = [(0, max(side - own, 0)) for side, own in zip(sides, image.shape[-len(sides) :], strict=True)]
    return np.pad(image, [(0, 0)] * (image.ndim - len(sides)) + more, "symmetric")[(..., *map(slice, sides))]
