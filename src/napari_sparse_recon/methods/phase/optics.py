"""How a weak specimen's phase and absorption turn into contrast in each plane.

Everything here depends only on the length of a spatial frequency, so it is tabulated once along that radius.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from ...numerics.transforms import Basis
from .settings import PhaseSettings

_TABLE_SIZE = 4096
_HIGHEST = 0.7072
"""Cycles per pixel in the corner of a spectrum."""
RADII = _HIGHEST * np.linspace(0, 1, _TABLE_SIZE) ** 2
"""The frequencies of a table's entries. They crowd at the low end, where the transfer of phase falls as f²."""
_SOURCE_POINTS = 200


class Rings:
    """Looks tables up at each frequency of a basis."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        vertical, horizontal = basis.frequencies()
        self.radius = np.sqrt(vertical**2 + horizontal**2)
        self._entry = np.sqrt(self.radius / np.float32(_HIGHEST)) * np.float32(_TABLE_SIZE - 1)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        values = np.empty_like(self._entry)
        in_parallel(_interpolate, len(values), self._entry, np.ascontiguousarray(table, np.float32), values)
        return values

    def combine(self, tables: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """The sum over planes of each one's spectrum, filtered by its table."""
        total = np.zeros_like(spectra[0])
        for table, spectrum in zip(tables, spectra, strict=True):
            if table.any():
                total += self(table) * spectrum
        return total


@kernel
def _interpolate(start: int, stop: int, entry: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        for j in range(entry.shape[1]):
            below = int(entry[i, j])
            out[i, j] = table[below] + (entry[i, j] - below) * (table[below + 1] - table[below])


@dataclass(frozen=True, eq=False)
class Transfer:
    """Contrast = phase·φ + absorption·a for a field exp(a + iφ). Each is a table per plane."""

    phase: np.ndarray
    absorption: np.ndarray


def lag(frequency: np.ndarray, settings: PhaseSettings) -> np.ndarray:
    """Radians per µm of defocus by which a plane wave, of this many cycles per pixel, falls behind the axial one."""
    axial, lateral = settings.medium_index / settings.wavelength, frequency / settings.pixel_size
    # k − √(k² − f²), written so that it does not cancel at low frequencies.
    return 2 * np.pi * lateral**2 / (axial + np.sqrt(np.maximum(axial**2 - lateral**2, 0)))


def pupil_radius(settings: PhaseSettings) -> float:
    """In cycles per pixel."""
    return (settings.na or settings.medium_index) / settings.wavelength * settings.pixel_size


def source_radius(settings: PhaseSettings) -> float:
    """In cycles per pixel. Light from beyond the pupil misses the objective."""
    return min(settings.na_illumination / settings.wavelength * settings.pixel_size, pupil_radius(settings))


def coherent_transfer(defocus: np.ndarray, settings: PhaseSettings) -> Transfer:
    """The contrast transfer function: 2 sin(πλz|f|²) for phase, in its exact, non-paraxial form."""
    angle, passed = np.outer(defocus, lag(RADII, settings)), pupil_radius(settings) >= RADII
    return Transfer(2 * np.sin(angle) * passed, 2 * np.cos(angle) * passed)


def weak_object_transfer(defocus: np.ndarray, settings: PhaseSettings) -> Transfer:
    """The coherent transfer averaged over the plane waves of a disc-shaped source."""
    if not settings.na_illumination:
        return coherent_transfer(defocus, settings)
    # A sunflower spiral covers the disc evenly.
    index = np.arange(_SOURCE_POINTS) + 0.5
    source = source_radius(settings) * np.sqrt(index / _SOURCE_POINTS) * np.exp(1j * np.pi * (3 - 5**0.5) * index)
    reached = RADII[pupil_radius(settings) + source_radius(settings) >= RADII][::2]
    scattered = np.abs(reached[:, None] + np.concatenate([source, -source]))
    relative = (lag(scattered, settings) - np.tile(lag(np.abs(source), settings), 2)).astype(np.float32)
    passed = scattered <= pupil_radius(settings)

    def averaged(wave: np.ufunc) -> np.ndarray:
        means = ((wave(relative * float(z)) * passed).mean(1) for z in defocus)
        return np.array([2 * np.interp(RADII**2, reached**2, mean, right=0) for mean in means])

    return Transfer(averaged(np.sin), averaged(np.cos))


def source_blur(defocus: np.ndarray, settings: PhaseSettings) -> np.ndarray:
    """Each point of the source shifts a defocused image sideways; this is the spectrum of the resulting disc."""
    radius = source_radius(settings) * settings.wavelength / settings.medium_index / settings.pixel_size**2
    argument = np.maximum(2 * np.pi * radius * np.outer(np.abs(defocus), RADII), 1e-9)
    return 2 * special.j1(argument) / argument
