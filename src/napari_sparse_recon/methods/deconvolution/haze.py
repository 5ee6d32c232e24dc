"""The light in a single plane that comes from layers out of focus.

A layer k axial widths from the focus is blurred by a disc whose radius is about 3.5·k lateral widths of the PSF,
whatever the aperture. So the haze has nothing finer than the nearest layer's disc, and the light in focus can only add
to it: it is the image of such layers that fits wherever the data do not stand clearly above it.
"""

import math

import numpy as np
from scipy import ndimage, special

from ...numerics.arrays import Array, at_least, beside, namespace
from ...numerics.binning import binned, enlarged
from ...numerics.holes import fill_holes
from ...numerics.transforms import Basis
from .camera import LEAST_VARIANCE, noise_variance

_NEAREST_DISC = 5.0
"""Its radius in lateral widths of the PSF, unless it is given."""
_STEEPEST = 1.3
"""Haze changes by at most this many times its whole range over the radius of that disc."""
_LAYERS = np.linspace(1, 4, 13)
"""The radii of their discs, over that of the nearest."""
_FINEST = 0.002
"""A frequency is fitted if the discs pass this share of its power, weighted as the specimen's spectrum falls."""
_PIXELS_PER_RADIUS = 4
_ITERATIONS = 60
_CLEARLY, _ROUGHNESS = 1.5, 0.02
"""Data stand above the haze from so many deviations of their noise, plus this share of the haze."""
_RANGE, _SHARPEST = (0.005, 0.995), 0.997
"""Quantiles: of the haze's levels, and of its slopes."""
_WIDENING = 1.4
_TURNS = np.linspace(1e-3, 60, 1200)
"""Radians over the nearest disc's radius, at which the discs' gain is tabulated."""


def least_radius(image: np.ndarray, width: float) -> float:
    """Of the discs, in pixels, for a PSF of this `width`: more than usual if broad bodies such as nuclei are in focus.

    An opening removes points and lines. If sharp steps remain, it is widened until the bodies behind them are gone.
    """
    bins = max(1, int(width / 2))
    smooth, nearest = ndimage.gaussian_filter(fill_holes(binned(image, (bins, bins))), 1), _NEAREST_DISC * width / bins
    radius, contrast = nearest, None
    while radius < min(smooth.shape) / 2:
        opened = ndimage.grey_opening(smooth, 2 * round(radius) + 1)
        contrast = contrast or float(np.ptp(np.quantile(opened, _RANGE))) + 1
        if np.quantile(np.hypot(*np.gradient(opened)), _SHARPEST) * nearest < _STEEPEST * contrast:
            break
        radius *= _WIDENING
    return bins * (radius if radius == nearest else 2 * radius)


def find_haze(image: Array, radius: float, dark: float, counts: float | None) -> Array:
    """Above `dark`, for an `image` in the solvers' units and discs from this `radius` up, in pixels."""
    bins = (max(1, int(radius / _PIXELS_PER_RADIUS)),) * 2
    data = fill_holes(binned(image, bins))
    basis = Basis(tuple(data.shape), periodic=False)
    turns = 2 * np.pi * np.hypot(*basis.frequencies()) * radius / bins[0]
    passed = np.mean((2 * special.j1(np.outer(_LAYERS, _TURNS)) / np.outer(_LAYERS, _TURNS)) ** 2, 0) / (1 + _TURNS**2)
    gain = np.interp(turns, _TURNS, passed / (passed + _FINEST)).astype(np.float32)
    xp, gain = namespace(image), beside(gain / gain.flat[0], image)
    haze = basis.filter(data, gain)
    variance = noise_variance(haze, counts, LEAST_VARIANCE) / math.prod(bins)
    limit = _CLEARLY * xp.sqrt(variance) + _ROUGHNESS * at_least(haze - np.float32(dark), 0)
    for _ in range(_ITERATIONS):
        haze = basis.filter(xp.minimum(data, haze + limit), gain)
    return enlarged(at_least(haze - np.float32(dark), 0), bins, image.shape)
