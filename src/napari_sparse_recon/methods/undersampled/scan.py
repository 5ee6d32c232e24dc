"""How a CT scan was taken is read once from its sinogram: what the values are, the angles, and the rotation axis.

With that, `screened` gives each of its sinograms as line integrals (angles, bins).
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, signal

from ...core.messages import Remark, note
from ...core.method import Frame
from ...measuring.fine_noise import robust_deviation
from ...measuring.outliers import SpoiltData, mean_of_repeats
from ...numerics.peaks import peak_offset
from . import detector, messages
from .settings import SinogramSettings

_NEARER_A_WHOLE_TURN = 270
"""An arc of more degrees is nearer to a whole turn than to a half."""


@dataclass(frozen=True)
class ScanGeometryDetection:
    """This sets how the arc and the axis are found, and when the user is warned. All values are empirical."""

    min_centre_offset_bins: float = 0.25
    """A centre found nearer to the middle is the middle. Higher ignores more noise, and leaves more blur."""
    max_centre_error_bins: float = 2.0
    """The centre in use may be this far from the one found before a warning. Lower warns of slighter blur, and of
    errors in the estimate."""
    max_bin_offset_share: float = 0.005
    """Bins that differ by more than this share of the strongest attenuation leave broad rings that no filter removes.
    Lower warns of fainter ones."""
    min_misfit_ratio: float = 4
    """One reading must leave this many times less unexplained than another to be preferred. Higher keeps the default
    more often, right or wrong."""
    min_mirror_correlation: float = 0.8
    """Halves of a sinogram that correlate this well, one of them mirrored, were taken from opposite sides. Lower allows
    more noise, and more chance likenesses."""
    correlation_tolerance: float = 0.02
    """A correlation this near to 1 is as good as pixels allow. Higher trusts the seam over the centres of mass more
    often."""
    min_overlap_share: float = 1 / 8
    """Mirrored projections overlap by this share of the detector. Less lets an axis lie nearer to its end, and lets
    more chance likenesses in."""
    min_attenuation_share: float = 0.03
    """Bins that never attenuate this share of the peak are left out of the centres of mass. Lower adds the noise of
    air, and higher cuts off faint parts."""
    smoothing_window_px: int = 5
    """A mean of this side keeps noise from passing for the object. Wider hides small parts too."""
    precise_seam_degrees: float = 1.5
    """The ends of a scan this far short of half a turn can be matched to within a bin. Higher uses a rougher match in
    place of the centres of mass."""
    max_seam_degrees: float = 10.0
    """Up to this far short, they can be matched at all. Higher gives a rougher axis in place of a warning."""
    min_views: int = 8
    """With fewer projections, half a turn is assumed. Lower guesses the arc from less evidence."""


GEOMETRY = ScanGeometryDetection()


@dataclass(frozen=True)
class SinogramSurvey:
    """This holds the settings with what was found filled in, and what to tell the user about it."""

    settings: SinogramSettings
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]
    is_truncated: bool
    axis_was_found: bool


def by_angle(sinogram: np.ndarray, settings: SinogramSettings) -> np.ndarray:
    """Return the sinogram as (angles, bins)."""
    return np.ascontiguousarray(sinogram.T if settings.angle_axis == "X" else sinogram)


def degrees_of(count: int, settings: SinogramSettings) -> np.ndarray:
    """Return the angle of each of `count` projections."""
    return np.array(settings.angles) if settings.angles else (settings.arc or 180) * np.arange(count) / count


def screened(frame: Frame, settings: SinogramSettings) -> tuple[np.ndarray, SpoiltData]:
    """Return the frame's line integrals, and what was left out of them. NaN marks a ray that was not measured."""
    lines = by_angle(frame.data, settings).copy()
    if settings.values == "counts":
        flat, dark = (_mean_exposure(frame.arrays.get(name), settings) for name in ("flat", "dark"))
        if flat is not None and dark is not None and np.mean(flat < dark) > 0.5:
            raise ValueError("flat is darker than dark: they may be swapped.")
        lines = detector.line_integrals(lines, flat, dark)
    if not settings.skip_outliers:
        return lines, SpoiltData()
    order = np.argsort(degrees_of(len(lines), settings), kind="stable")
    spoilt = detector.leave_out_spoilt_rays(in_order := lines[order])
    lines[order] = in_order
    return lines, SpoiltData({-2: order[list(spoilt.slices[-2])].tolist()}, spoilt.samples)


