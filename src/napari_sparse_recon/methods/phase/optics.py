"""The weak-object transfer functions say how phase and absorption turn into contrast in each plane.

Everything here depends only on the length of a spatial frequency, so it is tabulated once along that radius. Throughout
the package, a "table" is an array with one value for each of `RADII`.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from ...numerics.arrays import HOST, Array, beside, namespace, portable
from ...numerics.jit import kernel, lean_kernel
from ...numerics.parallel import in_parallel
from ...numerics.transforms import Basis
from .settings import PhaseSettings

_TABLE_SIZE = 4096
"""A table has this many entries."""
_CORNER_FREQUENCY = 0.7072
"""The corner of a spectrum lies at this many cycles per pixel."""
_LAG_BINS = 32
"""The integral over the source is taken in this many bins of phase lag."""
_STEEPEST_SINE = 0.95
"""No objective takes in light at a larger sine."""


RADII = _CORNER_FREQUENCY * np.linspace(0, 1, _TABLE_SIZE) ** 2
"""A table's entries lie at these frequencies. They crowd at the low end, where the transfer of phase falls as f²."""


class RadialLookup:
    """Spreads a radial table over the frequencies of a basis, whose grid has `density` samples per camera pixel."""

    def __init__(self, basis: Basis, density: tuple[float, ...] = (1.0, 1.0), like: Array = HOST) -> None:
        """Prepare to return values on the device of `like`."""
        self.basis, self.density = basis, density
        self.down, self.across = (f * np.float32(share) for f, share in zip(basis.frequencies(), density, strict=True))
        self.radius = np.sqrt(self.down**2 + self.across**2)
        self._entry = namespace(like).sqrt(beside(self.radius, like) / np.float32(_CORNER_FREQUENCY)) * (
            _TABLE_SIZE - 1
        )

    def __call__(self, table: np.ndarray) -> Array:
        return _look_up(self._entry, beside(np.ascontiguousarray(table, np.float32), self._entry))

    def combine(self, tables: np.ndarray, spectra: Array) -> Array:
        """Return the sum over planes of each one's spectrum, filtered by its table."""
        total, used = namespace(spectra).zeros_like(spectra[:1]), np.flatnonzero(tables.any(1)).tolist()
        self.add_filtered(total, tables, spectra, [(0, plane, plane) for plane in used])
        return total[0]

    def add_filtered(self, totals: Array, tables: np.ndarray, spectra: Array, terms: Sequence[Sequence[int]]) -> None:
        """For each of the `terms` (i, j, k), add to ``totals[i]`` the ``spectra[k]`` filtered by ``tables[j]``."""
        tables = beside(np.ascontiguousarray(tables, np.float32), self._entry)
        _add_filtered(self._entry, totals, tables, spectra, np.array(terms, np.int64).reshape(-1, 3))


@portable
def _add_filtered(entry: Array, totals: Array, tables: Array, spectra: Array, terms: np.ndarray) -> None:
    for total, table, spectrum in terms.tolist():
        totals[total] += _look_up(entry, tables[table]) * spectra[spectrum]


@_add_filtered.on_cpu
def _(entry: Array, totals: Array, tables: Array, spectra: Array, terms: np.ndarray) -> None:
    spectra = np.ascontiguousarray(spectra, totals.dtype)
    # Each row begins with its lowest frequency, and the optics pass nothing beyond some radius.
    widths = np.count_nonzero(entry < np.flatnonzero(tables.any(0)).max(initial=-1) + 1, axis=1)
    in_parallel(_add_filtered_kernel, len(entry), entry, widths, totals, tables, spectra, terms)


@lean_kernel
def _add_filtered_kernel(
    start: int,
    stop: int,
    entry: np.ndarray,
    widths: np.ndarray,
    totals: np.ndarray,
    tables: np.ndarray,
    spectra: np.ndarray,
    terms: np.ndarray,
) -> None:
    for i in range(start, stop):
        for term in range(len(terms)):
            total, table, spectrum = totals[terms[term, 0], i], tables[terms[term, 1]], spectra[terms[term, 2], i]
            for j in range(widths[i]):
                below = np.uint32(entry[i, j])
                share = entry[i, j] - np.float32(below)
                total[j] += (table[below] + share * (table[below + np.uint32(1)] - table[below])) * spectrum[j]


