"""Fitting phase and absorption to the full propagation model, from the linear solution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import fft

from ...numerics.arrays import Array, at_least, filled, namespace
from ...numerics.diagonal_tv import gradient, gradient_adjoint, steepness
from ...numerics.lbfgs import lbfgs
from ...numerics.reductions import dot, median
from ...numerics.transforms import Basis, resample, resize_spectrum
from .evidence import Powers
from .linear import dust_share
from .optics import Rings
from .problem import Spectra
from .propagation import Images, Propagation
from .thin_rings import ThinRings

ROUNDS = (5, 7, None)
"""Iterations between estimates of the noise, which falls as the model comes to explain the data."""
_ROUNDING = 0.3
"""Of the mean slope: below it, the total variation is a parabola."""
_STIFFNESS = 20
"""The curvature of that parabola as the preconditioner sees it, in median weights per mean slope. Erring on the stiff
side keeps the lowest frequencies from swinging while the fit is still poor."""
_OVERSAMPLING = 1.1
"""Of the finest informative band, on the reduced grid."""
_PEAK = 16
"""A coefficient with this many times the power of its ring is no chance."""
_SMALLEST_SIDE = 16
_NEARLY_WHOLE = 0.9
"""A coarse pixel counts as measured if this share of it was."""
_DARKEST = 0.2
"""Of the light. The linear model can give less than none, which has no logarithm."""


class Reduced:
    """A stack on the coarsest grid that holds all its detail. Most microscopes sample far more finely than that."""

    def __init__(self, spectra: Spectra) -> None:
        evidence, planes, fine = spectra.evidence, spectra.planes, spectra.basis
        last_band = np.flatnonzero(evidence.informative).max(initial=0)
        share = 2 * _OVERSAMPLING * evidence.rings.radius[evidence.rings.bands[last_band + 1] - 1]
        shape = tuple(
            min(size, fft.next_fast_len(max(_SMALLEST_SIDE, math.ceil(share * size)), real=True)) for size in fine.shape
        )
        basis, density = Basis(shape, fine.periodic), tuple(np.divide(shape, fine.shape).tolist())
        self.rings, self.spectra = Rings(basis, density, spectra.values), resize_spectrum(spectra.values, fine, basis)
        measured = filled(shape, 1, spectra.values)
        if planes.measured is not None:
            measured *= self.shrunk(spectra.device.put(planes.measured.astype(np.float32))) > _NEARLY_WHOLE
        light = self.shrunk(spectra.device.put(planes.light))
        self.images = Images((basis.inverse(self.spectra) + 1) * light, light, measured, density, fine.periodic)

    def shrunk(self, planes: Array) -> Array:
        return resample(planes, self.rings.basis.shape, periodic=self.rings.basis.periodic)


def specimen_of(phase: Array, absorption: Array) -> Array:
    """From the linear model's, in which the intensity is 1 + 2a."""
    xp = namespace(phase)
    return xp.stack([phase, 0.5 * xp.log(at_least(1 + 2 * absorption, _DARKEST))])


def refine(
    model: Propagation, powers: Powers, weight: Array, specimen: Array, rounds: Sequence[int | None] = ROUNDS
) -> Iterator[tuple[Array, float, bool]]:
    """Yield ``stack([φ, a])`` with its margin, the objective, and whether this is the last round.

    It minimises the misfit, weighted by the noise at each frequency, plus the total variation of φ, rounded so as to
    be smooth, plus a Gaussian prior on a. The `weight` is that for the camera's grid.
    """
    area = math.prod(model.rings.density)
    specimen, weight = model.continued(specimen), model.padded(weight) * np.float32(math.sqrt(area))
    bands, current = ThinRings(model.rings, 0.5 * min(model.rings.density)), powers
    restraint = _restraint(model, powers, specimen)
    for length in rounds:
        problem = _Problem(model, current, weight, restraint, specimen[0])
        for variables, value in islice(lbfgs(problem.evaluate, problem.variables(specimen)), length):
            specimen = problem.specimen(variables)
            yield specimen, value, length is None
        spectra = model.rings.basis.forward(model.residuals(specimen)) / math.sqrt(model.coverage * area)
        planes, mean = len(spectra), spectra.mean(0)[None]
        # The fit has absorbed two planes' worth of the noise.
        noise = bands.band_powers(spectra - mean) * planes / max(planes - 2, 1)
        current = replace(
            powers,
            noise=np.clip(bands.table(noise), powers.white, powers.noise),
            dust=np.minimum(bands.table(bands.band_powers(mean)), powers.dust),
        )


