"""This module provides a defocus stack simulated from a measured phase image."""

import numpy as np
from scipy import fft, ndimage
from skimage import data

from ..core.calibration import CalibratedImage, Optics
from .sample import Sample


def defocused_cell(seed: int = 0) -> Sample:
    """Return scikit-image's ``cell`` (Müller et al. 2018, CC0) as a 2 rad object, seen through seven planes of a
    microscope.

    The light is uneven, the lamp flickers, and each pixel counts about 5000 photons.
    """
    rng = np.random.default_rng(seed)
    pixel, wavelength, na, step, margin = 0.107, 0.55, 0.8, 2.0, 96
    grey = ndimage.gaussian_filter(data.cell()[190:574, 166:550].astype(float), 1)
    phase = 2 * (grey - np.median(grey)) / (grey.max() - np.median(grey))

    field = np.exp(1j * np.pad(phase, margin, "edge"))
    frequency = np.hypot(*np.meshgrid(*(fft.fftfreq(size, pixel) for size in field.shape), indexing="ij"))
    axial = np.sqrt(np.maximum(wavelength**-2 - frequency**2, 0))
    spectrum = fft.fft2(field) * (frequency <= na / wavelength)
    planes = [np.abs(fft.ifft2(spectrum * np.exp(2j * np.pi * step * index * axial))) ** 2 for index in range(-3, 4)]
    stack = np.array(planes)[:, margin:-margin, margin:-margin]

    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in phase.shape), indexing="ij")
    light = 5000 * (1 - 0.08 * (y**2 + (x - 0.3) ** 2)) * rng.uniform(0.97, 1.03, (len(stack), 1, 1))
    counts = rng.poisson(light * stack).astype(np.uint16)
    image = CalibratedImage(counts, "ZYX", (step, pixel, pixel), ("µm",) * 3, Optics((wavelength,), na=na))
    return Sample("cell", image, phase.astype(np.float32))
