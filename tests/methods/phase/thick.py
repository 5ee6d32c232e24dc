"""Thick cells, imaged by carrying the light from slice to slice. It shares no code with the solver."""

import numpy as np
from scipy import fft, ndimage

WAVELENGTH, WATER = 0.55, 1.335


def rounded_cell(rng, height, size=128, pixel=0.3, step=1.0):
    """The excess index, in slices `step` apart, of a grainy ellipsoid with a nucleus that is `height` radians high."""
    radii = rng.uniform(0.85, 1.15, 3) * np.clip(3.5 + 0.45 * height, 0, 0.25 * size * pixel)
    depths = np.arange(-np.ceil(radii[0] / step), np.ceil(radii[0] / step) + 1) * step
    across = [(np.arange(size) - size * rng.uniform(0.45, 0.55)) * pixel for _ in range(2)]
    z, y, x = np.meshgrid(depths, *across, indexing="ij", sparse=True)

    def inside(share, shift):
        distance = np.sqrt((z / radii[0]) ** 2 + ((y - shift) / radii[1]) ** 2 + (x / radii[2]) ** 2)
        return np.clip((share - distance) * radii.min() / step + 0.5, 0, 1)

    grain = ndimage.gaussian_filter(rng.normal(size=(len(depths), size, size)), (0.5 / step, 0.4 / pixel, 0.4 / pixel))
    index = (inside(1, 0) - 0.15 * inside(0.5, 0.2 * radii[1])) * (1 + 0.12 * grain / grain.std())
    return (index * height / phase_of(index, step).max()).astype(np.float32)


def phase_of(index, step=1.0):
    return 2 * np.pi / WAVELENGTH * step * index.sum(0)


def through_focus(index, z, na, condenser=0.0, pixel=0.3, step=1.0, points=24, immersion=1.0, shear=None):
    """The intensity at each z from the middle slice, summed over a spiral of source points.

    `shear` is that of a DIC prism along y and x in µm, and its bias in radians.
    """
    f, order = fft.fftfreq(index.shape[-1], pixel), np.arange(points // 2) + 0.5
    spiral = condenser / WAVELENGTH * np.sqrt(order / len(order)) * np.exp(2.39996j * order)
    tilts, images = (*spiral, *-spiral) if condenser else (0j,), 0
    prism = 1 if shear is None else np.sin(np.pi * (f[:, None] * shear[0] + f * shear[1]) + shear[2] / 2)
    screens = np.exp(2j * np.pi / WAVELENGTH * step * index).astype(np.complex64)
    for tilt in tilts:
        squared = (f[:, None] + tilt.imag) ** 2 + (f + tilt.real) ** 2
        in_water, beyond = (2 * np.pi * np.sqrt(((n / WAVELENGTH) ** 2 - squared).clip(0)) for n in (WATER, immersion))
        onward, spectrum = np.exp(1j * step * in_water).astype(np.complex64), fft.fft2(np.ones_like(screens[0]))
        for screen in screens:
            spectrum = fft.fft2(fft.ifft2(spectrum) * screen) * onward
        spectrum *= np.exp(-0.5j * in_water * step * (len(index) + 1)) * (squared <= (na / WAVELENGTH) ** 2) * prism
        defocused = spectrum * np.exp(1j * np.multiply.outer(z, beyond)).astype(np.complex64)
        images = images + abs(fft.ifft2(defocused)) ** 2
    return images / len(tilts)


def thick_case(seed):
    """A cell of 2 to 15 rad under a random microscope: its phase, its stack, and what a user would enter."""
    rng = np.random.default_rng(seed)
    index, planes = rounded_cell(rng, rng.uniform(2, 15)), rng.integers(5, 12)
    na, condenser = rng.uniform(0.5, 0.8), rng.choice([0, rng.uniform(0.08, 0.3)])
    z = np.linspace(-1, 1, planes) * rng.uniform(5, 25)
    stack = rng.poisson(5000 * through_focus(index, z + rng.uniform(-1, 1), na, condenser))
    positions = {"z": z.tolist()} if seed % 2 else {"z_step": z[1] - z[0]}  # a step does not tell where the focus is
    return phase_of(index), stack, positions | {"wavelength": WAVELENGTH, "pixel_size": 0.3, "na": na}, condenser


def mass_share(phase, truth):
    """The dry mass that was found within the cell, over the truth."""
    return float(phase[truth > 0].sum() / truth.sum())
