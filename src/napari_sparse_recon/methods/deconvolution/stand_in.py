"""Choosing the weight on a quadratic stand-in for the prior, whose error is known in closed form.

A power law is fitted to the specimen's spectrum through the blur. That gives the quadratic weight γ of least expected
error. A sparse prior does best when it pulls about as hard as that one does on a typical derivative.
"""

import itertools
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ...numerics.derivatives import AFTER, BEFORE, Derivatives
from ...numerics.parallel import checkpoint
from ...numerics.transforms import Basis

_CANDIDATES = np.geomspace(1e-6, 1e4, 461)
_BINS = 64
# Where the PSF passes less than this share of what it does in the best direction, as in a missing cone, the image's
# power comes from its edges and from errors in the PSF.
_TRUSTED = 0.1
# What counts as passing little, and as a clear gain in log-likelihood per frequency.
_STOPPED, _CLEARLY = 1e-2, 0.01
# The pilot is smoother than the best estimate, so that it shows the specimen's detail rather than the noise's.
_PILOT_SMOOTHING = 3.0
_NEIGHBOURHOOD, _LEAST_ACTIVITY = 2.0, 0.05


@dataclass(frozen=True, eq=False)
class StandIn:
    weight: float
    """γ."""
    typical: float
    """The root-mean-square derivative of the estimate at that weight."""
    pilot_energy: float
    """The mean square derivative of the pilot."""
    trusted: np.ndarray
    """For each shell of frequencies, the least power that the PSF must pass to be inverted."""
    excess: bool = False
    """Whether the image has clearly more fine detail than the PSF and white noise explain."""


def fit_stand_in(image: np.ndarray, psf: np.ndarray, operator: Derivatives, spacing: tuple[float, ...]) -> StandIn:
    """For an `image` without holes, in units of its noise."""
    basis = Basis(image.shape, periodic=False)
    spectra = _spectra(basis, psf, operator, spacing)
    count, passed, penalised, squared, power = _binned(*spectra, basis.forward(image) ** 2)
    trusted = np.zeros(_BINS, np.float32)
    if not power.any():
        return StandIn(1.0, 1.0, 1.0, trusted)
    np.maximum.at(trusted, _shell(squared), _TRUSTED * passed)
    inverted = np.maximum(passed, trusted[_shell(squared)])
    # The coarsest structure follows no law, and is recovered at any weight.
    fitted = (inverted == passed) & ((passed < 0.9) | (squared > min(0.03, squared.max() / 4)))
    damping, weights = _CANDIDATES[:, None] * penalised, []
    for specimen, noise in _explanations(count * fitted, passed, squared, power):
        risk = (damping**2 * specimen + passed * noise) / (passed + damping + 1e-15) ** 2
        weights.append(float(_CANDIDATES[(risk @ count).argmin()]))
    weight = statistics.geometric_mean(weights)

    def energy(weight: float) -> float:
        gain = passed / (inverted + weight * penalised + 1e-15) ** 2
        return max(float(count @ (penalised * gain * power)) / image.size, 1e-12)

    return StandIn(weight, math.sqrt(energy(weight)), energy(_PILOT_SMOOTHING * weight), trusted, len(weights) > 1)


def pilot(
    image: np.ndarray, psf: np.ndarray, operator: Derivatives, spacing: tuple[float, ...], stand_in: StandIn
) -> np.ndarray:
    """A smooth linear estimate."""
    basis = Basis(image.shape, periodic=False)
    passed, damping, squared = _spectra(basis, psf, operator, spacing)
    damping *= np.float32(_PILOT_SMOOTHING * stand_in.weight)
    damping += np.maximum(passed, stand_in.trusted[_shell(squared)]) + np.float32(1e-15)
    return basis.filter(image, np.sqrt(passed) / damping)


