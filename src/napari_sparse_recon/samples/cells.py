"""This module simulates cells, some of which touch, with their true labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..core.calibration import CalibratedImage, Optics
from .sample import Sample

PIXEL, WAVELENGTH, NA, PLANES = 0.4, 0.55, 0.5, (-15.0, -3.0, 0.0, 3.0, 15.0)
_INDEX_STEP, _INCREMENT = 0.03, 0.19


@dataclass(frozen=True, eq=False)
class Cells:
    """This is a simulated dish of cells, with the truth about each."""

    labels: np.ndarray
    phase: np.ndarray
    """The phase is in radians, at `WAVELENGTH`."""
    dry_mass: np.ndarray
    """This is the mass of each label in turn, in pg."""


def simulate_cells(seed: int = 0, count: int = 40, side: int = 384) -> Cells:
    """Return domes of protein solution, 11 to 18 µm wide, with a denser nucleus. About half touch a neighbour."""
    rng = np.random.default_rng(seed)
    centres, radii = _place(rng, count, np.full(2, side * PIXEL), (5.5, 9))
    offsets = np.moveaxis(np.indices((side, side)), 0, -1) * PIXEL
    thickness = []
    for centre, radius in zip(centres, radii, strict=True):
        turned = ((offsets - centre) @ [1, 1j]) * np.exp(1j * rng.uniform(0, np.pi)) / radius
        stretch, shift = rng.uniform(1, 1.2), rng.uniform(-0.25, 0.25)
        body = np.sqrt(np.maximum(1 - (turned.real / stretch) ** 2 - (turned.imag * stretch) ** 2, 0))
        nucleus = np.sqrt(np.maximum(1 - np.abs(turned - shift) ** 2 / 0.4**2, 0))
        thickness.append(rng.uniform(3, 5) * (body + 0.2 * nucleus))
    deepest = np.max(thickness, 0)
    labels = ((1 + np.argmax(thickness, 0)) * (deepest > 0)).astype(np.int32)
    concentration = _INDEX_STEP / _INCREMENT
    mass = np.bincount(labels.ravel(), deepest.ravel())[1:] * PIXEL**2 * concentration
    return Cells(labels, (2 * np.pi / WAVELENGTH * _INDEX_STEP * deepest).astype(np.float32), mass)


def defocus_stack(cells: Cells, seed: int = 0, z: Sequence[float] = PLANES, shear: float = 0) -> np.ndarray:
    """Return what a camera counts at each `z`. With a `shear` in µm, it is DIC with a bias of a quarter wave."""
    margin = 64
    field = np.exp(1j * np.pad(cells.phase, margin))
    frequency = np.hypot(*np.meshgrid(*(fft.fftfreq(size, PIXEL) for size in field.shape), indexing="ij"))
    axial = np.sqrt(np.maximum(WAVELENGTH**-2 - frequency**2, 0))
    spectrum = fft.fft2(field) * (frequency <= NA / WAVELENGTH)
    if shear:
        diagonal = np.add.outer(*(fft.fftfreq(size, PIXEL) for size in field.shape)) / np.sqrt(2)
        spectrum *= np.sqrt(2) * np.sin(np.pi * shear * diagonal + np.pi / 4)
    planes = np.abs(fft.ifft2(spectrum * np.exp(2j * np.pi * np.multiply.outer(z, axial)))) ** 2
    return np.random.default_rng(seed).poisson(5000 * planes[:, margin:-margin, margin:-margin]).astype(np.uint16)


def bright_field_cells(seed: int = 0) -> Sample:
    """Return a dish of cells in seven planes. The truth is their phase."""
    cells, step = simulate_cells(seed, count=24), 4.0
    stack = defocus_stack(cells, seed, [step * plane for plane in range(-3, 4)])
    image = CalibratedImage(stack, "ZYX", (step, PIXEL, PIXEL), ("µm",) * 3, Optics((WAVELENGTH,), na=NA))
    return Sample("dish", image, cells.phase)


def dic_cells(seed: int = 0) -> Sample:
    """Return the same dish in differential interference contrast."""
    cells, step = simulate_cells(seed, count=24), 4.0
    stack = defocus_stack(cells, seed, [step * plane for plane in range(-3, 4)], shear=0.4)
    image = CalibratedImage(stack, "ZYX", (step, PIXEL, PIXEL), ("µm",) * 3, Optics((WAVELENGTH,), na=NA))
    return Sample("DIC", image, cells.phase)


def phase_cells(seed: int = 0) -> Sample:
    """Return a phase image with noise and a cloudy background."""
    cells, rng = simulate_cells(seed), np.random.default_rng(seed)
    clouds = ndimage.gaussian_filter(rng.standard_normal(cells.phase.shape), 50)
    phase = ndimage.gaussian_filter(cells.phase, 0.7) + 0.04 * clouds / clouds.std() + rng.normal(0, 0.03, clouds.shape)
    image = CalibratedImage(phase.astype(np.float32), "YX", (PIXEL, PIXEL), ("µm", "µm"), Optics((WAVELENGTH,)))
    return Sample("cells", image, cells.labels, {"wavelength": WAVELENGTH})


def nuclei(seed: int = 0) -> Sample:
    """Return a fluorescence stack of round nuclei, with coarser steps in z."""
    rng, shape, steps = np.random.default_rng(seed), (24, 128, 128), (1.0, 0.4, 0.4)
    centres, radii = _place(rng, 18, np.multiply(shape, steps), (3.5, 4.5))
    points = np.moveaxis(np.indices(shape, np.float32), 0, -1) * np.array(steps, np.float32)
    depth = np.array(
        [radius - np.linalg.norm(points - centre, axis=-1) for centre, radius in zip(centres, radii, strict=True)]
    )
    labels = ((1 + depth.argmax(0)) * (depth.max(0) > 0)).astype(np.int32)
    light = ndimage.gaussian_filter(np.append(0, rng.uniform(60, 120, len(radii)))[labels], (0.5, 0.7, 0.7))
    counts = (100 + rng.poisson(light + 10)).astype(np.uint16)
    return Sample("nuclei", CalibratedImage(counts, "ZYX", steps, ("µm",) * 3), labels)


def _place(
    rng: np.random.Generator, count: int, extent: np.ndarray, sizes: tuple[float, float]
) -> tuple[list[np.ndarray], list[float]]:
    centres: list[np.ndarray] = []
    radii: list[float] = []
    for _ in range(200 * count):
        radius, centre = rng.uniform(*sizes), rng.uniform(0, extent)
        if centres and len(centres) % 3 == 0:
            direction = rng.standard_normal(len(extent))
            centre = centres[-1] + 0.92 * (radius + radii[-1]) * direction / np.linalg.norm(direction)
        clear = all(np.linalg.norm(centre - c) > 0.9 * (radius + r) for c, r in zip(centres, radii, strict=True))
        if clear and len(centres) < count and (np.abs(centre - extent / 2) < extent / 2 - 1.3 * radius).all():
            centres.append(centre)
            radii.append(radius)
    return centres, radii
