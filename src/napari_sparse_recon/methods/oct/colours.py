"""This module reads scans that were saved as colour pictures."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Palette = Literal["grey", "tinted", "rainbow"]


@dataclass(frozen=True)
class PaletteDetection:
    """These tell grey, tinted and false-colour pictures apart. All values are empirical."""

    sampled_pixels: int = 2**13
    """About this many pixels are judged."""
    grey_levels: int = 16
    """Colours are compared within each of so many levels of grey."""
    min_tint_fraction: float = 0.1
    """The samples of a colour differ by more than this share of the picture's range."""
    min_unlike_fraction: float = 0.25
    """Those of two unlike colours differ by more than this share."""
    min_pixel_fraction: float = 0.05
    """Lines and lettering cover less than this share of the pixels."""


_DETECTION = PaletteDetection()


def as_grey(pixels: np.ndarray) -> np.ndarray:
    """Return the median of the colour samples. It leaves grey as it is, and ignores alpha and a line in a pure
    colour."""
    return np.median(pixels[..., :3], axis=-1) if pixels.shape[-1] > 2 else pixels[..., 0]


def palette_of(pixels: np.ndarray) -> Palette:
    """Return the kind of colour scale that a picture has.

    A tinted scale, such as sepia, has one colour for each grey value, and so loses nothing in grey.
    """
    if pixels.shape[-1] < 3:
        return "grey"
    stride = 1 + int(np.sqrt(pixels[..., 0].size / _DETECTION.sampled_pixels))
    colours = pixels[::stride, ::stride, :3].reshape(-1, 3)
    colours = colours[np.isfinite(colours).all(1)]
    if not colours.size or not (span := np.ptp(colours)):
        return "grey"
    colours = (colours - colours.min()) / span
    if np.mean(np.ptp(colours, axis=1) > _DETECTION.min_tint_fraction) < _DETECTION.min_pixel_fraction:
        return "grey"
    greys = np.rint(_DETECTION.grey_levels * as_grey(colours))
    for grey in np.unique(greys):
        colours[greys == grey] -= np.median(colours[greys == grey], axis=0)
    return (
        "rainbow"
        if np.mean(np.abs(colours).max(1) > _DETECTION.min_unlike_fraction) > _DETECTION.min_pixel_fraction
        else "tinted"
    )
