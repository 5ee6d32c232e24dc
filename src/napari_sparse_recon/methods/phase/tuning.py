"""The automatic weights, from the estimated spectra of the specimen and of the noise."""

import math

import numpy as np

from ...numerics.arrays import Array, at_least
from ...numerics.binning import box_mean
from ...numerics.diagonal_tv import steepness
from .evidence import Powers
from .linear import DataTerm, transport_term
from .optics import RADII, Rings, Transfer
from .settings import PhaseSettings

# Total variation also shrinks the lowest frequencies, which the data hold only weakly, so the error is least somewhat
# below the weight that the evidence suggests; more so where the weight cannot ease off over the specimen.
_ADAPTIVE_SHARE, _UNIFORM_SHARE = 0.45, 0.3
_FLATTEST = 0.05
"""Of the mean slope. It bounds how much harder the background is held than the average pixel."""
_NEIGHBOURHOOD = 9
_WEIGHTS = np.logspace(-10, 4, 71)
_MOST_PAIRS = 24
_THINNING = 8
"""The error is summed over one entry in so many of a table."""


def wiener_gain(term: DataTerm, powers: Powers) -> np.ndarray:
    """The table that turns the data term's sum into the best linear estimate of the phase."""
    return 1 / (term.curvature + term.noise / powers.phase)


def tv_weight(term: DataTerm, powers: Powers, rings: Rings, slope: float, *, adaptive: bool) -> float:
    """MacKay's evidence rule for a Laplace prior: noise × well-determined coefficients / total variation."""
    determined = float(rings(term.noise * term.curvature * wiener_gain(term, powers)).mean())
    if adaptive:
        return _ADAPTIVE_SHARE * determined / slope
    # One weight for every pixel flattens smooth cells, so meet halfway the weight that is as stiff as Tikhonov's best.
    return math.sqrt(_UNIFORM_SHARE * determined * 2 * tikhonov_weight(term, powers, rings.basis.shape))


def local_weights(phase: Array, slope: float, periodic: bool) -> Array:
    """The same rule around each pixel, as a factor: flat background is held flat, and cells keep their height."""
    local = box_mean(steepness(phase, periodic), _NEIGHBOURHOOD, "wrap" if periodic else "reflect")
    return np.float32(1 + _FLATTEST) / (at_least(local, 0) / np.float32(slope) + np.float32(_FLATTEST))


def tikhonov_weight(term: DataTerm, powers: Powers, shape: tuple[int, ...]) -> float:
    """The weight with the least expected squared error."""
    return float(_WEIGHTS[np.argmin(_expected_errors(term, term.curvature, 0 * term.curvature, powers, shape))])


def pair_distance(
    defocus: np.ndarray, transfer: Transfer, powers: Powers, settings: PhaseSettings, shape: tuple[int, ...]
) -> float:
    """How far from the focus to take the pair of planes for the transport of intensity.

    Near planes are noisy, and far ones no longer follow the equation. The true `transfer` gives the error of each.
    """

    def least_error(distance: float) -> float:
        term = transport_term(defocus, distance, settings, powers)
        of_phase, of_absorption = ((term.filters * pattern).sum(0) for pattern in (transfer.phase, transfer.absorption))
        return float(_expected_errors(term, of_phase, of_absorption, powers, shape).min())

    distances = np.unique(np.abs(defocus))
    ranks = np.unique(np.geomspace(1, len(distances), _MOST_PAIRS).round().astype(int)) - 1
    return float(min(distances[ranks], key=least_error))


def _expected_errors(
    term: DataTerm, phase_gain: np.ndarray, absorption_gain: np.ndarray, powers: Powers, shape: tuple[int, ...]
) -> np.ndarray:
    """Of Tikhonov's estimate with each of the weights, if the data term's sum responds with these gains."""
    present = np.flatnonzero((0.5 / max(shape) <= RADII) & (RADII <= 0.5))[::_THINNING]
    restrained = term.curvature[present] + 2 * np.outer(_WEIGHTS, (2 * np.sin(np.pi * RADII[present])) ** 2)
    disturbance = (term.curvature * term.noise + absorption_gain**2 * powers.absorption)[present]
    error = ((restrained - phase_gain[present]) ** 2 * powers.phase[present] + disturbance) / restrained**2
    return error @ (RADII * np.gradient(RADII))[present]
