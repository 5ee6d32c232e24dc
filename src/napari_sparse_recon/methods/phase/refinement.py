"""Refinement fits phase and absorption to the nonlinear model by L-BFGS, starting from the linear solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...numerics.arrays import Array, at_least, beside, copy_of, filled, namespace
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
    min_relative_decrease: float = 4e-3
    """A round has stalled when the objective falls by less than this fraction over `stall_iterations`. Higher saves
    time, and ends further from the minimum."""
    stall_iterations: int = 4
    """That fall is measured over this many iterations. Fewer may stop at a brief plateau."""
    rounds: tuple[int | None, ...] = (32, 5, 7, None)
    """The rounds take up to so many iterations, and the last has no end. The first is the transparent one: a shorter
    one may leave a rim too low. After each, the noise is estimated anew; shorter rounds follow it sooner, and restart
    L-BFGS more often."""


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
    """Holds ``stack([φ, a])`` with its margin, the same with the light's tilt, and the objective of its round."""

    specimen: Array
    tilted: Array
    objective: float
    ends_round: bool
    """The round has run its length, or has stalled. The last one goes on all the same."""
    is_settled: bool
    """The last round has run long enough to tell whether it has stalled."""


def refine(
    model: AngularSpectrumModel,
    powers: StackVariances,
    weight: Array,
    specimen: Array,
    rounds: Sequence[int | None] = REFINEMENT.rounds,
) -> Iterator[RefinedIterate]:
    """Yield the iterates that minimise

        ½ Σⱼ ‖Iⱼ(φ + t·x, a) − yⱼ‖²_W + Σ weight·√(|∇φ|² + corner²) + ½ ‖a‖²_P

    where yⱼ are the images, W weighs each frequency by its noise, and P is the precision of a Gaussian prior on the
    absorption. The `weight` is that for the camera's grid.

    Light that is a degree off the axis moves the image sideways through the stack. Its tilt t is free of the prior,
    which would otherwise confine that slope to the specimen, between a bright cloud and a dark one. Under a low
    specimen t stays 0, because there the linear model finds such a drift.

    A steep rim bends light past the objective. The linear model takes the dark ring for absorption, leaves the rim too
    low, and calls its own error at low frequencies noise. From there, the nearest minimum is a turn too low. So the
    first of the `rounds` has white noise and no absorption but the light's broad shading, and only a steeper rim can
    fit that ring. A specimen of less than half a turn skips it.
    """
    area, is_high = math.prod(model.lookup.density), float(specimen[0].max() - specimen[0].min()) > math.pi
    specimen, weight = model.continued(specimen), model.padded(weight) * np.float32(math.sqrt(area))
    bands = RingSample(model.lookup, 0.5 * min(model.lookup.density))
    precision = _absorption_precision(model, powers, specimen)
    current, prior, tilt = powers, precision, filled((2,), 0, specimen)
    if is_high:
        is_shading = model.lookup(RADII * model.fresnel_zone * REFINEMENT.shading_zones < 1)
        specimen[1], prior = model.lookup.basis.filter(specimen[1], is_shading), precision + _RIGID * (1 - is_shading)
        white = np.full_like(powers.noise, float(model.lookup(powers.noise).mean()))
        current = replace(powers, noise=white, dust=0 * white)
    for length in rounds if is_high else rounds[1:]:
        problem = _PhaseObjective(model, current, weight, prior, specimen[0], tilt, frees_tilt=is_high)
        iterates = islice(lbfgs(problem.evaluate, problem.variables(specimen)), length)
        values: list[float] = []
        for variables, value in iterates:
            specimen, tilt, tilted = problem.unknowns(variables)
            values.append(value)
            has_ended = len(values) == length or _has_stalled(values)
            is_settled = length is None and len(values) > REFINEMENT.stall_iterations
            yield RefinedIterate(specimen, tilted, value, has_ended, is_settled)
            if has_ended and length:
                break
        current, prior = _variances_left(model, powers, tilted, bands), precision


