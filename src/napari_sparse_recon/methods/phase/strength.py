"""The planes of a strong specimen are chosen here, and its height is checked.

A rounded cell is a lens. In planes that are well short of its focus, contrast still grows with the defocus and
gives the cell's whole height. In farther ones it does not, and the linear estimate comes out too low. Noise lowers it
too, through the prior, so of several linear estimates the highest is the best.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array
from ...numerics.reductions import dot
from .likelihood import StackEvidence
from .linear import wiener_gain
from .optics import RADII
from .problem import PhaseModel


@dataclass(frozen=True)
class SpecimenStrength:
    """Sets how much height may be lost before another estimate is taken. All values are empirical."""

    min_gathered: float = 0.3
    """If the specimen gathers less contrast, all planes are taken to be linear. Lower checks more, which takes time."""
    plane_counts: tuple[int, ...] = (3, 4, 5, 7, 10, 14, 20, 28)
    """So many of the nearest planes are tried. Each count costs a fit of the variances."""
    max_loss_to_far_planes: float = 0.02
    """Far planes are kept as long as they lower the estimate by less. Higher keeps more, which lowers the noise."""
    max_loss_to_refinement: float = 0.06
    """A refinement that lowers the estimate by more is losing a whole turn of phase at a steep edge, and is undone.
    Lower also undoes the removal of noise."""


STRENGTH = SpecimenStrength()


def is_strong(evidence: StackEvidence) -> bool:
    """Return whether the specimen gathers so much light that the linear model needs checking."""
    return bool(evidence.gathered.max() >= STRENGTH.min_gathered)


def linear_range(evidence: StackEvidence, model: PhaseModel) -> float:
    """Return the defocus up to which planes keep the linear estimate at its height. It is infinite if all do."""
    distances, radius = np.sort(np.abs(model.defocus)), evidence.rings.radius
    limits = [(distances[n - 1] + distances[n]) / 2 for n in STRENGTH.plane_counts if n < len(distances)]
    if not evidence.count or not is_strong(evidence):
        return math.inf

    def estimator(limit: float) -> np.ndarray:
        """Return the Wiener filter of each plane at each ring."""
        near = model.within(limit, evidence)
        tables = near.term.filters * wiener_gain(near.term, near.powers)
        return np.array([np.interp(radius, RADII, table) for table in tables])

    # A height is the product of an estimate with that from all planes, summed over the area of the spectrum.
    estimators = [estimator(limit) for limit in (*limits, math.inf)]
    whole = np.einsum("rjk,kr->jr", evidence.covariances, estimators[-1]) * radius * np.gradient(radius)
    heights = np.array([np.sum(each * whole) for each in estimators])
    is_high = heights >= heights.max() - STRENGTH.max_loss_to_far_planes * abs(heights.max())
    return float((*limits, math.inf)[np.flatnonzero(is_high)[-1]])


def has_lost_height(refined: Array, start: Array) -> bool:
    """Return whether a refined phase is clearly lower than the linear estimate that it started from."""
    if start.max() - start.min() < math.pi:  # it has no turn to lose, so what went is the halo of the frame's edge
        return False
    start = start - start.mean()
    return dot(refined, start) < (1 - STRENGTH.max_loss_to_refinement) * dot(start, start)
