"""This module holds the penalties on coefficients, which are in units of γ, and the γ-map.

The map says how much structure the prior allows around each pixel. Achim, Calatroni, Morigi and Scrivanti,
"Space-variant image reconstruction via Cauchy regularisation", section 4.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from ...numerics.smoothing import smooth
from ..oct.speckle import Speckle

_WINDOW = 9
"""The Cauchy scale is estimated in a window of this many pixels a side."""
_ROUNDS = 12
"""Its fixed-point iteration takes this many rounds."""


@dataclass(frozen=True)
class PenaltyShapes:
    """These shape the penalties other than Cauchy's, in units of γ. All values are empirical."""

    mcp_knee: float = 25.0
    """The minimax concave penalty (MCP) stops growing at this size."""
    mcp_min_slope: float = 0.02
    """It keeps this slope, because one of exactly zero would make the reweighted system infinite."""
    corner_radius: float = 0.05
    """The corner of |b| is rounded within this distance, so that a coefficient which has reached zero can leave it."""


_SHAPES = PenaltyShapes()


@dataclass(frozen=True)
class GammaMapping:
    """These turn the structure of a scan into its γ-map."""

    fine_sigmas_pixels: tuple[float, float] = (1.5, 4.0)
    """Structure is what a Gaussian with these σ in depth and sideways, in pixels of the result, keeps. Empirical."""
    coarse_sigma_pixels: float = 10.0
    """What one with this σ keeps too is the local mean, and no structure. Empirical."""
    sure_detail_sigmas: float = 0.3
    """Structure of this many deviations of the speckle is surely none of it. Empirical."""
    sigmoid_steepness: float = 6
    """A steeper sigmoid parts smooth from detailed places more sharply. From Achim et al."""
    sigmoid_midpoint: float = 0.3
    """At this share of the sure detail, γ is ½. From Achim et al."""


_MAPPING = GammaMapping()


@dataclass(frozen=True)
class CoefficientPrior:
    """This is a penalty φ on each coefficient b, with what its majorisation needs."""

    penalty: Callable[[np.ndarray], np.ndarray]
    variance: Callable[[np.ndarray], np.ndarray]
    """This is b/φ′(b): the quadratic with this variance touches φ at b, and lies above it everywhere."""
    weight: float
    """A weight of 1 stands for this λ, which was chosen on simulated and on real retinas. Empirical."""


def _rounded(b: np.ndarray) -> np.ndarray:
    return np.sqrt(b * b + _SHAPES.corner_radius**2)


def _mcp(b: np.ndarray) -> np.ndarray:
    size = _rounded(b)
    bent = np.minimum(size, _SHAPES.mcp_knee * (1 - _SHAPES.mcp_min_slope))
    return bent - bent * bent / (2 * _SHAPES.mcp_knee) + _SHAPES.mcp_min_slope * (size - bent)


def _mcp_variance(b: np.ndarray) -> np.ndarray:
    size = _rounded(b)
    return size / np.maximum(1 - size / _SHAPES.mcp_knee, _SHAPES.mcp_min_slope)


PRIORS = {
    "cauchy": CoefficientPrior(lambda b: np.log1p(b * b), lambda b: 0.5 * (1 + b * b), 0.14),
    "l1": CoefficientPrior(_rounded, _rounded, 0.13),
    "mcp": CoefficientPrior(_mcp, _mcp_variance, 0.18),
}


def structure_reach(factors: tuple[int, int]) -> tuple[int, int]:
    """Return how many pixels of the input away `structure` looks."""
    depth, lateral = (_WINDOW // 2 + int(3 * _MAPPING.coarse_sigma_pixels / factor + 1) for factor in factors)
    return depth, lateral


def structure(scan: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    """Return the Cauchy scale, around each pixel, of a despeckled scan without its local mean."""
    fine = smooth(scan, (_MAPPING.fine_sigmas_pixels[0] / factors[0], _MAPPING.fine_sigmas_pixels[1] / factors[1]))
    return cauchy_scale(
        fine - smooth(scan, (_MAPPING.coarse_sigma_pixels / factors[0], _MAPPING.coarse_sigma_pixels / factors[1]))
    )


def detail_unit(speckle: Speckle, factors: tuple[int, int]) -> float:
    """Return the structure that is surely no speckle. Larger pixels have less speckle, but fewer of them show each
    detail."""
    return _MAPPING.sure_detail_sigmas * math.sqrt(math.prod(factors)) * float(np.median(speckle.deviations))


def gamma_map(scales: np.ndarray, unit: float) -> np.ndarray:
    """Return the paper's sigmoid, which takes scales up to `unit` to values from about 0.03 to 1."""
    return 0.5 + 0.5 * np.tanh(_MAPPING.sigmoid_steepness * (scales / np.float32(unit) - _MAPPING.sigmoid_midpoint))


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
