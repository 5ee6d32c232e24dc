"""The automatic weights, from the estimated spectra of the specimen and of the noise."""

import math

import numpy as np
from scipy import ndimage

from ...numerics.diagonal_tv import steepness
from .linear import DataTerm
from .optics import RADII, Rings
from .statistics import Powers

# Total variation also shrinks the lowest frequencies, which the data hold only weakly, so the error is least somewhat
# below the weight that the evidence suggests; more so where the weight cannot ease off over the specimen.
_ADAPTIVE_SHARE, _UNIFORM_SHARE = 0.6, 0.3
_FLATTEST = 0.05
"""Of the mean slope. It bounds how much harder the background is held than the average pixel."""
_NEIGHBOURHOOD = 9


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


def local_weights(phase: np.ndarray, slope: float, periodic: bool) -> np.ndarray:
    """The same rule around each pixel, as a factor: flat background is held flat, and cells keep their height."""
    local = ndimage.uniform_filter(steepness(phase, periodic), _NEIGHBOURHOOD, mode="wrap" if periodic else "reflect")
    return np.float32(1 + _FLATTEST) / (np.maximum(local, 0) / np.float32(slope) + np.float32(_FLATTEST))


def tikhonov_weight(term: DataTerm, powers: Powers, shape: tuple[int, ...]) -> float:
    """The weight with the least expected squared error."""
    present = (0.5 / max(shape) <= RADII) & (RADII <= 0.5)
    curvature, noise, power = term.curvature[present], term.noise[present], powers.phase[present]
    weights = np.logspace(-10, 4, 71)
    restraint = 2 * np.outer(weights, (2 * np.sin(np.pi * RADII[present])) ** 2)
    error = (restraint**2 * power + curvature * noise) / (curvature + restraint) ** 2
    return float(weights[np.argmin(error @ (RADII * np.gradient(RADII))[present])])
