"""Refinement fits phase and absorption to the nonlinear model by L-BFGS, starting from the linear solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...numerics.arrays import Array, at_least, filled, namespace
from ...numerics.diagonal_tv import gradient, gradient_adjoint, steepness
from ...numerics.lbfgs import lbfgs
from ...numerics.reductions import dot, median
from ...numerics.transforms import Basis, resample, resize_spectrum
from .likelihood import RingSample, StackVariances
from .linear import dust_share
from .optics import RADII, RadialLookup
from .problem import StackSpectra
from .propagation import AngularSpectrumModel, MeasuredIntensities

_RIGID = np.float32(1e6)
"""This precision holds the absorption at zero."""


@dataclass(frozen=True)
class PhaseRefinement:
    """Sets the grid, the priors and the preconditioner of the refinement. All values are empirical."""

    oversampling: float = 1.1
    """The reduced grid samples the finest informative band this many times as finely as Nyquist asks. More aliases
    less, and takes longer."""
    min_measured_share: float = 0.9
    """A coarse pixel counts as measured if this share of it was. Lower fits filled-in values, and higher widens the
    holes."""
    min_start_intensity: float = 0.2
    """The start transmits at least this share of the light, since the linear model can give less than none, which has
    no logarithm. Higher starts dark parts further from the truth."""
    tv_corner_in_mean_slopes: float = 0.3
    """Below this slope, the total variation is a parabola. Lower keeps the background flatter, and converges more
    slowly."""
    preconditioner_stiffness: float = 20
    """The preconditioner gives that parabola this curvature, in median weights per mean slope. Erring on the stiff side
    keeps the lowest frequencies from swinging while the fit is still poor, and slows them."""
    min_peak_power_ratio: float = 16
    """A coefficient with this many times the power of its ring is no chance, and is freed from the prior on absorption.
    Lower frees noise too, and higher leaves repeating patterns in the phase."""
    shading_zones: float = 10
    """A change of brightness whose period is more Fresnel zones than this is the light's, and not a dark rim. Fewer
    hide the ring of a small cell, and more turn uneven light into phase."""
    planes_sharing_an_error: float = 3
    """What the model misses changes slowly along z, so about this many planes make one independent measurement of it.
    More trusts the prior further, which flattens the clouds around a real cell, and lowers faint structures."""
    rounds: tuple[int | None, ...] = (16, 5, 7, None)
    """The rounds take so many iterations, and the last has no end. The first is the transparent one: a shorter one may
    leave a rim too low. After each, the noise is estimated anew; shorter rounds follow it sooner, and restart L-BFGS
    more often."""


REFINEMENT = PhaseRefinement()


class ReducedStack:
    """Holds a stack on the coarsest grid that keeps all its detail. Most microscopes sample far more finely."""

    def __init__(self, spectra: StackSpectra) -> None:
        evidence, planes, fine = spectra.evidence, spectra.planes, spectra.basis
        share = 2 * REFINEMENT.oversampling * evidence.finest_detail
        shape = tuple(min(size, fft.next_fast_len(max(16, math.ceil(share * size)), real=True)) for size in fine.shape)
        basis, density = Basis(shape, fine.periodic), tuple(np.divide(shape, fine.shape).tolist())
        self.lookup = RadialLookup(basis, density, spectra.values)
        self.spectra = resize_spectrum(spectra.values, fine, basis)
        measured = filled(shape, 1, spectra.values)
        if planes.measured is not None:
            measured *= (
                self.shrunk(spectra.device.put(planes.measured.astype(np.float32))) > REFINEMENT.min_measured_share
            )
        light = self.shrunk(spectra.device.put(planes.light))
        self.images = MeasuredIntensities(
            (basis.inverse(self.spectra) + 1) * light, light, measured, density, fine.periodic
        )

    def shrunk(self, planes: Array) -> Array:
        """Return planes of the camera's grid on the reduced one."""
        return resample(planes, self.lookup.basis.shape, periodic=self.lookup.basis.periodic)


