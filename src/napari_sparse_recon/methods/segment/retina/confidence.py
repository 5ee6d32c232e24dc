"""How far each column of a tracing looks like a retina with its boundaries in the right places."""

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .appearance import Look
from .paths import along, mean_between
from .tracing import LEAST_OUTER, THICK_OUTER, THIN_OUTER, THINNEST_SHARE, Tracing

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
_INNER_SEGMENTS, _GAP, _BEHIND_GAP = (0.04, 0.16), (0.03, 0.2), 0.4
"""Of the retina's thickness: the dark band above the ellipsoid zone; how far under a membrane a gap is sought; and how
far the tissue behind it."""
_CLOUDY, _DARKER = 0.5, 3
"""A deposit extends as far as that band is this bright. A gap is this many times darker than tissue."""
_PIT = 0.85
"""Of the retina's thickness: the most that is left of it at a fovea."""
_WIDENED, _FOVEAL_WIDENING = 1.2, 1.15
"""Times their usual width: as far as a swelling of the outer layers extends, and what they may add at a fovea."""
_FLOOR_DEGREE, _FLOOR_FITS, _RAISED, _ROUGH = 4, 10, 0.08, 0.01
"""The floor under the epithelium is a polynomial, fitted so many times to what lies on or below it. Of the thickness:
as far as a lifted stretch extends, and how far the epithelium wavers about its floor."""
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
_FIBRE_BRIGHTNESS_AND_FALL = 0.84, 1.0
_DEPOSIT = 0.72, 0.62
_UNDER_A_GAP = 0.45, 0.15
_OUTER_WIDENING = 1.5, THICK_OUTER
_LIFT = 0.28, 0.18
_OVER_A_DRUSE = 0.12, 0.3
_OUTER_THINNING = THIN_OUTER - 0.1, THIN_OUTER + 0.1
_SWELLING = 1.45, 1.15
_THICKNESS_SHARE = THINNEST_SHARE, THINNEST_SHARE + 0.2


def evidence(look: Look, tracing: Tracing) -> dict[str, np.ndarray]:
    """By the fault that it rules out, the confidence of each column."""
    ilm, zone, rpe, thickness = tracing.ilm, tracing.ellipsoid_zone, tracing.rpe, tracing.thickness
    depth, width = look.image.shape
    vitreous = tracing.brightness(ilm - _SURFACE * thickness, ilm - 1)
    surface = tracing.brightness(ilm, ilm + _SURFACE * thickness)
    epithelium, choroid = _beside_the_last_line(tracing)
    inner = tracing.brightness(ilm + _BELOW_SURFACE * thickness, zone - _ABOVE_ZONE * thickness)
    soft = smooth(tracing.image, (max(1, _NUCLEAR_SIGMA * thickness), 3))
    above = along(soft, zone, -np.linspace(0, thickness / 2, _NUCLEAR_ROWS))
    _, noise = look.softened()
    second = Tracing(look.image, _SECOND_OPINION)
    disagreement = np.maximum(np.abs(second.ilm - ilm), np.abs(second.rpe - rpe)) / thickness
    signal = ndimage.uniform_filter1d(mean_between(look.image, zone, rpe), _SIGNAL_COLUMNS) / max(noise, 1e-6)

    def bridged(values: np.ndarray) -> np.ndarray:
        return ndimage.grey_closing(values, _vessel_columns(width), mode="nearest")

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


def lesions(tracing: Tracing) -> dict[str, np.ndarray]:
    """As `evidence`, for faults that leave no doubt that this is a retina, however wide they are."""
    return {
        "a deposit lies among the outer layers": _free_of_deposits(tracing),
        "a membrane stands off the surface": _free_of_membranes(tracing),
        "the outer layers are unusually thick": _free_of_widening(tracing),
        "bright matter lifts the epithelium": _free_of_detachment(tracing),
    }


def _free_of_deposits(tracing: Tracing) -> np.ndarray:
    """A line may run along either side of bright matter, and so is doubtful from one end of it to the other."""
    near, far = (tracing.ellipsoid_zone - share * tracing.thickness for share in _INNER_SEGMENTS)
    band = ndimage.median_filter(tracing.brightness(far, near), _vessel_columns(len(near)))
    band -= max(np.quantile(band, 0.25) - _CLOUDY, 0)  # or a scan that was brightened would be one deposit
    return _by_peaks(band, _CLOUDY, _DEPOSIT)


def _free_of_widening(tracing: Tracing) -> np.ndarray:
    """The last line has strayed into the choroid, or runs under a druse that outshines the epithelium."""
    is_pit = tracing.rpe - tracing.ilm < _PIT * tracing.thickness
    traced, widest = (
        _outer_widths(tracing, line) / np.where(is_pit, _FOVEAL_WIDENING, 1)
        for line in (tracing.rpe, np.maximum(tracing.rpe, tracing.strongest_fall))
    )
    # A line that is still wide after it was held back has found no edge of its own.
    return _by_peaks(np.where(traced > _WIDENED, widest, traced), _WIDENED, _OUTER_WIDENING)


