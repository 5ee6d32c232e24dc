"""This module treats velocities as the phases that the scanner measured.

It finds their scale, which voxels have a phase at all, which of those stand still, and the false velocity that eddy
currents give them.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....measuring.fine_noise import robust_deviation
from ....numerics.parallel import checkpoint

RADIANS = (-math.pi, math.pi)
_RANGES = (
    RADIANS,
    (0, 2 * math.pi),
    (0, 4096),
    (-2048, 2048),
    (-3142, 3142),
    (-4096, 4096),
    (0, 65536),
    (-32768, 32768),
)
"""These stand for −π and π: radians; 12 bits, unsigned or signed; milliradians; 12 bits rescaled; 16 bits."""


@dataclass(frozen=True)
class PhaseReading:
    """These tell phases from velocities, and tissue from air. All values are empirical."""

    min_coherence: float = 0.7
    """The `coherence` of tissue is near 1, and that of air about 0.3 in a plane."""
    min_range_fraction: float = 0.98
    """Air has every phase, and so has flow that wraps. They reach this share of the way to both ends of their range."""
    max_wrapped_venc: float = 1.3
    """No wrapped velocity reaches this many encoding limits, even with its background removed."""
    max_median_venc: float = 1 / 4
    """Unsigned phases have their median within this share of the limit from the middle, which stands for rest."""
    max_still_venc: float = 0.04
    """Still tissue is within this share of the limit from rest."""
    min_still_fraction: float = 0.25
    """It is at least this share of a scan that has any."""


PHASE_READING = PhaseReading()


@dataclass(frozen=True)
class EddyCurrentFit:
    """These set how the background is fitted to still tissue. All values are empirical, except for `tukey_sigmas`."""

    max_offset_venc: float = 0.15
    """An offset is at most this share of the encoding limit. Eddy currents give a few hundredths."""
    min_voxels: int = 200
    """No background is fitted to fewer still voxels."""
    max_voxels: int = 20_000
    """More still voxels than this are thinned out, for speed."""
    allowed_scatter_venc: float = 0.01
    """Still tissue may lie this share of the limit from its smooth offset, even where the noise is less."""
    tukey_sigmas: float = 4.685
    """Tukey's weight reaches zero here. Slow veins and folded-over tissue lie beyond. From Holland and Welsch
    (1977)."""
    max_curved_residual_ratio: float = 0.9
    """A curved background must leave at most this share of what a tilted one does."""
    unsteady_fraction: float = 0.25
    """This share of the candidates pulsates most, or is faintest, and is left out."""
    reweightings: int = 10
    """The robust fit takes this many rounds."""


_EDDY = EddyCurrentFit()


def find_phase_range(values: np.ndarray, limit: float | None) -> tuple[float, float] | None:
    """Return the range of the phases that `values` are, or None if they are velocities up to the `limit`.

    The data tell their own scale, whatever the unit of the limit: a phase wraps around at the ends of its range, and
    still tissue rests in the middle of it.
    """
    present = values[~np.isnan(values)]
    if not present.size:
        return None
    extremes = np.array([present.min(), present.max()], float)
    as_given = [(-limit, limit)] if limit else []
    # Without a limit, a signed value is as good a velocity as any.
    readings = sorted([*as_given, *(each for each in _RANGES if limit or each[0] == 0)], key=np.ptp)
    readings = [each for each in readings if np.abs(_shares(extremes, each)).max() <= 1 + 1e-4]
    for reading in readings:
        if np.all(_shares(extremes, reading) * (-1, 1) > PHASE_READING.min_range_fraction) and _leaps(
            values, (reading[1] - reading[0]) / 2
        ):
            return None if reading in as_given else reading
    # Scanners blank the air out with 0.
    measured, is_too_fast = present[present != 0], not limit or extremes[1] > PHASE_READING.max_wrapped_venc * limit
    are_integers = np.array_equal(measured, np.rint(measured))
    for reading in (each for each in readings if each[0] == 0 and measured.size):
        shares = _shares(measured, reading)
        if is_too_fast and are_integers and abs(np.median(shares)) < PHASE_READING.max_median_venc:
            return reading
        if (
            limit
            and np.mean(np.abs(shares) < PHASE_READING.max_still_venc) > PHASE_READING.min_still_fraction
            and abs(np.median(shares)) < PHASE_READING.max_still_venc
        ):
            return reading
    return None


def _shares(values: np.ndarray, phase_range: tuple[float, ...]) -> np.ndarray:
    """Return values as shares of the encoding limit."""
    low, high = phase_range
    return (values - np.float32((low + high) / 2)) / np.float32((high - low) / 2)


def _leaps(values: np.ndarray, half_a_turn: float) -> bool:
    """Return whether any neighbours in a plane differ by more than half a turn, as no smooth flow does."""
    return any(np.any(np.abs(np.diff(values, axis=axis)) > half_a_turn) for axis in (-1, -2))


def to_velocity(values: np.ndarray, phase_range: tuple[float, ...], limits: np.ndarray) -> np.ndarray:
    """Return phases as velocities. `values` has its components first, and `limits` is one for each."""
    return _shares(values, phase_range) * limits.reshape(-1, *(1,) * (values.ndim - 1)).astype(np.float32)


def phasors(velocity: np.ndarray, limit: float) -> np.ndarray:
    """Return unit complex numbers, on which wraps do not show. A missing value is 0."""
    checkpoint()
    return np.nan_to_num(np.exp(np.complex64(1j * np.pi / limit) * velocity))


def coherence(velocity: np.ndarray, limit: float) -> np.ndarray:
    """Return how well each phase of one component agrees with those next to it in space, from 0 to 1.

    In steep flow they do not, but the steps between them do.
    """
    turned = phasors(velocity, limit)
    axes = [axis for axis in (1, 2, 3) if velocity.shape[axis] > 1]
    steps = [_agreement(turned * np.roll(turned, 1, axis).conj()) for axis in axes]
    return np.maximum(_agreement(turned), np.mean(steps, 0) if steps else 0)


def _agreement(turned: np.ndarray) -> np.ndarray:
    """Return the length of the mean of the phasors around each voxel."""
    checkpoint()
    window = (1, 3, 3, 3)
    present = ndimage.uniform_filter(np.abs(turned), window)
    return np.abs(ndimage.uniform_filter(turned, window)) / np.maximum(present, np.float32(1e-3))  # less is rounding


def find_coherent(field: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return, as (Z, Y, X), where the phase is like that of its neighbours over the series."""
    return (
        np.mean([coherence(*pair).mean(0) for pair in zip(field, limits, strict=True)], 0) > PHASE_READING.min_coherence
    )