def specimen_of(phase: Array, absorption: Array) -> Array:
    """Return ``stack([φ, a])`` from the linear model's phase and absorption, in which the intensity is 1 + 2a."""
    xp = namespace(phase)
    return xp.stack([phase, 0.5 * xp.log(at_least(1 + 2 * absorption, REFINEMENT.min_start_intensity))])


class RefinedIterate(NamedTuple):
    """Holds ``stack([φ, a])`` with its margin, and the objective of its round."""

    specimen: Array
    objective: float
    ends_round: bool
    is_in_last_round: bool


def refine(
    model: AngularSpectrumModel,
    powers: StackVariances,
    weight: Array,
    specimen: Array,
    rounds: Sequence[int | None] = REFINEMENT.rounds,
) -> Iterator[RefinedIterate]:
    """Yield the iterates that minimise

        ½ Σⱼ ‖Iⱼ(φ, a) − yⱼ‖²_W + Σ weight·√(|∇φ|² + corner²) + ½ ‖a‖²_P

    where yⱼ are the images, W weighs each frequency by its noise, and P is the precision of a Gaussian prior on the
    absorption. The `weight` is that for the camera's grid.

    A steep rim bends light past the objective. The linear model takes the dark ring for absorption, leaves the rim too
    low, and calls its own error at low frequencies noise. From there, the nearest minimum is a turn too low. So the
    first of the `rounds` has white noise and no absorption but the light's broad shading, and only a steeper rim can
    fit that ring. A specimen of less than half a turn skips it.
    """
    area, is_high = math.prod(model.lookup.density), float(specimen[0].max() - specimen[0].min()) > math.pi
    specimen, weight = model.continued(specimen), model.padded(weight) * np.float32(math.sqrt(area))
    bands = RingSample(model.lookup, 0.5 * min(model.lookup.density))
    precision = _absorption_precision(model, powers, specimen)
    current, prior = powers, precision
    if is_high:
        is_shading = model.lookup(RADII * model.fresnel_zone * REFINEMENT.shading_zones < 1)
        specimen[1], prior = model.lookup.basis.filter(specimen[1], is_shading), precision + _RIGID * (1 - is_shading)
        white = np.full_like(powers.noise, float(model.lookup(powers.noise).mean()))
        current = replace(powers, noise=white, dust=0 * white)
    for length in rounds if is_high else rounds[1:]:
        problem = _PhaseObjective(model, current, weight, prior, specimen[0])
        iterates = islice(lbfgs(problem.evaluate, problem.variables(specimen)), length)
        for iteration, (variables, value) in enumerate(iterates, 1):
            specimen = problem.specimen(variables)
            yield RefinedIterate(specimen, value, iteration == length, length is None)
        current, prior = _variances_left(model, powers, specimen, bands), precision


def _variances_left(
    model: AngularSpectrumModel, powers: StackVariances, specimen: Array, bands: RingSample
) -> StackVariances:
    """Return the `powers` with the noise and the dust that the residuals of this `specimen` show."""
    scale = math.sqrt(model.coverage * math.prod(model.lookup.density))
    spectra = model.lookup.basis.forward(model.residuals(specimen)) / scale
    planes, mean = len(spectra), spectra.mean(0)[None]
    # The fit has absorbed two planes' worth of the noise.
    left = bands.table(bands.band_powers(spectra - mean) * planes / max(planes - 2, 1))
    return replace(
        powers,
        noise=powers.white + REFINEMENT.planes_sharing_an_error * (left - powers.white).clip(0),
        dust=np.minimum(bands.table(bands.band_powers(mean)), powers.dust),
    )


