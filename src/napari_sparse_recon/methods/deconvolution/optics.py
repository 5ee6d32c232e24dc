"""The PSF of a widefield or confocal microscope, from scalar diffraction theory. Lengths are in µm.

A point at depth d in a medium of index nₛ, seen with the focus set to f through an immersion of index nᵢ, gives the
ray of aperture s the optical path d·√(nₛ² − s²) − f·√(nᵢ² − s²) (Gibson and Lanni, J. Opt. Soc. Am. A 9, 1992). The
amplitude at radius r is the integral of that phase against J₀(2πsr/λ)·s over the aperture.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ...numerics.fourier import Fourier
from ...numerics.parallel import checkpoint

# A widefield PSF never ends, and cutting it short in z leaves ghosts at the cut. These are in axial widths and pixels.
_WIDEFIELD_WIDTHS, _CONFOCAL_WIDTHS, _LARGEST_RADIUS = 80, 4, 64


@dataclass(frozen=True)
class Objective:
    na: float
    immersion_index: float
    sample_index: float
    depth: float = 0.0

    @property
    def aperture(self) -> float:
        """Rays steeper than the specimen's index allows never leave it."""
        return min(self.na, self.sample_index) if self.depth else self.na

    def axial_width(self, wavelength: float) -> float:
        return 0.88 * wavelength / (self.immersion_index - math.sqrt(self.immersion_index**2 - self.aperture**2))

    def intensity(self, wavelength: float, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(z, radii), with z measured from the paraxial focus."""
        depth, wavenumber = abs(self.depth), 2 * np.pi / wavelength
        cycles = (np.abs(z).max() + depth + radii.max()) * self.immersion_index / wavelength
        count = int(min(20_000, 200 + 12 * cycles))
        s = self.aperture * (np.arange(count) + 0.5) / count
        focus = depth * self.immersion_index / self.sample_index + (-z if self.depth < 0 else z)
        path = depth * np.sqrt(np.maximum(self.sample_index**2 - s**2, 0))
        phase = wavenumber * (path - np.outer(focus, np.sqrt(self.immersion_index**2 - s**2)))
        checkpoint()
        rings = special.j0(wavenumber * np.outer(s, radii)) * (s / count)[:, None]
        return (np.cos(phase) @ rings) ** 2 + (np.sin(phase) @ rings) ** 2

    def best_focus(self, wavelength: float) -> float:
        width, mismatch = self.axial_width(wavelength), abs(self.depth * (self.immersion_index - self.sample_index))
        if not mismatch:
            return 0.0
        z = np.linspace(-1, 1, 801) * (2 * width + 3 * mismatch)
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])


def usual_immersion(na: float) -> float:
    """Air, water or oil: what objectives of this NA are most often made for."""
    return 1.0 if na <= 0.95 else 1.333 if na <= 1.27 else max(1.515, 1.02 * na)


@lru_cache(maxsize=4)
def optical_psf(
    objective: Objective,
    wavelength: float,
    pixel_size: float,
    z_step: float | None = None,
    planes: int = 1,
    confocal: tuple[float, float] | None = None,
) -> np.ndarray:
    """The PSF for a stack of so many `planes`, integrated over each pixel; without a `z_step`, the plane in focus.

    `confocal` is the excitation wavelength, and the pinhole's diameter in Airy units.
    """
    airy = 0.61 * wavelength / objective.aperture
    reach = objective.axial_width(wavelength) * (_CONFOCAL_WIDTHS + confocal[1] if confocal else _WIDEFIELD_WIDTHS)
    half = min(planes - 1, math.ceil(reach / z_step)) if z_step else 0
    z = np.arange(-half, half + 1) * (z_step or 0.0)
    cone = z[-1] * math.tan(min(1.1, math.asin(objective.aperture / objective.immersion_index)))
    extent = (5 + confocal[1]) * airy if confocal else cone + 8 * airy
    radius = min(math.ceil(extent / pixel_size), max(_LARGEST_RADIUS, math.ceil(3 * airy / pixel_size)), 256)

    fine = min(math.ceil(4 * pixel_size / airy) // 2 * 2 + 1, 15)
    line = (np.arange((2 * radius + 1) * fine) - radius * fine - fine // 2) * pixel_size / fine
    distance = np.hypot(line[:, None], line)
    radii = np.linspace(0, distance.max(), min(2000, math.ceil(16 * distance.max() / airy) + 2))
    z = z + objective.best_focus(wavelength)
    emission = objective.intensity(wavelength, z, radii)
    if confocal:
        excitation, fourier = objective.intensity(confocal[0], z, radii), Fourier(distance.shape)
        pinhole = fourier.transfer(np.clip((confocal[1] * airy - distance) * fine / pixel_size + 0.5, 0, 1))
    psf = np.empty((len(z), 2 * radius + 1, 2 * radius + 1), np.float32)
    for index in range(len(z)):
        checkpoint()
        plane = np.interp(distance, radii, emission[index]).astype(np.float32)
        if confocal:
            plane = fourier.filter(plane[None], pinhole)[0].clip(0) * np.interp(distance, radii, excitation[index])
        psf[index] = plane.reshape(2 * radius + 1, fine, -1, fine).sum((1, 3))
    psf /= psf.sum()
    psf.flags.writeable = False
    return psf if z_step else psf[0]
