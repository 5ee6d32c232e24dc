"""This module models how atoms appear in a coarse scan: blurred, sampled, and measured against the speckle.

It also cuts the coarse scan into overlapping patches, and joins fine patches by their median.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ...measuring.fine_noise import STEP_VARIANCE
from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from ...numerics.smoothing import smooth
from ..oct.speckle import Speckle


@dataclass(frozen=True)
class SuperresModelling:
    """These set the forward model that is inferred from a scan's speckle. All values are empirical."""

    white_fraction: float = 0.1
    """This share of the noise is taken as white, which keeps whitening from amplifying what the speckle's model gets
    wrong."""
    min_depth_sigma_pixels: float = 0.2
    """Depth comes from the transform of a finite spectrum, so its PSF is wider than a pixel even where noise hides
    that."""
    max_sigma_pixels: float = 1.0
    """Beyond this blur a scan is oversampled, and what is finer is lost under its speckle."""
    max_single_skew: float = -0.65
    """Below this, A-scans are single. The skew is about −0.85 for those, −0.5 for means of two, and −0.25 for means
    of four."""
    min_tailless_skew: float = -0.12
    """Above this, the speckle has no tail left to judge by."""
    max_stride_pixels: int = 4
    """Patches start at most this many fine pixels apart. Closer ones cost more and add nothing."""


_MODELLING = SuperresModelling()


@dataclass(frozen=True)
class ScanSampling:
    """This is the forward model: a Gaussian whose σ is `blur` coarse pixels, and then one value for each block."""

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

    @property
    def binning(self) -> float:
        """Return the side of a square that has as many fine pixels as go into one value."""
        return math.sqrt(self.factors[0] * (1 if self.skipped else self.factors[1]))

    def enlarge(self, coarse: np.ndarray) -> np.ndarray:
        """Return the cubic spline on the fine grid whose blocks have these values. The optical blur stays in it."""
        for axis, factor in enumerate(self.factors):
            if factor > 1:
                coarse = ndimage.correlate1d(coarse, _block_inverse(tuple(self._weights(axis))), axis)
        return interpolate(coarse, self.factors, 3)

    def matrix(self, axis: int, size: int) -> np.ndarray:
        """Return the model as a matrix, along one axis of `size` fine pixels."""
        factor = self.factors[axis]
        # SciPy would divide by a σ of 0, and this least one leaves a line as it is.
        blurred = ndimage.gaussian_filter1d(np.eye(size), max(self.blur[axis] * factor, 1e-3), axis=0, truncate=3)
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
    """Return a spline on the fine grid, which covers the same extent."""
    for axis, factor in enumerate(factors):
        if factor > 1:
            zoom = (factor, 1) if axis == 0 else (1, factor)
            coarse = ndimage.zoom(coarse, zoom, order=order, mode="reflect", grid_mode=True)
    return coarse


@cache
def _block_inverse(weights: tuple[float, ...]) -> np.ndarray:
    """Return the filter that undoes what a line loses when it is interpolated, and each block is weighted again."""
    impulse = np.eye(1, 17, 8)
    response = interpolate(impulse, (1, len(weights)), 3).reshape(-1, len(weights)) @ weights
    return fft.fftshift(fft.irfft(1 / np.abs(fft.rfft(response)), len(response)))


def optical_blur(speckle: Speckle, factors: tuple[int, int], *, skipped: bool) -> tuple[float, float]:
    """Return the σ of the PSF in pixels, beyond the width over which a pixel is itself a mean."""
    widths = np.square(speckle.psf_sigmas)
    # In a clean scan the grain is anatomy's, and says nothing of the optics.
    depth, lateral = np.minimum(widths, _MODELLING.max_sigma_pixels**2) * speckle.purity[speckle.tissue]
    depth = max(depth - STEP_VARIANCE, _MODELLING.min_depth_sigma_pixels**2 if factors[0] > 1 else 0)
    lateral = max(lateral - (0 if skipped else STEP_VARIANCE), 0)
    return round(math.sqrt(depth), 2), round(math.sqrt(lateral), 2)


def looks_skipped(speckle_alone: np.ndarray, factors: tuple[int, int]) -> bool:
    """Return whether the missing A-scans were skipped, and not averaged.

    That is told from the speckle of tissue on a log scale, whose dark tail shortens when A-scans are averaged.

    Averaging frames shortens it too. With no tail left, a scan that is coarse only sideways is taken to be skipped.
    """
    if not speckle_alone.any():
        return factors[0] == 1
    centred = speckle_alone - speckle_alone.mean()
    skew = np.mean(centred**3) / (np.mean(centred**2) ** 1.5 or 1)
    return bool(skew < _MODELLING.max_single_skew or (factors[0] == 1 and skew > _MODELLING.min_tailless_skew))


