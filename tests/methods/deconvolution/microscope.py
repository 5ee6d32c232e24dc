"""A fluorescence microscope that shares no code with the product: plane waves through a pupil. Lengths are in µm."""

import math
from functools import cache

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


def dipoles(na, z, *, depth=0, wavelength=WAVELENGTH, pixel=PIXEL, radius=48, size=256, vortex=False, coma=(0, 0)):
    """The same for three dipoles at right angles, from the field of each ray as its polarisation turns."""
    f = fft.fftfreq(size, pixel).astype(np.float32)
    s, azimuth = wavelength * np.hypot(f[:, None], f), np.arctan2(f[:, None], f)
    medium, limit = (WATER, min(na, WATER)) if depth else (OIL, na)
    inside = np.clip((limit - s) * size * pixel / wavelength + 0.5, 0, 1)
    s = np.minimum(s, limit)
    outer, inner = (np.sqrt(np.maximum(1 - (s / index) ** 2, 0)) for index in (OIL, medium))
    across, within = (2 * OIL * outer / (a * outer + b * inner) for a, b in ((OIL, medium), (medium, OIL)))
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    from_x = np.array(
        [within * inner * cos**2 + across * sin**2, (within * inner - across) * cos * sin, within * s / medium * cos]
    )
    fields = from_x * np.sqrt(inside / outer)
    from_y = np.array([from_x[1], within * inner * sin**2 + across * cos**2, within * s / medium * sin])
    if any(coma):  # Zernike's, in waves along y and x
        waves = np.sqrt(8) * (3 * (s / limit) ** 3 - 2 * s / limit) * (coma[0] * sin + coma[1] * cos)
        fields = np.concatenate([from_x, from_y]) * np.sqrt(inside / outer) * np.exp(2j * np.pi * waves, dtype="c8")
    if vortex:  # circular polarisation that turns with it
        fields = (from_x + 1j * from_y) * np.sqrt(inside / outer) * np.exp(1j * azimuth)
    window, planes = np.ix_(*[np.arange(-radius, radius + 1)] * 2), []
    for shift in z:
        path = (
            2 * np.pi / wavelength * (depth * medium * inner - np.float32(depth * OIL / medium + shift) * OIL * outer)
        )
        light = (np.abs(fft.ifft2(fields * (np.cos(path) + 1j * np.sin(path)))) ** 2).sum(0)[window]
        planes.append(light if any(coma) else (light + light.T) / 2)  # the other polarisation gives the transpose
    return np.array(planes) / (np.abs(fields) ** 2).sum(0).mean()


def scanned(na, z, *, excitation=0.478, pixel=PIXEL, radius=12, **options):
    """A confocal PSF, behind a pinhole of one Airy unit."""
    opening = 0.61 * WAVELENGTH / (min(na, WATER) if options.get("depth") else na) / pixel
    pinhole = np.clip(opening + 0.5 - np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]), 0, 1)
    emitted, excited = (
        dipoles(na, z, wavelength=each, pixel=pixel, radius=radius, **options) for each in (WAVELENGTH, excitation)
    )
    return excited * signal.fftconvolve(emitted, pinhole[None], "same", (1, 2))


def through_depth(scene, psf_of, z_step, reach, na):
    """The image of a scene in water under oil, from the coverslip down, with a PSF of its own for every plane."""
    depths, search = np.linspace(0.01, len(scene) * z_step, 12), np.arange(-1, 7, 0.04)
    beyond = np.array([search[dipoles(na, search, depth=d, radius=0, size=96, pixel=0.18).argmax()] for d in depths])
    stage = depths * OIL / WATER + beyond
    image = np.zeros(scene.shape)
    for plane, layer in enumerate(scene):
        depth, focus = (np.interp(plane * z_step, stage, values) for values in (depths, beyond))
        seen = np.arange(max(plane - reach, 0), min(plane + reach + 1, len(scene)))
        if layer.any():
            psf = psf_of(na, focus + (seen - plane) * z_step, depth=float(depth))
            image[seen] += signal.fftconvolve(np.broadcast_to(layer, (len(seen), *layer.shape)), psf, "same", (1, 2))
    return image.clip(0)


def ball_image(psf, places, shape, steps, diameter):
    """Balls at these places in voxels, seen through a PSF on the same voxels."""
    line = np.linspace(-0.5, 0.5, 21) * diameter
    grids = [fft.fftfreq(size) for size in shape]
    radial = np.sqrt(sum(each**2 for each in np.ix_(*(f / step for f, step in zip(grids, steps, strict=True)))))
    slices = 0.25 - np.linspace(-0.5, 0.5, 21) ** 2
    table = np.linspace(0, radial.max(), 200)
    ball = np.interp(radial, table, np.cos(2 * np.pi * np.outer(table, line)) @ slices / slices.sum())
    points = sum(
        math.prod(np.ix_(*(np.exp(-2j * np.pi * f * at) for f, at in zip(grids, place, strict=True))))
        for place in places
    )
    origin = math.prod(
        np.ix_(*(np.exp(2j * np.pi * f * (size // 2)) for f, size in zip(grids, psf.shape, strict=True)))
    )
    return fft.ifftn(points * ball * origin * fft.fftn(psf, shape)).real.clip(0)


@cache
def widefield(na, planes=1, depth=0, radius=64, coma=(0, 0)):
    """For a stack of so many planes, centred on its peak. A negative `depth` turns it over."""
    search = np.arange(-2, 2, 0.02) if depth else np.zeros(1)
    focus = search[dipoles(na, search, depth=abs(depth), radius=0, size=96, pixel=0.18).argmax()]
    z = focus + np.arange(1 - planes, planes) * Z_STEP
    psf = dipoles(na, z, depth=abs(depth), radius=radius, size=384, coma=coma)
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


def flat_nucleus(rng, shape):
    """The same in the middle half of the stack."""
    planes = shape[0] // 2
    return np.pad(nucleus(rng, (planes, *shape[1:])), ((planes // 2, shape[0] - planes - planes // 2), (0, 0), (0, 0)))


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
    psfs = dipoles(na, axial * np.array([0, 1.5, -2, 2.5, -3, 4, -4.5, 5, -6]), pixel=pixel, radius=96, size=384)
    layers = [specimen(rng, (size + 128, size + 128)) for _ in psfs]
    images = [signal.fftconvolve(layer, psf, "same")[frame].clip(0) for layer, psf in zip(layers, psfs, strict=True)]
    gain = photons / np.quantile(sum(images), 0.999)
    optics = {"na": na, "wavelength": WAVELENGTH, "pixel_size": pixel, "immersion_index": OIL}
    return gain * layers[0][frame], rng.poisson(gain * sum(images)).astype(np.float32) + OFFSET, optics


def regressed_snr(truth, estimate):
    """In dB, after the best scale and offset."""
    fitted = np.polyval(np.polyfit(estimate.ravel().astype(float), truth.ravel(), 1), estimate)
    return 10 * np.log10(np.sum(truth**2) / np.sum((truth - fitted) ** 2))
