"""Fluorescent specimens seen through a widefield microscope."""

import numpy as np
from scipy import fft, ndimage, signal

from ..core.calibration import CalibratedImage, Optics
from .sample import Sample

_OFFSET = 100


def cytoskeleton(seed: int = 0) -> Sample:
    """Filaments and vesicles in a flat cell, with a 1.4 NA objective and about 300 photons at the brightest."""
    rng, size, pixel = np.random.default_rng(seed), 448, 0.045
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    outline = np.hypot(y, 0.85 * x) / (0.85 + 0.1 * np.cos(3 * np.arctan2(y, x) + 1))
    scene = np.zeros((size, size))
    for heading in rng.uniform(0, 2 * np.pi, 70):
        turns = heading + np.cumsum(rng.normal(0, 0.02, 900))
        path = size / 2 + rng.normal(0, 30, (2, 1)) + 0.3 * np.cumsum([np.sin(turns), np.cos(turns)], axis=1)
        scene += rng.uniform(0.5, 1) * np.histogram2d(path[0], path[1], size, [(0, size)] * 2)[0]
    for row, column, radius in rng.uniform((-0.7, -0.7, 0.015), (0.7, 0.7, 0.035), (40, 3)):
        scene += 2.5 * np.exp(-(((np.hypot(y - row, x - column) - radius) / 0.005) ** 2))
    scene = ndimage.gaussian_filter((scene + 0.15) * (outline < 1), 1) + 0.02
    return _observe("cytoskeleton", scene, Optics((0.52,), na=1.4, immersion_index=1.515, confocal=False), pixel, rng)


def nucleus(seed: int = 0) -> Sample:
    """A nuclear envelope with foci inside, in 32 planes of a 1.2 NA water objective."""
    rng, pixel, step = np.random.default_rng(seed), 0.1, 0.25
    z, y, x = np.ix_((np.arange(32) - 16) * step, (np.arange(112) - 56) * pixel, (np.arange(128) - 64) * pixel)
    radius = np.sqrt((z / 2.4) ** 2 + (y / 3.6) ** 2 + (x / 4.8) ** 2)
    slope = np.sqrt((z / 2.4**2) ** 2 + (y / 3.6**2) ** 2 + (x / 4.8**2) ** 2) + 1e-9
    scene = np.exp(-(((radius - 1) * radius / slope / 0.2) ** 2)) * (radius > 0.5) + 0.03 * (radius < 1)
    for a, b, c, width in rng.uniform((-1.2, -2, -2.8, 0.15), (1.2, 2, 2.8, 0.35), (24, 4)):
        scene += 3 * np.exp(-((z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2) / width**2)
    optics = Optics((0.46,), na=1.2, immersion_index=1.333, confocal=False)
    return _observe("nucleus", scene, optics, pixel, rng, step, photons=1500)


def widefield_psf(optics: Optics, pixel: float, z: np.ndarray, size: int) -> np.ndarray:
    """By propagating the pupil's plane waves to each z. The origin is in the middle of an odd `size`."""
    wavelength, grid = optics.wavelengths[0] or 0, 2 * size
    frequency = np.hypot(*np.ix_(fft.fftfreq(grid, pixel), fft.fftfreq(grid, pixel)))
    axial = np.sqrt(np.maximum(((optics.immersion_index or 1) / wavelength) ** 2 - frequency**2, 0))
    pupil = np.clip(((optics.na or 0) / wavelength - frequency) * grid * pixel + 0.5, 0, 1)
    kept = slice(size - size // 2, size + size // 2 + 1)
    psf = np.array(
        [fft.fftshift(np.abs(fft.ifft2(pupil * np.exp(2j * np.pi * f * axial))) ** 2)[kept, kept] for f in z]
    )
    return psf / psf.sum()


def _observe(
    name: str,
    scene: np.ndarray,
    optics: Optics,
    pixel: float,
    rng: np.random.Generator,
    step: float = 0.0,
    photons: float = 300,
) -> Sample:
    z = np.arange(1 - len(scene), len(scene)) * step if step else np.zeros(1)
    psf = widefield_psf(optics, pixel, z, 129)
    light = signal.fftconvolve(scene, psf if step else psf[0], "same").clip(0)
    gain = photons / light.max()
    counts = np.rint(rng.poisson(gain * light) + rng.normal(_OFFSET, 1.5, light.shape)).astype(np.uint16)
    scale = (step, pixel, pixel)[-scene.ndim :]
    image = CalibratedImage(counts, "ZYX"[-scene.ndim :], scale, ("µm",) * scene.ndim, optics)
    return Sample(name, image, (gain * scene + _OFFSET).astype(np.float32))
