"""This module provides the Shepp-Logan phantom, as an MRI scanner and a CT scanner would measure part of it."""

import numpy as np
from scipy import fft
from skimage import data, transform

from ..core.calibration import CalibratedImage
from .sample import Sample


def phantom(size: int = 256) -> np.ndarray:
    """Return the Shepp-Logan phantom with sharp edges, from 0 to 1."""
    return transform.resize(data.shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False).astype(np.float32)


def radial_kspace(seed: int = 0, lines: int = 40, noise: float = 0.005) -> Sample:
    """Return the real and imaginary parts of k-space along radial lines. The phase varies slowly across the head."""
    truth = phantom()
    y, x = np.ix_(*[np.arange(len(truth)) - len(truth) // 2] * 2)
    image = truth * np.exp(1j * (x / 150 + (y / 130) ** 2))
    spectrum = fft.fftshift(fft.fft2(fft.ifftshift(image), norm="ortho"))
    sampled = np.zeros(truth.shape, bool)
    for angle in np.pi * np.arange(lines) / lines:
        sampled |= np.abs(x * np.sin(angle) - y * np.cos(angle)) <= max(abs(np.sin(angle)), abs(np.cos(angle))) / 2
    parts = np.stack([spectrum.real, spectrum.imag]) + np.random.default_rng(seed).normal(0, noise, (2, *truth.shape))
    return Sample("k-space", CalibratedImage((parts * sampled).astype(np.float32), "RYX", (1.0,) * 3, ("",) * 3), truth)


def noisy_sinogram(seed: int = 0, projections: int = 120, noise: float = 0.5) -> Sample:
    """Return scikit-image's projections over half a turn, one in each column, with Gaussian noise."""
    truth = phantom()
    sinogram = transform.radon(truth, 180 * np.arange(projections) / projections)
    sinogram += np.random.default_rng(seed).normal(0, noise, sinogram.shape)
    return Sample("sinogram", CalibratedImage(sinogram.astype(np.float32), "YX", (1.0, 1.0), ("", "")), truth)
