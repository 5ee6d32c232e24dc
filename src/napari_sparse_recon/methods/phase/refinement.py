"""Fitting phase and absorption to the full propagation model, from the linear solution."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...numerics.diagonal_tv import gradient, gradient_adjoint, steepness
from ...numerics.lbfgs import lbfgs
from ...numerics.reductions import dot
from .optics import Rings, Transfer
from .propagation import Propagation
from .statistics import Powers, RingSample

_ROUNDS = (6, 10, None)
"""Iterations between estimates of the noise, which falls as the model comes to explain the data."""
_ROUNDING = 0.3
"""Of the mean slope: below it, the total variation is a parabola."""
_STIFFNESS = 20
"""The curvature of that parabola as the preconditioner sees it, in median weights per mean slope. Erring on the stiff
side keeps the lowest frequencies from swinging while the fit is still poor."""


def refine(
    model: Propagation, rings: Rings, transfer: Transfer, powers: Powers, weight: np.ndarray, specimen: np.ndarray
) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Yield ``stack([φ, a])``, the objective, and whether this is the last round.

    It minimises the misfit, weighted by the noise at each frequency, plus the total variation of φ, rounded so as to
    be smooth, plus a Gaussian prior on a.
    """
    sample, noise = RingSample(model.rings), powers.noise
    for length in _ROUNDS:
        problem = _Problem(model, rings, transfer, powers, noise, weight, specimen[0])
        for variables, value in islice(lbfgs(problem.evaluate, problem.variables(specimen)), length):
            specimen = problem.specimen(variables)
            yield specimen, value, length is None
        power = np.abs(sample.take(model.rings.basis.forward(model.residuals(specimen)))) ** 2
        # The fit has absorbed two planes' worth of the noise.
        freedom = max(len(power) - 2, 1)
        noise = np.clip(sample.table(sample.mean(power.sum(0)) / freedom / model.coverage), powers.white, powers.noise)


class _Problem:
    """The objective, in variables scaled by the Cholesky factor of the linear model's Hessian at each frequency."""

    def __init__(
        self,
        model: Propagation,
        rings: Rings,
        transfer: Transfer,
        powers: Powers,
        noise: np.ndarray,
        weight: np.ndarray,
        phase: np.ndarray,
    ) -> None:
        self._model, self._basis, self._weight = model, rings.basis, weight
        trust, prior = powers.white / noise, powers.white / powers.absorption
        self._trust, self._prior = model.rings(trust), rings(prior)
        slope = max(float(steepness(phase, self._basis.periodic).mean()), 1e-9)
        self._rounding = _ROUNDING * slope

        absorption = trust * (transfer.absorption**2).sum(0) + prior
        mixed = trust * (transfer.absorption * transfer.phase).sum(0)
        schur = np.maximum(trust * (transfer.phase**2).sum(0) - mixed**2 / absorption, 0)
        curvature = (
            rings(schur) + np.float32(_STIFFNESS * np.median(weight[::4, ::4]) / slope) * self._basis.laplacian()
        )
        curvature[0, 0] = curvature.max()
        self._scales = np.stack([curvature, rings(absorption)]) ** np.float32(-0.5)
        self._shear = rings(mixed / absorption)

    def variables(self, specimen: np.ndarray) -> np.ndarray:
        spectra = self._basis.forward(specimen)
        spectra[1] += self._shear * spectra[0]
        return self._real(spectra / self._scales)

    def specimen(self, variables: np.ndarray) -> np.ndarray:
        return self._basis.inverse(self._spectra(variables))

    def evaluate(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        basis, spectra = self._basis, self._spectra(variables)
        specimen = basis.inverse(spectra)
        value, slope = self._model.misfit(specimen, self._trust)
        differences = gradient(specimen[0], basis.periodic)
        length = np.sqrt(differences[0] ** 2 + differences[1] ** 2 + self._rounding**2)
        slope[0] += gradient_adjoint(differences * (self._weight / length))
        pull, restraint = basis.forward(slope), self._prior * spectra[1]
        value += dot(self._weight, length) + 0.5 * dot(self._real(restraint), self._real(spectra[1]))
        pull[1] += restraint
        pull[0] -= self._shear * pull[1]
        return value, self._real(pull * self._scales)

    def _spectra(self, variables: np.ndarray) -> np.ndarray:
        spectra = self._scales * (self._basis.forward(variables) if self._basis.periodic else variables)
        spectra[1] -= self._shear * spectra[0]
        return spectra

    def _real(self, spectra: np.ndarray) -> np.ndarray:
        """Real coordinates with the same inner product: cosine coefficients are, half a Fourier spectrum is not."""
        return self._basis.inverse(spectra) if self._basis.periodic else spectra
