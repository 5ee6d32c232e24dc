"""What real images bring, made without the product. Each takes an array whose last two axes are a plane."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage


def through_jpeg(image, quality=75):
    """Values must lie between 0 and 255."""
    planes = []
    for plane in image.reshape(-1, *image.shape[-2:]):
        Image.fromarray(plane.clip(0, 255).round().astype(np.uint8)).save(
            stored := io.BytesIO(), "JPEG", quality=quality
        )
        planes.append(np.array(Image.open(stored), np.float32))
    return np.reshape(planes, image.shape)


def shifted(image, shift=0.5, order=1):
    return ndimage.shift(image, (0,) * (image.ndim - 2) + (shift, shift), order=order, mode="nearest")


def wedge(shape, depth=0.2):
    """The corner that a rotation leaves empty."""
    y, x = np.indices(shape[-2:])
    return y / shape[-2] < depth * (1 - x / (0.8 * shape[-1]))
