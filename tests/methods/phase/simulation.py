"""Wave optics by brute force, sharing no code with the solver."""

import numpy as np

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
