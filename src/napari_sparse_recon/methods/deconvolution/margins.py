"""Carrying an image on through the margins of its grid, so that a linear filter finds no seam at its edges."""

import math

import numpy as np

from ...numerics.arrays import Array, beside, fill, namespace, size_of, to_numpy
from ...numerics.binning import smoothed
from ...numerics.holes import fill_holes
from ...numerics.parallel import map_parallel
from .grid import Grid
from .psf import FWHM_OVER_SIGMA, Psf

_NOISE_OVER_STEP = (0.2, 10.0)
"""Its bounds. With more noise, the continuation rests on more samples and follows the edge less closely."""
_SAMPLES = 2**15
_SPREAD = 0.3
"""Pixels of blur along an edge, for each pixel away from it."""
_LARGEST_STEP = 0.98
"""The quantile at which steps are capped, so that a few edges do not decide."""
_OVERSIZE = 8
"""The covariance comes from a periodic line this many times as long as the lags that are needed."""


def bridged(image: Array, grid: Grid, psf: Psf) -> Array:
    """For an `image` in units of its noise. A mirror image would have a kink, which passes for fine detail."""
    xp, inner = namespace(image), fill_holes(image)
    whole = xp.empty(grid.shape, dtype=inner.dtype, device=image.device)
    fill(grid.crop(whole), inner)
    for axis, (before, after) in enumerate(grid.margins):
        if before + after:
            noise = _noise_over_step(xp.moveaxis(inner, axis, -1), math.ceil(2 * psf.widths[axis]))
            known, weights = _continuation(image.shape[axis], before + after, psf.widths[axis], noise)
            # The margins of the earlier axes are carried on too.
            layers = xp.moveaxis(whole[(slice(None),) * (axis + 1) + grid.box[axis + 1 :]], axis, 0)
            margin = xp.tensordot(beside(weights, image), layers[beside(before + known, image)], axes=1)
            _spread(margin)
            layers[len(layers) - after :], layers[:before] = margin[:after], margin[after:]
    return whole


def _spread(margin: Array) -> None:
    """Unless it is blurred, the noise of the edge is drawn out into streaks, which pass for fine detail."""

    def blur_layer(index: int) -> None:
        distance = min(index + 1, len(margin) - index)
        margin[index] = smoothed(margin[index], [_SPREAD * distance] * (margin.ndim - 1))

    map_parallel(blur_layer, range(len(margin)))


def _noise_over_step(lines: Array, lag: int) -> float:
    """The variance of the noise, over that of a step of the random walk that the `lines` resemble."""
    stride = math.ceil((size_of(lines) / _SAMPLES) ** (1 / max(lines.ndim - 1, 1)))
    lines = to_numpy(lines[(slice(None, None, stride),) * (lines.ndim - 1)])
    if lines.shape[-1] <= lag:
        return _NOISE_OVER_STEP[1]
    squares = (lines[..., lag:] - lines[..., :-lag]) ** 2
    step = (float(np.minimum(squares, np.quantile(squares, _LARGEST_STEP)).mean()) - 2) / lag
    return float(np.clip(1 / max(step, 1e-9), *_NOISE_OVER_STEP))


def _continuation(size: int, gap: int, width: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples near both ends of a line, and the weights on them that fill a `gap` from its end to its beginning.

    Each end is predicted onwards as a random walk that was blurred to this `width` at half maximum, plus `noise`. The
    two meet only in the middle of the gap, so that a bright edge does not reach the opposite one.
    """
    remembered = math.ceil(4 * width + 4)
    count, length = min(size, remembered), _OVERSIZE * (gap + remembered)
    frequencies = np.fft.rfftfreq(length)
    passed = np.exp(-((2 * np.pi * frequencies * width / FWHM_OVER_SIGMA) ** 2))
    covariance = np.fft.irfft(passed / (4 * np.sin(np.pi * frequencies) ** 2 + 1e-6) + noise, length)
    among, across = (
        covariance[np.subtract.outer(rows, np.arange(count))] for rows in (np.arange(count), count + np.arange(gap))
    )
    onwards = np.linalg.solve(among, across.T).T
    kept = np.cos(np.pi / 2 * (2 * (np.arange(gap) + 0.5) / gap - 0.5).clip(0, 1)) ** 2
    onwards *= kept[:, None] / onwards.sum(1, keepdims=True)
    return np.r_[size - count : size, :count], np.hstack([onwards, onwards[::-1, ::-1]]).astype(np.float32)
