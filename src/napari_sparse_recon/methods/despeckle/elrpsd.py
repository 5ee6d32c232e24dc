"""Enhanced low-rank plus sparse decomposition of a whole scan.

Kopriva, Shi and Chen, J. Biomed. Opt. 21, 076008 (2016). Equation numbers are theirs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...numerics.low_rank import firm, firm_penalty, shrink_singular_values
from ...numerics.smoothing import gaussian_taps, smooth
from ..oct.speckle import Speckle

_ROUNDING = 1e-12
_OCTAVES = (1.0, 2.0, 4.0, 8.0)
_STREAK_POWER = 2.0
"""Detail in a singular vector is kept from this many times the power of its speckle."""
_PEAK_REACH = 16
"""The lags either way over which the correlation is summed."""


@dataclass(frozen=True)
class Decomposition:
    """Minimise ½‖X − L − S‖² + λ·Σφ(σᵢ(L)) + τ‖S‖₁ (equation 14), with φ the penalty of firm thresholding."""

    rank_threshold: float
    sparse_threshold: float
    nonconvexity: float

    def alternate(self, scan: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
        """Yield L while minimising exactly over S and over L in turn, so that the objective never rises."""
        low_rank = start
        while True:
            without_sparse = low_rank + np.clip(scan - low_rank, -self.sparse_threshold, self.sparse_threshold)
            low_rank = shrink_singular_values(without_sparse, self.rank_threshold, self.nonconvexity)[0]
            yield low_rank

    def admm(self, scan: np.ndarray, penalty: float) -> Iterator[np.ndarray]:
        """Yield L from the paper's algorithm 1, which drops the first term and enforces L + S = X (equations 16–19)."""
        sparse, dual = np.zeros_like(scan), np.zeros_like(scan)
        while True:
            low_rank, _ = shrink_singular_values(
                scan - sparse - dual, self.rank_threshold / penalty, self.nonconvexity / penalty
            )
            sparse = firm(scan - low_rank - dual, self.sparse_threshold / penalty, 0)
            dual += low_rank + sparse - scan
            yield low_rank

    def objective(self, scan: np.ndarray, low_rank: np.ndarray) -> float:
        """Equation 14 at the best S for this L."""
        sparse = firm(scan - low_rank, self.sparse_threshold, 0)
        rank = firm_penalty(np.linalg.svd(low_rank, compute_uv=False), self.rank_threshold, self.nonconvexity)
        return float(np.sum((scan - low_rank - sparse) ** 2) / 2 + rank + self.sparse_threshold * np.abs(sparse).sum())


def without_streaks(low_rank: np.ndarray, speckle: Speckle, share: float) -> np.ndarray:
    """The same rank, with less speckle in the singular vectors, each of which repeats its own all across the scan.

    Down the scan that draws false layers, and across it streaks.
    """
    squares, vectors = np.linalg.eigh(low_rank @ low_rank.T)
    kept = squares > _ROUNDING * squares.max()
    singular, down = np.sqrt(squares[kept]), vectors[:, kept]
    if not kept.any():
        return low_rank
    across = low_rank.T @ down
    down, across = (_denoised(part, speckle, share, axis) for axis, part in enumerate((down * singular, across)))
    return down / singular @ across.T


def _denoised(profiles: np.ndarray, speckle: Speckle, share: float, axis: int) -> np.ndarray:
    """A local Wiener filter on each octave of each column, a weighted mean of the scan's lines along `axis`."""
    variance = (share * speckle.deviations[speckle.tissue]) ** 2 * _spectral_peak(speckle, 1 - axis, speckle.tissue)
    finer, finer_taps = profiles.astype(np.float32), np.ones(1)
    result = np.zeros_like(finer)
    for sigma in _OCTAVES:
        coarser, taps = smooth(profiles, (sigma, 0.0)), gaussian_taps(sigma)
        octave = np.pad(finer_taps, (len(taps) - len(finer_taps)) // 2) - taps
        noise = _STREAK_POWER * variance * (octave @ speckle.correlation(axis, len(octave), speckle.tissue) @ octave)
        detail = finer - coarser
        result += detail * (1 - noise / np.maximum(smooth(detail * detail, (3 * sigma, 0.0)), noise))
        finer, finer_taps = coarser, taps
    return result + finer


def _spectral_peak(speckle: Speckle, axis: int, band: int) -> float:
    return float(speckle.correlation(axis, 2 * _PEAK_REACH + 1, band)[_PEAK_REACH].sum())


def speckle_edge(speckle: Speckle, shape: tuple[int, ...]) -> float:
    """About the largest singular value of a scan that holds nothing but speckle.

    For white noise it is σ(√rows + √columns). Correlation along one axis raises the other axis's term by the root of
    its spectrum's peak.
    """
    edges = []
    for band, deviation in enumerate(speckle.deviations):
        down, across = (_spectral_peak(speckle, axis, band) for axis in (0, 1))
        edges.append(deviation * (math.sqrt(shape[1] * down) + math.sqrt(shape[0] * across)))
    return float(np.median(edges))