def faintest_tissue(magnitude: np.ndarray, coherent: np.ndarray) -> float:
    """Return the magnitude that best parts coherent phase from random."""
    # The rim of tissue has air among its neighbours, and so counts as neither.
    is_clear = coherent | ~ndimage.maximum_filter(coherent, 3)
    levels, order = magnitude[is_clear], np.argsort(magnitude[is_clear])
    # Each coherent voxel below the level is a mistake, and so is each other one above it.
    mistakes = np.cumsum(np.where(coherent[is_clear][order], 1, -1))
    return float(levels[order[np.argmin(mistakes)]]) if mistakes.min() < 0 else 0.0


def fit_background(field: np.ndarray, limits: np.ndarray, candidates: np.ndarray) -> np.ndarray | None:
    """Return a smooth offset (components, 1, Z, Y, X) through those `candidates` that stand still, if they are
    enough."""
    means = np.stack([phasors(*pair).mean(0) for pair in zip(field, limits, strict=True)])
    offsets, steadiness = np.angle(means) / np.pi, np.abs(means).min(0)
    still = (
        ndimage.minimum_filter(candidates, 3)
        & (np.abs(offsets) < _EDDY.max_offset_venc).all(0)
        & (steadiness > PHASE_READING.min_coherence)
    )
    if still.sum() < _EDDY.min_voxels:
        return None
    still &= steadiness >= np.quantile(steadiness[still], _EDDY.unsteady_fraction) - 1e-6
    points = tuple(index[:: 1 + len(index) // _EDDY.max_voxels] for index in np.nonzero(still))
    lines = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) * (size > 1) for size in still.shape))
    surfaces = []
    for offset, limit in zip(offsets, limits, strict=True):
        (tilted, left), (curved, less) = (_robust_fit(offset[points], points, lines, degree) for degree in (1, 2))
        steps = np.diff(offset)[still[..., 1:] & still[..., :-1]]
        if not steps.size or less > max(2 * robust_deviation(steps), _EDDY.allowed_scatter_venc):
            return None  # it is slow flow, which no surface follows to within the noise
        surface = curved if less < _EDDY.max_curved_residual_ratio * left else tilted
        if np.abs(surface[candidates]).max() > 2 * _EDDY.max_offset_venc:
            return None  # it is the profile of a slow vessel, which no eddy current continues across the field
        surfaces.append(np.float32(limit) * surface)
    return np.stack(surfaces)[:, None]


def _robust_fit(
    values: np.ndarray, points: tuple[np.ndarray, ...], lines: tuple[np.ndarray, ...], degree: int
) -> tuple[np.ndarray, float]:
    """Return a polynomial over the whole grid, and the scatter about it."""
    terms = [a * b for a, b in itertools.combinations_with_replacement((np.ones((), np.float32), *lines), 2)]
    terms = terms[: 1 + len(lines)] if degree == 1 else terms
    shape = tuple(line.size for line in lines)
    design = np.stack([np.broadcast_to(term, shape)[points] for term in terms], 1).astype(float)
    left = values - np.median(values)
    for _ in range(_EDDY.reweightings):
        checkpoint()
        weights = np.maximum(1 - (left / (_EDDY.tukey_sigmas * robust_deviation(left) or 1)) ** 2, 0)
        factors = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-4)[0]
        left = values - design @ factors
    surface = sum(np.float32(factor) * term for factor, term in zip(factors, terms, strict=True))
    return np.broadcast_to(surface, shape), robust_deviation(left)
