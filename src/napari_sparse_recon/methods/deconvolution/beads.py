"""This module finds the beads in one channel of a field, measures those that can be used, and averages them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import fft, ndimage, spatial, special

from ...measuring.fine_noise import robust_deviation
from ...measuring.saturation import find_ceiling
from ...numerics.parallel import checkpoint
from ...numerics.quantiles import weighted_median
from ...numerics.resampling import resampled
from .measured_psf import find_centre, widths


@dataclass(frozen=True)
class BeadSelection:
    """These choose the beads that are averaged. All are empirical.

    More beads give less noise, but one that is double or has a neighbour widens the PSF.
    """

    min_height_sigmas: int = 8
    """A bead stands so high above the noise."""
    min_height_over_typical: float = 0.1
    """It also reaches this fraction of a typical bead, which leaves out rings and dirt."""
    light_over_median: tuple[float, float] = (0.5, 1.5)
    """A dimmer bead is not like the others, and a brighter one may be two."""
    width_over_median: tuple[float, float] = (0.65, 1.4)
    """A narrower spot is a hot pixel, and a wider one is a clump or out of focus. Closer limits also leave out the
    beads that show how the PSF changes across the field."""
    min_window_widths: float = 1.5
    """A bead needs a free window of this radius, in widths of a bead."""
    max_window_widths: int = 12
    """A wider window would add more noise than skirt."""
    dropped_crowded_fraction: float = 0.2
    """So many of the beads are given up, for a window as wide as the others allow."""


@dataclass(frozen=True)
class BeadRemoval:
    """These bound the division of the mean bead's spectrum by a ball's. All are empirical."""

    least_gain: float = 0.05
    """A lower gain of the ball is not inverted in full. Lower is truer for large beads, and noisier."""
    min_power_over_noise: float = 4.0
    """A frequency with this power is corrected by half. Higher leaves more of the ball in a noisy PSF."""
    max_diameter_over_width: float = 1.2
    """A ball's own image is 0.87 diameters wide, so beads that look narrower than this allows have another size."""


BEAD_SELECTION = BeadSelection()
BEAD_REMOVAL = BeadRemoval()
_TAPS, _PROFILE_SAMPLES = 12, 8
"""Beads are interpolated through so many samples, and their profiles at so many places to a voxel."""


class Rejection(StrEnum):
    """It says why a bead is not used."""

    NONE = ""
    EDGE = "near the edge"
    CROWDED = "near another"
    SATURATED = "saturated"
    CUT = "cut off in z"
    BRIGHT = "too bright"
    DIM = "too dim"
    WIDE = "too wide"
    NARROW = "too narrow"


@dataclass(frozen=True, eq=False)
class BeadField:
    """It holds the beads of one channel. Lengths are in voxels, in the order of the image's axes."""

    centres: np.ndarray
    rejections: np.ndarray
    widths: np.ndarray
    """They are each bead's full widths at half maximum (FWHM) without its own size, or NaN if it was not measured."""
    psf: np.ndarray
    """It is the mean of those that are used, without their size, and still with any background."""

    @property
    def is_used(self) -> np.ndarray:
        return np.asarray(self.rejections == Rejection.NONE)


