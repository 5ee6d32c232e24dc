"""The PSF of a fluorescence microscope, from scalar diffraction theory. Lengths are in µm.

A point at depth d in a medium of index nₛ, seen with the focus set to f through an immersion of index nᵢ, gives the
ray of aperture s the optical path d·√(nₛ² − s²) − f·√(nᵢ² − s²) (Gibson and Lanni, J. Opt. Soc. Am. A 9, 1992). The
amplitude at radius r is the integral of that phase against J₀(2πsr/λ)·s over the aperture.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse, special

from ...numerics.parallel import checkpoint

# A widefield PSF never ends, and cutting it short in z leaves ghosts at the cut. These are in axial widths and pixels.
_WIDEFIELD_WIDTHS, _SECTIONING_WIDTHS, _LARGEST_RADIUS = 80, 4, 128
_CELL_RADIUS = math.sqrt(math.sqrt(3) / 2 / math.pi)
"""Of a circle as large as one cell of a hexagonal lattice of unit spacing."""
_SINC_WIDTH = 0.88
"""At half maximum, of the square of a sinc whose band is 1 wide."""
_AIRY_RADIUS = 0.61
"""Of the first dark ring, in wavelengths over the NA."""
_WIDEFIELD_WIDTH, _SCANNED_WIDTH = 0.84, 0.65
"""At half maximum, in Airy radii."""
_MOST_RAYS, _FEWEST_RAYS, _RAYS_PER_CYCLE = 20_000, 200, 12
"""Of the integral over the aperture, whose phase must be followed."""
_FOCUS_TRIALS = 801
WATER, _OIL = 1.333, 1.515
_WIDEST_IN_AIR, _WIDEST_IN_WATER, _ABOVE_NA = 0.95, 1.27, 1.02
"""Usual NAs. An objective beyond oil's has an immersion whose index is this factor above its
NA."""
_SECTIONING_RADII, _WIDEFIELD_RADII = 5, 8
"""How far a PSF's rings reach sideways, in Airy radii."""
_SHEET_REACH = 1.5
"""In thicknesses of the sheet, at which its Gaussian has fallen to 0.2%."""
_STEEPEST_RAY = 1.1
"""Radians from the axis, up to which a cone is followed."""
_SMALLEST_PINHOLE = 1.5
"""Its radius, in steps of a profile."""
_MIDDLE_RING = 1 / 8
"""The sample on the axis stands for a disc of half a step, whose area is that of a ring of this radius, in steps."""
_RADIUS_LIMIT, _MOST_SUBPIXELS, _MOST_RADII, _SAMPLES_PER_AIRY_RADIUS = 256, 15, 2000, 16
"""Limits on the work: pixels from the axis, samples across a pixel, and samples of a profile; and how dense those
are."""
_SHORT_OF_END = 1.001
"""Keeps the second of two samples that are mixed inside the profile."""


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
        return _SINC_WIDTH * wavelength / (self.immersion_index - math.sqrt(self.immersion_index**2 - self.aperture**2))

    def intensity(self, wavelength: float, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(z, radii), with z measured from the paraxial focus."""
        depth, wavenumber = abs(self.depth), 2 * np.pi / wavelength
        cycles = (np.abs(z).max() + depth + radii.max()) * self.immersion_index / wavelength
        count = int(min(_MOST_RAYS, _FEWEST_RAYS + _RAYS_PER_CYCLE * cycles))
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
        z = np.linspace(-1, 1, _FOCUS_TRIALS) * (2 * width + 3 * mismatch)
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])


def usual_immersion(na: float) -> float:
    """Air, water or oil: what objectives of this NA are most often made for."""
    return 1.0 if na <= _WIDEST_IN_AIR else WATER if na <= _WIDEST_IN_WATER else max(_OIL, _ABOVE_NA * na)


@dataclass(frozen=True)
class Microscope:
    kind: str
    objective: Objective
    emission: float
    excitation: float
    pinhole: float = 1.0
    """Its diameter in Airy units."""
    pinhole_spacing: float = 5.0
    """On a spinning disc, in diameters."""
    sheet_thickness: float = math.inf

    @property
    def airy_radius(self) -> float:
        return _AIRY_RADIUS * self._wavelength / self.objective.aperture

    @property
    def _wavelength(self) -> float:
        """That sets the PSF's size."""
        return self.excitation if self.kind == "two-photon" else self.emission

    @property
    def lateral_width(self) -> float:
        """At half maximum, roughly."""
        return self.airy_radius * (_WIDEFIELD_WIDTH if self.kind in ("widefield", "light-sheet") else _SCANNED_WIDTH)

    def nyquist_steps(self) -> tuple[float, float]:
        """The longest steps across and along the axis that miss no frequency which it passes."""
        objective, waves = self.objective, 2 / self.excitation if self.kind == "two-photon" else 1 / self.emission
        sideways = waves
        if self.kind in ("confocal", "spinning-disc"):
            # The pinhole blurs the detection, whose band it ends at the first zero of its own spectrum.
            sideways = 1 / self.excitation + waves / max(1, 2 * self.pinhole)
            waves += 1 / self.excitation
        sag = objective.immersion_index - math.sqrt(objective.immersion_index**2 - objective.aperture**2)
        return 1 / (4 * objective.aperture * sideways), 1 / (2 * (sag * waves + _SINC_WIDTH / self.sheet_thickness))

    def extent(self, deepest: float) -> tuple[float, float]:
        """How far its PSF reaches along z, if that is at most the `deepest`, and sideways."""
        objective, width = self.objective, self.objective.axial_width(self._wavelength)
        if self.kind in ("confocal", "two-photon"):
            opening = self.pinhole if self.kind == "confocal" else 0
            return min(deepest, (_SECTIONING_WIDTHS + opening) * width), (
                _SECTIONING_RADII + opening
            ) * self.airy_radius
        depth = min(deepest, _WIDEFIELD_WIDTHS * width, _SHEET_REACH * self.sheet_thickness)
        slope = math.tan(min(_STEEPEST_RAY, math.asin(objective.aperture / objective.immersion_index)))
        return depth, depth * slope + _WIDEFIELD_RADII * self.airy_radius

    def profile(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """(z, radii), with z measured from the best focus. The `radii` go up from 0 in even steps."""
        objective, focus = self.objective, z + self.objective.best_focus(self._wavelength)
        if self.kind == "two-photon":
            return objective.intensity(self.excitation, focus, radii) ** 2
        if self.kind in ("confocal", "spinning-disc"):
            return objective.intensity(self.excitation, focus, radii) * self._detected(focus, radii)
        sheet = 0.5 ** ((2 * z / self.sheet_thickness) ** 2)
        return objective.intensity(self.emission, focus, radii) * sheet[:, None]

    def _detected(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The emission that passes the pinholes. On a disc, all but one are spread evenly beyond that one's cell."""
        opening = max(self.pinhole * self.airy_radius, _SMALLEST_PINHOLE * radii[1])
        cell = _CELL_RADIUS * 2 * opening * self.pinhole_spacing if self.kind == "spinning-disc" else opening
        wider = np.arange(len(radii) + math.ceil(cell / radii[1]) + 1) * radii[1]
        emission = self.objective.intensity(self.emission, z, wider)
        whole = self.emission**2 / (4 * math.pi)  # in any plane, by Parseval's theorem
        passed = _within(emission, wider, radii, opening)
        if self.kind == "spinning-disc":
            passed += (opening / cell) ** 2 * np.maximum(whole - _within(emission, wider, radii, cell), 0)
        return passed


def _within(profiles: np.ndarray, radii: np.ndarray, centres: np.ndarray, opening: float) -> np.ndarray:
    """The integrals of round `profiles` over discs of this radius, whose `centres` are so far from their axis."""
    cosines = (centres[:, None] ** 2 + radii**2 - opening**2) / (2 * np.outer(centres, radii) + 1e-30)
    arcs = np.arccos(cosines.clip(-1, 1)) * np.maximum(radii, _MIDDLE_RING * radii[1])
    return profiles @ (arcs / arcs.sum(1, keepdims=True)).T * (math.pi * opening**2)


@lru_cache(maxsize=2)
def optical_psf(
    microscope: Microscope,
    pixel_size: float,
    z_step: float | None = None,
    planes: int = 1,
    largest_radius: int = _LARGEST_RADIUS,
) -> np.ndarray:
    """The PSF for a stack of so many `planes`, integrated over each pixel; without a `z_step`, the plane in focus."""
    airy, (depth, extent) = microscope.airy_radius, microscope.extent((planes - 1) * (z_step or 0))
    half = min(planes - 1, math.ceil(depth / z_step)) if z_step else 0
    radius = min(math.ceil(extent / pixel_size), max(largest_radius, math.ceil(3 * airy / pixel_size)), _RADIUS_LIMIT)
    fine = min(math.ceil(4 * pixel_size / airy) // 2 * 2 + 1, _MOST_SUBPIXELS)
    line = (np.arange((radius + 1) * fine) - fine // 2) * pixel_size / fine
    distance = np.hypot(line[:, None], line)
    farthest = max(distance.max(), airy)
    radii = np.linspace(0, farthest, min(_MOST_RADII, math.ceil(_SAMPLES_PER_AIRY_RADIUS * farthest / airy) + 2))
    profiles = microscope.profile(np.arange(-half, half + 1) * (z_step or 0.0), radii)

    # One quadrant's pixels, each as a mix of the samples of a profile.
    place = np.minimum(distance.ravel() / radii[1], len(radii) - _SHORT_OF_END)
    along = np.arange(len(line)) // fine
    pixel = np.add.outer(along * (radius + 1), along).ravel()
    shares, samples = np.concatenate([1 - place % 1, place % 1]), np.concatenate([place, place + 1]).astype(int)
    mixing = sparse.coo_array((shares, (np.tile(pixel, 2), samples)), ((radius + 1) ** 2, len(radii))).tocsr()
    checkpoint()
    quadrant = (mixing @ (profiles / profiles.max()).T).T.astype(np.float32).reshape(-1, radius + 1, radius + 1)
    psf = np.pad(quadrant, ((0, 0), (radius, 0), (radius, 0)), "reflect")
    psf /= psf.sum()
    psf.flags.writeable = False
    return psf if z_step else psf[0]
