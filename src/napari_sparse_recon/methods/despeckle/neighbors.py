"""Averaging a B-scan with its neighbours, wherever they show the same thing."""

from collections.abc import Iterable

import numpy as np

from ...numerics.smoothing import gaussian_taps, smooth
from ..oct.domain import MEAN_REACH
from ..oct.motion import register
from ..oct.speckle import Speckle, mixed_difference

_COMPARED = (2.0, 3.0)
"""The σ in depth and sideways of the blur after which two scans are compared."""
# A neighbour counts half where it differs by this many deviations of the speckle.
_TOLERANCE = 2.8
_UNCOVERED = 1e-3
"""A share of the neighbourhood that counts as none."""


def fuse(
    scan: np.ndarray, share: np.ndarray, neighbors: Iterable[tuple[np.ndarray, np.ndarray]], speckle: Speckle
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted average, and the share of the speckle's deviation that is left in each of its pixels.

    Each neighbour comes with the mask of its valid pixels. One that shows something else, such as the tissue beside a
    small lesion, loses its weight there.
    """
    level = smooth(scan, _COMPARED)
    passed = speckle.response(*(gaussian_taps(sigma)[None] for sigma in _COMPARED)).ravel()
    chance = 2 * np.square(_TOLERANCE * speckle.lookup(passed, level) * share)
    total, weights, squares, likeness = np.zeros_like(scan), np.ones_like(scan), np.ones_like(scan), []
    for neighbor, valid in neighbors:
        moved, inside = register(scan, neighbor, valid)
        if not inside.any():
            continue
        difference, covered = (moved - scan) * inside, inside.astype(np.float32)
        difference -= covered * _broad(difference) / np.maximum(_broad(covered), _UNCOVERED)
        weight = covered / (1 + np.square(smooth(np.square(smooth(difference, _COMPARED)) / chance, 2.0)))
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
    first, second = (mixed_difference(plane)[inside[1:, 1:]] for plane in (scan, other))
    size = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.clip(first @ second / size, 0, 1)) if size else 0.0
