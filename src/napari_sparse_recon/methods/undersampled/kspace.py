"""A k-space's values show how it was stored and sampled: its origins, its axes, its skipped lines and its noise.

The sampling masks for retrospective experiments are here too. They have the zero frequency at ``shape // 2``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .spikes import ScreenedKSpace


@dataclass(frozen=True)
class KSpaceDetection:
    """This sets how the layout and the noise of a k-space are recognised. All values are empirical."""

    min_peak_ratio: float = 5
    """Along an axis of k-space, the zero frequency has at least this many times the energy of the far half. Lower takes
    uneven slices for frequencies, and higher misses a noisy volume."""
    peak_tolerance_parts: int = 8
    """That peak may be off by one part in this many of the axis. Fewer parts allow a shifted echo, and a chance
    peak."""
    min_frame_correlation: float = 0.9
    """Frames and neighbouring slices correlate at least this well, and coils, each seeing its own side, do not. Higher
    takes moving frames for coils, and lower takes like coils for frames."""
    max_coils: int = 128
    """A longer axis never holds coils. Lower protects long series, and misses large arrays."""
    patch_half_side: int = 4
    """They are compared on the lowest frequencies, in a patch of twice this side. A larger one reads more, and sees
    more motion and noise."""
    min_edge_log_ratio: float = math.log(1.5)
    """One line must look this much more like the image's edge than the other, or the user is warned. Higher warns more
    often, of right guesses too."""
    air_brightness_share: float = 0.02
    """This share of the mean brightness is added to each brightness and jump, so that those of empty air do not decide.
    More hides a faint edge too."""
    min_equal_gaps_share: float = 0.9
    """Lines count as skipped evenly if this share of the gaps between them are equal. Lower warns of random patterns
    too."""
    noise_radius_quantile: float = 0.9
    """The noise is measured beyond this quantile of the sampled frequencies. Higher includes less signal, and fewer
    samples."""
    max_padding_share: float = 1e-5
    """Less than this share of the RMS sample is a zero that was added, or the rounding that a transform left in its
    place. Higher drops real noise too."""
    min_noise_share: float = 1e-4
    """The noise counts as at least this share of the RMS sample, for a simulation without any. Higher smooths clean
    data more."""


DETECTION = KSpaceDetection()


class KSpaceOrigins(NamedTuple):
    """This holds the `shift` setting that suits a k-space, and whether the evidence for it is clear."""

    shift: str
    is_clear: bool


def find_origins(coils: np.ndarray, *, is_screened: bool) -> KSpaceOrigins:
    """Return where k-space and the image have their origins, judged from all of (coils, *space) at once.

    The image's origin decides only where it is cut open. The true edge is darker than a line through the middle, or
    there is a jump across it; the brightest parts say nothing, for under a surface coil they are at the rim.
    """
    coils = np.nan_to_num(coils) / (np.abs(np.nan_to_num(coils)).max() or 1)
    if not _peaks_in_the_middle(coils):
        return KSpaceOrigins("none", True)
    if is_screened:  # a spike would ripple over the darkest edge
        coils = fft.ifftshift(coils, range(1, coils.ndim))
        ScreenedKSpace(coils, coils != 0).leave_out_gross_faults()
    image = np.sqrt(sum(np.abs(fft.ifftn(coil)) ** 2 for coil in coils))
    if not np.ptp(image):
        return KSpaceOrigins("both", True)
    first, middle = (_edge_likeness(image, share) for share in (0, 0.5))
    return KSpaceOrigins("k-space" if first >= middle else "both", abs(first - middle) > DETECTION.min_edge_log_ratio)


def is_frequency_axis(values: np.ndarray, axis: int) -> bool:
    """Return whether the energy gathers at an origin along `axis`. Coils, slices and frames each have about as much."""
    energy = _rows_along(np.abs(np.nan_to_num(values)).astype(float) ** 2, axis).sum(1)
    size, peak = len(energy), int(np.argmax(energy))
    far = np.abs(fft.fftfreq(size)) >= 0.25
    is_at_origin = min(peak, size - peak, abs(peak - size // 2)) <= size // DETECTION.peak_tolerance_parts
    return (
        bool(is_at_origin and energy[peak] >= DETECTION.min_peak_ratio * np.median(np.roll(energy, -peak)[far]))
        if size > 1
        else True
    )


def name_axes(data: Any, to_complex: Callable[[np.ndarray], np.ndarray]) -> str:
    """Return the axes of a k-space with three or four of them. Coils and frames may come first, or last as in MATLAB.

    It may lead with an axis of real and imaginary parts, which `to_complex` joins.
    """
    lowest, moved = to_complex(lowest_frequencies(data)), 0
    first = data.ndim - lowest.ndim
    while moved < lowest.ndim - 2 and 2 * data.shape[-1] <= max(data.shape[first:]):
        turned = np.moveaxis(data, -1, first)
        if is_frequency_axis(patch := to_complex(lowest_frequencies(turned)), 0):
            break
        data, lowest, moved = turned, patch, moved + 1
    axes = _name_leading_axes(lowest)
    return axes[moved:] + axes[:moved]


def _name_leading_axes(lowest: np.ndarray) -> str:
    """Return the axes of a k-space with three or four of them, from its `lowest_frequencies`."""

    def coils_or(other: str, axis: int) -> str:
        rows = _rows_along(lowest, axis).astype(complex)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
        likeness = np.abs(np.sum(rows[1:] * rows[:-1].conj(), 1))
        return (
            "C"
            if 1 < len(rows) <= DETECTION.max_coils and np.median(likeness) < DETECTION.min_frame_correlation
            else other
        )

    is_volume = is_frequency_axis(lowest, -3)
    inner = "Z" if is_volume else coils_or("T", -3)
    if lowest.ndim == 3:
        return inner + "YX"
    outer = "T" if inner == "C" else coils_or("T" if is_volume else "P", 0)
    return outer + inner + "YX"


def lowest_frequencies(data: Any) -> np.ndarray:
    """Return a small patch of each plane: that in the middle or that at index 0, whichever is the stronger."""
    middle = tuple(
        slice(max(0, size // 2 - DETECTION.patch_half_side), size // 2 + DETECTION.patch_half_side)
        for size in data.shape[-2:]
    )
    patches = (
        np.nan_to_num(np.asarray(data[..., *where])) for where in (middle, (slice(2 * DETECTION.patch_half_side),) * 2)
    )
    return max(patches, key=lambda patch: np.abs(patch).max())


def skips_lines_evenly(sampled: np.ndarray) -> bool:
    """Return whether lines are skipped evenly, as in parallel imaging.

    The copies of the object that this makes are as sparse as the object itself.
    """
    for axis in range(sampled.ndim):
        lines = np.flatnonzero(fft.fftshift(_rows_along(sampled, axis).any(1)))
        gaps = np.diff(lines)
        wide = gaps[gaps > 1]
        if wide.size >= max(4, gaps.size / 4) and np.mean(wide == np.median(wide)) > DETECTION.min_equal_gaps_share:
            return True
    return False


def noise_level(spectrum: np.ndarray) -> float:
    """Return the σ of a real or an imaginary part, from the outermost samples. It includes their signal."""
    magnitudes = np.abs(spectrum).astype(np.float64)
    typical = math.sqrt(np.mean(magnitudes**2))
    if not typical:
        return 0.0
    measured = magnitudes > DETECTION.max_padding_share * typical
    radius = reduce(np.add.outer, [fft.fftfreq(size).astype(np.float32) ** 2 for size in spectrum.shape])[measured]
    level = np.median(magnitudes[measured][radius >= np.quantile(radius, DETECTION.noise_radius_quantile)]) / math.sqrt(
        2 * math.log(2)
    )
    return float(max(level, DETECTION.min_noise_share * typical))


def _rows_along(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the values with a row for each index along `axis`."""
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)


