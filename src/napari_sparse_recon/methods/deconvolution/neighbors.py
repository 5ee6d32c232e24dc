"""This module averages a frame with its neighbours in time, wherever they agree with it within the noise.

The difference of two frames is passed through filters that are matched to a point and to a broader patch. Where either
stands out from the noise, or the region as a whole differs by more than noise does, something has changed, and the
neighbour does not count. The solver is told how much noise is left in each place.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array, copy_of, filled, is_missing, namespace, pointwise
from ...numerics.binning import smoothed
from ...numerics.holes import fill_holes
from ...numerics.resampling import overlap, shifted
from ...numerics.smoothing import gaussian_taps
from .camera import Camera, leave_out_blemishes, noise_variance
from .psf import FWHM_OVER_SIGMA, Psf
from .settings import DeconvolutionSettings


@dataclass(frozen=True)
class ChangeDetection:
    """These decide where two frames differ. All are empirical.

    Stricter tests keep fainter changes, and leave more of the noise.
    """

    min_fwhm_px: tuple[float, float, float] = (1.5, 3.0, 3.0)
    """Changes are sought at no less than this width along z, y and x, which also serves if there is no PSF."""
    filter_widths: tuple[float, ...] = (1.0, 3.0)
    """The matched filters are so many times as wide as the PSF."""
    change_sigmas: tuple[float, float] = (3.2, 4.0)
    """A neighbour begins to be left out at the first of these, and is left out wholly at the second."""
    spread_per_axis: float = 4.0
    """What is left out is blurred and then multiplied by this for each axis, so that it covers a change's skirts."""
    region_widths: float = 6.0
    """The power of the difference is averaged over a region so many times as wide as the PSF."""
    max_power_over_noise: tuple[float, float] = (1.5, 2.2)
    """A neighbour is left out as that power rises from the first of these to the second."""


CHANGES = ChangeDetection()


@dataclass(frozen=True, eq=False)
class Neighbor:
    """It is another frame of the series, as it was recorded."""

    image: Array
    shift: Sequence[float]
    """Moving it by so many voxels undoes the drift between the two frames."""
    gain: float
    """Multiplying its light by this undoes the bleaching between them."""


def with_neighbors(
    image: Array, neighbors: Sequence[Neighbor], settings: DeconvolutionSettings, psf: Psf, camera: Camera
) -> tuple[Array, Array]:
    """Return the weighted mean of an `image` and its neighbours, and its variance over that of the image alone.

    Where the image has a blemish or is saturated, it stays as it is, for the solver to find.
    """
    xp = namespace(image)
    own = _usable(image, settings, psf, camera)
    is_usable, own = ~is_missing(own), fill_holes(own)
    widths = zip(psf.widths, CHANGES.min_fwhm_px[-image.ndim :], strict=True)
    sigmas = [max(width, least) / FWHM_OVER_SIGMA for width, least in widths]
    differences, weights, squares = (filled(image.shape, 0, image) for _ in range(3))
    for neighbor in neighbors:
        other = _usable(neighbor.image, settings, psf, camera)
        is_known = xp.zeros_like(is_usable)
        seen = overlap(other.shape, neighbor.shift)
        is_known[seen] = shifted(~is_missing(other), neighbor.shift, taps=1)[seen]
        black = camera.scaled(camera.black)
        other = xp.where(is_known, (shifted(fill_holes(other), neighbor.shift) - black) * neighbor.gain + black, own)
        weight = _agreement(own, other, 1.0, sigmas, camera.snr) * (is_known & is_usable)
        differences += weight * (other - own)
        weights += weight
        squares += weight**2
    # A faint flash stands out more clearly from the mean of the neighbours than from any one of them.
    count = weights.clip(1, None)
    kept = _agreement(own, own + differences / count, count, sigmas, camera.snr)
    total = 1 + kept * weights
    return image + kept * differences / total * camera.level, (1 + kept**2 * squares) / total**2


def _usable(image: Array, settings: DeconvolutionSettings, psf: Psf, camera: Camera) -> Array:
    """Return a copy of an image in noise units, with NaN for its fills, its hot pixels and what is saturated."""
    image = copy_of(image)
    saturation = leave_out_blemishes(image, settings.model_copy(update={"skip_outliers": False}), psf).saturation
    if saturation is not None:
        image[image >= saturation] = np.nan
    return camera.normalize(image)


def _agreement(own: Array, other: Array, count: Array | float, sigmas: Sequence[float], snr: float | None) -> Array:
    """Return from 0 to 1 how far a frame agrees with the mean of so many others, in each place."""
    agreement = 1.0
    for width in CHANGES.filter_widths:
        matched = [width * sigma for sigma in sigmas]
        gain = math.prod(float(np.sum(gaussian_taps(sigma) ** 2)) for sigma in matched)
        squared = _squared_deviations(smoothed(own, matched), smoothed(other, matched), count, gain, snr)
        changed = smoothed(_ramp(squared, *(limit**2 for limit in CHANGES.change_sigmas)), sigmas)
        agreement = agreement * (1 - _ramp(changed, 0, CHANGES.spread_per_axis**-own.ndim))
        if width == CHANGES.filter_widths[0]:
            # One bright change would otherwise spoil the whole region.
            power = squared.clip(None, CHANGES.change_sigmas[0] ** 2)
            power = smoothed(power, [CHANGES.region_widths * sigma for sigma in sigmas])
            agreement = agreement * (1 - _ramp(power, *CHANGES.max_power_over_noise))
    return agreement


@pointwise
def _squared_deviations(own: Array, other: Array, count: Array | float, gain: float, snr: float | None) -> Array:
    """Return the square of a filtered difference over its variance, as Anscombe's transform would give it."""
    xp, few_photons = namespace(own), gain / (snr or math.inf) ** 2
    noise = sum(xp.sqrt(noise_variance(each, snr, 1e-9) + few_photons) for each in (own, other)) / 2
    return ((own - other) / noise) ** 2 / (gain * (1 + 1 / count))


@pointwise
def _ramp(values: Array, start: float, end: float) -> Array:
    """Return 0 up to `start` and 1 from `end`, with a straight line between."""
    return ((values - start) / (end - start)).clip(0, 1)
