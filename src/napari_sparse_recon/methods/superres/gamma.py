"""This module makes the γ-map, which says how much detail the prior allows around each pixel.

The published map measures the scan's intensities, and so marks all tissue (Achim, Calatroni, Morigi and Scrivanti,
"Space-variant image reconstruction via Cauchy regularisation", section 4). The default measures what the pilot leaves
unexplained against the speckle, and so marks where the data hold detail that the layers do not.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from ...numerics.smoothing import smooth
from ..despeckle.restoration import SpeckledScan, SpeckleResidual, restore_dense
from ..despeckle.sparse import sparse_term
from .forward import ScanSampling

LEAST_GAMMA = 0.02
"""The map runs from this to 1. From Achim et al."""
_WINDOW = 9
"""The Cauchy scale is estimated in a window of this many pixels a side. From Achim et al."""
_ROUNDS = 12
"""Its fixed-point iteration takes this many rounds."""


@dataclass(frozen=True)
class DetailEvidence:
    """These turn what the pilot leaves into the γ-map. Lengths are in fine pixels, and all values are empirical."""

    spot_sigma_pixels: float = 1.4
    """Spots that are smaller than a coarse pixel are sought with a Gaussian of this σ."""
    half_spot_sigmas: float = 3.85
    """One that stands out by so many deviations counts half. Lower keeps fainter lesions, and draws more false ones."""
    dark_fraction: float = 0.7
    """A dark spot counts this much of a bright one, since the logarithm of speckle has a long dark tail."""
    pooling_sigma_pixels: float = 2.8
    """The evidence for a spot is spread over this σ, to cover it."""
    larger_threshold_scale: float = 1.25
    """Larger detail is sought with despeckling's thresholds times this, since the search for spots adds chances."""


EVIDENCE = DetailEvidence()


@dataclass(frozen=True, eq=False)
class Detail:
    """This is the part of a pilot's residual that is no speckle, on the coarse grid, with its γ-map."""

    values: np.ndarray
    gamma: np.ndarray


def find_detail(noisy: SpeckledScan, explained: np.ndarray, sampling: ScanSampling, threshold_scale: float) -> Detail:
    """Return what the scan holds beyond its speckle and what is `explained`.

    That is what despeckling would give back, and the spots that are too small for it to tell from speckle.
    """
    unexplained, residual = noisy.values - explained, SpeckleResidual(noisy, explained)
    stricter = threshold_scale * EVIDENCE.larger_threshold_scale
    sparse = sparse_term(unexplained, residual.deviation * np.float32(stricter), noisy.speckle, sampling.binning)
    residual.rest -= sparse / residual.deviation
    restore_dense(residual, stricter)
    larger = residual.estimate() - explained

    deviation = noisy.speckle.deviation(explained) * noisy.share
    factors = sampling.factors
    pooling = (EVIDENCE.pooling_sigma_pixels / factors[0], EVIDENCE.pooling_sigma_pixels / factors[1])
    sigmas = _spot_sigmas(noisy, unexplained / deviation, factors) / np.float32(threshold_scale)
    spots = np.minimum(smooth(1 + np.tanh(sigmas - EVIDENCE.half_spot_sigmas), pooling), 1)
    # Larger detail takes γ to 1 where it is as strong as the speckle. The second root lets a faint one show.
    strength = np.sqrt(np.sqrt(smooth(np.square(larger / deviation), pooling)))
    return Detail(
        larger + spots * (unexplained - larger),
        np.clip(np.maximum(spots, strength), LEAST_GAMMA, 1),
    )


def _spot_sigmas(noisy: SpeckledScan, whitened: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """Return by how many deviations a spot stands out, in whichever quarter of each coarse pixel it does most."""
    most = np.zeros_like(whitened)
    for down, across in product(*map(_spot_taps, factors)):
        response = ndimage.correlate1d(whitened, down, axis=0, mode="constant")
        response = ndimage.correlate1d(response, across, axis=1, mode="constant")
        response /= noisy.speckle.separable_spread(down, across).max()
        np.maximum(most, np.maximum(response, -EVIDENCE.dark_fraction * response), out=most)
    return most


def _spot_taps(factor: int) -> list[np.ndarray]:
    """Return how a spot shows along one axis of the coarse grid, for each half of a pixel in which it may lie."""
    sigma = math.sqrt(EVIDENCE.spot_sigma_pixels**2 + (factor**2 - 1) / 12) / factor
    steps = np.arange(-math.ceil(3 * sigma), math.ceil(3 * sigma) + 1)
    return [np.exp(-0.5 * ((steps - centre) / sigma) ** 2) for centre in ((-0.25, 0.25) if factor > 1 else (0,))]


def published_gamma(scales: np.ndarray, largest: float) -> np.ndarray:
    """Return the paper's sigmoid of the `cauchy_scale` of the intensities, once the `largest` is taken to 1."""
    return 0.5 + 0.5 * np.tanh(6 * (scales / np.float32(largest) - 0.3))


def cauchy_scale(values: np.ndarray) -> np.ndarray:
    """Return the maximum-likelihood γ of the window around each pixel. It solves mean(γ²/(γ² + y²)) = ½."""
    squares, out = np.pad(np.square(values), _WINDOW // 2, "symmetric"), np.empty_like(values)
    in_parallel(_fixed_point, len(values), np.ascontiguousarray(squares), out)
    return out


@kernel
def _fixed_point(start: int, stop: int, squares: np.ndarray, out: np.ndarray) -> None:
    """Iterate γ² ← γ²·(1 − m)/m, with m that mean. Where most of a window is zero, γ falls but stays finite."""
    width, count, tiny = out.shape[1], np.float32(_WINDOW**2), np.float32(1e-20)
    scale, total = np.empty(width, np.float32), np.empty(width, np.float32)
    for i in range(start, stop):
        scale[:] = tiny
        for y in range(_WINDOW):
            for x in range(_WINDOW):
                row = squares[i + y, x:]
                for j in range(width):
                    scale[j] += row[j] / count
        for _ in range(_ROUNDS):
            total[:] = 0
            for y in range(_WINDOW):
                for x in range(_WINDOW):
                    row = squares[i + y, x:]
                    for j in range(width):
                        total[j] += scale[j] / (scale[j] + row[j])
            for j in range(width):
                scale[j] = max(scale[j] * (count - total[j]) / total[j], tiny)
        for j in range(width):
            out[i, j] = np.sqrt(scale[j])