def _has_stalled(values: Sequence[float]) -> bool:
    """Return whether the last of these values of the objective are hardly falling."""
    earlier = values[: -REFINEMENT.stall_iterations]
    return bool(earlier) and earlier[-1] - values[-1] <= REFINEMENT.min_relative_decrease * values[-1]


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
        noise=np.clip(left, powers.white, powers.noise),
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
    """Evaluates the objective in variables scaled by the Cholesky factor of the linear Hessian at each frequency.

    Two more variables, at the end, change the `tilt`. A periodic field has none.
    """

    def __init__(
        self,
        model: AngularSpectrumModel,
        powers: StackVariances,
        weight: Array,
        prior: Array,
        phase: Array,
        tilt: Array,
        *,
        frees_tilt: bool,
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
        self._tilt, self._tilt_scale = tilt, 0.0
        if frees_tilt and not self._basis.periodic and (change := dot(self._noise_weights, model.tilt_sensitivity)):
            self._tilt_scale = 1 / math.sqrt(change)
        rows, columns = (np.arange(size, dtype=np.float32) - size / 2 for size in self._basis.shape)
        self._ramps = beside(rows[:, None], phase), beside(columns, phase)
        self._last: tuple[Array, tuple[Array, ...]] = None, ()

    def variables(self, specimen: Array) -> Array:
        """Return the preconditioned variables of a specimen."""
        spectra = self._basis.forward(specimen)
        spectra[1] += self._shear * spectra[0]
        return self._joined(spectra / self._scales, 0 * self._tilt)

    def unknowns(self, variables: Array) -> tuple[Array, ...]:
        """Return the specimen and the tilt that preconditioned variables stand for, and the two together."""
        if variables is not self._last[0]:
            self._last = variables, self._unknowns(self._spectra(variables), variables[-2:])
        return self._last[1]

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        """Return the objective, and its gradient with respect to the variables."""
        basis, spectra = self._basis, self._spectra(variables)
        self._last = variables, self._unknowns(spectra, variables[-2:])
        specimen, _, tilted = self._last[1]
        value, total_gradient = self._model.misfit(tilted, self._noise_weights, self._dust)
        tilt_gradient = namespace(specimen).stack([(total_gradient[0] * ramp).sum() for ramp in self._ramps])
        differences = gradient(specimen[0], basis.periodic)
        length = namespace(specimen).sqrt(differences[0] ** 2 + differences[1] ** 2 + self._corner**2)
        total_gradient[0] += gradient_adjoint(differences * (self._weight / length))
        gradient_spectra, prior_gradient = basis.forward(total_gradient), self._prior * spectra[1]
        value += dot(self._weight, length) + 0.5 * dot(self._real(prior_gradient), self._real(spectra[1]))
        gradient_spectra[1] += prior_gradient
        gradient_spectra[0] -= self._shear * gradient_spectra[1]
        return value, self._joined(gradient_spectra * self._scales, tilt_gradient * self._tilt_scale)

    def _unknowns(self, spectra: Array, tilt_variables: Array) -> tuple[Array, ...]:
        specimen, tilt = self._basis.inverse(spectra), self._tilt + self._tilt_scale * tilt_variables
        tilted = copy_of(specimen)
        tilted[0] += tilt[0] * self._ramps[0] + tilt[1] * self._ramps[1]
        return specimen, tilt, tilted

    def _spectra(self, variables: Array) -> Array:
        planes = variables[:-2].reshape(2, *self._basis.shape)
        spectra = self._scales * (self._basis.forward(planes) if self._basis.periodic else planes)
        spectra[1] -= self._shear * spectra[0]
        return spectra

    def _joined(self, spectra: Array, tilt: Array) -> Array:
        return namespace(tilt).concat([self._real(spectra).reshape(-1), tilt])

    def _real(self, spectra: Array) -> Array:
        """Return real coordinates with the same inner product. Cosine coefficients are such; half an FFT is not."""
        return self._basis.inverse(spectra) if self._basis.periodic else spectra
