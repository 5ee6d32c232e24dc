"""Scans that were saved as colour pictures."""

from typing import Literal

import numpy as np

Palette = Literal["grey", "tinted", "rainbow"]

_SAMPLES, _GREYS = 2**13, 16
_TINT, _UNLIKE = 0.1, 0.25
"""Shares of the picture's range: between the samples of a colour, and between those of two unlike colours."""
_MORE_THAN_MARKS = 0.05
"""Of the pixels. Lines and lettering cover less."""


def as_grey(pixels: np.ndarray) -> np.ndarray:
    """The median leaves grey as it is, and ignores alpha and a line drawn in a pure colour."""
    return np.median(pixels[..., :3], axis=-1) if pixels.shape[-1] > 2 else pixels[..., 0]


def palette_of(pixels: np.ndarray) -> Palette:
    """A tinted scale, such as sepia, has one colour for each grey value, and so loses nothing in grey."""
    if pixels.shape[-1] < 3:
        return "grey"
    stride = 1 + int(np.sqrt(pixels[..., 0].size / _SAMPLES))
    colours = pixels[::stride, ::stride, :3].reshape(-1, 3)
    colours = colours[np.isfinite(colours).all(1)]
    if not colours.size or not (span := np.ptp(colours)):
        return "grey"
    colours = (colours - colours.min()) / span
    if np.mean(np.ptp(colours, axis=1) > _TINT) < _MORE_THAN_MARKS:
        return "grey"
    greys = np.rint(_GREYS * as_grey(colours))
    for grey in np.unique(greys):
        colours[greys == grey] -= np.median(colours[greys == grey], axis=0)
    return "rainbow" if np.mean(np.abs(colours).max(1) > _UNLIKE) > _MORE_THAN_MARKS else "tinted"