def without_rings(lines: np.ndarray, settings: SinogramSettings) -> np.ndarray:
    """Return the line integrals without their stripes, if that is set."""
    if not settings.remove_rings:
        return lines
    return detector.without_stripes(lines, degrees_of(len(lines), settings), settings.axis_bin)


def follow_axis(lines: np.ndarray, settings: SinogramSettings, is_truncated: bool) -> float:
    """Return the bin of the axis in one slice of a scan, whose axis may be tilted against the detector.

    That of the typical slice stays, unless the odd and the even projections agree on another.
    """
    typical, degrees = settings.axis_bin, degrees_of(len(lines), settings)
    lines = detector.fill_along_bins(without_rings(lines, settings))
    found = find_centre(lines, degrees, is_truncated)
    if found is None or abs(found - typical) < GEOMETRY.min_centre_offset_bins:
        return typical
    halves = [find_centre(lines[first::2], degrees[first::2], is_truncated) for first in (0, 1)]
    scatter = max(math.inf if half is None else abs(half - found) for half in halves)
    return round(found, 2) if abs(found - typical) > GEOMETRY.min_misfit_ratio * scatter else typical


def survey(frame: Frame, settings: SinogramSettings) -> SinogramSurvey:
    """Fill in what the values are, the arc, the centre, and whether there are rings to remove."""
    recorded = detector.fill_along_bins(by_angle(frame.data, settings))
    are_counts = bool(frame.arrays) or detector.looks_like_counts(recorded)
    settings = settings.filled(values="counts" if are_counts else "line-integrals")
    lines = detector.fill_along_bins(screened(frame, settings)[0])
    lacks_flat = settings.values == "counts" and "flat" not in frame.arrays
    is_truncated = detector.is_truncated(lines) or (lacks_flat and not detector.has_air_at_both_ends(recorded))
    arc = None if settings.angles else round(find_arc(lines), 4)
    settings = settings.filled(arc=arc)
    degrees, middle = degrees_of(len(lines), settings), lines.shape[1] // 2
    found = find_centre(lines, degrees, is_truncated)
    so_far = next(centre for centre in (settings.center, found, middle) if centre is not None)
    if settings.remove_rings is None:
        settings = settings.filled(remove_rings=detector.has_rings(lines, degrees, so_far))
    if settings.remove_rings:  # a dead bin pulls the centre towards itself
        mended = detector.without_stripes(lines, degrees, so_far)
        found = find_centre(detector.fill_along_bins(mended), degrees, is_truncated)
    is_sought = settings.center is None and settings.find_center
    if is_sought and found is not None and abs(found - middle) >= GEOMETRY.min_centre_offset_bins:
        settings = settings.filled(center=round(found, 2))
    settings = settings.filled(center=middle)
    centre = settings.axis_bin

    notes = ["each row is a projection"] if settings.angle_axis == "Y" else []
    if settings.values == "counts":
        notes.append("counts, over " + ("the air beside the object" if lacks_flat else "the flat field"))
    notes.append(f"{len(degrees)} angles from {degrees.min():.4g}° to {degrees.max():.4g}°")
    was_found = is_sought and found is not None
    notes.append(note("axis found on bin {centre:g}" if was_found else "axis on bin {centre:g}", centre=centre))
    if settings.remove_rings:
        notes.append("rings removed")

    # Each of these faults spoils the evidence for those after it, so only the first is told.
    angle_axis, warning = find_angle_axis(by_angle(lines, settings)), None
    if angle_axis not in (None, settings.angle_axis):
        warning = messages.AXES_SWAPPED()
    elif are_counts and settings.values != "counts":
        warning = messages.RAW_COUNTS()
    elif arc and arc >= 360 and abs(settings.arc or 0) < _NEARER_A_WHOLE_TURN:
        warning = messages.WHOLE_TURN()
    elif is_sought and found is None and np.ptp(lines):
        warning = messages.AXIS_NOT_FOUND()
    elif found is not None and abs(found - centre) > GEOMETRY.max_centre_error_bins:
        warning = messages.AXIS_DIFFERS(found=found, used=centre)
    elif lacks_flat and settings.remove_rings and _is_uneven(lines, centre):
        warning = messages.UNEVEN_DETECTOR()
    warnings = [warning] if warning else []
    if is_truncated and angle_axis in (None, settings.angle_axis) and are_counts == (settings.values == "counts"):
        warnings.append(messages.TRUNCATED())
    return SinogramSurvey(settings, tuple(notes), tuple(warnings), is_truncated, was_found)


