"""This module provides a simulated retinal OCT scan: layers, a fovea, vessel shadows, small lesions and correlated
speckle.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.calibration import CalibratedImage, Optics
from .sample import Sample

# Name, thickness in µm, reflectivity in dB above the detector's noise, and the share that is left at the fovea.
_ANATOMY = (
    ("nerve fibres", 28, 25, 0.15),
    ("ganglion cells", 38, 15, 0.05),
    ("inner plexiform", 38, 19, 0.05),
    ("inner nuclear", 36, 11, 0.05),
    ("outer plexiform", 26, 18, 0.1),
    ("outer nuclear", 84, 8, 1.35),
    ("ellipsoid zone", 16, 27, 1.0),
    ("outer segments", 20, 15, 1.3),
    ("pigment epithelium", 28, 30, 1.0),
)
LAYERS = ("vitreous", *(name for name, *_ in _ANATOMY), "choroid")
"""This is the name of each value in `Retina.labels`."""
DEPTH, WIDTH = 1000.0, 4000.0
"""This is the field of view in µm, whatever the number of pixels."""
_FLOOR_DB, _RANGE_DB = -14.0, 54.0
_MARGIN = 8
_INSIDE = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


@dataclass(frozen=True, eq=False)
class Retina:
    """This is one section through the tissue, with depth along the first axis."""

    reflectivity: np.ndarray
    """This is an intensity, in units of the detector's noise."""
    boundaries: np.ndarray
    """This holds the row at which each layer after the vitreous begins, in the shape (10, width)."""
    foci: np.ndarray
    """This is a mask of the small bright lesions."""
    cysts: np.ndarray
    shadows: np.ndarray
    """This is a mask of the pixels under a vessel."""

    @property
    def labels(self) -> np.ndarray:
        """Return each pixel's index in `LAYERS`."""
        rows = np.arange(len(self.reflectivity))[:, None, None]
        return np.count_nonzero(rows >= self.boundaries, axis=1).astype(np.uint8)

    def intensity(self, rng: np.random.Generator, grain: tuple[float, float] = (0.8, 0.8)) -> np.ndarray:
        """Return a linear scan: random scatterers and detector noise, through a Gaussian PSF whose σ is `grain`
        pixels.
        """
        power = self._padded_power()
        parts = np.sqrt(power / 2) * rng.standard_normal((2, *power.shape))
        for axis, sigma in enumerate(grain, 1):
            parts = ndimage.correlate1d(parts, _amplitude_psf(sigma), axis)
        return np.sum(parts**2, axis=0)[_INSIDE].astype(np.float32)

    def mean_intensity(self, grain: tuple[float, float] = (0.8, 0.8)) -> np.ndarray:
        """Return the average of infinitely many linear scans."""
        mean = self._padded_power()
        for axis, sigma in enumerate(grain):
            mean = ndimage.correlate1d(mean, _amplitude_psf(sigma) ** 2, axis)
        return mean[_INSIDE].astype(np.float32)

    def scan(self, rng: np.random.Generator, grain: tuple[float, float] = (0.8, 0.8)) -> np.ndarray:
        """Return a logarithmic 8-bit scan, as devices export it."""
        return np.clip(_grey(self.intensity(rng, grain)).round(), 0, 255).astype(np.uint8)

    def truth(self, grain: tuple[float, float] = (0.8, 0.8)) -> np.ndarray:
        """Return the average of infinitely many logarithmic scans, before clipping."""
        return _grey(self.mean_intensity(grain) * np.float32(np.exp(-np.euler_gamma)))

    def _padded_power(self) -> np.ndarray:
        return np.pad(self.reflectivity + 1, _MARGIN, "edge")


