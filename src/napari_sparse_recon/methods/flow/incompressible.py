"""The default method: the smoothest flow, with little divergence, that fits the vectors inside the mask."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.reductions import dot
from .curvature import Curvature
from .filling import smooth_within
from .lattice import Lattice

_TRUST_IN_FILL = 1e-3
"""Keeps a large hole near its harmonic fill, where second differences alone would extrapolate without bound."""
_FREE_DEPTH = 2
"""Further into a hole than this, that pull grows with the square of the depth."""
_START_WIDTH = 0.8
"""Of the Gaussian that the solve starts from, over the fourth root of the weight, which is the fit's own reach."""
_PENALTY_DOMINATES = 10
"""Where the penalty's diagonal is this many times the trust, uneven trust needs no preconditioner."""


class Incompressible:
    """Minimises ½ Σ trust·‖u − y‖² + ½·weight·uᵀRu, with R the `Curvature`, by conjugate gradients.

    `trust` is 1 for a vector of the usual noise, more for a quieter one, and 0 for a missing one.
    """

    def __init__(self, lattice: Lattice, data: np.ndarray, trust: np.ndarray) -> None:
        self.lattice, self.data, self._given = lattice, data, lattice.pack(trust)
        self.field, self._depth = data, lattice.own
        if (holes := (lattice.view(lattice.own) > 0) & (trust == 0)).any():
            depth = np.stack([ndimage.distance_transform_cdt(hole) for hole in holes])
            self._depth = lattice.own * lattice.pack(np.maximum(depth - _FREE_DEPTH + 1, 1))

    def solve(self, weight: float, divergence: float, time: float) -> Iterator[float]:
        """Update `field` for ever, yielding its relative change."""
        lattice, image = self.lattice, np.zeros_like(self.data)
        operator = Curvature(lattice, weight, weight * divergence, weight * time)
        trust = self._trust(weight, divergence)
        # A Gaussian of about the same width does the first half of the iterations' work.
        widths = _START_WIDTH * weight**0.25 * lattice.gains * np.array([time**0.25, 1, 1, 1])
        start = lattice.pack(smooth_within(lattice.view(self.data), lattice.view(lattice.own), widths))
        scaling = 1 / (trust + np.float32(operator.typical_diagonal()))
        uneven = (
            operator.typical_diagonal() < _PENALTY_DOMINATES * self._given.max() and (self._given != lattice.own).any()
        )
        precondition = (lambda residual: scaling * residual) if uneven else None
        for estimate in conjugate_gradients(
            lambda field: operator.apply(field, image, trust), trust * self.data, start, precondition
        ):
            self.field = estimate.x
            yield estimate.change

    def objective(self, weight: float, divergence: float, time: float) -> float:
        residual, operator = self.field - self.data, Curvature(self.lattice, 1, divergence, time)
        penalty = dot(self.field, operator.apply(self.field, np.zeros_like(self.data)))
        return (dot(residual, self._trust(weight, divergence) * residual) + weight * penalty) / 2

    def _trust(self, weight: float, divergence: float) -> np.ndarray:
        against_divergence = 1 + np.float32(divergence) * (self._depth > 1)
        pull = np.float32(_TRUST_IN_FILL * min(weight, 1)) * np.maximum(self._depth, 1) ** 2 * against_divergence
        return np.where(self._given > 0, self._given, np.minimum(pull, 1))
