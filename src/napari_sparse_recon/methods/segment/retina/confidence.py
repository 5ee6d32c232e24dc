"""How far each column of a tracing looks like a retina with its boundaries in the right places."""

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .appearance import Look
from .paths import along, mean_between
from .tracing import THINNEST_SHARE, Tracing

DOUBTFUL = 0.5
"""The confidence below which a column's thickness is left out."""
_SECOND_OPINION = 4
"""Its suppleness."""
_VESSEL = 0.03
"""Of the scan's width: the shadow of a vessel, across which paths run true."""
_THIN_FIBRES = 0.18
"""Of the retina's thickness."""
_SPREAD = 0.015
"""Of the scan's width: paths go astray a little before the evidence fails."""
_SURFACE, _EPITHELIUM, _CHOROID, _BELOW_SURFACE, _ABOVE_ZONE = 1 / 8, 1 / 10, 1 / 6, 1 / 10, 1 / 20
"""Of the retina's thickness: the depths of the bands that are compared, and what the inner retina's band leaves out."""
_NUCLEAR_SIGMA, _NUCLEAR_ROWS = 1 / 20, 16
"""The dark layer above the ellipsoid zone is sought after a blur of this share of the thickness, on so many rows."""
_SIGNAL_COLUMNS, _DISAGREEMENT_COLUMNS = 7, 5
"""Over which each is evened out."""

# Each ramp runs from what a fault gives to what sound scans give at the least: in deviations of the noise for the
# signal, in brightness from 0 to 1, or in shares of the thickness.
_SIGNAL = 3, 5
_IN_VIEW = 0.8, 1
_SURFACE_STEP = 0.02, 0.14
_VITREOUS = 0.5, 0.3
_INNER_BRIGHTNESS = 0.02, 0.12
_OVER_NUCLEAR_LAYER = 0.15, 0.4
_OVER_CHOROID = 0.08, 0.2
_OUTER_SHARE = 0.55, 0.35
_DISAGREEMENT = 0.18, 0.08
_FIBRE_BRIGHTNESS = 0.6, 0.76
_SWELLING = 1.45, 1.15
_THICKNESS_SHARE = THINNEST_SHARE, THINNEST_SHARE + 0.2


def evidence(look: Look, tracing: Tracing) -> dict[str, np.ndarray]:
    """By the fault that it rules out, the confidence of each column."""
    ilm, zone, rpe, thickness = tracing.ilm, tracing.ellipsoid_zone, tracing.rpe, tracing.thickness
    depth, width = look.image.shape
    vitreous = tracing.brightness(ilm - _SURFACE * thickness, ilm - 1)
    surface = tracing.brightness(ilm, ilm + _SURFACE * thickness)
    epithelium = tracing.brightness(rpe - _EPITHELIUM * thickness, rpe)
    choroid = tracing.brightness(rpe, rpe + _CHOROID * thickness)
    inner = tracing.brightness(ilm + _BELOW_SURFACE * thickness, zone - _ABOVE_ZONE * thickness)
    soft = smooth(tracing.image, (max(1, _NUCLEAR_SIGMA * thickness), 3))
    above = along(soft, zone, -np.linspace(0, thickness / 2, _NUCLEAR_ROWS))
    _, noise = look.softened()
    second = Tracing(look.image, _SECOND_OPINION)
    disagreement = np.maximum(np.abs(second.ilm - ilm), np.abs(second.rpe - rpe)) / thickness
    signal = ndimage.uniform_filter1d(mean_between(look.image, zone, rpe), _SIGNAL_COLUMNS) / max(noise, 1e-6)

    def bridged(values: np.ndarray) -> np.ndarray:
        return ndimage.grey_closing(values, 2 * round(_VESSEL * width / 2) + 1, mode="nearest")

    in_view = mean_between(look.valid.astype(np.float32), ilm + 1, rpe + 1) * (ilm > 0.5) * (rpe < depth - 1 - 0.5)
    return {
        "the signal is weak": _ramp(bridged(signal), _SIGNAL),
        "the retina leaves the image": _ramp(in_view, _IN_VIEW),
        "the surface is unclear": np.minimum(_ramp(surface - vitreous, _SURFACE_STEP), _ramp(vitreous, _VITREOUS)),
        "there is a hole or a cavity": _ramp(inner, _INNER_BRIGHTNESS),
        "the pigment epithelium is unclear": _ramp(bridged(epithelium - above.min(0)), _OVER_NUCLEAR_LAYER),
        "the outer layers are disrupted": np.minimum(
            _ramp(bridged(epithelium - choroid), _OVER_CHOROID), _ramp((rpe - zone) / thickness, _OUTER_SHARE)
        ),
        "the boundaries could lie elsewhere": _ramp(
            ndimage.median_filter(disagreement, _DISAGREEMENT_COLUMNS), _DISAGREEMENT
        ),
        "the retina is implausibly thin": _ramp((rpe - ilm) / thickness, _THICKNESS_SHARE),
    }


def combined(confidences: list[np.ndarray]) -> np.ndarray:
    least = np.min(confidences, axis=0)
    reach = 2 * round(_SPREAD * len(least)) + 1
    return ndimage.minimum_filter1d(least, reach, mode="nearest")


def fibre_confidence(tracing: Tracing, rnfl: np.ndarray) -> np.ndarray:
    """A thick layer of fibres is bright throughout, and lies on no oedema. A thin one cannot be far wrong."""
    ilm = tracing.ilm
    stretches, count = ndimage.label(rnfl - ilm > _THIN_FIBRES * tracing.thickness)
    each, beneath = np.arange(1, count + 1), tracing.rpe - rnfl
    brightness = ndimage.mean(tracing.brightness((ilm + rnfl) / 2, rnfl), stretches, each)
    swelling = np.asarray(ndimage.maximum(beneath, stretches, each)) / max(np.median(beneath), 1)
    return np.append(1, np.minimum(_ramp(brightness, _FIBRE_BRIGHTNESS), _ramp(swelling, _SWELLING)))[stretches]


def uprightness(tracing: Tracing) -> float:
    """How much brighter it is beyond the last boundary than before the first: choroid against vitreous."""
    ilm, rpe, reach = tracing.ilm, tracing.rpe, tracing.thickness / 4
    return float(np.median(tracing.brightness(rpe + 1, rpe + reach) - tracing.brightness(ilm - reach, ilm - 1)))


def _ramp(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    none, full = ends
    return np.clip((values - none) / (full - none), 0, 1)
