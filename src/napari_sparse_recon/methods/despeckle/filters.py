"""This module holds the local averages: of a B-scan with its neighbours, and the median and bilateral filters.

The two filters are what ELRpSD is compared with.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel, map_parallel
from ...numerics.smoothing import gaussian_taps, smooth
from ..oct.domain import MEAN_REACH
from ..oct.motion import register
from ..oct.speckle import Speckle, mixed_difference

# Window values that one task visits, so that Stop is never far off.
_WORK = 2_000_000


@dataclass(frozen=True)
class NeighborFusion:
    """These decide where a neighbour shows the same thing as the B-scan. All values are empirical."""

    blur_sigmas_pixels: tuple[float, float] = (2.0, 3.0)
    """Two scans are compared after a blur with these σ in depth and sideways."""
    half_weight_sigmas: float = 2.8
    """A neighbour counts half where it differs by this many deviations of the speckle."""


_FUSION = NeighborFusion()


def median(scan: np.ndarray, radius: int) -> np.ndarray:
    """Return the median of the square window around each pixel."""
    padded, size = np.pad(scan, ((radius, radius), (0, 0)), "symmetric"), 2 * radius + 1
    rows = max(size, _WORK // (scan.shape[1] * size**2))

    def strip(start: int) -> np.ndarray:
        return ndimage.median_filter(padded[start : start + rows + 2 * radius], size)[radius:-radius]

    return np.concatenate(map_parallel(strip, range(0, len(scan), rows)))


def bilateral(scan: np.ndarray, radius: int, tolerance: np.ndarray) -> np.ndarray:
    """Return the mean under Gaussian weights, with a σ of half the `radius` in space and of `tolerance` in value.

    Each pixel has its own `tolerance`.
    """
    padded, out = np.pad(scan, radius, "symmetric"), np.empty_like(scan)
    falloff = (-0.5 / tolerance**2).astype(np.float32)
    rows = max(2, 8 * _WORK // (scan.shape[1] * (2 * radius + 1) ** 2))  # compiled, so it visits more
    for start in range(0, len(scan), rows):
        part = out[start : start + rows]
        in_parallel(_bilateral, len(part), padded[start:], falloff[start:], radius, part)
    return out


@kernel
def _bilateral(start: int, stop: int, padded: np.ndarray, falloff: np.ndarray, radius: int, out: np.ndarray) -> None:
    width = out.shape[1]
    for i in range(start, stop):
        centre, row_falloff = padded[i + radius, radius:], falloff[i]
        total, weights = np.zeros(width, np.float32), np.zeros(width, np.float32)
        for y in range(2 * radius + 1):
            for x in range(2 * radius + 1):
                other = padded[i + y, x:]
                distance = np.float32(-2 * ((y - radius) ** 2 + (x - radius) ** 2) / radius**2)
                for j in range(width):
                    step = other[j] - centre[j]
                    weight = np.exp(distance + row_falloff[j] * step * step)
                    total[j] += weight * other[j]
                    weights[j] += weight
        for j in range(width):
            out[i, j] = total[j] / weights[j]


def fuse(
    scan: np.ndarray, share: np.ndarray, neighbors: Iterable[tuple[np.ndarray, np.ndarray]], speckle: Speckle
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted average, and the share of the speckle's deviation that is left in each of its pixels.

    Each neighbour comes with the mask of its valid pixels. One that shows something else, such as the tissue beside a
    small lesion, loses its weight there.
    """
    level = smooth(scan, _FUSION.blur_sigmas_pixels)
    passed = speckle.response(*(gaussian_taps(sigma)[None] for sigma in _FUSION.blur_sigmas_pixels)).ravel()
    chance = 2 * np.square(_FUSION.half_weight_sigmas * speckle.lookup(passed, level) * share)
    total, weights, squares, likeness = np.zeros_like(scan), np.ones_like(scan), np.ones_like(scan), []
    for neighbor, valid in neighbors:
        moved, inside = register(scan, neighbor, valid)
        if not inside.any():
            continue
        difference, covered = (moved - scan) * inside, inside.astype(np.float32)
        difference -= covered * _broad(difference) / np.maximum(_broad(covered), 1e-3)
        weight = covered / (
            1 + np.square(smooth(np.square(smooth(difference, _FUSION.blur_sigmas_pixels)) / chance, 2.0))
        )
        total += weight * difference
        weights += weight
        squares += weight * weight
        likeness.append(_speckle_correlation(scan, moved, inside))
    # Repeated scans of still tissue share their speckle, and that part does not average away.
    shared = np.float32(np.mean(likeness) if likeness else 0)
    return scan + total / weights, share * np.sqrt(shared + (1 - shared) * squares / weights**2)


def _broad(plane: np.ndarray) -> np.ndarray:
    return smooth(plane, 2 * MEAN_REACH)


def _speckle_correlation(scan: np.ndarray, other: np.ndarray, inside: np.ndarray) -> float:
    """Return how much of their speckle two registered scans share, from 0 to 1."""
    first, second = (mixed_difference(plane)[inside[1:, 1:]] for plane in (scan, other))
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.clip(first @ second / size, 0, 1)) if size else 0.0