def _is_uneven(lines: np.ndarray, centre: float) -> bool:
    """Return whether the bins differ so much that broad rings will remain."""
    return bool(robust_deviation(detector.bin_offsets(lines, centre)) > GEOMETRY.max_bin_offset_share * lines.max())


def _mean_exposure(field: np.ndarray | None, settings: SinogramSettings) -> np.ndarray | None:
    """Return a flat or dark field with one value for each bin."""
    if field is None or field.ndim == 1:
        return field
    exposures = by_angle(field, settings)
    return mean_of_repeats(exposures) if settings.skip_outliers else exposures.mean(0)


def find_angle_axis(plane: np.ndarray) -> Literal["X", "Y"] | None:
    """Return the axis along which the angles run, or None if that is unclear.

    Every projection holds the same mass, while the bins of the detector see very different amounts of it.
    """
    down, across = (float(np.var(ndimage.median_filter(plane.mean(axis, dtype=float), 3))) for axis in (1, 0))
    return (
        "X" if down > GEOMETRY.min_misfit_ratio * across else "Y" if across > GEOMETRY.min_misfit_ratio * down else None
    )


def find_arc(lines: np.ndarray) -> float:
    """Return the arc in degrees: half a turn or a whole one, and a step more if the last projection is at its end."""
    count, half = len(lines), len(lines) // 2
    if count < GEOMETRY.min_views:
        return 180.0
    front, back = lines[:half], lines[half : 2 * half]
    mirrored, as_they_are = (_opposite_views(front, back, mirror=mirror)[1] for mirror in (True, False))
    # The halves of a symmetric object's sinogram are alike whether one is mirrored or not, and so tell nothing.
    if mirrored > GEOMETRY.min_mirror_correlation and 1 - as_they_are > GEOMETRY.min_misfit_ratio * max(
        1 - mirrored, GEOMETRY.correlation_tolerance
    ):
        last_to_first, one_step = (np.mean((other - lines[0]) ** 2) for other in (lines[-1], lines[-2]))
        return 360 * count / (count - 1) if last_to_first < one_step / GEOMETRY.min_misfit_ratio else 360.0
    short, whole = (_centre_of_masses(lines, np.arange(count) * 180 / steps) for steps in (count, count - 1))
    return (
        180 * count / (count - 1)
        if short and whole and whole.misfit < short.misfit / GEOMETRY.min_misfit_ratio
        else 180.0
    )


def find_centre(lines: np.ndarray, degrees: np.ndarray, is_truncated: bool) -> float | None:
    """Return the bin of the rotation axis, from opposite views, centres of mass or the seam; None without evidence."""
    order = np.argsort(degrees)
    lines, degrees = lines[order], degrees[order]
    if len(degrees) < 3 or not np.ptp(lines):
        return None
    step = float(np.median(np.diff(degrees)))
    opposite = np.minimum(np.searchsorted(degrees, degrees + 180 - step / 2), len(degrees) - 1)
    paired = np.abs(degrees[opposite] - degrees - 180) <= step * 0.51  # half a step, and a little for rounding
    if paired.sum() >= len(degrees) / 4:
        centre, likeness = _opposite_views(lines[paired], lines[opposite[paired]])
        if likeness > GEOMETRY.min_mirror_correlation:
            return centre
    masses = None if is_truncated else _centre_of_masses(lines, degrees)
    half_turn = degrees <= degrees[0] + 180 + step / 2
    lacking = 180 - np.ptp(degrees[half_turn])
    if half_turn.sum() < 4 or lacking > (GEOMETRY.precise_seam_degrees if masses else GEOMETRY.max_seam_degrees):
        return masses.centre if masses else None
    seam, likeness = _centre_at_seam(lines[half_turn], degrees[half_turn])
    # Centres of mass are the more precise, but an uneven beam or a hardened one pulls them aside.
    if masses and (abs(masses.centre - seam) < 0.5 or likeness < 1 - GEOMETRY.correlation_tolerance):
        return masses.centre
    return seam if likeness > GEOMETRY.min_mirror_correlation else None


