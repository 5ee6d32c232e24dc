"""The resolution of an image and of its deconvolution, by Fourier ring correlation of two halves.

Adding some noise to the image and subtracting the same gives two images whose noises are independent, as if each had
half the light. They are deconvolved apart, so noise that is sharpened does not correlate. Nieuwenhuizen and others,
Nat. Methods 10 (2013), give the threshold.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from ...numerics.holes import fill_holes
from . import messages
from .camera import Camera, noise_variance
from .spectrum import taper

_THRESHOLD, _RINGS, _SMALLEST = 1 / 7, 32, 32


def describe_resolution(
    image: np.ndarray, camera: Camera, solve: Callable[[np.ndarray], np.ndarray], pixel_size: float | None
) -> str:
    """Across the planes. `solve` deconvolves an image with twice the noise's variance."""
    if min(image.shape[-2:]) < _SMALLEST:
        return "too small to measure the resolution"
    halves = _halves(fill_holes(image), camera)
    before, after = (_finest_period(*pair) for pair in (halves, [solve(half.copy()) for half in halves]))
    step, unit = (pixel_size, "µm") if pixel_size else (1, "px")
    # White noise as harmful as correlated noise is stronger at fine scales, so the halves then correlate too little.
    limit = ", the limit of these pixels" if after <= 2 else ", or finer" if camera.correlation else ""
    return messages.RESOLUTION(before=before * step, after=after * step, unit=unit, limit=limit)


def _halves(image: np.ndarray, camera: Camera) -> list[np.ndarray]:
    # Each pixel's own value estimates its variance without bias.
    variance = noise_variance(camera.scaled(image), camera.counts)
    noise = np.random.default_rng(0).standard_normal(image.shape, np.float32) * np.sqrt(variance) * camera.level
    return [image + noise, image - noise]


def _finest_period(first: np.ndarray, second: np.ndarray) -> float:
    """In pixels."""
    height, width = first.shape[-2:]
    window = np.outer(*(np.minimum(4 * taper(size), 1) for size in (height, width)))
    a, b = (fft.rfft2((half - half.mean((-2, -1), keepdims=True)) * window) for half in (first, second))
    ring = np.rint(2 * _RINGS * np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width))).astype(int).ravel()
    cross, own, other = (
        np.bincount(ring, (u * v.conj()).real.reshape(-1, ring.size).sum(0))[1 : _RINGS + 1]
        for u, v in ((a, b), (a, a), (b, b))
    )
    correlation = ndimage.uniform_filter1d(cross / np.sqrt(own * other + 1e-30), 3, mode="nearest")
    below = np.flatnonzero(correlation < _THRESHOLD)
    if not below.size:
        return 2.0
    inner = correlation[below[0] - 1] if below[0] else 1.0
    return float(2 * _RINGS / (below[0] + (inner - _THRESHOLD) / (inner - correlation[below[0]])))
