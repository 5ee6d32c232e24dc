"""The default method: the smoothest flow, with little divergence, that fits the vectors inside the mask."""

from collections.abc import Iterator

import numpy as np

from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.reductions import dot
from .curvature import Curvature
from .filling import smooth_within
from .lattice import Lattice

_TRUST_IN_FILL = 1e-3
"""Keeps a large hole near its harmonic fill, where second differences alone would extrapolate without bound."""


class Incompressible:
    """Minimises ½‖u − y‖² over the `known` vectors + ½·weight·uᵀRu, with R the `Curvature`, by conjugate gradients."""

    def __init__(self, lattice: Lattice, data: np.ndarray, known: np.ndarray) -> None:
        self.lattice, self.data, self._known = lattice, data, lattice.pack(known)
        self.field = data

    def solve(self, weight: float, divergence: float, time: float) -> Iterator[float]:
        """Update `field` for ever, yielding its relative change."""
        lattice, image = self.lattice, np.zeros_like(self.data)
        operator, trust = Curvature(lattice, weight, weight * divergence, weight * time), self._trust(weight)
        # A Gaussian of about the same width does the first half of the iterations' work.
        widths = 0.8 * weight**0.25 * lattice.gains * np.array([time**0.25, 1, 1, 1])
        start = lattice.pack(smooth_within(lattice.view(self.data), lattice.view(lattice.own), widths))
        scaling = 1 / (trust + np.float32(operator.typical_diagonal()))
        uneven = operator.typical_diagonal() < 10 and (self._known < lattice.own).any()
        precondition = (lambda residual: scaling * residual) if uneven else None
        for estimate in conjugate_gradients(
            lambda field: operator.apply(field, image, trust), trust * self.data, start, precondition
        ):
            self.field = estimate.x
            yield estimate.change

    def objective(self, weight: float, divergence: float, time: float) -> float:
        residual, operator = self.field - self.data, Curvature(self.lattice, 1, divergence, time)
        penalty = dot(self.field, operator.apply(self.field, np.zeros_like(self.data)))
        return (dot(residual, self._trust(weight) * residual) + weight * penalty) / 2

    def _trust(self, weight: float) -> np.ndarray:
        return np.maximum(self._known, np.float32(_TRUST_IN_FILL * min(weight, 1)))