def _peaks_in_the_middle(coils: np.ndarray) -> bool:
    """Return whether the magnitude gathers in the middle of a plane, rather than at index 0."""
    plane = np.abs(coils).reshape(-1, *coils.shape[-2:]).sum(0, dtype=np.float64)
    plane = np.log1p(plane / (plane.mean() or 1))  # so that a few spoilt lines do not outweigh the rest
    profiles = (plane.sum(0), plane.sum(1))
    return bool(sum(profile @ np.cos(2 * np.pi * fft.fftfreq(len(profile))) for profile in profiles) <= 0)


def _edge_likeness(image: np.ndarray, share: float) -> float:
    """Return the logarithm of the darkness and the jump of the cut that lies this `share` along each axis."""
    faint, brightness, jumps = DETECTION.air_brightness_share * image.mean(), [], []
    for axis, size in enumerate(image.shape):
        lines = np.take(image, np.arange(-3, 3) + math.ceil(share * size), axis, mode="wrap")
        steps = _rows_along(np.abs(np.diff(lines, axis=axis)), axis).mean(1) + faint
        brightness.append(np.take(lines, [2, 3], axis).mean() + faint)
        jumps.append(max(1, steps[2] / steps[[0, 4]].max()))
    return float(np.log(jumps).sum() - np.log(brightness).sum())


def radial_lines(shape: tuple[int, ...], lines: int) -> np.ndarray:
    """Return evenly turned lines through the middle of the last two axes; in a volume, the same in every plane."""
    mask, size = np.zeros(shape[-2:], bool), max(shape[-2:])
    angles = np.pi * np.arange(lines) / lines
    directions = np.stack([np.sin(angles), np.cos(angles)])
    steps = (directions / np.abs(directions).max(0))[..., None] * np.arange(-(size // 2), size // 2 + 1) / size
    rows, columns = (
        (np.rint(step * side).astype(int) + side // 2) % side for step, side in zip(steps, mask.shape, strict=True)
    )
    mask[rows, columns] = True
    return np.broadcast_to(mask, shape)


def variable_density(shape: tuple[int, ...], fraction: float, seed: int) -> np.ndarray:
    """Return random samples, whose density falls with the square of the frequency outside a fully sampled middle."""
    squared = sum(line**2 for line in np.ix_(*((np.arange(size) - size // 2) / size for size in shape)))
    rank = np.random.default_rng(seed).random(shape) * squared
    count = max(1, round(fraction * math.prod(shape)))
    return rank <= np.partition(rank.ravel(), count - 1)[count - 1]
