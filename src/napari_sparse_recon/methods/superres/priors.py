"""Penalties on coefficients that are measured in units of γ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# MCP stops growing at this size. A slope of exactly zero would make the reweighted system infinite.
_MCP_REACH, _MCP_LEAST_SLOPE = 25.0, 0.02
# The corner of |b| is rounded within this distance, so that a coefficient which has reached zero can leave it.
_CORNER = 0.05


@dataclass(frozen=True)
class Prior:
    penalty: Callable[[np.ndarray], np.ndarray]
    variance: Callable[[np.ndarray], np.ndarray]
    """b/φ′(b): the quadratic with this variance touches the penalty φ at b, and lies above it everywhere."""
    weight: float
    """The λ that a weight of 1 stands for, chosen on simulated and on real retinas."""


def _rounded(b: np.ndarray) -> np.ndarray:
    return np.sqrt(b * b + _CORNER**2)


def _mcp(b: np.ndarray) -> np.ndarray:
    size = _rounded(b)
    bent = np.minimum(size, _MCP_REACH * (1 - _MCP_LEAST_SLOPE))
    return bent - bent * bent / (2 * _MCP_REACH) + _MCP_LEAST_SLOPE * (size - bent)


def _mcp_variance(b: np.ndarray) -> np.ndarray:
    size = _rounded(b)
    return size / np.maximum(1 - size / _MCP_REACH, _MCP_LEAST_SLOPE)


PRIORS = {
    "cauchy": Prior(lambda b: np.log1p(b * b), lambda b: 0.5 * (1 + b * b), 0.14),
    "l1": Prior(_rounded, _rounded, 0.13),
    "mcp": Prior(_mcp, _mcp_variance, 0.18),
}
