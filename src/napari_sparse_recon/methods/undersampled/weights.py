"""The automatic weight of MRI and CT, whose data terms are scaled so that back-projected noise has unit size."""

from typing import TypeVar

import numpy as np

from ...numerics.derivatives import Derivatives
from .settings import UndersampledSettings

S = TypeVar("S", bound=UndersampledSettings)


def typical_derivative(baseline: np.ndarray, operator: Derivatives) -> float:
    """The root-mean-square derivative of an image (parts, *space)."""
    components = (Derivatives(stencil[None]).forward(baseline) for stencil in operator.stencils)
    return float(np.sqrt(sum(np.square(field).sum(dtype=np.float64) for field in components) / baseline[0].size)) or 1.0


def resolve(settings: S, noise_level: float, typical: float, pull: float) -> S:
    """A sparse prior pulls about as hard as the noise does, and the quadratic one does so on a large derivative."""
    weight = pull / (3 * typical if settings.method == "tikhonov" else 1)
    corner = settings.automatic_corner(typical)
    return settings.filled(weight=weight, corner=corner, noise_level=noise_level, max_iter=300, tol=3e-4)
