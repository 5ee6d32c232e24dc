"""How atoms appear in a coarse scan: blurred, binned, and measured against the speckle."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...numerics.smoothing import smooth
from ..oct.speckle import Speckle
from .patches import PatchGrid

# A white share of the noise, which keeps whitening from amplifying what the speckle's model gets wrong.
_WHITE_SHARE = 0.1


def coarsen(fine: np.ndarray, factors: tuple[int, int], blur: tuple[float, float]) -> np.ndarray:
    """The forward model: a Gaussian whose σ is `blur` coarse pixels, and then the mean of each block."""
    blurred = smooth(fine, (blur[0] * factors[0], blur[1] * factors[1]))
    return blurred.reshape(len(fine) // factors[0], factors[0], -1, factors[1]).mean((1, 3))


def interpolate(coarse: np.ndarray, factors: tuple[int, int], order: int) -> np.ndarray:
    """A spline on the fine grid, which covers the same extent."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            zoom = (factor, 1) if axis == 0 else (1, factor)
            coarse = ndimage.zoom(coarse, zoom, order=order, mode="reflect", grid_mode=True)
    return coarse


def optical_blur(speckle: Speckle) -> tuple[float, float]:
    """The σ of the PSF in pixels, beyond the width of a pixel itself.

    Under an intensity PSF of width σ, adjacent pixels of speckle correlate by exp(−1/(4σ²)).
    """
    variances = (-1 / (4 * math.log(max(correlation, 1e-9))) - 1 / 12 for correlation in speckle.neighbor_correlation)
    depth, lateral = (round(math.sqrt(max(variance, 0)), 2) for variance in variances)
    return depth, lateral


@dataclass(frozen=True, eq=False)
class PatchModel:
    """A fine patch is its mean plus ``atoms @ a``, and then ``measure @ coarse patch = operator @ a`` + white noise."""

    grid: PatchGrid
    atoms: np.ndarray
    measure: np.ndarray
    """Its rows ignore the mean, and are in order of how much the atoms show in them."""
    operator: np.ndarray
    mean_noise: float
    """The variance of a coarse patch's mean, for speckle of unit deviation."""

    def reduced(self, rank: int) -> "PatchModel":
        return replace(self, measure=self.measure[:rank], operator=self.operator[:rank])


def model_patches(atoms: np.ndarray, grid: PatchGrid, blur: tuple[float, float], speckle: Speckle) -> PatchModel:
    down, across = (
        ndimage.gaussian_filter1d(np.eye(size), max(sigma * factor, 1e-3), axis=0, truncate=3)
        .reshape(-1, factor, size)
        .mean(axis=1)
        for size, factor, sigma in zip(grid.fine, grid.factors, blur, strict=True)
    )
    fine = atoms[:, : grid.fine[0], : grid.fine[1]].astype(np.float64)
    fine /= np.abs(fine).max() or 1
    coarse = (down @ fine @ across.T).reshape(len(atoms), -1).T

    covariance = np.kron(*(speckle.correlation(axis, size, speckle.tissue) for axis, size in enumerate(grid.coarse)))
    whiten = np.linalg.inv(np.linalg.cholesky((1 - _WHITE_SHARE) * covariance + _WHITE_SHARE * np.eye(len(coarse))))
    constant = whiten.sum(axis=1)
    whiten -= np.outer(constant, constant @ whiten) / (constant @ constant)
    seen = whiten @ coarse
    directions = np.linalg.eigh(seen @ seen.T)[1][:, :0:-1]
    measure = directions.T @ whiten
    parts = (fine.reshape(len(atoms), -1).T - coarse.mean(axis=0), measure, measure @ coarse)
    synthesis, measure, operator = (np.ascontiguousarray(part, np.float32) for part in parts)
    return PatchModel(grid, synthesis, measure, operator, float(covariance.mean()))
