"""This module parts the noise of PIV from its turbulence, by their spectrum.

Eddies may be nearly as fine as the grid, so no difference between neighbours is noise alone. But their spectrum falls
at least as fast as Kolmogorov's, whereas that of noise is flat, or has the lobes of the window that shared it. So
a sum of such shapes is fitted.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage, optimize

_GRID = 64
"""The shapes are drawn on a grid of so many frequencies along each axis."""
_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], np.float32)


@dataclass(frozen=True)
class SpectrumFit:
    """These set the shapes that are fitted. All values are empirical, except for the `inertial_slope`."""

    inertial_slope: float = -8 / 3
    """In a plane, Kolmogorov's spectrum falls with this power of the wavenumber."""
    viscous_lengths: tuple[float, ...] = (0, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6)
    """It ends in a Gaussian with any of these widths, in vectors."""
    directions: int = 8
    """It may differ between so many directions."""
    sharpness: int = 14
    """Each has a lobe that is this power of a cosine."""
    usual_window: int = 4
    """The noise is a sum of running means over up to so many vectors, unless its window is known to be wider."""
    lags: int = 12
    """The covariance is measured up to this distance. Further resolves the spectrum better, and less surely."""
    min_wavenumber: float = 0.8
    """Longer waves, in radians per vector, are left out. They are the largest eddies, which follow no law."""
    min_vectors: int = 200
    """Fewer vectors with all four neighbours give no spectrum."""
    max_vectors: int = 500_000
    """More are not worth their time."""
    min_found_share: float = 0.5
    """The fit finds at least this share of the noise's variance. Real windows are rounder than its own."""
    hidden_share: float = 0.02
    """White noise that makes up this share of the Laplacian's variance may hide from it."""
    rounds: int = 4
    """Each frequency counts by the inverse of its fitted power, so the fit is repeated so many times."""


_FIT = SpectrumFit()


def noise_variance(component: np.ndarray, window: int) -> float:
    """Return the variance of the noise in the planes (..., Y, X) of a component, or NaN with too few vectors."""
    return _fitted_variance(_laplacian(component), window)


def greatest_noise_variance(component: np.ndarray, window: int) -> float:
    """Return the most that the `noise_variance` could really be."""
    if math.isnan(fitted := _fitted_variance(laplacian := _laplacian(component), window)):
        return fitted
    as_white = np.nanmean(np.square(laplacian, dtype=float)) / np.sum(_LAPLACIAN**2)
    return float(fitted / _FIT.min_found_share + _FIT.hidden_share * as_white)


def _laplacian(component: np.ndarray) -> np.ndarray:
    """Return the Laplacian of some planes. It flattens the spectrum, so that gaps and edges leak little into it."""
    planes = component.reshape(-1, *component.shape[-2:])
    planes = planes[:: 1 + planes.size // _FIT.max_vectors]
    return np.asarray(ndimage.convolve(planes, _LAPLACIAN[None], mode="constant", cval=np.nan))


def _fitted_variance(laplacian: np.ndarray, window: int) -> float:
    """Return the variance of the shapes of noise, in a non-negative fit of all shapes to the Laplacian's spectrum."""
    if (known := ~np.isnan(laplacian)).sum() < _FIT.min_vectors:
        return math.nan
    covariance = _lagged_products(np.nan_to_num(laplacian)) / np.maximum(_lagged_products(known), 1)
    measured, (shapes, is_noise) = _smoothed_spectrum(covariance), _shapes(max(window, _FIT.usual_window))
    if not (scale := measured.mean()) > 0:
        return 0.0
    measured, fitted = measured / scale, np.abs(measured / scale)
    for _ in range(_FIT.rounds):
        weights = 1 / (fitted + 1e-3)
        amounts, _ = optimize.nnls(shapes * weights[:, None], measured * weights, maxiter=100 * len(is_noise))
        fitted = shapes @ amounts
    return float(scale * amounts[is_noise].sum())


def _lagged_products(values: np.ndarray) -> np.ndarray:
    """Return the sum of the products of values at each distance, on the grid of the shapes."""
    shape = [fft.next_fast_len(max(size, _FIT.lags) + _FIT.lags, real=True) for size in values.shape[-2:]]
    power = sum(np.abs(fft.rfft2(plane.astype(float), shape)) ** 2 for plane in values)
    near, products = np.ix_(*[np.arange(1 - _FIT.lags, _FIT.lags)] * 2), np.zeros((_GRID, _GRID))
    products[near] = fft.irfft2(power, shape)[near]
    return products


def _smoothed_spectrum(covariance: np.ndarray) -> np.ndarray:
    """Return Blackman and Tukey's estimate of the spectrum, at the frequencies that are fitted."""
    lags = np.minimum(np.abs(fft.fftfreq(_GRID, 1 / _GRID)) / _FIT.lags, 1)
    taper = (1 - lags) * np.cos(np.pi * lags) + np.sin(np.pi * lags) / np.pi  # Bohman's, whose spectrum is positive
    ky, kx = (2 * np.pi * k[::2] for k in (fft.fftfreq(_GRID), fft.rfftfreq(_GRID)))
    spectrum = fft.rfft2(covariance * np.outer(taper, taper)).real[::2, ::2]
    return np.asarray(spectrum[np.hypot.outer(ky, kx) >= _FIT.min_wavenumber])


@cache
def _shapes(window: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a column for each spectrum as it would be measured, and which are those of noise with a variance of 1."""
    ky, kx = np.meshgrid(*[2 * np.pi * fft.fftfreq(_GRID)] * 2, indexing="ij")
    k, angle = np.maximum(np.hypot(ky, kx), 1e-3), np.arctan2(ky, kx)
    noises = [np.abs(fft.fft2(np.ones((width, width)) / width, k.shape)) ** 2 for width in range(1, window + 1)]
    eddies = [
        k**_FIT.inertial_slope
        * np.exp(-((k * length) ** 2))
        * np.cos(angle - np.pi * turn / _FIT.directions) ** _FIT.sharpness
        for length, turn in itertools.product(_FIT.viscous_lengths, range(_FIT.directions))
    ]
    gain = np.abs(fft.fft2(_LAPLACIAN, k.shape)) ** 2
    shapes = np.transpose([_smoothed_spectrum(fft.ifft2(gain * each).real) for each in (*noises, *eddies)])
    is_noise = np.arange(shapes.shape[1]) < len(noises)
    return shapes / np.where(is_noise, 1, shapes.max(0)), is_noise
