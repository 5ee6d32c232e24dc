"""The PSF of a fluorescence microscope, from vectorial diffraction theory. Lengths are in µm.

A point at depth d in a medium of index nₛ, seen with the focus set to f through an immersion of index nᵢ, gives the ray
of aperture s = nᵢ·sin θᵢ = nₛ·sin θₛ the optical path d·nₛ·cos θₛ − f·nᵢ·cos θᵢ (Gibson and Lanni, J. Opt. Soc. Am. A
9, 1992). For dyes that turn freely, or a laser that is circularly polarised, the intensity at radius r is::

    |I₀|² + 2|I₁|² + |I₂|²,  with  Iₘ = ∫ aₘ(s)·exp(2πi·path/λ)·Jₘ(2πsr/λ)·s ds

    a₀ = (tₛ + tₚ·cos θₛ)/√cos θᵢ,   a₁ = tₚ·sin θₛ/√cos θᵢ,   a₂ = (tₛ − tₚ·cos θₛ)/√cos θᵢ

The root is the apodisation of an aplanatic objective, and tₛ and tₚ are Fresnel's coefficients between the two media.
Richards and Wolf, Proc. R. Soc. A 253 (1959); Török and Varga, Appl. Opt. 36 (1997).
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse, special

from ...numerics.parallel import checkpoint
from .coma import with_coma

WATER, _OIL = 1.333, 1.515
"""These are refractive indices."""
WITH_PINHOLE = ("confocal", "spinning-disc", "sted")
_AIRY_RADIUS = 0.61
"""The first dark ring of the Airy pattern has this radius, in wavelengths over the NA."""
_SINC_WIDTH = 0.88
"""The square of a sinc whose band is 1 wide has this full width at half maximum (FWHM)."""
_CELL_RADIUS = math.sqrt(math.sqrt(3) / 2 / math.pi)
"""A circle of this radius is as large as one cell of a hexagonal lattice of unit spacing."""
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
_CYCLES_PER_PANEL = 4
"""One panel of those nodes integrates so many cycles of a wave to about one part in a million."""


@dataclass(frozen=True)
class PsfExtent:
    """These say how much of a PSF is computed. Larger values keep more of its faint light, and cost time and memory.

    All are empirical, unless they say otherwise.
    """

    widefield_axial_widths: int = 80
    """A widefield PSF never ends along z, and cutting it short leaves ghosts at the cut."""
    sectioning_axial_widths: int = 4
    """A confocal or two-photon PSF reaches so far along z, plus one width for each Airy unit of the pinhole."""
    axial_widths_per_wave: float = 6.0
    """Spherical aberration draws it out by so many more widths for each wavelength of its root mean square."""
    sheet_thicknesses: float = 1.5
    """A light sheet is followed so far along z, where its Gaussian has fallen to 0.2%. Physics."""
    widefield_airy_radii: int = 8
    """The rings of a widefield PSF are followed so far sideways, beyond its cone."""
    sectioning_airy_radii: int = 5
    """Those of a confocal or two-photon PSF are followed so far, beyond the pinhole."""
    max_cone_angle_rad: float = 1.1
    """The cone is followed up to this angle from the axis."""
    max_radius_px: int = 128
    """The PSF is cut at this radius, unless three Airy radii are more."""
    hard_max_radius_px: int = 256
    """It is cut here in any case."""


PSF_EXTENT = PsfExtent()


@dataclass(frozen=True)
class Objective:
    """It describes an objective that looks at a point at some `depth` in the specimen."""

    na: float
    immersion_index: float
    sample_index: float
    depth: float = 0.0
    rim_transmission: float = 1.0
    """This share of the light of the steepest rays gets through. Towards the axis it rises as a power of cos θᵢ."""
    coma: tuple[float, float] = (0.0, 0.0)
    """This is its root mean square in waves, along y and x. The `intensity` is without it, and so is round."""

    @property
    def aperture(self) -> float:
        """Return the effective NA. Rays steeper than the specimen's index allows never leave it."""
        return min(self.na, self.sample_index) if self.depth else self.na

    def axial_width(self, wavelength: float) -> float:
        """Return the FWHM of the PSF along z, without aberration."""
        return _SINC_WIDTH * wavelength / (self.immersion_index - math.sqrt(self.immersion_index**2 - self.aperture**2))

    def intensity(self, wavelength: float, z: np.ndarray, radii: np.ndarray, charge: int = 0) -> np.ndarray:
        """Return the intensity around a point as (z, radii), with z measured from the paraxial focus.

        Every plane receives a light of 1. A vortex of `charge` 1 in the pupil makes STED's doughnut.
        """
        depth, wavenumber, immersion = abs(self.depth), 2 * np.pi / wavelength, self.immersion_index
        medium = self.sample_index if depth else immersion
        s, areas = self._rays(math.hypot(np.abs(z).max() + depth, radii.max()) / wavelength)
        cos_i, cos_s = (np.sqrt(1 - (s / index) ** 2) for index in (immersion, medium))
        t_s = 2 * immersion * cos_i / (immersion * cos_i + medium * cos_s)
        t_p = 2 * immersion * cos_i / (medium * cos_i + immersion * cos_s)
        pupils = np.array([t_s + t_p * cos_s, math.sqrt(2) * t_p * s / medium, t_s - t_p * cos_s]) / np.sqrt(cos_i)
        pupils *= self.rim_transmission ** (np.log(cos_i) / math.log1p(-((self.aperture / immersion) ** 2)))
        pupils *= wavenumber / math.sqrt(2 * np.pi * np.sum(pupils**2 * areas))
        focus = depth * immersion / medium + (-z if self.depth < 0 else z)
        phase = wavenumber * (depth * medium * cos_s - np.outer(focus, immersion * cos_i))
        waves = np.concatenate([np.cos(phase), np.sin(phase)])
        checkpoint()
        rings = _bessels(wavenumber * np.outer(s, radii), charge + 3)[charge:]
        squares = sum(((waves * (pupil * areas)) @ ring) ** 2 for pupil, ring in zip(pupils, rings, strict=True))
        return np.reshape(squares, (2, len(z), -1)).sum(0)

    def _rays(self, wavelengths: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the apertures s and the weights s·ds that integrate the pupil for a point so far from the focus.

        They are spread by their angle in the thinner medium, in which the integrand is smooth even for grazing rays.
        """
        index = min(self.immersion_index, self.sample_index) if self.depth else self.immersion_index
        steepest = math.asin(self.aperture / index)
        panels = min(1 + math.ceil(steepest * self.immersion_index * wavelengths / _CYCLES_PER_PANEL), 1000)
        angles = np.add.outer(np.arange(panels), (_GAUSS_NODES + 1) / 2).ravel() * steepest / panels
        s = index * np.sin(angles)
        return s, s * index * np.cos(angles) * np.tile(_GAUSS_WEIGHTS, panels) * steepest / (2 * panels)

    def aberration_per_micron(self) -> float:
        """Return the root mean square of the path that each µm of depth adds, beyond what refocusing removes."""
        s = min(self.na, self.sample_index) * np.sqrt(np.linspace(0, 1, 200))
        by_depth, by_focus = (np.sqrt((index**2 - s**2).clip(0)) for index in (self.sample_index, self.immersion_index))
        return float(np.std(by_depth - np.polyval(np.polyfit(by_focus, by_depth, 1), by_focus)))

    def best_focus(self, wavelength: float) -> float:
        """Return the z at which the intensity on the axis peaks, which spherical aberration moves."""
        width, mismatch = self.axial_width(wavelength), abs(self.depth * (self.immersion_index - self.sample_index))
        if not mismatch:
            return 0.0
        z = np.linspace(-1, 1, 1601) * (2 * width + 3 * mismatch)
        coarse = 8 * int(self.intensity(wavelength, z[::8], np.zeros(1)).argmax())
        z = z[max(coarse - 8, 0) : coarse + 9]
        return float(z[self.intensity(wavelength, z, np.zeros(1)).argmax()])


def _bessels(v: np.ndarray, count: int) -> list[np.ndarray]:
    """Return J₀(v), J₁(v) and so on. The recurrence is many times faster than `special.jv`, but unstable near 0."""
    found, is_small = [special.j0(v), special.j1(v)], v < 0.1
    for order in range(2, count):
        found.append(2 * (order - 1) * found[-1] / np.maximum(v, 0.1) - found[-2])
        found[-1][is_small] = special.jv(order, v[is_small])
    return found


def usual_immersion(na: float) -> float:
    """Return the index of air, water or oil, whichever objectives of this NA are most often made for."""
    # An objective beyond the reach of oil has an immersion whose index is just above its NA.
    return 1.0 if na <= 0.95 else WATER if na <= 1.27 else max(_OIL, 1.02 * na)


@dataclass(frozen=True)
class FluorescenceMicroscope:
    """It describes one channel of a microscope: its kind, objective, wavelengths, and pinhole or sheet."""

    kind: str
    objective: Objective
    emission: float
    excitation: float
    pinhole: float = 1.0
    """This is its diameter in Airy units."""
    pinhole_spacing: float = 5.0
    """The pinholes of a spinning disc are so many diameters apart."""
    sheet_thickness: float = math.inf
    depletion_factor: float = 0.0
    """In STED, this is the doughnut's intensity on its crest, over that which halves the fluorescence."""
    depletion: float = 0.775
    """This is the doughnut's wavelength."""

    @property
    def airy_radius(self) -> float:
        return _AIRY_RADIUS * self._wavelength / self.objective.aperture

    @property
    def _wavelength(self) -> float:
        """Return the wavelength that sets the PSF's size."""
        return self.excitation if self.kind == "two-photon" else self.emission

    @property
    def lateral_width(self) -> float:
        """Return the PSF's lateral FWHM, roughly."""
        # In Airy radii, the first is that of the Airy pattern, and the second that of a scanned spot.
        return self.airy_radius * (0.84 if self.kind in ("widefield", "light-sheet") else 0.65) / self.narrowing

    @property
    def narrowing(self) -> float:
        """Return roughly how many times narrower depletion makes the PSF (Harke et al., Opt. Express 16, 2008)."""
        return math.sqrt(1 + self.depletion_factor)

    def nyquist_steps(self) -> tuple[float, float]:
        """Return the longest steps across and along the axis that miss no frequency which it passes."""
        objective, waves = self.objective, 2 / self.excitation if self.kind == "two-photon" else 1 / self.emission
        sideways = waves
        if self.kind in WITH_PINHOLE:
            # The pinhole blurs the detection, whose band it ends at the first zero of its own spectrum.
            sideways = 1 / self.excitation + waves / max(1, 2 * self.pinhole)
            waves += 1 / self.excitation
        sag = objective.immersion_index - math.sqrt(objective.immersion_index**2 - objective.aperture**2)
        across = 1 / (4 * objective.aperture * sideways * self.narrowing)
        return across, 1 / (2 * (sag * waves + _SINC_WIDTH / self.sheet_thickness))

    def extent(self, deepest: float) -> tuple[float, float]:
        """Return how far its PSF reaches along z, up to the `deepest`, and sideways."""
        objective, width = self.objective, self.objective.axial_width(self._wavelength)
        if self.kind in ("confocal", "sted", "two-photon"):
            opening = 0 if self.kind == "two-photon" else self.pinhole
            blur = abs(objective.depth) * objective.aberration_per_micron() / self._wavelength
            widths = PSF_EXTENT.sectioning_axial_widths + opening + PSF_EXTENT.axial_widths_per_wave * blur
            depth = min(deepest, widths * width)
            return depth, (PSF_EXTENT.sectioning_airy_radii + opening) * self.airy_radius
        depth = min(
            deepest, PSF_EXTENT.widefield_axial_widths * width, PSF_EXTENT.sheet_thicknesses * self.sheet_thickness
        )
        slope = math.tan(min(PSF_EXTENT.max_cone_angle_rad, math.asin(objective.aperture / objective.immersion_index)))
        return depth, depth * slope + PSF_EXTENT.widefield_airy_radii * self.airy_radius

    def profile(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the PSF as (z, radii), with z from the best focus. The `radii` go up from 0 in even steps."""
        objective, focus = self.objective, z + self.objective.best_focus(self._wavelength)
        if self.kind == "two-photon":
            return objective.intensity(self.excitation, focus, radii) ** 2
        if self.kind in WITH_PINHOLE:
            excited = objective.intensity(self.excitation, focus, radii)
            return excited * self._undepleted(focus, radii) * self._detected(focus, radii)
        sheet = 0.5 ** ((2 * z / self.sheet_thickness) ** 2)
        return objective.intensity(self.emission, focus, radii) * sheet[:, None]

    def _undepleted(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray | float:
        """Return the share of the excited dye that STED's doughnut leaves to fluoresce."""
        if not self.depletion_factor:
            return 1.0
        focus, near = np.array([self.objective.best_focus(self.excitation)]), np.linspace(0, 2 * self.airy_radius, 64)
        crest = self.objective.intensity(self.depletion, focus, near, charge=1).max()
        return 1 / (1 + self.depletion_factor * self.objective.intensity(self.depletion, z, radii, charge=1) / crest)

    def _detected(self, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the emission that passes the pinholes.

        On a disc, all but one are taken to be spread evenly beyond that one's cell.
        """
        # The pinhole's radius must span more than a step of the profile.
        opening = max(self.pinhole * self.airy_radius, 1.5 * radii[1])
        cell = _CELL_RADIUS * 2 * opening * self.pinhole_spacing if self.kind == "spinning-disc" else opening
        wider = np.arange(len(radii) + math.ceil(cell / radii[1]) + 1) * radii[1]
        emission = self.objective.intensity(self.emission, z, wider)
        passed = _disc_integrals(emission, wider, radii, opening)
        if self.kind == "spinning-disc":
            passed += (opening / cell) ** 2 * np.maximum(1 - _disc_integrals(emission, wider, radii, cell), 0)
        return passed


def _disc_integrals(profiles: np.ndarray, radii: np.ndarray, centres: np.ndarray, opening: float) -> np.ndarray:
    """Return the integrals of round `profiles` over discs of radius `opening`, centred so far from their axis."""
    cosines = (centres[:, None] ** 2 + radii**2 - opening**2) / (2 * np.outer(centres, radii) + 1e-30)
    # The sample on the axis stands for a disc of half a step, whose area is that of a ring at 1/8 step.
    arcs = np.arccos(cosines.clip(-1, 1)) * np.maximum(radii, 1 / 8 * radii[1])
    return profiles @ (arcs / arcs.sum(1, keepdims=True)).T * (math.pi * opening**2)


def optical_psf(
    microscope: FluorescenceMicroscope,
    pixel_size: float,
    z_step: float | None = None,
    planes: int = 1,
    largest_radius: int = PSF_EXTENT.max_radius_px,
) -> np.ndarray:
    """Return the PSF for a stack of so many `planes`, integrated over each pixel.

    Without a `z_step`, it is the plane in focus.
    """
    quadrant = _psf_quadrant(_round(microscope), pixel_size, z_step, planes, largest_radius)
    psf = _whole(quadrant, microscope, pixel_size, z_step)
    return psf if z_step else psf[0]


def binned_optical_psf(
    microscope: FluorescenceMicroscope, pixel_size: float, z_step: float, size: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Return the PSF on bins of `size` pixels, for a stack of this `shape` in bins. It costs less than on pixels."""
    quadrant = _binned_quadrant(_round(microscope), pixel_size, z_step, size, shape)
    return _whole(quadrant, microscope, size * pixel_size, z_step)


def _round(microscope: FluorescenceMicroscope) -> FluorescenceMicroscope:
    """Return it without coma, so that those which differ only in that share what is cached."""
    return replace(microscope, objective=replace(microscope.objective, coma=(0.0, 0.0)))


@lru_cache(maxsize=16)
def _binned_quadrant(
    microscope: FluorescenceMicroscope, pixel_size: float, z_step: float, size: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Return one quadrant of each plane of bins. The light of each ring is dealt out to the bins that it crosses."""
    z, side = np.arange(1 - shape[0], shape[0]) * z_step, size * pixel_size
    radius, extent = min(math.ceil(PSF_EXTENT.max_radius_px / size), max(shape[1:])), microscope.extent(z[-1])[1]
    step = min(microscope.airy_radius / microscope.narrowing, side) / 3
    rings = np.arange(math.ceil(min(math.sqrt(2) * (radius + 0.5) * side, extent) / step) + 1)
    # The golden ratio turns each ring's samples into the gaps of the last one's.
    angles = (np.arange(64) + rings[:, None] * 0.618034 % 1) * (np.pi / 2 / 64)
    y, x = (np.rint(rings[:, None] * step / side * wave(angles)).clip(0, radius + 1) for wave in (np.sin, np.cos))
    # A bin on an axis lies in two quadrants. The sample at 0 counts as 1/12 of a ring (Euler and Maclaurin).
    areas = np.maximum(rings[:, None], 1 / 12) * (1 + (y == 0)) * (1 + (x == 0))
    places = (y * (radius + 2) + x).astype(int).ravel(), rings.repeat(64)
    mixing = sparse.coo_array((areas.ravel(), places), ((radius + 2) ** 2, len(rings)))
    light = mixing @ microscope.profile(z, rings * step).T
    return light.T.reshape(-1, radius + 2, radius + 2)[:, :-1, :-1].astype(np.float32)


def _whole(
    quadrant: np.ndarray, microscope: FluorescenceMicroscope, pixel_size: float, z_step: float | None
) -> np.ndarray:
    """Return the PSF from one `quadrant` of each round plane, with its coma and a sum of 1."""
    radius, objective = quadrant.shape[-1] - 1, microscope.objective
    psf = np.pad(quadrant, ((0, 0), (radius, 0), (radius, 0)), "reflect")
    psf /= psf.sum()
    if not any(objective.coma):
        return psf
    if microscope.kind != "widefield" or not z_step:
        raise ValueError("coma_x and coma_y are modelled only for a widefield stack: leave them out.")
    voxel = [side * objective.aperture / microscope.emission for side in (z_step, pixel_size, pixel_size)]
    return with_coma(psf, objective.coma, voxel, objective.aperture / objective.immersion_index)


@lru_cache(maxsize=2)
def _psf_quadrant(
    microscope: FluorescenceMicroscope, pixel_size: float, z_step: float | None, planes: int, largest_radius: int
) -> np.ndarray:
    """Return one quadrant of each plane of the PSF, which is all that is worth keeping of a large cone."""
    airy, (depth, extent) = microscope.airy_radius, microscope.extent((planes - 1) * (z_step or 0))
    half = min(planes - 1, math.ceil(depth / z_step)) if z_step else 0
    radius = min(
        math.ceil(extent / pixel_size),
        max(largest_radius, math.ceil(3 * airy / pixel_size)),
        PSF_EXTENT.hard_max_radius_px,
    )
    # Each pixel is integrated over an odd number of samples across.
    core = airy / microscope.narrowing
    fine = min(math.ceil(2 * pixel_size / core) * 2 + 1, 15)
    line = (np.arange((radius + 1) * fine) - fine // 2) * pixel_size / fine
    distance = np.hypot(line[:, None], line)
    farthest = max(distance.max(), airy)
    # The profile has 16 samples to the core's radius, up to a limit on the work.
    radii = np.linspace(0, farthest, min(2000, math.ceil(16 * farthest / core) + 2))
    profiles = microscope.profile(np.arange(-half, half + 1) * (z_step or 0.0), radii)

    # Each pixel of one quadrant is a mix of pairs of samples, the second of which must lie inside the profile.
    place = np.minimum(distance.ravel() / radii[1], len(radii) - 1.001)
    along = np.arange(len(line)) // fine
    pixel = np.add.outer(along * (radius + 1), along).ravel()
    shares, samples = np.concatenate([1 - place % 1, place % 1]), np.concatenate([place, place + 1]).astype(int)
    mixing = sparse.coo_array((shares, (np.tile(pixel, 2), samples)), ((radius + 1) ** 2, len(radii))).tocsr()
    checkpoint()
    return (mixing @ (profiles / profiles.max()).T).T.astype(np.float32).reshape(-1, radius + 1, radius + 1)