def _free_of_detachment(tracing: Tracing) -> np.ndarray:
    """What lifts the epithelium far may be nearly as bright as it, which leaves no sure edge between them."""
    columns, floor = np.arange(len(tracing.rpe)), tracing.rpe
    for _ in range(_FLOOR_FITS):
        fitted = np.polynomial.Polynomial.fit(columns, floor, _FLOOR_DEGREE)(columns)
        floor = np.maximum(tracing.rpe, fitted - _ROUGH * tracing.thickness)
    lift, fall = (fitted - tracing.rpe) / tracing.thickness, np.subtract(*_beside_the_last_line(tracing))
    stretches, count = ndimage.label(lift > _RAISED)
    edges = _ramp(np.array([1, *(np.median(fall[stretches == each]) for each in range(1, count + 1))]), _OVER_A_DRUSE)
    return np.maximum(_by_peaks(lift, _RAISED, _LIFT), edges[stretches])


def _beside_the_last_line(tracing: Tracing) -> tuple[np.ndarray, np.ndarray]:
    """The brightness of the epithelium, and of what lies under it."""
    rpe, thickness = tracing.rpe, tracing.thickness
    return tracing.brightness(rpe - _EPITHELIUM * thickness, rpe), tracing.brightness(rpe, rpe + _CHOROID * thickness)


def _outer_widths(tracing: Tracing, line: np.ndarray) -> np.ndarray:
    """From the ellipsoid zone to a `line`, over the usual distance through the epithelium."""
    usual = max(float(np.median(tracing.rpe - tracing.ellipsoid_zone)), LEAST_OUTER * tracing.thickness)
    return (line - tracing.ellipsoid_zone) / usual


def _by_peaks(values: np.ndarray, extent: float, ends: tuple[float, float]) -> np.ndarray:
    """Each stretch that exceeds `extent` is judged as a whole, by its peak."""
    stretches, count = ndimage.label(values > extent)
    peaks = np.asarray(ndimage.maximum(values, stretches, np.arange(1, count + 1)))
    return np.append(1, _ramp(peaks, ends))[stretches]


def _free_of_membranes(tracing: Tracing) -> np.ndarray:
    """Under the true surface there is no gap as dark as the vitreous with inner layers behind it."""
    thickness, ilm = tracing.thickness, tracing.ilm
    depths = np.linspace(_GAP[0], _BEHIND_GAP, 2 * _NUCLEAR_ROWS) * thickness
    under = np.maximum(along(smooth(tracing.image, (max(1, _GAP[0] * thickness / 2), 3)), ilm, depths), 0)
    gap = np.minimum.accumulate(np.where(depths[:, None] < _GAP[1] * thickness, under, np.inf), 0)
    is_inner = ilm + depths[:, None] < tracing.ellipsoid_zone - _INNER_SEGMENTS[1] * thickness
    behind = (under - _DARKER * gap).max(0, where=is_inner, initial=0)
    return _ramp(ndimage.median_filter(behind, _vessel_columns(len(ilm))), _UNDER_A_GAP)


def _vessel_columns(width: int) -> int:
    return 2 * round(_VESSEL * width / 2) + 1


def combined(confidences: list[np.ndarray]) -> np.ndarray:
    """A sound stretch between two doubtful ones counts only if it is wider than a vessel."""
    least = np.min(confidences, axis=0)
    spread = ndimage.minimum_filter1d(least, 2 * round(_SPREAD * len(least)) + 1, mode="nearest")
    return ndimage.grey_opening(spread, _vessel_columns(len(least)), mode="nearest")


def fibre_confidence(tracing: Tracing, rnfl: np.ndarray) -> np.ndarray:
    """A thin layer of fibres cannot be far wrong.

    A thick one is bright throughout, ends the more sharply the dimmer it is, and lies on no oedema.
    """
    ilm = tracing.ilm
    stretches, count = ndimage.label(rnfl - ilm > _THIN_FIBRES * tracing.thickness)
    each, beneath = np.arange(1, count + 1), tracing.rpe - rnfl
    brightness, under = (
        ndimage.mean(tracing.brightness(top, bottom), stretches, each)
        for top, bottom in (((ilm + rnfl) / 2, rnfl), (rnfl, rnfl + _BELOW_SURFACE * tracing.thickness))
    )
    swelling = np.asarray(ndimage.maximum(beneath, stretches, each)) / max(np.median(beneath), 1)
    signs = (
        _ramp(brightness, _FIBRE_BRIGHTNESS),
        _ramp(brightness + (brightness - under), _FIBRE_BRIGHTNESS_AND_FALL),
        _ramp(swelling, _SWELLING),
    )
    return np.append(1, np.min(signs, axis=0))[stretches]


def zone_confidence(tracing: Tracing) -> np.ndarray:
    """Where the ellipsoid zone is faint or lost, its line falls onto the epithelium."""
    return _ramp(_outer_widths(tracing, tracing.rpe), _OUTER_THINNING)


def uprightness(tracing: Tracing) -> float:
    """How much brighter it is beyond the last boundary than before the first: choroid against vitreous."""
    ilm, rpe, reach = tracing.ilm, tracing.rpe, tracing.thickness / 4
    return float(np.median(tracing.brightness(rpe + 1, rpe + reach) - tracing.brightness(ilm - reach, ilm - 1)))


def _ramp(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    none, full = ends
    return np.clip((values - none) / (full - none), 0, 1)
