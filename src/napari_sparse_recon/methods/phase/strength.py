"""The planes of a strong specimen are chosen here, and its height is checked.

A rounded cell is a lens. In planes that are well short of its focus, contrast still grows with the defocus and
gives the cell's whole height. In farther ones it does not, and the linear estimate comes out too low. Noise lowers it
too, through the prior, so of several linear estimates the highest is the best.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .likelihood import StackEvidence
from .linear import wiener_gain
from .optics import RADII
from .problem import PhaseModel


@dataclass(frozen=True)
class SpecimenStrength:
    """Sets how much height may be lost before another estimate is taken. All values are empirical."""

    plane_counts: tuple[int, ...] = (3, 4, 5, 7, 10, 14, 20, 28)
    """So many of the nearest planes are tried. Each count costs a fit of the variances."""
    max_loss_to_far_planes: float = 0.02
    """Far planes are kept as long as they lower the estimate by less. Higher keeps more, which lowers the noise."""
    halo_cycles_per_frame: float = 1.6
    """Broader features hardly count towards the height, since a cell that the frame cuts leaves them uncertain. Higher
    overlooks the loss in a cell that fills the frame."""
    height_sigma_px: float = 2
    """Finer features do not count either, or the removal of the linear estimate's ringing would pass for a loss."""
    dome_window_px: int = 7
    """A cell's height is averaged over this side. Wider ignores more of its grain, and flattens small cells."""


STRENGTH = SpecimenStrength()


def linear_range(evidence: StackEvidence, model: PhaseModel) -> float:
    """Return the defocus up to which planes keep the linear estimate at its height. It is infinite if all do."""
    distances, radius = np.sort(np.abs(model.defocus)), evidence.rings.radius
    limits = [(distances[n - 1] + distances[n]) / 2 for n in STRENGTH.plane_counts if n < len(distances)]
    if not evidence.count or not evidence.is_strong:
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


def height_gain(refined: np.ndarray, start: np.ndarray) -> float:
    """Return the share by which a refined phase is higher than the linear estimate that it started from."""
    refined, start = _relief(refined), _relief(start)
    return float(np.vdot(refined - start, start) / max(np.vdot(start, start), 1e-30))


def _relief(phase: np.ndarray) -> np.ndarray:
    """Return the sine spectrum of the phase without the halo that the frame's edge casts, which has no Laplacian."""
    curvature = np.pad(ndimage.laplace(phase)[1:-1, 1:-1], 1)
    down, across = (2 * np.sin(np.pi / 2 * np.arange(1, size + 1) / size) for size in phase.shape)
    broadest = 2 * np.pi * STRENGTH.halo_cycles_per_frame / max(phase.shape)
    squared = down[:, None] ** 2 + across**2
    return (
        fft.dstn(curvature, norm="ortho") * np.exp(-squared * STRENGTH.height_sigma_px**2 / 2) / (squared + broadest**2)
    )


def steepest_dome(phase: np.ndarray) -> float:
    """Return the greatest height over half-width, in radians per pixel, of the highest parts of a levelled phase.

    A part that is lower than a turn is blurred by diffraction, rather than bending rays, so it does not count.
    """
    phase = ndimage.uniform_filter(phase, STRENGTH.dome_window_px)
    if (top := float(phase.max())) < 2 * np.pi:
        return 0.0
    labels, count = ndimage.label(phase > top / 2)
    heights, radii = (
        ndimage.maximum(phase, labels, range(1, count + 1)),
        np.sqrt(np.bincount(labels.ravel())[1:] / np.pi),
    )
    # A peak on the flank of a dome is no dome, so only the widest count.
    return float(np.max(heights / radii, where=radii > radii.max() / 2, initial=0))
