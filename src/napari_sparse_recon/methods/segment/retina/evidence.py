"""How far each column of a tracing looks like a retina with its boundaries in the right places."""

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .appearance import Look
from .confidence import ramp, vessel_columns
from .outer_layers import beside_the_last_line, is_regular
from .paths import along, mean_between
from .tracing import THINNEST_SHARE, Tracing

_SECOND_OPINION = 4
"""Its suppleness."""
_SURFACE, _BELOW_SURFACE, _ABOVE_ZONE = 1 / 8, 1 / 10, 1 / 20
"""Of the retina's thickness: the bands on either side of the surface, and what the inner retina's band leaves out."""
_NUCLEAR_SIGMA, _NUCLEAR_ROWS = 1 / 20, 16
"""The dark layer above the ellipsoid zone is sought after a blur of this share of the thickness, on so many rows."""
_BACKED = 0.1
"""Where the outer layers are regular, their last line needs so much less of a fall to the choroid."""
_SIGNAL_COLUMNS, _DISAGREEMENT_COLUMNS = 7, 5
"""Over which each is evened out."""

# The ends of each `ramp`.
_SIGNAL = 3, 5
_IN_VIEW = 0.8, 1
_SURFACE_STEP = 0.02, 0.14
_VITREOUS = 0.5, 0.3
_INNER_BRIGHTNESS = 0.02, 0.12
_OVER_NUCLEAR_LAYER = 0.15, 0.4
_OVER_CHOROID = 0.08, 0.2
_OUTER_SHARE = 0.55, 0.35
_DISAGREEMENT = 0.18, 0.08
_THICKNESS_SHARE = THINNEST_SHARE, THINNEST_SHARE + 0.2


def evidence(look: Look, tracing: Tracing, noise: float) -> dict[str, np.ndarray]:
    """By the fault that it rules out, the confidence of each column."""
    ilm, zone, rpe, thickness = tracing.ilm, tracing.ellipsoid_zone, tracing.rpe, tracing.thickness
    depth, width = look.image.shape
    vitreous = tracing.brightness(ilm - _SURFACE * thickness, ilm - 1)
    surface = tracing.brightness(ilm, ilm + _SURFACE * thickness)
    epithelium, choroid = beside_the_last_line(tracing)
    choroid = choroid - _BACKED * is_regular(tracing)
    inner = tracing.brightness(ilm + _BELOW_SURFACE * thickness, zone - _ABOVE_ZONE * thickness)
    soft = smooth(tracing.image, (max(1, _NUCLEAR_SIGMA * thickness), 3))
    above = along(soft, zone, -np.linspace(0, thickness / 2, _NUCLEAR_ROWS))
    second = Tracing(look.image, _SECOND_OPINION)
    disagreement = np.maximum(np.abs(second.ilm - ilm), np.abs(second.rpe - rpe)) / thickness
    signal = ndimage.uniform_filter1d(mean_between(look.image, zone, rpe), _SIGNAL_COLUMNS) / max(noise, 1e-6)

    def bridged(values: np.ndarray) -> np.ndarray:
        return ndimage.grey_closing(values, vessel_columns(width), mode="nearest")

    in_view = mean_between(look.valid.astype(np.float32), ilm + 1, rpe + 1) * (ilm > 0.5) * (rpe < depth - 1 - 0.5)
    return {
        "the signal is weak": ramp(bridged(signal), _SIGNAL),
        "the retina leaves the image": ramp(in_view, _IN_VIEW),
        "the surface is unclear": np.minimum(ramp(surface - vitreous, _SURFACE_STEP), ramp(vitreous, _VITREOUS)),
        "there is a hole or a cavity": ramp(inner, _INNER_BRIGHTNESS),
        "the pigment epithelium is unclear": ramp(bridged(epithelium - above.min(0)), _OVER_NUCLEAR_LAYER),
        "the outer layers are disrupted": np.minimum(
            ramp(bridged(epithelium - choroid), _OVER_CHOROID), ramp((rpe - zone) / thickness, _OUTER_SHARE)
        ),
        "the boundaries could lie elsewhere": ramp(
            ndimage.median_filter(disagreement, _DISAGREEMENT_COLUMNS), _DISAGREEMENT
        ),
        "the retina is implausibly thin": ramp((rpe - ilm) / thickness, _THICKNESS_SHARE),
    }


def uprightness(tracing: Tracing) -> float:
    """How much brighter it is beyond the last boundary than before the first: choroid against vitreous."""
    ilm, rpe, reach = tracing.ilm, tracing.rpe, tracing.thickness / 4
    return float(np.median(tracing.brightness(rpe + 1, rpe + reach) - tracing.brightness(ilm - reach, ilm - 1)))
