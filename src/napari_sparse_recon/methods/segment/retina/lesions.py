"""Faults that lead a line astray, but leave no doubt that this is a retina, however wide they are."""

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .confidence import by_peaks, ramp, vessel_columns
from .outer_layers import beside_the_last_line, curve_through, outer_widths, usual_width, zone_off_curve
from .paths import along
from .tracing import THICK_OUTER, WAVERING, Tracing, is_dented_from_below

_INNER_SEGMENTS, _GAP, _BEHIND_GAP = (0.04, 0.16), (0.03, 0.2), 0.4
"""Of the retina's thickness: the dark band above the ellipsoid zone; how far under a membrane a gap is sought; and how
far the tissue behind it."""
_GAP_ROWS = 32
_CLOUDY, _DARKER = 0.5, 3
"""A deposit extends as far as that band is this bright. A gap is this many times darker than tissue."""
_PIT = 0.85
"""Of the retina's thickness: the most that is left of it at a fovea."""
_WIDENED, _FOVEAL_WIDENING = 1.2, 1.15
"""Times their usual width: as far as a swelling of the outer layers extends, and what they may add at a fovea."""
_BESIDE_A_DRUSE = 0.15
"""Of the scan's width. A druse dents the layers too, but within this stretch it also lifts the ellipsoid zone."""
_FLOOR_FITS, _RAISED, _ROUGH = 10, 0.08, 0.01
"""The floor under the epithelium is a curve, fitted so many times to what lies on or below it. Of the thickness: as
far as a lifted stretch extends, and how far the epithelium wavers about its floor."""

# The ends of each `ramp`.
_DEPOSIT = 0.72, 0.62
_UNDER_A_GAP = 0.45, 0.15
_OUTER_WIDENING = 1.5, THICK_OUTER
_DENT = 0.35, 0.25
_LIFT = 0.28, 0.18
_OVER_A_DRUSE = 0.12, 0.3


def lesions(tracing: Tracing) -> dict[str, np.ndarray]:
    """By the fault that it rules out, the confidence of each column."""
    return {
        "a deposit lies among the outer layers": _free_of_deposits(tracing),
        "a membrane stands off the surface": _free_of_membranes(tracing),
        "the outer layers are unusually thick": _free_of_widening(tracing),
        "the outer layers are unusually thin": _free_of_dents(tracing),
        "bright matter lifts the epithelium": _free_of_detachment(tracing),
    }


def _free_of_deposits(tracing: Tracing) -> np.ndarray:
    """A line may run along either side of bright matter, and so is doubtful from one end of it to the other."""
    near, far = (tracing.ellipsoid_zone - share * tracing.thickness for share in _INNER_SEGMENTS)
    band = ndimage.median_filter(tracing.brightness(far, near), vessel_columns(len(near)))
    band -= max(np.quantile(band, 0.25) - _CLOUDY, 0)  # or a scan that was brightened would be one deposit
    return by_peaks(band, _CLOUDY, _DEPOSIT)


def _free_of_membranes(tracing: Tracing) -> np.ndarray:
    """Under the true surface there is no gap as dark as the vitreous with inner layers behind it."""
    thickness, ilm = tracing.thickness, tracing.ilm
    depths = np.linspace(_GAP[0], _BEHIND_GAP, _GAP_ROWS) * thickness
    under = np.maximum(along(smooth(tracing.image, (max(1, _GAP[0] * thickness / 2), 3)), ilm, depths), 0)
    gap = np.minimum.accumulate(np.where(depths[:, None] < _GAP[1] * thickness, under, np.inf), 0)
    is_inner = ilm + depths[:, None] < tracing.ellipsoid_zone - _INNER_SEGMENTS[1] * thickness
    behind = (under - _DARKER * gap).max(0, where=is_inner, initial=0)
    return ramp(ndimage.median_filter(behind, vessel_columns(len(ilm))), _UNDER_A_GAP)


def _free_of_widening(tracing: Tracing) -> np.ndarray:
    """The last line has strayed into the choroid, or runs under a druse that outshines the epithelium."""
    is_pit = tracing.rpe - tracing.ilm < _PIT * tracing.thickness
    traced, widest = (
        outer_widths(tracing, line) / np.where(is_pit, _FOVEAL_WIDENING, 1)
        for line in (tracing.rpe, np.maximum(tracing.rpe, tracing.strongest_fall))
    )
    # A line that is still wide after it was held back has found no edge of its own.
    return by_peaks(np.where(traced > _WIDENED, widest, traced), _WIDENED, _OUTER_WIDENING)


def _free_of_dents(tracing: Tracing) -> np.ndarray:
    """Under a straight ellipsoid zone, it is the last line that has strayed if the two close in."""
    is_dented = is_dented_from_below(tracing.ellipsoid_zone, tracing.rpe, usual_width(tracing))
    is_dented &= ndimage.maximum_filter1d(zone_off_curve(tracing), int(_BESIDE_A_DRUSE * len(is_dented)) + 1) < WAVERING
    return by_peaks(np.where(is_dented, 1 - outer_widths(tracing, tracing.rpe), 0), 0, _DENT)


def _free_of_detachment(tracing: Tracing) -> np.ndarray:
    """What lifts the epithelium far may be nearly as bright as it, which leaves no sure edge between them."""
    floor = tracing.rpe
    for _ in range(_FLOOR_FITS):
        fitted = curve_through(floor)
        floor = np.maximum(tracing.rpe, fitted - _ROUGH * tracing.thickness)
    lift, fall = (fitted - tracing.rpe) / tracing.thickness, np.subtract(*beside_the_last_line(tracing))
    stretches, count = ndimage.label(lift > _RAISED)
    edges = ramp(np.array([1, *(np.median(fall[stretches == each]) for each in range(1, count + 1))]), _OVER_A_DRUSE)
    return np.maximum(by_peaks(lift, _RAISED, _LIFT), edges[stretches])
