"""How a scan was taken, read from its sinogram: along which axis the angles run, how far, and about which bin."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, signal

from ...numerics.peaks import peak_offset
from .detector import between_ends

_CLEARLY = 4
"""One reading must leave this many times less unexplained than another to be preferred."""
_MIRRORED = 0.8
"""Halves of a sinogram that correlate this well, one of them mirrored, were taken from opposite sides."""
_LEAST_OVERLAP = 1 / 8
"""Of the detector. Less lets an axis lie nearer to its end, and lets more chance likenesses in."""
_FAINT = 0.03
"""Bins that never attenuate this share of the peak are left out of the centres of mass."""
_ALIKE = 0.02
"""A correlation this near to 1 is as good as pixels allow."""
_NARROW_SEAM, _WIDEST_SEAM = 1.5, 10.0
"""Degrees short of half a turn at which its ends can be matched to within a bin, and at all."""
_FEWEST_VIEWS = 8
"""With fewer, half a turn is assumed."""
_NEAREST = 0.51
"""Of a step: a half, and a little for rounding."""
_CALMING = 5
"""The side of the mean that keeps noise from passing for the object."""
_ONLY_AIR = _ALIKE / 10
"""Of the largest variation. An overlap with less holds only air, which would match too."""


def find_angle_axis(plane: np.ndarray) -> Literal["X", "Y"] | None:
    """Every projection holds the same mass, while the bins of the detector see very different amounts of it."""
    down, across = (float(np.var(ndimage.median_filter(plane.mean(axis, dtype=float), 3))) for axis in (1, 0))
    return "X" if down > _CLEARLY * across else "Y" if across > _CLEARLY * down else None


def find_arc(lines: np.ndarray) -> float:
    """Half a turn or a whole one, and a step more if the last projection is at its end."""
    count, half = len(lines), len(lines) // 2
    if count < _FEWEST_VIEWS:
        return 180.0
    front, back = lines[:half], lines[half : 2 * half]
    mirrored, as_they_are = (_opposite_views(front, back, mirror=mirror)[1] for mirror in (True, False))
    # The halves of a symmetric object's sinogram are alike whether one is mirrored or not, and so tell nothing.
    if mirrored > _MIRRORED and 1 - as_they_are > _CLEARLY * max(1 - mirrored, _ALIKE):
        last_to_first, one_step = (np.mean((other - lines[0]) ** 2) for other in (lines[-1], lines[-2]))
        return 360 * count / (count - 1) if last_to_first < one_step / _CLEARLY else 360.0
    short, whole = (_centre_of_masses(lines, np.arange(count) * 180 / steps) for steps in (count, count - 1))
    return 180 * count / (count - 1) if short and whole and whole.misfit < short.misfit / _CLEARLY else 180.0


def find_centre(lines: np.ndarray, degrees: np.ndarray, is_truncated: bool) -> float | None:
    """By the best evidence that the scan offers, if it offers any."""
    order = np.argsort(degrees)
    lines, degrees = lines[order], degrees[order]
    if len(degrees) < 3 or not np.ptp(lines):
        return None
    step = float(np.median(np.diff(degrees)))
    opposite = np.minimum(np.searchsorted(degrees, degrees + 180 - step / 2), len(degrees) - 1)
    paired = np.abs(degrees[opposite] - degrees - 180) <= step * _NEAREST
    if paired.sum() >= len(degrees) / 4:
        centre, likeness = _opposite_views(lines[paired], lines[opposite[paired]])
        if likeness > _MIRRORED:
            return centre
    masses = None if is_truncated else _centre_of_masses(lines, degrees)
    half_turn = degrees <= degrees[0] + 180 + step / 2
    lacking = 180 - np.ptp(degrees[half_turn])
    if half_turn.sum() < 4 or lacking > (_NARROW_SEAM if masses else _WIDEST_SEAM):
        return masses.centre if masses else None
    seam, likeness = _centre_at_seam(lines[half_turn], degrees[half_turn])
    # Centres of mass are the more precise, but an uneven beam or a hardened one pulls them aside.
    if masses and (abs(masses.centre - seam) < 0.5 or likeness < 1 - _ALIKE):
        return masses.centre
    return seam if likeness > _MIRRORED else None


class _Sinusoid(NamedTuple):
    centre: float
    misfit: float


def _centre_of_masses(lines: np.ndarray, degrees: np.ndarray) -> _Sinusoid | None:
    """The projections' centres of mass trace a sinusoid about the axis."""
    # An end that the object grazes is no air.
    air = between_ends(lines)
    lines = lines - (air if np.abs(air).max() < _FAINT * lines.max() else np.minimum(air, np.median(lines.min(1))))
    peaks = ndimage.uniform_filter(lines, _CALMING).max(0)
    seen = np.flatnonzero(peaks > _FAINT * peaks.max())
    bins = np.arange(seen[0], seen[-1] + 1) if seen.size else seen
    mass = lines[:, bins].sum(1, dtype=np.float64)
    if not (mass > 0).all():
        return None
    waves = np.stack([np.ones(len(degrees)), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1)
    places = lines[:, bins] @ bins / mass
    fit = np.linalg.lstsq(waves, places)[0]
    return _Sinusoid(float(fit[0]), float(np.var(places - waves @ fit))) if bins[0] <= fit[0] <= bins[-1] else None


def _centre_at_seam(lines: np.ndarray, degrees: np.ndarray) -> tuple[float, float]:
    """The last projection of half a turn is the first one mirrored, but for its drift over the angle between."""

    def drift_before(later: int) -> float:
        """Per degree. Matching one projection to the reverse of its neighbour finds the shift between the two."""
        axis, _ = _mirror_axis(lines[[later]], lines[[later - 1], ::-1])
        return (axis - (lines.shape[1] - 1) / 2) / (degrees[later] - degrees[later - 1] or np.inf)

    lacking = 180 - (degrees[-1] - degrees[0])
    centre, likeness = _mirror_axis(lines[:1], lines[-1:])
    return centre + lacking * (drift_before(-1) - drift_before(1)) / 2, likeness


def _opposite_views(front: np.ndarray, back: np.ndarray, *, mirror: bool = True) -> tuple[float, float]:
    """`_mirror_axis` of what changes with the angle. Stripes do not, and a round object would match in any case."""
    steady = (front.mean(0) + back.mean(0)) / 2
    return _mirror_axis(front - steady, (back - steady)[:, :: 1 if mirror else -1])


def _mirror_axis(front: np.ndarray, back: np.ndarray) -> tuple[float, float]:
    """The bin about which the rows of `back` best mirror those of `front`, and their correlation there."""
    front, back = (ndimage.gaussian_filter1d(rows.astype(float), 1) for rows in (front, back))
    ones = np.ones(front.shape[1])

    def over_overlap(values: np.ndarray) -> np.ndarray:
        return np.convolve(values.sum(0), ones)

    overlap = np.convolve(ones, ones)
    count, of_front, of_back = overlap * len(front), over_overlap(front), over_overlap(back)
    squares = over_overlap(front**2) + over_overlap(back**2)
    misfit = squares - 2 * signal.fftconvolve(front, back, axes=1).sum(0)
    variation = squares - (of_front + of_back) ** 2 / (2 * count)
    guard = _ONLY_AIR * variation.max() or 1
    likeness = 1 - (misfit + guard) / (variation + guard)
    allowed = np.flatnonzero(overlap >= max(2, _LEAST_OVERLAP * len(ones)))
    best = allowed[np.argmax(likeness[allowed])]
    between = np.clip(peak_offset(*likeness[best - 1 : best + 2]), -0.5, 0.5)
    return float(best + between) / 2, float(likeness[best])