def distil_beads(image: np.ndarray, diameters: Sequence[float]) -> BeadField:
    """Find the single, isolated beads in an `image`, and average them. Their `diameters` are in voxels, by axis."""
    ceiling, background = find_ceiling(image), np.median(image)
    image = image - background
    spots, width = _find_spots(image)
    gaps = spatial.KDTree(spots).query(spots, 2, p=np.inf)[0][:, 1]
    to_edge = np.minimum(spots, np.array(image.shape[-2:]) - 1 - spots).min(1)
    # A window must hold the skirts of its own bead, and no other bead.
    room = np.minimum(gaps / 2, to_edge).astype(int)
    cramped = np.where(to_edge <= gaps / 2, Rejection.EDGE, Rejection.CROWDED)
    least = math.ceil(BEAD_SELECTION.min_window_widths * width)
    rejections = np.where(room < least, cramped, Rejection.NONE).astype("U16")
    centres = np.array([[*np.argwhere(image[..., y, x] == image[..., y, x].max())[0], y, x] for y, x in spots], float)
    sizes, peaks = np.full(centres.shape, np.nan), np.full(len(spots), np.nan)
    for index in np.flatnonzero(rejections == Rejection.NONE):
        checkpoint()
        radius = min(room[index], 2 * least)
        bead = _window(image, spots[index], radius)
        if ceiling is not None and bead.max() >= ceiling - background:
            rejections[index] = Rejection.SATURATED
            continue
        bead = bead - np.median(bead[..., [0, -1], :])
        centre = find_centre(bead)
        centres[index], sizes[index], peaks[index] = centre, fine_widths(bead, centre), bead.max()
        centres[index, -2:] += spots[index] - radius
        if image.ndim == 3 and bead[[0, -1], radius, radius].max() > peaks[index] / 2:
            rejections[index] = Rejection.CUT
    _reject_unlike(rejections, peaks * sizes[:, -1] * sizes[:, -2], sizes[:, -2:])
    # The window is as wide as most of the beads allow.
    roomy = np.quantile(room[rejections == Rejection.NONE], BEAD_SELECTION.dropped_crowded_fraction, method="lower")
    radius = int(min(roomy, BEAD_SELECTION.max_window_widths * width))
    rejections = np.where((rejections == Rejection.NONE) & (room < radius), cramped, rejections)
    mean = _mean_bead(image, centres[rejections == Rejection.NONE], radius)
    if not any(diameters):
        return BeadField(centres, rejections, sizes, mean)
    psf = _without_ball(mean, diameters)
    return BeadField(centres, rejections, sizes * np.divide(fine_widths(psf), fine_widths(mean)), psf)


