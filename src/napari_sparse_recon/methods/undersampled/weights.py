"""The automatic weights of MRI and CT assume data terms that are scaled to a back-projected noise of unit size."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...numerics.derivatives import Derivatives
from .settings import UndersampledSettings


@dataclass(frozen=True)
class UndersampledWeights:
    """This sets CT's automatic weight. All values are empirical.

    A higher weight, or a higher estimate of the noise, removes more streaks and noise, and more faint detail.
    """

    ct_weight_in_sigmas: float = 0.25
    """CT's weight is this many times the noise of the back-projection."""
    ct_min_noise_share: float = 2e-3
    """The noise counts as at least this share of the projections' size, since pixels model a real object no better."""
    ct_densest_share: float = 0.1
    """The noise of this share of the rays counts, the densest. A smaller share gives a higher and less steady
    estimate."""
    ct_min_densest_rays: int = 500
    """It counts only if those rays are at least this many. Fewer give a less steady estimate."""
    ct_density_window_px: int = 5
    """They are sought on a mean of this side, so that noise does not choose them. Wider misses small, dense parts."""


WEIGHTS = UndersampledWeights()


S = TypeVar("S", bound=UndersampledSettings)


def typical_derivative(baseline: np.ndarray, operator: Derivatives) -> float:
    """Return the root-mean-square derivative of an image (parts, *space)."""
    components = (Derivatives(stencil[None]).forward(baseline) for stencil in operator.stencils)
    return float(np.sqrt(sum(np.square(field).sum(dtype=np.float64) for field in components) / baseline[0].size)) or 1.0


def resolve(settings: S, noise_level: float, typical: float, sparse_weight: float) -> S:
    """Return the settings with the automatic weight, corner and stopping rule filled in.

    A sparse prior's gradient has the size `sparse_weight`, which is about that of the noise. The quadratic prior's
    reaches that size on a large derivative.
    """
    weight = sparse_weight / (3 * typical if settings.method == "tikhonov" else 1)
    corner = settings.automatic_corner(typical)
    return settings.filled(weight=weight, corner=corner, noise_level=noise_level, max_iter=300, tol=3e-4)
