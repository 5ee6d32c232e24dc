"""This module makes the pilot estimate: the scan without its speckle, enlarged along its layers.

What that leaves is for the dictionary to explain.

A sloping layer crosses the coarse rows at every phase in turn. Interpolation draws that as a row of dashes, but taken
together the columns sample the layer finely. So the scan is split into what continues along the local slope, which is
fitted on the fine grid by kriging, and a rest, which is interpolated.
"""

import math
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.slope_fields import AlongSlopes, local_slopes
from ...numerics.smoothing import smooth
from ..despeckle.low_rank import PatchBasis
from ..despeckle.restoration import SpeckledScan
from ..despeckle.solvers import grouped_decomposition
from .forward import ScanSampling


@dataclass(frozen=True)
class LayerKriging:
    """These describe the layers that are fitted. Lengths are in fine pixels, and all values are empirical."""

    length_pixels: float = 50.0
    """A layer keeps its profile this far. Longer resolves flatter layers, and follows their changes less well."""
    min_sigma_pixels: float = 1.0
    """The thinnest layer that is fitted has this σ."""
    max_sigma_pixels: float = 4.0
    """The thickest has this. Interpolation serves for thicker ones."""
    strength_sigmas_pixels: tuple[float, float] = (2.0, 8.0)
    """A layer's strength is measured over these σ in depth and sideways."""
    nugget_fraction: float = 0.1
    """This share of the detail's variance is taken not to continue at all."""
    returned_fraction: float = 0.5
    """The layers are fitted to the despeckled scan plus this share of what was removed, which holds their aliases."""
    passes: int = 2
    """The dashes bias the first slopes towards level, so they are measured this many times."""
    cg_steps: int = 4
    """Each pass takes this many steps of conjugate gradients."""


KRIGING = LayerKriging()


@dataclass(frozen=True, eq=False)
class Pilot:
    """This is a scan with the layers that its self-similarity shows, still on the coarse grid."""

    noisy: SpeckledScan
    layers: np.ndarray
    """The low-rank part and its thin bands. Spots and other detail are left out, for the coding to bring back."""
    speckle_alone: np.ndarray
    """What despeckling removes."""

    @classmethod
    def of(cls, noisy: SpeckledScan, basis: PatchBasis, binning: float, weight: float = 1.0) -> "Pilot":
        parts = grouped_decomposition(noisy, noisy, basis, weight, binning=binning)
        return cls(noisy, parts.low_rank + parts.bands, noisy.values - parts.whole)

    @property
    def deviation(self) -> np.ndarray:
        """Return the speckle's deviation in each pixel."""
        return self.noisy.speckle.deviation(self.layers) * self.noisy.share

    def tissue_speckle(self, valid: np.ndarray) -> np.ndarray:
        """Return the speckle of the bright parts, short of the few that may be saturated."""
        low, high = np.quantile(self.layers[valid] if valid.any() else 0, (0.8, 0.97))
        return self.speckle_alone[valid & (self.layers > low) & (self.layers < high)]

    def enlarged(self, sampling: ScanSampling) -> np.ndarray:
        """Return the layers on the fine grid, followed between the rows. They keep the optical blur."""
        share = np.float32(KRIGING.returned_fraction)
        measured = self.layers + share * self.speckle_alone
        return follow_layers(self.layers, measured, share * self.deviation, replace(sampling, blur=(0.0, 0.0)))


def follow_layers(clean: np.ndarray, measured: np.ndarray, deviation: np.ndarray, sampling: ScanSampling) -> np.ndarray:
    """Return `clean` on the fine grid. Layers are fitted to `measured`, whose noise has this `deviation`."""
    factors = sampling.factors
    fine = sampling.enlarge(clean)
    if factors[0] == 1:
        return fine
    detail = measured - smooth(clean, (KRIGING.max_sigma_pixels / factors[0], KRIGING.max_sigma_pixels / factors[1]))
    for _ in range(KRIGING.passes):
        layers = _fitted(detail, deviation, fine, sampling)
        fine = layers + sampling.enlarge(clean - sampling(layers))
    return fine


def _fitted(detail: np.ndarray, deviation: np.ndarray, guide: np.ndarray, sampling: ScanSampling) -> np.ndarray:
    """Return the likeliest layers, if they are as strong as the detail of the `guide`, and only where that has one
    slope."""
    slopes, alignment = local_slopes(guide)
    along = AlongSlopes(slopes, KRIGING.length_pixels)
    variance = smooth(np.square(guide - smooth(guide, (KRIGING.max_sigma_pixels, 0.0))), KRIGING.strength_sigmas_pixels)
    # The last factor makes up for the variance that the blur across the layers takes away.
    strength = np.sqrt(variance * np.float32(2 * math.sqrt(math.pi) * KRIGING.min_sigma_pixels)) * alignment**2
    noise = KRIGING.nugget_fraction * sampling(variance) + deviation**2

    def layers(weights: np.ndarray) -> np.ndarray:
        spread = strength * smooth(sampling.adjoint(weights), (KRIGING.min_sigma_pixels, 0.0))
        return smooth(strength * along(spread), (KRIGING.min_sigma_pixels, 0.0))

    diagonal = noise + sampling(strength**2) / 2
    rounds = conjugate_gradients(lambda w: sampling(layers(w)) + noise * w, detail, precondition=lambda r: r / diagonal)
    return layers(next(islice(rounds, KRIGING.cg_steps - 1, None)).x)
