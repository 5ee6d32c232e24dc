"""The even glow under a widefield stack, from the medium, the glass or stray light.

It is the same in every plane, so nothing says at what depth it lies. Left in, it would gather in false sheets and
lines, and leave a dark moat around the specimen.
"""

import numpy as np
from scipy import ndimage

from ...numerics.binning import binned
from ...numerics.holes import fill_holes
from ...numerics.transforms import Basis
from .camera import Camera, noise_variance
from .psf import Psf

_BIN, _BLOCK = 2, 4
"""Detail is measured on bins of the first size, and judged in columns of so many bins each way."""
_NOISE_FACTOR, _FAINT = 2.0, 0.01
"""A column is empty if its detail is within this factor of the noise's, or this share of that in the specimen."""
_FEWEST_EMPTY = 0.03
_DARKEST, _FARTHEST, _LEAST_PASSED = 0.005, 0.2, 0.05
"""Quantiles of the darkest level that counts and of the columns with least haze; and the least gain that is
inverted."""
_SPECIMEN = 0.9
"""The quantile of the detail that stands for the specimen's."""
_CALMING = 5
"""Planes over which the empty columns are averaged, so that noise does not set their darkest level."""


def find_background(stack: np.ndarray, camera: Camera, psf: Psf) -> float:
    """The level of the columns that are empty at every depth, less their haze. If there are none, the offset."""
    coarse = fill_holes(binned(stack, (1, _BIN, _BIN)))
    levels = binned(coarse, (1, _BLOCK, _BLOCK))
    if not camera.nonnegative:  # someone has subtracted too much
        return float(np.quantile(levels, _DARKEST))
    if min(levels.shape[1:]) < 3:
        return camera.offset
    ridges = coarse - ndimage.uniform_filter(coarse, (1, 3, 3))
    detail = binned(ridges, (len(stack), _BLOCK, _BLOCK), squared=True)[0] / camera.level**2
    noise = noise_variance(camera.scaled(levels.mean(0)), camera.counts) / _BIN**2
    detail = ndimage.uniform_filter(detail - noise, 3)
    is_empty = detail < np.maximum((_NOISE_FACTOR - 1) * noise, _FAINT * np.quantile(detail, _SPECIMEN))
    if is_empty.mean() < _FEWEST_EMPTY:
        return camera.offset
    smooth = ndimage.uniform_filter1d(levels[:, is_empty], _CALMING, axis=0)
    # An error in the PSF matters least where there is least haze.
    mean = levels.mean(0)
    is_farthest = is_empty & (mean <= np.quantile(mean[is_empty], _FARTHEST))
    clear = float(np.median(_without_haze(mean, psf, len(stack))[is_farthest]))
    return max(camera.offset, min(clear, float(np.quantile(smooth, _DARKEST))))


def _without_haze(mean: np.ndarray, psf: Psf, planes: int) -> np.ndarray:
    """The `mean` of the binned planes has no missing cone, so it can be divided by the blur of a middle layer."""
    beyond = max(len(psf.values) - planes, 0) // 2
    kernel, basis = psf.values[beyond : len(psf.values) - beyond].sum(0), Basis(mean.shape, periodic=False)
    for size, line in zip(kernel.shape, basis.frequencies(), strict=True):
        waves = np.cos(2 * np.pi * np.outer(np.arange(size) - size // 2, line.ravel() / (_BIN * _BLOCK)))
        kernel = np.tensordot(kernel, waves, (0, 0))
    return basis.filter(mean, (1 / np.maximum(kernel / kernel.flat[0], _LEAST_PASSED)).astype(np.float32))
