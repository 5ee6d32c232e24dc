"""How a k-space was stored, read from its values: where the origins are, what its axes hold, and its noise."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

_PEAKED = 5
"""Along an axis of k-space, the zero frequency has at least this many times the energy of the far half."""
_SAME_VIEW = 0.9
"""Frames and neighbouring slices correlate at least this well. Coils, each seeing its own side, do not."""
_MOST_COILS = 128
_PATCH = 4
"""Half the side of the patch of lowest frequencies."""
_DECISIVE = math.log(1.5)
"""How much more one line must look like the image's edge than the other."""
_PADDING = 1e-5
"""Of the RMS sample. Less is a zero that was added, or the rounding that a transform left in its place."""
_LEAST_NOISE = 1e-4
"""Of the RMS sample, for a simulation without noise."""
_FAR_HALF = 0.25
"""Cycles per sample."""
_NEAR_ORIGIN = 8
"""The peak may be off by one part in this many of the axis."""
_REGULAR = 0.9
"""The share of the gaps between lines that are equal, where they are skipped evenly."""
_OUTERMOST = 0.9
_FAINT = 0.02
"""Of the mean brightness. It is added to each brightness and jump, so that those of empty air do not decide."""


class Origins(NamedTuple):
    shift: str
    is_clear: bool


def find_origins(coils: np.ndarray) -> Origins:
    """From all of (coils, *space) at once.

    The image's origin decides only where it is cut open. The true edge is darker than a line through the middle, or
    there is a jump across it; the brightest parts say nothing, for under a surface coil they are at the rim.
    """
    coils = np.nan_to_num(coils) / (np.abs(np.nan_to_num(coils)).max() or 1)
    if not _peaks_in_the_middle(coils):
        return Origins("none", True)
    image = np.sqrt(sum(np.abs(fft.ifftn(coil)) ** 2 for coil in coils))
    if not np.ptp(image):
        return Origins("both", True)
    first, middle = (_edge_likeness(image, share) for share in (0, 0.5))
    return Origins("k-space" if first >= middle else "both", abs(first - middle) > _DECISIVE)


def is_frequency_axis(values: np.ndarray, axis: int) -> bool:
    """Whether the energy gathers at an origin along `axis`. Coils, slices and frames each have about as much."""
    energy = _rows_along(np.abs(np.nan_to_num(values)).astype(float) ** 2, axis).sum(1)
    size, peak = len(energy), int(np.argmax(energy))
    far = np.abs(fft.fftfreq(size)) >= _FAR_HALF
    is_at_origin = min(peak, size - peak, abs(peak - size // 2)) <= size // _NEAR_ORIGIN
    return bool(is_at_origin and energy[peak] >= _PEAKED * np.median(np.roll(energy, -peak)[far])) if size > 1 else True


def name_leading_axes(lowest: np.ndarray) -> str:
    """The axes of a k-space with three or four of them, from its `lowest_frequencies`."""

    def coils_or(other: str, axis: int) -> str:
        rows = _rows_along(lowest, axis).astype(complex)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
        likeness = np.abs(np.sum(rows[1:] * rows[:-1].conj(), 1))
        return "C" if 1 < len(rows) <= _MOST_COILS and np.median(likeness) < _SAME_VIEW else other

    is_volume = is_frequency_axis(lowest, -3)
    inner = "Z" if is_volume else coils_or("T", -3)
    if lowest.ndim == 3:
        return inner + "YX"
    outer = "T" if inner == "C" else coils_or("T" if is_volume else "P", 0)
    return outer + inner + "YX"


def lowest_frequencies(data: Any) -> np.ndarray:
    """A small patch of each plane: that in the middle or that at index 0, whichever is the stronger."""
    middle = tuple(slice(max(0, size // 2 - _PATCH), size // 2 + _PATCH) for size in data.shape[-2:])
    patches = (np.nan_to_num(np.asarray(data[..., *where])) for where in (middle, (slice(2 * _PATCH),) * 2))
    return max(patches, key=lambda patch: np.abs(patch).max())


def skips_lines_evenly(sampled: np.ndarray) -> bool:
    """As parallel imaging does. The copies of the object that this makes are as sparse as the object itself."""
    for axis in range(sampled.ndim):
        lines = np.flatnonzero(fft.fftshift(_rows_along(sampled, axis).any(1)))
        gaps = np.diff(lines)
        wide = gaps[gaps > 1]
        if wide.size >= max(4, gaps.size / 4) and np.mean(wide == np.median(wide)) > _REGULAR:
            return True
    return False


def noise_level(spectrum: np.ndarray) -> float:
    """Of a real or an imaginary part, from the outermost tenth of what was measured. It includes their signal."""
    magnitudes = np.abs(spectrum).astype(np.float64)
    typical = math.sqrt(np.mean(magnitudes**2))
    if not typical:
        return 0.0
    measured = magnitudes > _PADDING * typical
    radius = reduce(np.add.outer, [fft.fftfreq(size).astype(np.float32) ** 2 for size in spectrum.shape])[measured]
    level = np.median(magnitudes[measured][radius >= np.quantile(radius, _OUTERMOST)]) / math.sqrt(2 * math.log(2))
    return float(max(level, _LEAST_NOISE * typical))


def _rows_along(values: np.ndarray, axis: int) -> np.ndarray:
    """A row for each index along `axis`."""
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)


def _peaks_in_the_middle(coils: np.ndarray) -> bool:
    plane = np.abs(coils).reshape(-1, *coils.shape[-2:]).sum(0, dtype=np.float64)
    profiles = (plane.sum(0), plane.sum(1))
    return bool(sum(profile @ np.cos(2 * np.pi * fft.fftfreq(len(profile))) for profile in profiles) <= 0)


def _edge_likeness(image: np.ndarray, share: float) -> float:
    """Of the cut that lies this `share` of the way along each axis: the logarithm of its darkness and of its jump."""
    faint, brightness, jumps = _FAINT * image.mean(), [], []
    for axis, size in enumerate(image.shape):
        lines = np.take(image, np.arange(-3, 3) + math.ceil(share * size), axis, mode="wrap")
        steps = _rows_along(np.abs(np.diff(lines, axis=axis)), axis).mean(1) + faint
        brightness.append(np.take(lines, [2, 3], axis).mean() + faint)
        jumps.append(max(1, steps[2] / steps[[0, 4]].max()))
    return float(np.log(jumps).sum() - np.log(brightness).sum())
