"""What is decided once for a CT scan, and each of its sinograms as line integrals (angles, bins)."""

from dataclasses import dataclass

import numpy as np

from ...core.messages import Remark, note
from ...core.method import Frame
from ...measuring.fine_noise import robust_deviation
from ...numerics.holes import fill_holes
from . import detector, geometry, messages, rings
from .settings import SinogramSettings

_SAME_CENTRE = 0.25
"""Bins. A centre found this near the middle is the middle."""
_UNEVEN = 0.005
"""Bins that differ by more than this share of the strongest attenuation leave broad rings that no filter removes."""
_BLURRING = 2.0
"""Bins by which a centre may be off before a warning."""
_NEARER_A_WHOLE_TURN = 270


@dataclass(frozen=True)
class Survey:
    settings: SinogramSettings
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]
    is_truncated: bool


def by_angle(sinogram: np.ndarray, settings: SinogramSettings) -> np.ndarray:
    return np.ascontiguousarray(sinogram.T if settings.angle_axis == "X" else sinogram)


def degrees_of(count: int, settings: SinogramSettings) -> np.ndarray:
    return np.array(settings.angles) if settings.angles else (settings.arc or 180) * np.arange(count) / count


def corrected(frame: Frame, settings: SinogramSettings) -> np.ndarray:
    """NaN marks a ray that was not measured."""
    lines = _line_integrals(frame, settings)
    if not settings.remove_rings:
        return lines
    return rings.without_stripes(lines, degrees_of(len(lines), settings), settings.center or 0)


def survey(frame: Frame, settings: SinogramSettings) -> Survey:
    """Fill in what the values are, the arc, the centre, and whether there are rings to remove."""
    recorded = detector.fill_along_bins(by_angle(frame.data, settings))
    are_counts = bool(frame.arrays) or detector.looks_like_counts(recorded)
    settings = settings.filled(values="counts" if are_counts else "line-integrals")
    lines = detector.fill_along_bins(_line_integrals(frame, settings))
    lacks_flat = settings.values == "counts" and "flat" not in frame.arrays
    is_truncated = detector.is_truncated(lines) or (lacks_flat and not detector.has_air_at_both_ends(recorded))
    arc = None if settings.angles else round(geometry.find_arc(lines), 4)
    settings = settings.filled(arc=arc)
    degrees, middle = degrees_of(len(lines), settings), lines.shape[1] // 2
    found = geometry.find_centre(lines, degrees, is_truncated)
    so_far = next(centre for centre in (settings.center, found, middle) if centre is not None)
    if settings.remove_rings is None:
        settings = settings.filled(remove_rings=rings.has_rings(lines, degrees, so_far))
    if settings.remove_rings:  # a dead bin pulls the centre towards itself
        mended = rings.without_stripes(lines, degrees, so_far)
        found = geometry.find_centre(detector.fill_along_bins(mended), degrees, is_truncated)
    is_sought = settings.center is None and settings.find_center
    if is_sought and found is not None and abs(found - middle) >= _SAME_CENTRE:
        settings = settings.filled(center=round(found, 2))
    settings = settings.filled(center=middle)
    centre = settings.center or 0

    notes = ["each row is a projection"] if settings.angle_axis == "Y" else []
    if settings.values == "counts":
        notes.append("counts, over " + ("the air beside the object" if lacks_flat else "the flat field"))
    notes.append(f"{len(degrees)} angles from {degrees.min():.4g}° to {degrees.max():.4g}°")
    was_found = is_sought and found is not None
    notes.append(note("axis found on bin {centre:g}" if was_found else "axis on bin {centre:g}", centre=centre))
    if settings.remove_rings:
        notes.append("rings removed")

    # Each of these faults spoils the evidence for those after it, so only the first is told.
    angle_axis, warning = geometry.find_angle_axis(fill_holes(frame.data)), None
    if angle_axis not in (None, settings.angle_axis):
        warning = messages.AXES_SWAPPED()
    elif are_counts and settings.values != "counts":
        warning = messages.RAW_COUNTS()
    elif arc and arc >= 360 and abs(settings.arc or 0) < _NEARER_A_WHOLE_TURN:
        warning = messages.WHOLE_TURN()
    elif is_sought and found is None and np.ptp(lines):
        warning = messages.AXIS_NOT_FOUND()
    elif found is not None and abs(found - centre) > _BLURRING:
        warning = messages.AXIS_DIFFERS(found=found, used=centre)
    elif lacks_flat and settings.remove_rings and _is_uneven(lines, centre):
        warning = messages.UNEVEN_DETECTOR()
    warnings = [warning] if warning else []
    if is_truncated and angle_axis in (None, settings.angle_axis) and are_counts == (settings.values == "counts"):
        warnings.append(messages.TRUNCATED())
    return Survey(settings, tuple(notes), tuple(warnings), is_truncated)


def _is_uneven(lines: np.ndarray, centre: float) -> bool:
    return bool(robust_deviation(rings.bin_offsets(lines, centre)) > _UNEVEN * lines.max())


def _line_integrals(frame: Frame, settings: SinogramSettings) -> np.ndarray:
    recorded = by_angle(frame.data, settings)
    if settings.values != "counts":
        return recorded
    flat, dark = (_mean_exposure(frame.arrays.get(name), settings) for name in ("flat", "dark"))
    if flat is not None and dark is not None and np.mean(flat < dark) > 0.5:
        raise ValueError("flat is darker than dark: they may be swapped.")
    return detector.line_integrals(recorded, flat, dark)


def _mean_exposure(field: np.ndarray | None, settings: SinogramSettings) -> np.ndarray | None:
    return by_angle(field, settings).mean(0) if field is not None and field.ndim > 1 else field
