"""Priors weight·Σ φ(|Dx|), and the three quadratic surrogates by which `admm` can take one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Array, beside, filled, is_numpy, namespace, portable
from .derivatives import Derivatives
from .fused_shrinkage import FusedShrinkage
from .reductions import total
from .shrinkage import Rule, Shrinkage
from .triton_support import can_be_fused

RELAXATION = 1.7
_UNLIMITED = 1e30
Local = Callable[[], Array] | None
"""It makes the factors on the weight at each pixel."""
ShrinkageStep = Callable[[Array, Array, Rule], None]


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
        """The second derivative at zero."""
        return (1 + self.student) * self.weight / self.corner if self.corner else math.inf

    def __call__(self, magnitude: Array, local: Array | float = 1.0, stiffening: Array | float = 1.0) -> Array:
        """Return its value. `local` scales the greatest slope, and `stiffening` the curvature of Huber's function."""
        if self.student:
            return local * self.weight * self.corner * namespace(magnitude).log1p((magnitude / self.corner) ** 2)
        if not self.corner:
            return local * self.weight * magnitude
        inner = magnitude.clip(None, local * self.corner / stiffening)
        return self.curvature * stiffening * inner * (magnitude - inner / 2)


class Prior(ABC):
    """A prior's surrogate is ½ xᵀAx − bᵀx, where A is `penalty`·DᵀD if it `is_diagonal`, and else close to that."""

    is_diagonal = True
    stiffens = False
    """Whether a local factor above 1 also raises the curvature, by its square, as for a dim part of an image."""

    def __init__(self, derivatives: Derivatives, potential: Potential, penalty: float, local: Local):
        self.derivatives, self.potential, self.penalty = derivatives, potential, penalty
        self._make_local = local

    @abstractmethod
    def update(self, x: Array, add_to: Array) -> None:
        """Renew the surrogate at the iterate x, and add its right-hand side b."""

    def apply(self, x: Array) -> Array:
        """Return Ax."""
        return self.derivatives.adjoint(self.derivatives.forward(x)) * np.float32(self.penalty)

    def value(self, x: Array) -> float:
        xp, field, local = namespace(x), self.derivatives.forward(x), self._local(x)
        potential = partial(self.potential, local=local, stiffening=local.clip(1, None) ** 2 if self.stiffens else 1.0)
        if self.derivatives.steering is None or self.derivatives.weights is None:
            return total(potential(_length(field)))
        return sum(
            weight * total(potential(_length(xp.tensordot(direction, field, axes=1)[None])))
            for direction, weight in zip(beside(self.derivatives.steering, x), self.derivatives.weights, strict=True)
        )

    def _local(self, x: Array) -> Array:
        return self._make_local() if self._make_local else filled((), 1, x)

    def _shrinkage_for(self, x: Array, *, multipliers: bool) -> ShrinkageStep:
        arguments = x, self.derivatives, self._local(x), multipliers
        if is_numpy(x):
            return FusedShrinkage(*arguments)
        if can_be_fused(x):
            from .triton_admm import TritonShrinkage

            return TritonShrinkage(*arguments)
        return Shrinkage(*arguments)


class SplitPrior(Prior):
    """The splitting u = Dx of ADMM, with the multipliers d: u ← prox(Dx + d), b = penalty·Dᵀ(u − d).

    With steering, each direction is shrunk by itself and the results are averaged, so that multipliers are kept for
    the partial derivatives only. That is the exact prox of the directions' proximal average, which tends to their
    mean as the penalty grows. Student's potential needs a penalty of about half its curvature or more.
    """

    stiffens = True
    _shrinkage: ShrinkageStep | None = None

    def update(self, x: Array, add_to: Array) -> None:
        potential, relaxation = self.potential, 1.0 if self.potential.student else RELAXATION
        slope = 1 / (1 + self.penalty / potential.curvature)
        student = potential.corner if potential.student else 0.0
        rule = Rule(potential.weight / self.penalty, slope, student, relaxation, self.penalty)
        if self._shrinkage is None:
            self._shrinkage = self._shrinkage_for(x, multipliers=True)
            # With u = Dx and d = 0, the first t is Dx itself.
            x = x * np.float32(1 / relaxation)
        self._shrinkage(x, add_to, rule)


class AdditivePrior(Prior):
    """Geman and Yang's half-quadratic form of Huber's function: b = curvature·Dᵀshrink(Dx). It keeps no state."""

    _shrinkage: ShrinkageStep | None = None

    def __init__(self, derivatives: Derivatives, potential: Potential, local: Local):
        super().__init__(derivatives, potential, potential.curvature, local)

    def update(self, x: Array, add_to: Array) -> None:
        self._shrinkage = self._shrinkage or self._shrinkage_for(x, multipliers=False)
        self._shrinkage(x, add_to, Rule(self.potential.corner, 1, 0, 1, self.penalty))


class MultiplicativePrior(Prior):
    """Geman and Reynolds's half-quadratic form of Huber's function: A = Dᵀ diag(φ′(u)/u) D at u = |Dx|, and b = 0."""

    is_diagonal = False
    _corner: Array | None = None

    def __init__(self, derivatives: Derivatives, potential: Potential, local: Local):
        super().__init__(derivatives, potential, potential.curvature, local)

    def update(self, x: Array, add_to: Array) -> None:
        if self._corner is None:
            self._corner = np.float32(self.potential.corner) * self._local(x)
        corner = self._corner
        length = _length(self.derivatives.forward(x)).clip(corner.clip(1e-20, None), None)
        self._stiffness = np.float32(self.penalty) * corner / length

    def apply(self, x: Array) -> Array:
        return self.derivatives.adjoint(self._stiffness * self.derivatives.forward(x))


@portable
def _length(field: Array) -> Array:
    """Return the length over the components and the parts."""
    return namespace(field).sqrt((field * field).sum((0, 1)))


@_length.on_cpu
def _(field: Array) -> Array:
    return np.sqrt(np.einsum("cp...,cp...->...", field, field))
