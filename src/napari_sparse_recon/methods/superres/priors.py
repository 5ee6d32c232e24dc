"""This module holds the penalties on coefficients, which are in units of γ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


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
