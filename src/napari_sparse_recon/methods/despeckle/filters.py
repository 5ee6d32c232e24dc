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
from ..oct.speckle import mixed_difference
from .restoration import SpeckledScan

# Window values that one task visits, so that Stop is never far off.
_WORK = 2_000_000


@dataclass(frozen=True)
class NeighborFusion:
    """These decide where a neighbour shows the same thing as the B-scan. All values are empirical."""

    blur_sigmas_pixels: tuple[float, float] = (2.0, 3.0)
    """Two scans are compared after a blur with these σ in depth and sideways."""
    half_weight_sigmas: float = 2.8
    """A neighbour counts half where it differs by this many deviations of the speckle."""
    half_weight_misfit: float = 0.06
    """A stretch of columns counts half where its difference has this share of the layers' own power."""
    stretch_sigma_pixels: float = 16.0
    """A stretch is judged over this σ."""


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


def fuse(own: SpeckledScan, neighbors: Iterable[tuple[np.ndarray, np.ndarray]]) -> SpeckledScan:
    """Return the weighted average of a scan and its neighbours, each of which comes with its valid pixels."""
    scan = own.values
    level = smooth(scan, _FUSION.blur_sigmas_pixels)
    total, weights, squares, likeness = np.zeros_like(scan), np.ones_like(scan), np.ones_like(scan), []
    for neighbor, valid in neighbors:
        moved, inside = register(scan, neighbor, valid)
        if not inside.any():
            continue
        weight, offset = match_weights(moved - scan, inside, level, own)
        total += weight * (moved - scan - offset)
        weights += weight
        squares += weight * weight
        likeness.append(_speckle_correlation(scan, moved, inside))
    # Repeated scans of still tissue share their speckle, and that part does not average away.
    shared = np.float32(np.mean(likeness) if likeness else 0)
    share = own.share * np.sqrt(shared + (1 - shared) * squares / weights**2)
    return SpeckledScan(scan + total / weights, share, own.speckle)


def match_weights(
    difference: np.ndarray,
    inside: np.ndarray,
    level: np.ndarray,
    own: SpeckledScan,
    pixel_size: tuple[int, int] = (1, 1),
) -> tuple[np.ndarray, np.ndarray]:
    """Return how much each pixel of a registered neighbour counts, from 0 to 1, and by how much it is brighter.

    `difference` is the neighbour minus the scan's `own` pixels where it is `inside`, and `level` is the scan without
    its speckle. A place that shows something else, such as the tissue beside a small lesion, loses its weight. So does
    a whole stretch of columns whose layers differ, as after a blink or a saccade. `pixel_size` is the size of a pixel
    in depth and sideways, in those of a scan that is fully sampled.
    """
    covered = inside.astype(np.float32)
    offset = _broad(difference * covered) / np.maximum(_broad(covered), 1e-3)
    depth, lateral = (float(sigma) for sigma in np.divide(_FUSION.blur_sigmas_pixels, pixel_size).clip(0.7))
    passed = own.speckle.response(gaussian_taps(depth)[None], gaussian_taps(lateral)[None]).ravel()
    chance = 2 * np.square(own.speckle.lookup(passed, level) * own.share)
    power = np.square(smooth((difference - offset) * covered, (depth, lateral)))
    local = smooth(power / chance, (2 / pixel_size[0], 2 / pixel_size[1])) / _FUSION.half_weight_sigmas**2

    layers = np.square(level - smooth(level, (2 * MEAN_REACH, 0.0)))
    misfit, allowed = (
        smooth(np.sum(plane * covered, axis=0, keepdims=True), (0.0, _FUSION.stretch_sigma_pixels / pixel_size[1]))
        for plane in (power - chance, _FUSION.half_weight_misfit * layers + chance)
    )
    stretch = (misfit / np.maximum(allowed, 1e-30)).clip(0, 1e6)
    return covered / (1 + np.square(local)) / (1 + np.square(np.square(stretch))), offset


def _broad(plane: np.ndarray) -> np.ndarray:
    return smooth(plane, 2 * MEAN_REACH)


def _speckle_correlation(scan: np.ndarray, other: np.ndarray, inside: np.ndarray) -> float:
    """Return how much of their speckle two registered scans share, from 0 to 1."""
    first, second = (mixed_difference(plane)[inside[1:, 1:]] for plane in (scan, other))
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.clip(first @ second / size, 0, 1)) if size else 0.0