def _absorption_precision(model: AngularSpectrumModel, powers: StackVariances, specimen: Array) -> Array:
    """Return P, the weight of the prior on absorption at each frequency.

    A pattern that repeats, such as the shading of a mosaic's tiles, puts far more into a few frequencies than their
    ring holds on average. Those are set free, or the fit would roughen the phase to scatter that light away.
    """
    xp, lookup = namespace(specimen), model.lookup
    scale = np.float32(model.coverage * math.prod(lookup.density))
    # The contrast that the phase does not explain, in the plane that has the least of it.
    unexplained = lookup.basis.forward(model.residuals(specimen) - 2 * specimen[1])
    shown, usual = xp.min(abs(unexplained), axis=0) ** 2 / (4 * scale), lookup(powers.absorption)
    is_peak = shown > REFINEMENT.min_peak_power_ratio * (usual + lookup(powers.noise) / 4)
    return np.float32(powers.white) / xp.where(is_peak, shown, usual)


class _PhaseObjective:
    """Evaluates the objective in variables scaled by the Cholesky factor of the linear Hessian at each frequency."""

    def __init__(
        self, model: AngularSpectrumModel, powers: StackVariances, weight: Array, prior: Array, phase: Array
    ) -> None:
        lookup, transfer = model.lookup, model.transfer
        self._model, self._basis, self._weight = model, lookup.basis, weight
        noise_weights = powers.white / powers.noise
        dust = dust_share(len(transfer.phase), powers)
        self._noise_weights, self._prior, self._dust = lookup(noise_weights), prior, lookup(dust)
        slope = max(float(steepness(phase, self._basis.periodic).mean()), 1e-9)
        self._corner = REFINEMENT.tv_corner_in_mean_slopes * slope

        def product(first: np.ndarray, second: np.ndarray) -> Array:
            return lookup(noise_weights * (first * (second - dust * second.mean(0))).sum(0))

        absorption = product(transfer.absorption, transfer.absorption) + prior
        mixed = product(transfer.absorption, transfer.phase)
        schur = at_least(product(transfer.phase, transfer.phase) - mixed**2 / absorption, 0)
        stiffness = np.float32(REFINEMENT.preconditioner_stiffness * median(weight[::4, ::4]) / slope)
        curvature = schur + stiffness * self._basis.laplacian(like=phase)
        curvature[0, 0] = curvature.max()
        self._scales = namespace(phase).stack([curvature, absorption]) ** np.float32(-0.5)
        self._shear = mixed / absorption
        self._last: tuple[Array, Array] = None, None

    def variables(self, specimen: Array) -> Array:
        """Return the preconditioned variables of a specimen."""
        spectra = self._basis.forward(specimen)
        spectra[1] += self._shear * spectra[0]
        return self._real(spectra / self._scales)

    def specimen(self, variables: Array) -> Array:
        """Return the specimen that preconditioned variables stand for."""
        last, specimen = self._last
        return specimen if variables is last else self._basis.inverse(self._spectra(variables))

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        """Return the objective, and its gradient with respect to the variables."""
        basis, spectra = self._basis, self._spectra(variables)
        specimen = basis.inverse(spectra)
        self._last = variables, specimen
        value, total_gradient = self._model.misfit(specimen, self._noise_weights, self._dust)
        differences = gradient(specimen[0], basis.periodic)
        length = namespace(specimen).sqrt(differences[0] ** 2 + differences[1] ** 2 + self._corner**2)
        total_gradient[0] += gradient_adjoint(differences * (self._weight / length))
        gradient_spectra, prior_gradient = basis.forward(total_gradient), self._prior * spectra[1]
        value += dot(self._weight, length) + 0.5 * dot(self._real(prior_gradient), self._real(spectra[1]))
        gradient_spectra[1] += prior_gradient
        gradient_spectra[0] -= self._shear * gradient_spectra[1]
        return value, self._real(gradient_spectra * self._scales)

    def _spectra(self, variables: Array) -> Array:
        spectra = self._scales * (self._basis.forward(variables) if self._basis.periodic else variables)
        spectra[1] -= self._shear * spectra[0]
        return spectra

    def _real(self, spectra: Array) -> Array:
        """Return real coordinates with the same inner product. Cosine coefficients are such; half an FFT is not."""
        return self._basis.inverse(spectra) if self._basis.periodic else spectra
