"""This module solves the sparse coding problem of one scan, for many patches at once by majorisation."""

from itertools import compress

import numpy as np

from ...numerics.jit import kernel
from ...numerics.parallel import map_parallel
from .bfgs import NONCONVEX_GAMMA, solve_by_bfgs
from .forward import PatchModel
from .priors import CoefficientPrior

BATCH = 256
"""So many patches are solved together. Their coefficients fit a core's cache."""


class SparseCoding:
    """This holds the patches of a scan, their coefficients so far, and the detail that they add.

    For each patch y it minimises ½‖y − Aa‖²/σ² + λ·Σφ(aᵢ/(scale·γ)), with λ the prior's own times `weight`,
    γ the patch's mean of the γ-map and σ
    that of the `deviation`. A patch keeps its own mean, and one whose γ is at most `min_gamma` adds nothing.
    """

    def __init__(
        self,
        unexplained: np.ndarray,
        deviation: np.ndarray,
        gamma: np.ndarray,
        model: PatchModel,
        scale: float,
        prior: CoefficientPrior,
        weight: float,
        min_gamma: float = 0.0,
    ) -> None:
        self._shape, self._model, self._prior, self._weight = gamma.shape, model, prior, prior.weight * weight
        gammas = model.grid.cut(gamma).mean(axis=0)
        self._coded = gammas > min_gamma
        self._gammas, patches = gammas[self._coded], model.grid.cut(unexplained)[:, self._coded]
        measured, self._means = model.measure @ patches, patches.mean(axis=0)
        self._units = np.float32(scale) * self._gammas
        strongest = np.maximum(np.abs(measured).max(axis=0), self._units * np.linalg.norm(model.operator[0]))
        # Beyond a signal-to-noise ratio of 100, the systems could not be solved in float32.
        noise = self._noise = np.maximum(model.grid.cut(deviation).mean(axis=0)[self._coded], strongest / 100)
        self._targets, self._gains = measured / noise, self._units / noise
        self._reweighting = Reweighting(model.operator, prior, self._weight)
        self.batches = range(0, len(noise), BATCH)
        self._unsettled = list(self.batches)
        self._coefficients: dict[int, np.ndarray] = {}
        self.fit = np.zeros_like(measured)
        """The measurements as the coefficients explain them."""

    def reweight(self, tolerance: float) -> None:
        """Take one round of majorisation.

        A batch rests for good once no measurement moves by `tolerance` times its noise. Empty background soon does.
        """

        def improve(start: int) -> bool:
            batch, known = np.s_[start : start + BATCH], self._coefficients.get(start)
            before = self.fit[:, batch].copy()
            self._keep(start, self._reweighting.improve(self._targets[:, batch], self._gains[batch], known))
            return known is None or np.max(np.abs(self.fit[:, batch] - before) / self._noise[batch]) >= tolerance

        self._unsettled = list(compress(self._unsettled, map_parallel(improve, self._unsettled)))

    def minimise(self, batches: range, *, cautious: bool) -> None:
        """Run BFGS on some batches, from where `reweight` left them."""

        def solve(start: int) -> None:
            batch = np.s_[start : start + BATCH]
            normalised = (self._gammas[batch] <= NONCONVEX_GAMMA) & (not cautious)
            problem = (self._model.operator, self._targets[:, batch], self._gains[batch], self._weight)
            self._keep(start, solve_by_bfgs(*problem, self._coefficients[start], normalised, cautious))

        map_parallel(solve, batches)

    def objective(self) -> float:
        misfit = np.square(self._targets - self.fit / self._noise).sum(dtype=np.float64)
        penalty = sum(self._prior.penalty(b).sum(dtype=np.float64) for b in self._coefficients.values())
        return float(misfit / 2 + self._weight * penalty)

    def image(self) -> np.ndarray:
        """Return the detail that the coefficients draw on the fine grid."""
        fine = np.zeros((len(self._model.atoms), len(self._coded)), np.float32)
        places = np.flatnonzero(self._coded)

        def draw(start: int) -> None:
            batch = np.s_[start : start + BATCH]
            fine[:, places[batch]] = (
                self._model.atoms @ self._coefficients[start] * self._units[batch] + self._means[batch]
            )

        map_parallel(draw, self.batches)
        return self._model.grid.join(fine, self._shape)

    def _keep(self, start: int, coefficients: np.ndarray) -> None:
        batch = np.s_[start : start + BATCH]
        self._coefficients[start] = coefficients
        self.fit[:, batch] = self._model.operator @ coefficients * self._units[batch]


class Reweighting:
    """This solver minimises ½‖y − g·Ab‖² + λ·Σφ(bᵢ) for each column y, which has its own gain g.

    A round replaces φ by the quadratic that touches it at the current b. With W its variances over λ::

        b ← g·WAᵀ (g²·AWAᵀ + I)⁻¹ y

    That system is as small as a coarse patch, and one matrix product forms it for all patches.
    """

    def __init__(self, operator: np.ndarray, prior: CoefficientPrior, weight: float) -> None:
        self._operator, self._prior, self._weight = operator, prior, np.float32(weight)
        rows, columns = np.tril_indices(len(operator))
        self._products = operator[rows] * operator[columns]

    def improve(self, targets: np.ndarray, gains: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
        """Return b after one round. Without `coefficients` it is the first, in which they all count as equally
        large."""
        if coefficients is None:
            coefficients = np.full((self._operator.shape[1], 1), 1.5, np.float32)  # in units of γ
        variances = self._prior.variance(coefficients)
        solution = np.array(targets, order="C")
        _solve_packed((self._products @ variances) * (gains * gains / self._weight), solution)
        improved = self._operator.T @ (solution * (gains / self._weight))
        improved *= variances
        return improved


@kernel
def _solve_packed(lower: np.ndarray, values: np.ndarray) -> None:
    """Solve (M + I)x = values in place, by Cholesky. The last axis counts systems, so that the loops vectorise.

    `lower` holds the lower triangle of the semidefinite M row by row, and is overwritten.
    """
    size, count = values.shape
    one, total = np.float32(1), np.empty(count, np.float32)
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            entry = lower[row + j]
            total[:] = 0
            for k in range(j):
                left, right = lower[row + k], lower[other + k]
                for n in range(count):
                    total[n] += left[n] * right[n]
            if j < i:
                inverse, known, unknown = lower[other + j], values[j], values[i]
                for n in range(count):
                    entry[n] = (entry[n] - total[n]) * inverse[n]
                    unknown[n] -= entry[n] * known[n]
            else:
                # The diagonal keeps its inverse. Only rounding could take a pivot below 1.
                unknown = values[i]
                for n in range(count):
                    entry[n] = one / np.sqrt(max(entry[n] - total[n] + one, one))
                    unknown[n] *= entry[n]
    for i in range(size - 1, -1, -1):
        row, known = i * (i + 1) // 2, values[i]
        inverse = lower[row + i]
        for n in range(count):
            known[n] *= inverse[n]
        for j in range(i):
            entry, unknown = lower[row + j], values[j]
            for n in range(count):
                unknown[n] -= entry[n] * known[n]
