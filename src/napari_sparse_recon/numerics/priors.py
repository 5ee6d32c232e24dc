"""Priors weight·Σ φ(|Dx|), and the three ways in which `admm` can stand a quadratic in for one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .derivatives import Derivatives
from .shrinkage import Rule, Shrinkage

RELAXATION = 1.7
_UNLIMITED = 1e30
Local = Callable[[], np.ndarray] | None
"""Makes the factors on the weight at each pixel."""


@dataclass(frozen=True)
class Potential:
    """weight·φ, where φ is Huber's function: u²/(2·corner) up to the corner, and of slope 1 beyond it.

    With `student`, φ(u) = corner·log(1 + u²/corner²), whose steepest slope is 1.
    """

    weight: float
    corner: float = 0.0
    student: bool = False

    @classmethod
    def quadratic(cls, curvature: float) -> "Potential":
        return cls(curvature * _UNLIMITED**0.5, _UNLIMITED**0.5)

    @property
    def curvature(self) -> float:
        """At zero."""
        return (1 + self.student) * self.weight / self.corner if self.corner else math.inf

    def __call__(self, magnitude: np.ndarray, local: np.ndarray | float = 1.0) -> np.ndarray:
        """`local` scales the greatest slope, and leaves the curvature of Huber's function as it is."""
        if self.student:
            return local * self.weight * self.corner * np.log1p((magnitude / self.corner) ** 2)
        if not self.corner:
            return local * self.weight * magnitude
        inner = np.minimum(magnitude, local * self.corner)
        return self.curvature * inner * (magnitude - inner / 2)


class Prior(ABC):
    """Its stand-in is ½ xᵀAx − bᵀx, where A is `penalty`·DᵀD if it `is_diagonal`, and otherwise close to that."""

    is_diagonal = True

    def __init__(self, derivatives: Derivatives, potential: Potential, penalty: float, local: Local):
        self.derivatives, self.potential, self.penalty = derivatives, potential, penalty
        self._local = local or (lambda: np.ones((), np.float32))

    @abstractmethod
    def pull(self, x: np.ndarray, out: np.ndarray) -> None:
        """Renew the stand-in at the iterate x, and add its b to `out`."""

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Ax."""
        return self.derivatives.adjoint(self.derivatives.forward(x)) * np.float32(self.penalty)

    def value(self, x: np.ndarray) -> float:
        field, local = self.derivatives.forward(x), self._local()
        if self.derivatives.steering is None or self.derivatives.weights is None:
            return float(self.potential(_length(field), local).sum(dtype=np.float64))
        return sum(
            weight * float(self.potential(_length(np.tensordot(direction, field, 1)[None]), local).sum())
            for direction, weight in zip(self.derivatives.steering, self.derivatives.weights, strict=True)
        )


class SplitPrior(Prior):
    """The splitting u = Dx of ADMM, with the multipliers d: u ← prox(Dx + d), b = penalty·Dᵀ(u − d).

    With steering, each direction is shrunk by itself and the results are averaged, so that multipliers are kept for
    the partial derivatives only. That is the exact prox of the directions' proximal average, which tends to their
    mean as the penalty grows. Student's potential needs a penalty of about half its curvature or more.
    """

    _shrinkage: Shrinkage | None = None

    def pull(self, x: np.ndarray, out: np.ndarray) -> None:
        potential, relaxation = self.potential, 1.0 if self.potential.student else RELAXATION
        slope = 1 / (1 + self.penalty / potential.curvature)
        student = potential.corner if potential.student else 0.0
        rule = Rule(potential.weight / self.penalty, slope, student, relaxation, self.penalty)
        if self._shrinkage is None:
            self._shrinkage = Shrinkage(self.derivatives, x.shape, self._local(), multipliers=True)
            # With u = Dx and d = 0, the first t is Dx itself.
            x = x * np.float32(1 / relaxation)
        self._shrinkage(x, out, rule)


class AdditivePrior(Prior):
    """Geman and Yang's half-quadratic form of Huber's function: b = curvature·Dᵀshrink(Dx). It keeps no state."""

    _shrinkage: Shrinkage | None = None

    def __init__(self, derivatives: Derivatives, potential: Potential, local: Local):
        super().__init__(derivatives, potential, potential.curvature, local)

    def pull(self, x: np.ndarray, out: np.ndarray) -> None:
        self._shrinkage = self._shrinkage or Shrinkage(self.derivatives, x.shape, self._local(), multipliers=False)
        self._shrinkage(x, out, Rule(self.potential.corner, 1, 0, 1, self.penalty))


class MultiplicativePrior(Prior):
    """Geman and Reynolds's half-quadratic form of Huber's function: A = Dᵀ diag(φ′(u)/u) D at u = |Dx|, and b = 0."""

    is_diagonal = False

    def __init__(self, derivatives: Derivatives, potential: Potential, local: Local):
        super().__init__(derivatives, potential, potential.curvature, local)

    def pull(self, x: np.ndarray, out: np.ndarray) -> None:
        corner = np.float32(self.potential.corner) * self._local()
        length = np.maximum(_length(self.derivatives.forward(x)), np.maximum(corner, np.float32(1e-20)))
        self._stiffness = np.float32(self.penalty) * corner / length

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.derivatives.adjoint(self._stiffness * self.derivatives.forward(x))


def _length(field: np.ndarray) -> np.ndarray:
    """Over components and parts."""
    return np.sqrt(np.einsum("cp...,cp...->...", field, field))
