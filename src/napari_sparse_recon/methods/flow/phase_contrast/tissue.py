"""Which voxels have a phase at all, which of those stand still, and the false velocity that eddy currents give them."""

import itertools

import numpy as np
from scipy import ndimage

from ....measuring.fine_noise import robust_deviation
from ....numerics.parallel import checkpoint
from .phases import COHERENT, coherence, phasors

_LARGEST_OFFSET = 0.15
"""Of the encoding limit. Eddy currents give a few hundredths."""
_FEWEST, _PLENTY = 200, 20_000
"""Still voxels to which a background is fitted."""
_EVEN = 0.01
"""Of the encoding limit: how far still tissue may lie from its smooth offset, even where the noise is less."""
_OUTLYING = 4.685
"""Deviations at which Tukey's weight reaches zero. Slow veins and folded-over tissue lie beyond."""
_CLEARLY_BETTER = 0.9
"""A curved background must leave at most this share of what a tilted one does."""
_UNSTEADY = 0.25
"""This share of the candidates pulsates most, or is faintest, and is left out."""
_REWEIGHTINGS = 10


def find_coherent(field: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Where, over the series, the phase is like that of its neighbours. As (Z, Y, X)."""
    return np.mean([coherence(*pair).mean(0) for pair in zip(field, limits, strict=True)], 0) > COHERENT


def faintest_tissue(magnitude: np.ndarray, coherent: np.ndarray) -> float:
    """The magnitude that best parts coherent phase from random."""
    # The rim of tissue has air among its neighbours, and so counts as neither.
    is_clear = coherent | ~ndimage.maximum_filter(coherent, 3)
    levels, order = magnitude[is_clear], np.argsort(magnitude[is_clear])
    # Each coherent voxel below the level is a mistake, and so is each other one above it.
    mistakes = np.cumsum(np.where(coherent[is_clear][order], 1, -1))
    return float(levels[order[np.argmin(mistakes)]]) if mistakes.min() < 0 else 0.0


def fit_background(field: np.ndarray, limits: np.ndarray, candidates: np.ndarray) -> np.ndarray | None:
    """A smooth offset (components, 1, Z, Y, X) through those `candidates` that stand still, if they are enough."""
    means = np.stack([phasors(*pair).mean(0) for pair in zip(field, limits, strict=True)])
    offsets, steadiness = np.angle(means) / np.pi, np.abs(means).min(0)
    still = ndimage.minimum_filter(candidates, 3) & (np.abs(offsets) < _LARGEST_OFFSET).all(0) & (steadiness > COHERENT)
    if still.sum() < _FEWEST:
        return None
    still &= steadiness >= np.quantile(steadiness[still], _UNSTEADY) - 1e-6
    points = tuple(index[:: 1 + len(index) // _PLENTY] for index in np.nonzero(still))
    lines = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) * (size > 1) for size in still.shape))
    surfaces = []
    for offset, limit in zip(offsets, limits, strict=True):
        (tilted, left), (curved, less) = (_robust_fit(offset[points], points, lines, degree) for degree in (1, 2))
        steps = np.diff(offset)[still[..., 1:] & still[..., :-1]]
        if not steps.size or less > max(2 * robust_deviation(steps), _EVEN):
            return None  # it is slow flow, which no surface follows to within the noise
        surface = curved if less < _CLEARLY_BETTER * left else tilted
        if np.abs(surface[candidates]).max() > 2 * _LARGEST_OFFSET:
            return None  # it is the profile of a slow vessel, which no eddy current continues across the field
        surfaces.append(np.float32(limit) * surface)
    return np.stack(surfaces)[:, None]


def _robust_fit(
    values: np.ndarray, points: tuple[np.ndarray, ...], lines: tuple[np.ndarray, ...], degree: int
) -> tuple[np.ndarray, float]:
    """A polynomial over the whole grid, and the scatter about it."""
    terms = [a * b for a, b in itertools.combinations_with_replacement((np.ones((), np.float32), *lines), 2)]
    terms = terms[: 1 + len(lines)] if degree == 1 else terms
    shape = tuple(line.size for line in lines)
    design = np.stack([np.broadcast_to(term, shape)[points] for term in terms], 1).astype(float)
    left = values - np.median(values)
    for _ in range(_REWEIGHTINGS):
        checkpoint()
        weights = np.maximum(1 - (left / (_OUTLYING * robust_deviation(left) or 1)) ** 2, 0)
        factors = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-4)[0]
        left = values - design @ factors
    surface = sum(np.float32(factor) * term for factor, term in zip(factors, terms, strict=True))
    return np.broadcast_to(surface, shape), robust_deviation(left)
