"""Sparse coding of many patches at once, by majorisation."""

import numpy as np

from ...numerics.jit import kernel
from .priors import Prior

_FIRST_SIZE = 1.5
"""Of every coefficient before the first round, in units of γ."""


class Reweighting:
    """Minimises ½‖y − g·Ab‖² + λ·Σφ(bᵢ) for each column y, which has its own gain g.

    A round replaces φ by the quadratic that touches it at the current b. With W its variances over λ::

        b ← g·WAᵀ (g²·AWAᵀ + I)⁻¹ y

    That system is as small as a coarse patch, and one matrix product forms it for all patches.
    """

    def __init__(self, operator: np.ndarray, prior: Prior, weight: float) -> None:
        self._operator, self._prior, self._weight = operator, prior, np.float32(weight)
        rows, columns = np.tril_indices(len(operator))
        self._products = operator[rows] * operator[columns]

    def improve(self, targets: np.ndarray, gains: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
        """One round. Without `coefficients` it is the first, in which they all count as equally large."""
        if coefficients is None:
            coefficients = np.full((self._operator.shape[1], 1), _FIRST_SIZE, np.float32)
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