def _restraint(model: Propagation, powers: Powers, specimen: Array) -> Array:
    """The weight of the prior on absorption, at each frequency.

    A pattern that repeats, such as the shading of a mosaic's tiles, puts far more into a few frequencies than their
    ring holds on average. Those are set free, or the fit would roughen the phase to scatter that light away.
    """
    xp, rings = namespace(specimen), model.rings
    scale = np.float32(model.coverage * math.prod(rings.density))
    # The contrast that the phase does not explain, in the plane that has the least of it.
    unexplained = rings.basis.forward(model.residuals(specimen) - 2 * specimen[1])
    shown, usual = xp.min(abs(unexplained), axis=0) ** 2 / (4 * scale), rings(powers.absorption)
    return np.float32(powers.white) / xp.where(shown > _PEAK * (usual + rings(powers.noise) / 4), shown, usual)


class _Problem:
    """The objective, in variables scaled by the Cholesky factor of the linear model's Hessian at each frequency."""

    def __init__(self, model: Propagation, powers: Powers, weight: Array, prior: Array, phase: Array) -> None:
        rings, transfer = model.rings, model.transfer
        self._model, self._basis, self._weight = model, rings.basis, weight
        trust = powers.white / powers.noise
        dust = dust_share(len(transfer.phase), powers)
        self._trust, self._prior, self._dust = rings(trust), prior, rings(dust)
        slope = max(float(steepness(phase, self._basis.periodic).mean()), 1e-9)
        self._rounding = _ROUNDING * slope

        def product(first: np.ndarray, second: np.ndarray) -> Array:
            return rings(trust * (first * (second - dust * second.mean(0))).sum(0))

        absorption = product(transfer.absorption, transfer.absorption) + prior
        mixed = product(transfer.absorption, transfer.phase)
        schur = at_least(product(transfer.phase, transfer.phase) - mixed**2 / absorption, 0)
        stiffness = np.float32(_STIFFNESS * median(weight[::4, ::4]) / slope)
        curvature = schur + stiffness * self._basis.laplacian(like=phase)
        curvature[0, 0] = curvature.max()
        self._scales = namespace(phase).stack([curvature, absorption]) ** np.float32(-0.5)
        self._shear = mixed / absorption
        self._last: tuple[Array, Array] = None, None

    def variables(self, specimen: Array) -> Array:
        spectra = self._basis.forward(specimen)
        spectra[1] += self._shear * spectra[0]
        return self._real(spectra / self._scales)

    def specimen(self, variables: Array) -> Array:
        last, specimen = self._last
        return specimen if variables is last else self._basis.inverse(self._spectra(variables))

    def evaluate(self, variables: Array) -> tuple[float, Array]:
        basis, spectra = self._basis, self._spectra(variables)
        specimen = basis.inverse(spectra)
        self._last = variables, specimen
        value, slope = self._model.misfit(specimen, self._trust, self._dust)
        differences = gradient(specimen[0], basis.periodic)
        length = namespace(specimen).sqrt(differences[0] ** 2 + differences[1] ** 2 + self._rounding**2)
        slope[0] += gradient_adjoint(differences * (self._weight / length))
        pull, restraint = basis.forward(slope), self._prior * spectra[1]
        value += dot(self._weight, length) + 0.5 * dot(self._real(restraint), self._real(spectra[1]))
        pull[1] += restraint
        pull[0] -= self._shear * pull[1]
        return value, self._real(pull * self._scales)

    def _spectra(self, variables: Array) -> Array:
        spectra = self._scales * (self._basis.forward(variables) if self._basis.periodic else variables)
        spectra[1] -= self._shear * spectra[0]
        return spectra

    def _real(self, spectra: Array) -> Array:
        """Real coordinates with the same inner product: cosine coefficients are, half a Fourier spectrum is not."""
        return self._basis.inverse(spectra) if self._basis.periodic else spectra