@dataclass(frozen=True)
class PatchGrid:
    """This grid of patches covers every pixel equally often, because the scan's edges mirror."""

    side: int
    """This is an atom's side. Where a factor does not divide it, the atom's last rows or columns go unused."""
    factors: tuple[int, int]

    @property
    def coarse(self) -> tuple[int, ...]:
        return tuple(self.side // factor for factor in self.factors)

    @property
    def fine(self) -> tuple[int, ...]:
        return tuple(size * factor for size, factor in zip(self.coarse, self.factors, strict=True))

    @property
    def stride(self) -> tuple[int, ...]:
        return tuple(
            max(step for step in range(1, _MODELLING.max_stride_pixels // factor + 1) if size % step == 0)
            for size, factor in zip(self.coarse, self.factors, strict=True)
        )

    def counts(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the rows and columns of patches in a coarse scan."""
        return tuple(
            math.ceil(length / step) + size // step - 1
            for length, size, step in zip(shape, self.coarse, self.stride, strict=True)
        )

    def cut(self, scan: np.ndarray) -> np.ndarray:
        """Return one flattened patch in each column."""
        padding = [
            (size - step, size - step + -length % step)
            for length, size, step in zip(scan.shape, self.coarse, self.stride, strict=True)
        ]
        windows = sliding_window_view(np.pad(scan, padding, "symmetric"), self.coarse)
        return windows[:: self.stride[0], :: self.stride[1]].transpose(2, 3, 0, 1).reshape(math.prod(self.coarse), -1)

    def join(self, patches: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the fine scan from a column for each fine patch, given the `shape` of the coarse one."""
        down, across = (step * factor for step, factor in zip(self.stride, self.factors, strict=True))
        out = np.empty((shape[0] * self.factors[0], math.ceil(shape[1] / self.stride[1]), across), np.float32)
        in_parallel(_median, len(out), patches.reshape(*self.fine, *self.counts(shape)), down, out)
        return out.reshape(len(out), -1)[:, : shape[1] * self.factors[1]]


@dataclass(frozen=True, eq=False)
class PatchModel:
    """A fine patch is ``atoms @ a``, and then ``measure @ coarse patch = operator @ a`` + white noise."""

    grid: PatchGrid
    atoms: np.ndarray
    measure: np.ndarray
    """Its rows ignore the mean, and are in order of how much the atoms show in them."""
    operator: np.ndarray

    def reduced(self, rank: int) -> "PatchModel":
        """Return the model with only its `rank` leading measurements."""
        return replace(self, measure=self.measure[:rank], operator=self.operator[:rank])


def model_patches(atoms: np.ndarray, sampling: ScanSampling, speckle: Speckle) -> PatchModel:
    """Return the model of a patch, with the speckle whitened and the mean left out."""
    grid = PatchGrid(atoms.shape[1], sampling.factors)
    down, across = (sampling.matrix(axis, size) for axis, size in enumerate(grid.fine))
    fine = atoms[:, : grid.fine[0], : grid.fine[1]].astype(np.float64)
    fine /= np.abs(fine).max() or 1
    coarse = (down @ fine @ across.T).reshape(len(atoms), -1).T

    covariance = np.kron(*(speckle.correlation(axis, size, speckle.tissue) for axis, size in enumerate(grid.coarse)))
    whiten = np.linalg.inv(
        np.linalg.cholesky(
            (1 - _MODELLING.white_fraction) * covariance + _MODELLING.white_fraction * np.eye(len(coarse))
        )
    )
    constant = whiten.sum(axis=1)
    whiten -= np.outer(constant, constant @ whiten) / (constant @ constant)
    seen = whiten @ coarse
    directions = np.linalg.eigh(seen @ seen.T)[1][:, :0:-1]  # the strongest first, and without that of the mean
    measure = directions.T @ whiten
    parts = (fine.reshape(len(atoms), -1).T - coarse.mean(axis=0), measure, measure @ coarse)
    synthesis, measure, operator = (np.ascontiguousarray(part, np.float32) for part in parts)
    return PatchModel(grid, synthesis, measure, operator)


@kernel
def _median(start: int, stop: int, patches: np.ndarray, down: int, out: np.ndarray) -> None:
    """Sort the estimates of a whole row at once with an odd-even network, which has no branches."""
    cells, across = out.shape[1:]
    deep, wide = patches.shape[0] // down, patches.shape[1] // across
    count = deep * wide
    values = np.empty((count, cells), np.float32)
    for y in range(start, stop):
        for x in range(across):
            for a in range(deep):
                for b in range(wide):
                    source = patches[a * down + y % down, b * across + x, y // down + deep - 1 - a, wide - 1 - b :]
                    target = values[a * wide + b]
                    for j in range(cells):
                        target[j] = source[j]
            for sweep in range(count):
                for k in range(sweep % 2, count - 1, 2):
                    low, high = values[k], values[k + 1]
                    for j in range(cells):
                        low[j], high[j] = min(low[j], high[j]), max(low[j], high[j])
            for j in range(cells):
                out[y, j, x] = (values[(count - 1) // 2, j] + values[count // 2, j]) / 2
