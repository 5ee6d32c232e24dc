"""Wave optics by brute force, sharing no code with the solver."""

from functools import cache

import numpy as np
from scipy import ndimage
from skimage import data

OPTICS = {"wavelength": 0.55, "pixel_size": 0.2}


def bump(size=96, height=1.0):
    y, x = np.mgrid[-3 : 3 : size * 1j, -3 : 3 : size * 1j]
    return height * np.exp(-((y**2 + (x - 0.3) ** 2) ** 2))


def defocus(field, z, wavelength=0.55, pixel_size=0.2, na=1.0, na_illumination=0.0, medium_index=1.0):
    """Intensities at each z, summed over every tilted plane wave of the source that fits the periodic grid."""
    fy, fx = np.meshgrid(*(np.fft.fftfreq(size, pixel_size) for size in field.shape), indexing="ij")
    sine = wavelength * np.hypot(fy, fx)
    axial = np.sqrt(np.maximum(medium_index**2 - sine**2, 0)) / wavelength
    pupils = (sine <= na) * np.exp(2j * np.pi * np.multiply.outer(z, axial))
    spectrum, tilts = np.fft.fft2(field), np.argwhere(sine <= na_illumination)
    return sum(abs(np.fft.ifft2(np.roll(spectrum, tilt, (0, 1)) * pupils)) ** 2 for tilt in tilts) / len(tilts)


def cells(size=144):
    """Three cells of up to about 1.5 rad, with detail inside."""
    y, x = np.mgrid[:size, :size] / size
    domes = sum(
        np.maximum(1 - (np.hypot(y - top, x - left) / radius) ** 2, 0)
        for top, left, radius in ((0.45, 0.35, 0.14), (0.7, 0.68, 0.17), (0.35, 0.72, 0.09))
    )
    return domes * (1 + 0.8 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(size, size)), 1.2))


@cache
def open_condenser_stack(condenser=0.3, focus=4.4):
    """Eleven planes 1 µm apart of `cells`, under an objective of NA 0.7, as fractions of the light."""
    rng, phase = np.random.default_rng(0), cells()
    f = np.fft.fftfreq(len(phase), 0.2)
    spectrum, z, total = np.fft.fft2(np.exp(1j * phase)), np.arange(11) - focus, 0
    rings = np.sqrt((np.arange(4) + 0.5) / 4)
    angles = 2 * np.pi * (np.arange(12) / 12 + rng.random((4, 1)))
    for tilt in (condenser * rings[:, None] * np.exp(1j * angles)).ravel():
        sine = np.hypot(0.55 * f[:, None] + tilt.imag, 0.55 * f + tilt.real)
        pupils = (sine <= 0.7) * np.exp(2j * np.pi / 0.55 * np.multiply.outer(z, np.sqrt(1 - sine.clip(0, 1) ** 2)))
        total += abs(np.fft.ifft2(spectrum * pupils)) ** 2
    return total / angles.size


def cell_on_a_textured_ground():
    """Its phase of 1 rad, its noisy stack under a condenser, and the optics."""
    truth = data.cell()[280:472, 330:522] / 255 * np.outer(*[np.minimum(6 * np.hanning(192), 1)] * 2)
    optics = {"z": np.array([-8.0, -4, -2, 0, 2, 4, 8]), "wavelength": 0.532, "pixel_size": 0.25}
    optics |= {"na": 0.5, "na_illumination": 0.2}
    stack = np.random.default_rng(0).poisson(1e4 * defocus(np.exp(1j * truth), **optics))
    return truth, stack, optics


def error_beside_a_tilt(phase, truth):
    """The default takes the tilt out of the background, and the truth may have one of its own."""
    plane = np.c_[np.ones(truth.size), np.indices(truth.shape).reshape(2, -1).T]
    error = np.ravel(phase - truth)
    return np.std(error - plane @ np.linalg.lstsq(plane, error, rcond=None)[0])