def simulate_retina(
    shape: tuple[int, int] = (320, 640),
    seed: int = 0,
    *,
    offset: float = 0.0,
    lesions: bool = True,
    width: float = WIDTH,
    swelling: np.ndarray | float = 1.0,
) -> Retina:
    """Return the section of eye number `seed` that passes `offset` µm from its fovea.

    `swelling` multiplies the thickness of the layers in each column.
    """
    rng = np.random.default_rng(seed)
    step = DEPTH / shape[0]
    z, x = np.arange(shape[0])[:, None] * step, (np.arange(shape[1]) / shape[1] - 0.5) * width
    tops = _boundaries(rng, x, offset, lesions, swelling)

    levels = 10 ** (np.array([-10, *(level for _, _, level, _ in _ANATOMY), 21]) / 10)
    below = np.clip((z[None] - tops[:, None]) / step + 0.5, 0, 1)
    decibels = 10 * np.log10(levels[0] + np.tensordot(np.diff(levels), below, 1))
    under = np.maximum(z - tops[-1], 0)
    lumina = np.tanh(2 * _texture(rng, shape, (12, 35)) - 1)
    decibels += 0.7 * _texture(rng, shape, (10, 50)) - under / 11 - 2.5 * (1 + lumina) * np.minimum(under / 30, 1)

    foci, cysts, shadows = np.zeros((3, *shape), bool)

    def ellipse(lateral: float, layer: int, height: float, length: float) -> np.ndarray:
        depth = np.interp(lateral, x, (tops[layer - 1] + tops[layer]) / 2)
        return np.hypot((z - depth) / height, (x - lateral) / length) <= 1

    if lesions:
        for lateral in np.linspace(-1650, -750, 3) + rng.uniform(-90, 90, 3):
            cysts |= ellipse(lateral, 4, rng.uniform(16, 26), rng.uniform(35, 70))
        for lateral in np.linspace(-1400, 1400, 5) + rng.uniform(-150, 150, 5):
            foci |= ellipse(lateral, 6, rng.uniform(10, 15), rng.uniform(22, 32))
    decibels[cysts], decibels[foci] = 0, 24
    for lateral in np.array([-1800, 850, 1550]) + rng.uniform(-100, 100, 3) + 0.2 * offset:
        radius = rng.uniform(25, 45)
        chord = np.sqrt(np.maximum(1 - ((x - lateral) / radius) ** 2, 0))
        decibels[ellipse(lateral, 2, 0.6 * radius, radius)] = 23
        decibels -= 9 * chord * (z > tops[2])
        shadows |= (chord > 0.5) & (z > tops[2])
    return Retina(10 ** (decibels / 10), tops / step, foci, cysts, shadows)


def speckled_retina(seed: int = 0) -> Sample:
    """Return one logarithmic B-scan."""
    retina = simulate_retina(seed=seed)
    return Sample("retina", _calibrated(retina.scan(np.random.default_rng(seed))), retina.truth())


