"""How far the edge of the nerve fibres can be trusted."""

import numpy as np
from scipy import ndimage

from .confidence import ramp, vessel_columns
from .tracing import Tracing

_THIN_FIBRES, _BESIDE_EDGE = 0.18, 0.1
"""Of the retina's thickness: a layer that cannot be far wrong, and the bands on either side of its edge."""
_CLOSE_RIVAL = 30
"""In deviations of the noise: the lead in score that speckle can give one path over another."""

# The ends of each `ramp`.
_FIBRE_BRIGHTNESS = 0.6, 0.76
_FIBRE_BRIGHTNESS_AND_FALL = 0.84, 1.0
_FIBRE_FALL = 0.18, 0.28
_BARELY_THICK = 0.26, 0.22
_SWELLING = 1.45, 1.15


def fibre_confidence(tracing: Tracing, rnfl: np.ndarray) -> np.ndarray:
    """A thin layer of fibres cannot be far wrong.

    A thick one is bright throughout, ends the more sharply the dimmer it is, and lies on no oedema. If it is barely
    thick, a sharp end is enough.
    """
    ilm = tracing.ilm
    stretches, count = ndimage.label(rnfl - ilm > _THIN_FIBRES * tracing.thickness)
    each, beneath = np.arange(1, count + 1), tracing.rpe - rnfl
    brightness, under = (
        ndimage.mean(tracing.brightness(top, bottom), stretches, each)
        for top, bottom in (((ilm + rnfl) / 2, rnfl), (rnfl, rnfl + _BESIDE_EDGE * tracing.thickness))
    )
    swelling = np.asarray(ndimage.maximum(beneath, stretches, each)) / max(np.median(beneath), 1)
    share = np.asarray(ndimage.maximum(rnfl - ilm, stretches, each)) / tracing.thickness
    fall = brightness - under
    bright = np.minimum(ramp(brightness, _FIBRE_BRIGHTNESS), ramp(brightness + fall, _FIBRE_BRIGHTNESS_AND_FALL))
    sharp = np.minimum(ramp(share, _BARELY_THICK), ramp(fall, _FIBRE_FALL))
    return np.append(1, np.minimum(np.maximum(bright, sharp), ramp(swelling, _SWELLING)))[stretches]


def free_of_rivals(tracing: Tracing, rnfl: np.ndarray, detours: np.ndarray, noise: float) -> np.ndarray:
    """A faint edge of thick fibres is doubtful where another course is nearly as good, for longer than at a vessel."""
    reach = _BESIDE_EDGE * tracing.thickness
    fall = tracing.brightness(rnfl - reach, rnfl) - tracing.brightness(rnfl, rnfl + reach)
    has_rival = (detours < _CLOSE_RIVAL * noise) & (rnfl - tracing.ilm > _THIN_FIBRES * tracing.thickness)
    vessel = vessel_columns(len(rnfl))
    stretches, count = ndimage.label(ndimage.grey_opening(has_rival, 2 * vessel + 1, mode="nearest"))
    return np.append(1, ramp(ndimage.mean(fall, stretches, np.arange(1, count + 1)), _FIBRE_FALL))[stretches]
