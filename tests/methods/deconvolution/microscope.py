"""A fluorescence microscope that shares no code with the product: plane waves through a pupil. Lengths are in µm."""

import numpy as np
from scipy import fft, ndimage, signal

WAVELENGTH, PIXEL, Z_STEP, OIL, WATER, OFFSET = 0.52, 0.065, 0.2, 1.515, 1.333, 100


def gaussian(fwhm):
    psf = 0.5 ** (4 * np.hypot(*np.ogrid[-12:13, -12:13]) ** 2 / fwhm**2)
    return psf / psf.sum()


def intensities(na, z, *, depth=0, wavelength=WAVELENGTH, pixel=PIXEL, radius=48):
    """Of a point at this `depth` in water, with the focus moved by each z. Every plane receives a sum of 1 in all."""
    f = fft.fftfreq(384, pixel)
    sines, window = wavelength * np.hypot(f[:, None], f), np.ix_(*[np.arange(-radius, radius + 1)] * 2)
    in_oil, in_water = (np.sqrt(np.maximum(index**2 - sines**2, 0)) for index in (OIL, WATER))
    pupil = sines <= (min(na, WATER) if depth else na)
    paths = (depth * in_water - (depth * OIL / WATER + shift) * in_oil for shift in z)
    waves = (fft.ifft2((pupil * np.exp(2j * np.pi * path / wavelength)).astype(np.complex64)) for path in paths)
    return np.array([np.abs(wave[window]) ** 2 for wave in waves]) / pupil.mean()


def widefield(na, planes=1, depth=0, radius=64):
    """For a stack of so many planes, centred on its peak. A negative `depth` turns it over."""
    search = np.arange(-2, 2, 0.02) if depth else np.zeros(1)
    focus = search[intensities(na, search, depth=abs(depth), radius=0).argmax()]
    psf = intensities(na, focus + np.arange(1 - planes, planes) * Z_STEP, depth=abs(depth), radius=radius)
    return np.squeeze(psf[:: -1 if depth < 0 else 1] / psf.sum())


def spots(rng, shape):
    """Beads of about 100 nm."""
    points = rng.uniform(0.3, 1, shape) * (rng.random(shape) < (2e-3 if len(shape) == 2 else 1.5e-4))
    return ndimage.gaussian_filter(points, (0.4, 0.6, 0.6)[-len(shape) :])


def filaments(rng, shape):
    scene, slant = np.zeros(shape), np.array([0.1, 1, 1][-len(shape) :])
    for _ in range(shape[-1] * shape[-2] // 2500):
        heading = (rng.normal(size=len(shape)) + np.cumsum(rng.normal(0, 0.03, (600, len(shape))), 0)) * slant
        path = rng.uniform(0, shape) + np.cumsum(0.3 * heading / np.linalg.norm(heading, axis=1, keepdims=True), 0)
        np.add.at(scene, tuple((path.astype(int) % shape).T), 1)
    return ndimage.gaussian_filter(scene, (0.4, 0.6, 0.6)[-len(shape) :])


def nucleus(rng, shape):
    """A textured ball in the middle of a stack."""
    z, y, x = np.ogrid[tuple(slice(-1, 1, 1j * size) for size in shape)]
    texture = ndimage.gaussian_filter(rng.normal(size=shape), (1, 2, 2))
    return ((z / 0.6) ** 2 + (y**2 + x**2) / 0.45**2 < 1) * np.exp(0.5 * texture / texture.std())


def record(specimen, shape, psf, photons, seed=0):
    """The truth, and its image with so many photons in the brightest parts. Light comes in from beyond the frame."""
    rng, frame = np.random.default_rng(seed), np.s_[..., 32:-32, 32:-32]
    scene = specimen(rng, (*shape[:-2], shape[-2] + 64, shape[-1] + 64))
    light = signal.fftconvolve(scene, psf, "same")[frame].clip(0)
    gain = photons / np.quantile(light, 0.999)
    return gain * scene[frame], rng.poisson(gain * light + 5).astype(np.float32) + OFFSET


def thick_specimen(specimen, na, photons, size=256, seed=0):
    """The layer in focus, an image of it among eight others from 1.5 to 6 axial widths away, and the optics."""
    rng, pixel, frame = np.random.default_rng(seed), 0.15 * WAVELENGTH / na, np.s_[64:-64, 64:-64]
    axial = 0.88 * WAVELENGTH / (OIL - np.sqrt(OIL**2 - na**2))
    psfs = intensities(na, axial * np.array([0, 1.5, -2, 2.5, -3, 4, -4.5, 5, -6]), pixel=pixel, radius=96)
    layers = [specimen(rng, (size + 128, size + 128)) for _ in psfs]
    images = [signal.fftconvolve(layer, psf, "same")[frame].clip(0) for layer, psf in zip(layers, psfs, strict=True)]
    gain = photons / np.quantile(sum(images), 0.999)
    optics = {"na": na, "wavelength": WAVELENGTH, "pixel_size": pixel, "immersion_index": OIL}
    return gain * layers[0][frame], rng.poisson(gain * sum(images)).astype(np.float32) + OFFSET, optics


def regressed_snr(truth, estimate):
    """In dB, after the best scale and offset."""
    fitted = np.polyval(np.polyfit(estimate.ravel().astype(float), truth.ravel(), 1), estimate)
    return 10 * np.log10(np.sum(truth**2) / np.sum((truth - fitted) ** 2))
