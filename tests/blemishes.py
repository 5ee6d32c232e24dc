"""What real images bring, made without the product. Each takes an array whose last two axes are a plane."""

import io
from collections.abc import Callable
from dataclasses import dataclass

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


@dataclass
class Spoilt:
    data: np.ndarray
    scale: float = 1.0
    """The factor on the intensities."""
    moved: Callable = np.asarray
    """Does to the truth what was done to the image."""


def _distance(shape):
    """From the place in the top left corner where local blemishes are put."""
    y, x = np.indices(shape[-2:])
    return np.hypot(y - 0.1 * shape[-2], x - 0.12 * shape[-1])


def far_from_blemishes(shape):
    return (_distance(shape) > 0.25 * min(shape[-2:])) & ~wedge(shape, 0.3)


def _with_spot(image, planes=...):
    image[planes] += 20 * image.mean() * np.exp(-(_distance(image.shape) ** 2) / 6)
    return Spoilt(image)


def _with_dark_frame(image):
    image[-2] = np.random.default_rng(0).normal(image.mean() / 50, image.mean() / 2000, image.shape[1:])
    return Spoilt(image)


def _as_jpeg(image):
    scale = 240 / image.max()
    return Spoilt(through_jpeg(scale * image), scale)


BLEMISHES = {
    "bright spot": _with_spot,
    "bright spot in one plane": lambda a: _with_spot(a, -1 if a.ndim > 2 else ...),
    "hot pixel": lambda a: Spoilt(np.where(_distance(a.shape) == _distance(a.shape).min(), 50 * a.max(), a)),
    "saturated patch": lambda a: Spoilt(np.where(_distance(a.shape) < 7, 1.1 * a.max(), a)),
    "overexposure": lambda a: Spoilt(np.minimum(a, np.quantile(a, 0.99))),
    "zero fill": lambda a: Spoilt(np.where(wedge(a.shape), 0, a)),
    "white fill": lambda a: Spoilt(np.where(wedge(a.shape), 1.5 * a.max(), a)),
    "sub-pixel shift": lambda a: Spoilt(shifted(a), moved=shifted),
    "JPEG": _as_jpeg,
    "camera offset": lambda a: Spoilt(a + 2 * a.mean()),
    "dark frame": _with_dark_frame,
}