class _CentreOfMassFit(NamedTuple):
    """This holds the bin about which the centres of mass swing, and the variance that a sinusoid leaves."""

    centre: float
    misfit: float


def _centre_of_masses(lines: np.ndarray, degrees: np.ndarray) -> _CentreOfMassFit | None:
    """Fit the sinusoid that the projections' centres of mass trace about the axis."""
    # An end that the object grazes is no air.
    air = detector.between_ends(lines)
    lines = lines - (
        air
        if np.abs(air).max() < GEOMETRY.min_attenuation_share * lines.max()
        else np.minimum(air, np.median(lines.min(1)))
    )
    peaks = ndimage.uniform_filter(lines, GEOMETRY.smoothing_window_px).max(0)
    seen = np.flatnonzero(peaks > GEOMETRY.min_attenuation_share * peaks.max())
    bins = np.arange(seen[0], seen[-1] + 1) if seen.size else seen
    mass = lines[:, bins].sum(1, dtype=np.float64)
    if not (mass > 0).all():
        return None
    waves = np.stack([np.ones(len(degrees)), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1)
    places = lines[:, bins] @ bins / mass
    fit = np.linalg.lstsq(waves, places)[0]
    return (
        _CentreOfMassFit(float(fit[0]), float(np.var(places - waves @ fit))) if bins[0] <= fit[0] <= bins[-1] else None
    )


def _centre_at_seam(lines: np.ndarray, degrees: np.ndarray) -> tuple[float, float]:
    """Return the axis and the correlation from the two ends of half a turn.

    The last projection is the first one mirrored, but for its drift over the angle between.
    """

    def drift_before(later: int) -> float:
        """Return the drift per degree. Matching a projection to the reverse of its neighbour finds their shift."""
        axis, _ = _mirror_axis(lines[[later]], lines[[later - 1], ::-1])
        return (axis - (lines.shape[1] - 1) / 2) / (degrees[later] - degrees[later - 1] or np.inf)

    lacking = 180 - (degrees[-1] - degrees[0])
    centre, likeness = _mirror_axis(lines[:1], lines[-1:])
    return centre + lacking * (drift_before(-1) - drift_before(1)) / 2, likeness


def _opposite_views(front: np.ndarray, back: np.ndarray, *, mirror: bool = True) -> tuple[float, float]:
    """Return the `_mirror_axis` of what changes with the angle. Stripes and a round object would match in any case."""
    steady = (front.mean(0) + back.mean(0)) / 2
    return _mirror_axis(front - steady, (back - steady)[:, :: 1 if mirror else -1])


def _mirror_axis(front: np.ndarray, back: np.ndarray) -> tuple[float, float]:
    """Return the bin about which the rows of `back` best mirror those of `front`, and their correlation there."""
    front, back = (ndimage.gaussian_filter1d(rows.astype(float), 1) for rows in (front, back))
    ones = np.ones(front.shape[1])

    def over_overlap(values: np.ndarray) -> np.ndarray:
        return np.convolve(values.sum(0), ones)

    overlap = np.convolve(ones, ones)
    count, of_front, of_back = overlap * len(front), over_overlap(front), over_overlap(back)
    squares = over_overlap(front**2) + over_overlap(back**2)
    misfit = squares - 2 * signal.fftconvolve(front, back, axes=1).sum(0)
    variation = squares - (of_front + of_back) ** 2 / (2 * count)
    # An overlap with less variation than this holds only air, which would match too.
    guard = GEOMETRY.correlation_tolerance / 10 * variation.max() or 1
    likeness = 1 - (misfit + guard) / (variation + guard)
    allowed = np.flatnonzero(overlap >= max(2, GEOMETRY.min_overlap_share * len(ones)))
    best = allowed[np.argmax(likeness[allowed])]
    between = np.clip(peak_offset(*likeness[best - 1 : best + 2]), -0.5, 0.5)
    return float(best + between) / 2, float(likeness[best])
