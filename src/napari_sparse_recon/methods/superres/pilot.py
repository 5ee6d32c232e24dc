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
from ..despeckle.solvers import grouped_estimate
from ..oct.speckle import Speckle
from .forward import ScanSampling, interpolate


@dataclass(frozen=True)
class PilotTuning:
    """These set what is taken from the despeckled scan. All values are empirical."""

    returned_fraction: float = 0.5
    """The dictionary looks again at this share of what the groups removed. Most of it is speckle."""
    tissue_quantiles: tuple[float, float] = (0.8, 0.97)
    """The speckle of tissue is taken between these quantiles of brightness."""


_PILOT = PilotTuning()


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
    passes: int = 2
    """The dashes bias the first slopes towards level, so they are measured this many times."""
    cg_steps: int = 4
    """Each pass takes this many steps of conjugate gradients."""


KRIGING = LayerKriging()


@dataclass(frozen=True, eq=False)
class Pilot:
    """This is a scan with its estimate on the `coarse` grid, as despeckled by its self-similarity."""

    noisy: SpeckledScan
    coarse: np.ndarray

    @classmethod
    def of(cls, scan: np.ndarray, speckle: Speckle, basis: PatchBasis, weight: float = 1.0) -> "Pilot":
        noisy = SpeckledScan(scan, speckle.excess(scan), speckle)
        return cls(noisy, grouped_estimate(noisy, noisy, basis, weight))

    def tissue_speckle(self, valid: np.ndarray) -> np.ndarray:
        """Return the speckle of the bright parts, short of those that may be saturated."""
        low, high = np.quantile(self.coarse[valid] if valid.any() else 0, _PILOT.tissue_quantiles)
        return (self.noisy.values - self.coarse)[valid & (self.coarse > low) & (self.coarse < high)]

    def enlarged(self, gamma: np.ndarray, sampling: ScanSampling) -> np.ndarray:
        """Return the estimate on the fine grid, with its layers followed between the rows."""
        return follow_layers(self.coarse, self._measured, self.deviation(), gamma, replace(sampling, blur=(0.0, 0.0)))

    def unexplained(self, fine: np.ndarray, sampling: ScanSampling) -> np.ndarray:
        """Return what a `fine` scan leaves on the coarse grid: blur, and detail that was removed."""
        return self._measured - sampling(fine)

    @property
    def _measured(self) -> np.ndarray:
        return self.coarse + np.float32(_PILOT.returned_fraction) * (self.noisy.values - self.coarse)

    def deviation(self) -> np.ndarray:
        """Return the deviation of the speckle in what is unexplained."""
        return np.float32(_PILOT.returned_fraction) * self.noisy.speckle.deviation(self.coarse) * self.noisy.share


def follow_layers(
    clean: np.ndarray, measured: np.ndarray, deviation: np.ndarray, gamma: np.ndarray, sampling: ScanSampling
) -> np.ndarray:
    """Return `clean` on the fine grid. Layers are fitted to `measured`, whose noise has this `deviation`.

    `gamma` scales their strength.
    """
    factors = sampling.factors
    fine = interpolate(clean, factors, 3)
    if factors[0] == 1:
        return fine
    detail = measured - smooth(clean, (KRIGING.max_sigma_pixels / factors[0], KRIGING.max_sigma_pixels / factors[1]))
    allowed = interpolate(gamma, factors, 1)
    for _ in range(KRIGING.passes):
        layers = _fitted(detail, deviation, fine, allowed, sampling)
        fine = layers + interpolate(clean - sampling(layers), factors, 3)
    return fine


def _fitted(
    detail: np.ndarray, deviation: np.ndarray, guide: np.ndarray, allowed: np.ndarray, sampling: ScanSampling
) -> np.ndarray:
    """Return the likeliest layers, if they are as strong as the detail of the `guide`, and only where that has one
    slope."""
    slopes, alignment = local_slopes(guide)
    along = AlongSlopes(slopes, KRIGING.length_pixels)
    variance = smooth(np.square(guide - smooth(guide, (KRIGING.max_sigma_pixels, 0.0))), KRIGING.strength_sigmas_pixels)
    # The last factor makes up for the variance that the blur across the layers takes away.
    strength = (
        np.sqrt(variance * np.float32(2 * math.sqrt(math.pi) * KRIGING.min_sigma_pixels)) * alignment**2 * allowed
    )
    noise = KRIGING.nugget_fraction * sampling(variance) + deviation**2

    def layers(weights: np.ndarray) -> np.ndarray:
        spread = strength * smooth(sampling.adjoint(weights), (KRIGING.min_sigma_pixels, 0.0))
        return smooth(strength * along(spread), (KRIGING.min_sigma_pixels, 0.0))

    diagonal = noise + sampling(strength**2) / 2
    rounds = conjugate_gradients(lambda w: sampling(layers(w)) + noise * w, detail, precondition=lambda r: r / diagonal)
    return layers(next(islice(rounds, KRIGING.cg_steps - 1, None)).x)
