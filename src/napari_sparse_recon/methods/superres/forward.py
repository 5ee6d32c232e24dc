"""How atoms appear in a coarse scan: blurred, sampled, and measured against the speckle."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...measuring.fine_noise import STEP_VARIANCE
from ...numerics.smoothing import smooth
from ..oct.speckle import Speckle
from .patches import PatchGrid

# A white share of the noise, which keeps whitening from amplifying what the speckle's model gets wrong.
_WHITE_SHARE = 0.1
_LEAST_DEPTH_BLUR = 0.2
"""Depth comes from the transform of a finite spectrum, so its PSF is wider than a pixel even where noise hides that."""
_MOST_BLUR = 1.0
"""Beyond this a scan is oversampled, and what is finer is lost under its speckle."""
_SINGLE_SKEW, _NO_SKEW = -0.65, -0.12
"""The skew is about −0.85 for single A-scans, −0.5 for means of two, and −0.25 for means of four."""
_NO_BLUR = 1e-3
"""A σ that leaves a line as it is. SciPy would divide by one of 0."""


@dataclass(frozen=True)
class Sampling:
    """The forward model: a Gaussian whose σ is `blur` coarse pixels, and then one value for each block."""

    factors: tuple[int, int]
    blur: tuple[float, float]
    skipped: bool
    """Across the scan that value is the middle of the block, and not its mean."""

    def __call__(self, fine: np.ndarray) -> np.ndarray:
        rows = self._blurred(fine).reshape(-1, self.factors[0], fine.shape[1]).mean(axis=1)
        return rows.reshape(len(rows), -1, self.factors[1]) @ self._weights(1)

    def adjoint(self, coarse: np.ndarray) -> np.ndarray:
        rows = (coarse[..., None] * (self._weights(1) / self.factors[0])).reshape(len(coarse), -1)
        return self._blurred(rows.repeat(self.factors[0], axis=0))

    def matrix(self, axis: int, size: int) -> np.ndarray:
        """The same along one axis of `size` fine pixels."""
        factor = self.factors[axis]
        blurred = ndimage.gaussian_filter1d(np.eye(size), max(self.blur[axis] * factor, _NO_BLUR), axis=0, truncate=3)
        return self._weights(axis) @ blurred.reshape(-1, factor, size)

    def _blurred(self, fine: np.ndarray) -> np.ndarray:
        sigmas = (self.blur[0] * self.factors[0], self.blur[1] * self.factors[1])
        return smooth(fine, sigmas) if any(sigmas) else fine

    def _weights(self, axis: int) -> np.ndarray:
        factor = self.factors[axis]
        off_centre = np.abs(np.arange(factor) - (factor - 1) / 2)
        counted = off_centre < (1 if self.skipped and axis == 1 else factor)
        return (counted / counted.sum()).astype(np.float32)


def interpolate(coarse: np.ndarray, factors: tuple[int, int], order: int) -> np.ndarray:
    """A spline on the fine grid, which covers the same extent."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            zoom = (factor, 1) if axis == 0 else (1, factor)
            coarse = ndimage.zoom(coarse, zoom, order=order, mode="reflect", grid_mode=True)
    return coarse


def optical_blur(speckle: Speckle, factors: tuple[int, int], *, skipped: bool) -> tuple[float, float]:
    """The σ of the PSF in pixels, beyond the width over which a pixel is itself a mean.

    Under an intensity PSF of width σ, adjacent pixels of speckle correlate by exp(−1/(4σ²)).
    """
    widths = [-1 / (4 * math.log(max(correlation, 1e-9))) for correlation in speckle.neighbor_correlation]
    # In a clean scan the grain is anatomy's, and says nothing of the optics.
    depth, lateral = np.minimum(widths, _MOST_BLUR**2) * speckle.purity[speckle.tissue]
    depth = max(depth - STEP_VARIANCE, _LEAST_DEPTH_BLUR**2 if factors[0] > 1 else 0)
    lateral = max(lateral - (0 if skipped else STEP_VARIANCE), 0)
    return round(math.sqrt(depth), 2), round(math.sqrt(lateral), 2)


def looks_skipped(speckle_alone: np.ndarray, factors: tuple[int, int]) -> bool:
    """From the speckle of tissue on a log scale, whose dark tail shortens when A-scans are averaged.

    Averaging frames shortens it too. With no tail left, a scan that is coarse only sideways is taken to be skipped.
    """
    if not speckle_alone.any():
        return factors[0] == 1
    centred = speckle_alone - speckle_alone.mean()
    skew = np.mean(centred**3) / (np.mean(centred**2) ** 1.5 or 1)
    return bool(skew < _SINGLE_SKEW or (factors[0] == 1 and skew > _NO_SKEW))


@dataclass(frozen=True, eq=False)
class PatchModel:
    """A fine patch is ``atoms @ a``, and then ``measure @ coarse patch = operator @ a`` + white noise."""

    grid: PatchGrid
    atoms: np.ndarray
    measure: np.ndarray
    """Its rows ignore the mean, and are in order of how much the atoms show in them."""
    operator: np.ndarray

    def reduced(self, rank: int) -> "PatchModel":
        return replace(self, measure=self.measure[:rank], operator=self.operator[:rank])


def model_patches(atoms: np.ndarray, sampling: Sampling, speckle: Speckle) -> PatchModel:
    grid = PatchGrid(atoms.shape[1], sampling.factors)
    down, across = (sampling.matrix(axis, size) for axis, size in enumerate(grid.fine))
    fine = atoms[:, : grid.fine[0], : grid.fine[1]].astype(np.float64)
    fine /= np.abs(fine).max() or 1
    coarse = (down @ fine @ across.T).reshape(len(atoms), -1).T

    covariance = np.kron(*(speckle.correlation(axis, size, speckle.tissue) for axis, size in enumerate(grid.coarse)))
    whiten = np.linalg.inv(np.linalg.cholesky((1 - _WHITE_SHARE) * covariance + _WHITE_SHARE * np.eye(len(coarse))))
    constant = whiten.sum(axis=1)
    whiten -= np.outer(constant, constant @ whiten) / (constant @ constant)
    seen = whiten @ coarse
    directions = np.linalg.eigh(seen @ seen.T)[1][:, :0:-1]  # the strongest first, and without that of the mean
    measure = directions.T @ whiten
    parts = (fine.reshape(len(atoms), -1).T - coarse.mean(axis=0), measure, measure @ coarse)
    synthesis, measure, operator = (np.ascontiguousarray(part, np.float32) for part in parts)
    return PatchModel(grid, synthesis, measure, operator)