def local_weights(estimate: np.ndarray, operator: Derivatives, stand_in: StandIn) -> np.ndarray:
    """Factors on the weight that are inverse to the pilot's derivatives nearby, as the scale of a Laplace prior is."""
    padded, energy = np.pad(estimate, (BEFORE, AFTER), "symmetric"), np.zeros_like(estimate)
    for stencil in operator.stencils:
        checkpoint()
        energy += Derivatives(stencil[None]).forward(padded)[0][(slice(BEFORE, -AFTER),) * estimate.ndim] ** 2
    for axis in range(energy.ndim):
        checkpoint()
        ndimage.gaussian_filter1d(energy, _NEIGHBOURHOOD, axis, output=energy, truncate=3)
    return 1 / np.sqrt(energy / np.float32(stand_in.pilot_energy) + np.float32(_LEAST_ACTIVITY))


def _explanations(
    count: np.ndarray, passed: np.ndarray, squared: np.ndarray, power: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The likeliest spectra of the specimen, a·|f|⁻ᵖ, and of the noise.

    In the first pair the noise is white and of unit power. Clearly more power than that where the PSF passes little is
    either detail, if the PSF given is too wide, or noise that has been smoothed. A second pair takes it for noise.
    """
    from scipy import optimize  # slow to import

    def spectra(law: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        excess = np.exp(law[2] - law[3] * squared) if len(law) > 2 else np.zeros_like(squared)
        return np.exp(law[0] - law[1] * np.log(squared / 0.3)), 1 + excess

    def misfit(law: Sequence[float]) -> float:
        specimen, noise = spectra(law)
        expected = passed * specimen + noise
        return float(count @ (np.log(expected) + power / expected) / max(count.sum(), 1))

    def best(guesses: Iterable[Sequence[float]], bounds: list[tuple[float, float]]) -> Any:
        return optimize.minimize(misfit, min(guesses, key=misfit), method="Nelder-Mead", bounds=bounds)

    levels, slopes, bounds = range(-6, 19, 2), (0.5, 1.5, 2.5), [(-12.0, 25.0), (0.0, 4.0)]
    white = best(itertools.product(levels, slopes), bounds)
    if count @ (passed < _STOPPED * passed[squared > 0.3].max(initial=0)) < 0.1 * count.sum():
        return [spectra(white.x)]
    coloured = best(itertools.product(levels, slopes, (-1, 1, 3), (0.1, 0.6)), [*bounds, (-5, 10), (0, 1)])
    is_clear = white.fun - coloured.fun > _CLEARLY + 20 / max(count.sum(), 1)
    return [spectra(white.x), spectra(coloured.x)] if is_clear else [spectra(white.x)]


def _spectra(
    basis: Basis, psf: np.ndarray, operator: Derivatives, spacing: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each frequency: the share of power that the PSF passes, the prior's eigenvalue, and about (2π|f|)²."""
    lines, response = [line.ravel() for line in basis.frequencies()], psf.astype(np.complex64)
    for size, line in zip(psf.shape, lines, strict=True):
        checkpoint()
        waves = np.exp(2j * np.pi * np.outer(np.arange(size) - size // 2, line)).astype(np.complex64)
        response = np.tensordot(response, waves, (0, 0))
    return response.real**2 + response.imag**2, operator.spectrum(lines), basis.laplacian(spacing)


def _shell(squared: np.ndarray) -> np.ndarray:
    return (4 * (np.log(squared + np.float32(1e-9)) + 12)).astype(np.int16).clip(0, _BINS - 1)


def _binned(passed: np.ndarray, penalised: np.ndarray, squared: np.ndarray, power: np.ndarray) -> list[np.ndarray]:
    """The count and the means of frequencies that are alike in blur and in magnitude, without the zero frequency."""
    blur = (-2 * np.log(passed + np.float32(1e-12))).astype(np.int16).clip(0, _BINS - 1)
    bins = (_BINS * blur + _shell(squared)).ravel()[1:].astype(np.intp)
    count = np.bincount(bins)
    used = count > 0
    means = []
    for values in (passed, penalised, squared, power):
        checkpoint()
        means.append(np.bincount(bins, values.ravel()[1:])[used] / count[used])
    return [count[used], *means]