def retina_volume(seed: int = 0, scans: int = 9, shape: tuple[int, int] = (320, 640)) -> Sample:
    """Return adjacent B-scans, 12 µm apart, between which the eye moves by a few pixels."""
    rng, spacing = np.random.default_rng(seed), 12.0
    pairs = []
    for index in range(scans):
        retina = simulate_retina(shape, seed, offset=spacing * (index - scans // 2))
        moved = replace(retina, reflectivity=np.roll(retina.reflectivity, rng.integers(-4, 5), axis=0))
        pairs.append((moved.scan(rng), moved.truth()))
    volume, truth = map(np.stack, zip(*pairs, strict=True))
    return Sample("retina volume", _calibrated(volume, spacing), truth)


def macula(seed: int = 0, scans: int = 31, shape: tuple[int, int] = (256, 384)) -> Sample:
    """Return B-scans over 6 by 6 mm around a right fovea, with one swollen patch. The truth is the thickness in µm."""
    rng, side = np.random.default_rng(seed), 6000.0
    offsets, spacing = np.linspace(-side / 2, side / 2, scans, retstep=True)
    y, x = np.ix_(offsets, np.linspace(-side / 2, side / 2, shape[1]))
    rim = 0.25 * np.exp(-(((np.hypot(y, x) - 1000) / 1400) ** 2))
    patch = 0.35 * np.exp(-((np.hypot(y + 1400, x - 1200) / 800) ** 2))
    sections = [
        simulate_retina(shape, seed, offset=offset, lesions=False, width=side, swelling=swelling)
        for offset, swelling in zip(offsets, 0.8 + rim + patch, strict=True)
    ]
    volume, step = np.stack([section.scan(rng) for section in sections]), DEPTH / shape[0]
    thickness = step * np.stack([section.boundaries[-1] - section.boundaries[0] for section in sections])
    scale = (float(spacing), step, side / shape[1])
    return Sample("macula", CalibratedImage(volume, "ZYX", scale, ("µm",) * 3, Optics(eye="right")), thickness)


def coarse_retina(seed: int = 0, factor: int = 4) -> Sample:
    """Return a B-scan whose pixels were binned by `factor`. The truth is on the fine grid."""
    retina = simulate_retina(seed=seed)
    fine = retina.scan(np.random.default_rng(seed))
    rows, columns = (size // factor for size in fine.shape)
    kept = np.s_[: rows * factor, : columns * factor]
    coarse = fine[kept].reshape(rows, factor, columns, factor).mean((1, 3), dtype=np.float32)
    return Sample("coarse retina", _calibrated(coarse), retina.truth()[kept], {"factor": factor})


def training_scans(seed: int = 0, count: int = 24) -> list[np.ndarray]:
    """Return speckle-free scans of different eyes, over the range of pixel sizes that retinal devices have."""
    rng = np.random.default_rng(seed)
    shapes = zip(rng.integers(220, 420, count), rng.integers(350, 900, count), strict=True)
    return [simulate_retina(shape, int(rng.integers(2**31))).truth(tuple(rng.uniform(1.2, 2.4, 2))) for shape in shapes]


def _boundaries(
    rng: np.random.Generator, x: np.ndarray, offset: float, lesions: bool, swelling: np.ndarray | float
) -> np.ndarray:
    """Return the depth in µm at which each layer begins, built upwards from the choroid."""

    def ripple() -> np.ndarray:
        lengths, phases = rng.uniform(500, 2500, (4, 1)), rng.uniform(0, 2 * np.pi, (4, 1))
        return np.sin(2 * np.pi * (x + 0.3 * offset) / lengths + phases).mean(axis=0)

    pit = np.exp(-((x - rng.uniform(-200, 200)) ** 2 + offset**2) / (2 * rng.uniform(260, 340) ** 2))
    floor = 640 + rng.uniform(-0.03, 0.03) * x - rng.uniform(40, 110) * (2 * x / WIDTH) ** 2 + 6 * ripple()
    druse = 30 * lesions * np.exp(-((x - rng.uniform(1050, 1300)) ** 2 + offset**2) / (2 * 70**2))
    tops = [floor - druse]
    for name, thickness, _, at_fovea in reversed(_ANATOMY):
        local = swelling * thickness * (1 + (at_fovea - 1) * pit) * (1 + 0.15 * ripple())
        tops.append(tops[-1] - local + druse * (name == "outer nuclear"))
    return np.array(tops[::-1])


def _texture(rng: np.random.Generator, shape: tuple[int, int], size: tuple[float, float]) -> np.ndarray:
    """Return a smooth random field of unit variance, whose blobs have this σ in µm."""
    sigma = (size[0] * shape[0] / DEPTH, size[1] * shape[1] / WIDTH)
    field = ndimage.gaussian_filter(rng.standard_normal(shape), sigma)
    return field / field.std()


def _amplitude_psf(sigma: float) -> np.ndarray:
    reach = np.ceil(3 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 1e-3)) ** 2)
    return taps / np.linalg.norm(taps)


def _grey(intensity: np.ndarray) -> np.ndarray:
    return ((10 * np.log10(intensity + 1e-12) - _FLOOR_DB) * (255 / _RANGE_DB)).astype(np.float32)


def _calibrated(data: np.ndarray, *spacing: float) -> CalibratedImage:
    scale = (*spacing, DEPTH / data.shape[-2], WIDTH / data.shape[-1])
    return CalibratedImage(data, "ZYX"[-data.ndim :], scale, ("µm",) * data.ndim)
