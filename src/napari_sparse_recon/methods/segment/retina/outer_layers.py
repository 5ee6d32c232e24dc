"""Measures of the traced layers from the ellipsoid zone through the epithelium."""

import numpy as np
from scipy import ndimage

from .confidence import ramp, vessel_columns
from .tracing import LEAST_OUTER, THIN_OUTER, WAVERING, Tracing

_EPITHELIUM, _CHOROID = 1 / 10, 1 / 6
"""Of the retina's thickness: the depths of the bands that are compared."""
_CURVE_DEGREE = 4
_OUTER_THINNING = THIN_OUTER - 0.1, THIN_OUTER + 0.1


def zone_confidence(tracing: Tracing) -> np.ndarray:
    """Where the ellipsoid zone is faint or lost, its line falls onto the epithelium."""
    return ramp(outer_widths(tracing, tracing.rpe), _OUTER_THINNING)


def beside_the_last_line(tracing: Tracing) -> tuple[np.ndarray, np.ndarray]:
    """The brightness of the epithelium, and of what lies under it."""
    rpe, thickness = tracing.rpe, tracing.thickness
    return tracing.brightness(rpe - _EPITHELIUM * thickness, rpe), tracing.brightness(rpe, rpe + _CHOROID * thickness)


def outer_widths(tracing: Tracing, line: np.ndarray) -> np.ndarray:
    """From the ellipsoid zone to a `line`, over the usual distance through the epithelium."""
    return (line - tracing.ellipsoid_zone) / usual_width(tracing)


def usual_width(tracing: Tracing) -> float:
    return max(float(np.median(tracing.rpe - tracing.ellipsoid_zone)), LEAST_OUTER * tracing.thickness)


def is_regular(tracing: Tracing) -> np.ndarray:
    """Whether the outer layers nearby have their usual width, and follow the curve of the whole scan."""
    strayed = np.maximum(zone_off_curve(tracing), np.abs(outer_widths(tracing, tracing.rpe) - 1))
    return ndimage.maximum_filter1d(strayed, vessel_columns(len(strayed))) < WAVERING


def zone_off_curve(tracing: Tracing) -> np.ndarray:
    """How many usual widths the ellipsoid zone is from the curve of the whole scan."""
    return np.abs(tracing.ellipsoid_zone - curve_through(tracing.ellipsoid_zone)) / usual_width(tracing)


def curve_through(line: np.ndarray) -> np.ndarray:
    columns = np.arange(len(line))
    return np.polynomial.Polynomial.fit(columns, line, _CURVE_DEGREE)(columns)