@portable
def _look_up(entry: Array, table: Array) -> Array:
    """Interpolate a table linearly at these fractional entries."""
    xp = namespace(entry)
    below = xp.astype(entry, xp.int32)
    return table[below] + entry % 1 * (table[below + 1] - table[below])


@_look_up.on_cpu
def _(entry: Array, table: Array) -> Array:
    values = np.empty_like(entry)
    in_parallel(_interpolate, len(values), entry, table, values)
    return values


@kernel
def _interpolate(start: int, stop: int, entry: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        for j in range(entry.shape[1]):
            below = int(entry[i, j])
            out[i, j] = table[below] + (entry[i, j] - below) * (table[below + 1] - table[below])


@dataclass(frozen=True, eq=False)
class WeakObjectTransfer:
    """Holds a table per plane of Hφ and Ha, where contrast = Hφ·φ + Ha·a for a field exp(a + iφ)."""

    phase: np.ndarray
    absorption: np.ndarray


@dataclass(frozen=True)
class PhaseMicroscope:
    """Describes a bright-field microscope with a disc source. Frequencies are in cycles per pixel."""

    pixel_size: float
    wavenumber: float
    """This is the light's own spatial frequency in the medium, n/λ."""
    pupil: float
    """The objective passes frequencies up to this radius, NA/λ."""
    source: float = 0.0
    """The specimen is lit from a disc of directions of this radius. What lies beyond the pupil misses the objective."""

    @classmethod
    def of(cls, settings: PhaseSettings) -> Self:
        per_na = settings.pixel_size / settings.wavelength
        pupil = per_na * (settings.na or settings.medium_index)
        source = min(per_na * (settings.na_illumination or 0), pupil)
        return cls(settings.pixel_size, per_na * settings.medium_index, pupil, source)

    def with_pixels(self, factor: float) -> Self:
        """Return the same optics, with pixels this many times as large."""
        return type(self)(*(factor * value for value in astuple(self)))

    @property
    def radians_per_pixel(self) -> float:
        """Return the steepest slope of the phase that does not bend all its light past the objective."""
        return 2 * np.pi * (self.pupil + self.source)

    def lag(self, frequency: Any) -> Any:
        """Return the radians per µm of defocus by which a plane wave falls behind the axial one."""
        return 2 * np.pi / self.pixel_size * self._sag(frequency)

    def blur_radius(self, defocus: Any) -> Any:
        """Return the most pixels by which a point of the source shifts a defocused image sideways."""
        return np.abs(defocus) / self.pixel_size * self.source / self.wavenumber

    def ray_shift(self, defocus: np.ndarray) -> np.ndarray:
        """Return the pixels by which a phase slope of a radian per pixel shifts a defocused image sideways."""
        return defocus / (2 * np.pi * self.wavenumber * self.pixel_size)

    def fresnel_zone(self, defocus: float) -> float:
        """Return √(λz), the width in pixels of the first fringe beside an edge."""
        return math.sqrt(abs(defocus) / self.pixel_size / self.wavenumber)

    def response(
        self, frequencies: np.ndarray, defocus: np.ndarray, dtype: type[np.floating] = np.float64
    ) -> WeakObjectTransfer:
        """Return the weak-object transfer at each defocus (the first axis) and frequency.

        A plane wave of the source interferes with the one that the specimen scatters from it. The contrast is twice the
        sine (for phase) or cosine (for absorption) of the lag between the two, averaged over the source.
        """
        z = np.asarray(defocus, dtype)[:, None]
        if self.source < 1e-6 * self.pupil:
            angle, passed = z * self.lag(frequencies).astype(dtype), frequencies <= self.pupil
            return WeakObjectTransfer(2 * np.sin(angle) * passed, 2 * np.cos(angle) * passed)
        first, step, shares = (values.astype(dtype) for values in self._spread_of_lags(frequencies))
        turn = _phasor(z * step)
        total = np.zeros_like(turn)
        _add_powers(shares, turn, total)
        # The sinc spreads each share evenly over its bin.
        total *= _phasor(z * first) * (2 * np.sinc(z * step / (2 * np.pi)))
        return WeakObjectTransfer(total.imag * (frequencies > 0), total.real)

    def transfer(self, defocus: np.ndarray) -> WeakObjectTransfer:
        """Return the `response` as tables."""
        if not self.source:
            return self.response(RADII, defocus)
        reached = RADII[self.pupil + self.source >= RADII][::2]
        sparse = self.response(reached, defocus)

        def at_every_radius(tables: np.ndarray) -> np.ndarray:
            return np.array([np.interp(RADII**2, reached**2, table, right=0) for table in tables])

        return WeakObjectTransfer(at_every_radius(sparse.phase), at_every_radius(sparse.absorption))

    def source_blur(self, defocus: np.ndarray) -> np.ndarray:
        """Return, for each defocus, a table of the spectrum of the disc over which the source shifts an image.

        Its radius is `blur_radius` for broad features, and grows with the tangent of the angle that finer ones scatter.
        """
        sines = np.minimum(np.minimum(RADII, self.pupil) / self.wavenumber, _STEEPEST_SINE)
        argument = np.maximum(2 * np.pi * np.outer(self.blur_radius(defocus), RADII / np.sqrt(1 - sines**2)), 1e-9)
        return 2 * special.j1(argument) / argument

    def share_passed(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the share of the source's disc that stays within the pupil when it is moved by each frequency."""
        if self.source < 1e-6 * self.pupil:
            return 1.0 * (frequencies <= self.pupil)
        area, frequencies = 0.0, np.maximum(frequencies, 1e-9, dtype=float)
        for own, other in ((self.source, self.pupil), (self.pupil, self.source)):
            angle = np.arccos(np.clip((frequencies**2 + own**2 - other**2) / (2 * frequencies * own), -1, 1))
            area += own**2 * (angle - np.sin(2 * angle) / 2)
        return np.clip(area / (np.pi * self.source**2), 0, 1)

    def _sag(self, frequency: Any) -> Any:
        """Return k − √(k² − f²), written so that it does not cancel at low frequencies."""
        return frequency**2 / (self.wavenumber + np.sqrt(np.maximum(self.wavenumber**2 - frequency**2, 0)))

    def _spread_of_lags(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each frequency, the first of some even lags, their step, and each one's share of the source.

        The pairs of waves with one lag lie on the circle in which two Ewald spheres cut each other. Its arc within both
        apertures, projected on the pupil, has a closed form.
        """
        k, f = self.wavenumber, np.maximum(frequencies, 1e-9)
        source_sag, pupil_sag = self._sag(self.source), self._sag(self.pupil)
        least = self._sag(np.abs(f - self.source)) - source_sag
        whole = f + self.source <= self.pupil
        most = np.where(whole, self._sag(f + self.source) - source_sag, pupil_sag - self._sag(np.abs(f - self.pupil)))
        step = np.maximum(most - least, 0) / _LAG_BINS
        axial = least + step * (np.arange(_LAG_BINS)[:, None] + 0.5)
        length_squared = f**2 + axial**2
        shortfall = k**2 * axial**2 / length_squared + f**2 / 4
        top_squared = np.maximum(k**2 - shortfall, 1e-30)  # of the circle's highest point
        allowed = np.minimum(source_sag + axial / 2, pupil_sag - axial / 2)
        arc = np.arcsin(np.sqrt(np.clip((allowed * (2 * k - allowed) - shortfall) / top_squared, 0, 1)))
        density = np.maximum(top_squared * (arc + np.sin(2 * arc) / 2) - axial**2 * arc / 2, 0) / length_squared**0.5
        shares = density / np.maximum(density.sum(0), 1e-300) * self.share_passed(f)
        return 2 * np.pi / self.pixel_size * axial[0], 2 * np.pi / self.pixel_size * step, shares


@lean_kernel
def _add_powers(factors: np.ndarray, base: np.ndarray, total: np.ndarray) -> None:
    """Turn `total`, which starts as zeros, into the sum of factors[n]·baseⁿ, by Horner's rule."""
    for i in range(len(base)):
        for n in range(len(factors) - 1, -1, -1):
            for j in range(base.shape[1]):
                total[i, j] = total[i, j] * base[i, j] + factors[n, j]


def _phasor(angle: np.ndarray) -> np.ndarray:
    """Return exp(i·angle), several times faster than `np.exp`."""
    values = np.empty(angle.shape, np.result_type(angle, np.complex64))
    values.real, values.imag = np.cos(angle), np.sin(angle)
    return values