def _find_spots(image: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the row and the column of each spot, and the lateral width of a typical one."""
    smooth = ndimage.gaussian_filter(image, 1)
    noise = robust_deviation(smooth - np.median(smooth))
    flat = smooth.max(0) if image.ndim == 3 else smooth
    is_peak = (flat > BEAD_SELECTION.min_height_sigmas * noise) & (flat == ndimage.maximum_filter(flat, 3))
    if not is_peak.any():
        raise ValueError("No bead stands out from the noise: choose an image of beads.")
    # Half of the peaks' summed height is in brighter ones, so neither one clump nor many faint rings decide.
    typical = weighted_median(flat[is_peak], flat[is_peak])
    width = max(widths(smooth, tuple(np.argwhere(smooth == typical)[0].tolist()))[-2:])
    is_peak &= flat > BEAD_SELECTION.min_height_over_typical * typical
    regions, count = ndimage.label(is_peak & (flat == ndimage.maximum_filter(flat, 2 * math.ceil(width) + 1)))
    return np.rint(ndimage.center_of_mass(is_peak, regions, range(1, count + 1))).astype(int), width


def _window(image: np.ndarray, spot: np.ndarray, radius: int) -> np.ndarray:
    """Return the square around a `spot` in every plane, as far as the image reaches."""
    rows, columns = (slice(max(middle - radius, 0), middle + radius + 1) for middle in spot)
    return image[..., rows, columns]


def _reject_unlike(rejections: np.ndarray, light: np.ndarray, lateral: np.ndarray) -> None:
    """Mark, in place, the beads whose light or width is not the usual one, or refuse the field if none is left."""
    is_open = rejections == Rejection.NONE
    if is_open.any():
        light = light / np.quantile(light[is_open], 0.5, method="lower")
        lateral = lateral / np.quantile(lateral[is_open], 0.5, axis=0, method="lower")
        (narrowest, widest), (dimmest, brightest) = BEAD_SELECTION.width_over_median, BEAD_SELECTION.light_over_median
        faults = {
            Rejection.NARROW: (lateral < narrowest).any(1),
            Rejection.WIDE: (lateral > widest).any(1),
            Rejection.BRIGHT: light > brightest,
            Rejection.DIM: light < dimmest,
        }
        rejections[is_open] = np.select(list(faults.values()), list(faults), Rejection.NONE)[is_open]
    if not (rejections == Rejection.NONE).any():
        counts = ", ".join(
            f"{n} {reason}" for reason, n in zip(*np.unique(rejections, return_counts=True), strict=True)
        )
        raise ValueError(f"No bead can be used ({counts}): choose a sparse, unsaturated field that holds their focus.")


def _mean_bead(image: np.ndarray, centres: np.ndarray, radius: int) -> np.ndarray:
    """Return the mean of the beads at these centres, aligned to a fraction of a voxel."""
    radii = [len(image) // 2] * (image.ndim - 2) + [radius, radius]
    total, cover = np.zeros([2 * each + 1 for each in radii], np.float32), np.zeros(1)
    for centre in centres:
        checkpoint()
        spot = centre[-2:].round().astype(int)
        bead, within = _window(image, spot, radius + _TAPS // 2), centre.copy()
        within[-2:] -= np.maximum(spot - radius - _TAPS // 2, 0)
        for axis, (middle, reach) in enumerate(zip(within, radii, strict=True)):
            bead = resampled(bead, middle + np.arange(-reach, reach + 1), axis, _TAPS)
        is_seen = np.ones(1, bool)
        if image.ndim == 3:
            is_seen = np.abs(centre[0] + np.arange(-radii[0], radii[0] + 1) - (len(image) - 1) / 2) < len(image) / 2
            is_seen = is_seen[:, None, None]
        total, cover = total + bead * is_seen, cover + is_seen
    return (total / np.maximum(cover, 1)).astype(np.float32)


def fine_widths(bead: np.ndarray, centre: Sequence[float] | np.ndarray | None = None) -> list[float]:
    """Return the FWHM of a smooth profile along each axis, through a `centre` or else the middle."""
    centre, found = [size // 2 for size in bead.shape] if centre is None else centre, []
    for axis, size in enumerate(bead.shape):
        line = bead
        for other in (each for each in range(bead.ndim) if each != axis):
            line = resampled(line, np.array([centre[other]], float), other, _TAPS)
        profile = resampled(line.ravel(), np.arange(0, size - 0.99, 1 / _PROFILE_SAMPLES), 0, _TAPS)
        found.append(widths(profile)[0] / _PROFILE_SAMPLES if profile.max() > 0 else math.nan)
    return found


def _without_ball(bead: np.ndarray, diameters: Sequence[float]) -> np.ndarray:
    """Return the image of a point, from that of an evenly stained ball, at the frequencies that are above the noise."""
    if diameters[-1] > BEAD_REMOVAL.max_diameter_over_width * min(fine_widths(bead)[-2:]):
        raise ValueError("bead_diameter is in µm, and beads of that size would look wider than these do.")
    # A cone does not end within the stack, so its ends must not meet.
    margin = 4 * (bead.ndim - 2)
    wide = np.pad(bead, [(margin, margin)] * (bead.ndim - 2) + [(0, 0)] * 2, "symmetric")
    frequencies = np.ix_(*(fft.fftfreq(size) * side for size, side in zip(wide.shape, diameters, strict=True)))
    # A ball's transform is 3·j₁(x)/x, where x is the angular frequency times its radius.
    phase = np.pi * np.sqrt(sum(line**2 for line in frequencies)) + 1e-6
    ball, spectrum = 3 * special.spherical_jn(1, phase) / phase, fft.fftn(wide)
    power = ndimage.uniform_filter(np.abs(spectrum) ** 2, 3, mode="wrap").clip(0)
    noise = wide.size * robust_deviation(np.diff(bead[..., [0, -1], :])) ** 2 / 2 + 1e-9 * power.max()
    inverse = ball * (1 + BEAD_REMOVAL.least_gain**2) / (ball**2 + BEAD_REMOVAL.least_gain**2)
    gain = 1 + (inverse - 1) * power / (power + BEAD_REMOVAL.min_power_over_noise * noise)
    return fft.ifftn(spectrum * gain).real[margin : len(wide) - margin].astype(np.float32)
