"""This module lays B-scans out on the fundus, and averages a thickness over the sectors of the usual grids.

A point of the fundus is a complex number in µm from the middle of the scanned area: real to the right and imaginary
towards superior, as the examiner sees it. Values on the scans have a row for each scan, and NaN where there are none.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import ndimage

from ....core.calibration import Eye
from ....numerics.peaks import peak_offset

RADII = (500.0, 1500.0, 3000.0)
"""These are the radii of the centre, the inner ring and the outer one. From the ETDRS."""
SECTOR_MIDDLES = np.array(
    [0, *((RADII[ring] + RADII[ring + 1]) / 2 * side for ring in (0, 1) for side in (1j, 1, -1j, -1))]
)
"""The sectors come in this order: the centre, then clockwise from superior in the inner ring and in the outer one."""
SECTOR_AREAS = np.repeat(np.pi * np.diff(np.square([0, *RADII])) / (1, 4, 4), (1, 4, 4))
SECTORS = (
    "centre",
    *(f"{ring} {side}" for ring in ("inner", "outer") for side in ("superior", "nasal", "inferior", "temporal")),
)
"""These are their names in a right eye."""
ARCS = {
    "global": (0, 360),
    "temporal": (-45, 45),
    "superior": (45, 135),
    "nasal": (135, 225),
    "inferior": (225, 315),
    "superotemporal": (45, 85),
    "superonasal": (85, 125),
    "inferonasal": (235, 275),
    "inferotemporal": (275, 315),
}
"""These are the sectors of a circle around the optic disc, in degrees from temporal through superior. The last four
are those of Garway-Heath and others (Ophthalmology, 2000), as the Spectralis reports them."""


@dataclass(frozen=True)
class SectorPlacement:
    """This centres the ETDRS grid on the fovea, and samples it. All values are empirical."""

    sampling_um: float = 25.0
    """The fundus is sampled at this step. Scans can lie 250 µm apart, so they are interpolated."""
    min_covered_share: float = 0.75
    """If less of a sector has a thickness, its mean would be that of one part."""
    pit_sigma_um: float = 150.0
    """The map is smoothed by this σ before its thinnest place is sought. More resists stray columns, and fills the
    pit."""
    max_offset_um: float = 1000.0
    """The fovea may be this far from the middle of the scanned area."""
    max_pit_share: float = 0.9
    """A fovea has at most this share of the thickness of the inner ring. More accepts shallower pits, and chance
    dips."""


PLACEMENT = SectorPlacement()


class ScanLayout(Protocol):
    """This says where some B-scans lie on the fundus."""

    def corner(self, shape: tuple[int, ...]) -> complex:
        """Return the upper right corner of the area that scans of this `shape` cover."""

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Interpolate finite `values` at some `points`. Beyond the scans they are 0."""


@dataclass(frozen=True)
class RasterLayout:
    """This lays parallel scans side by side."""

    along: complex
    """This is the step from one column to the next."""
    across: complex
    """This is the step from one scan to the next."""

    def corner(self, shape: tuple[int, ...]) -> complex:
        sides = np.array([shape[0] * self.across, shape[1] * self.along]) / 2
        return complex(np.abs(sides.real).sum(), np.abs(sides.imag).sum())

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        where = [
            (points / step).real + (size - 1) / 2
            for step, size in zip((self.across, self.along), values.shape, strict=True)
        ]
        return ndimage.map_coordinates(values, where, order=1, mode="grid-constant")


@dataclass(frozen=True)
class RadialLayout:
    """This makes radial scans cross at their middles. Between them, values are interpolated around circles."""

    angles: tuple[float, ...]
    """Each scan runs in this direction, in degrees anticlockwise from rightwards."""
    step: float

    def corner(self, shape: tuple[int, ...]) -> complex:
        return shape[1] * self.step / 2 * (1 + 1j)

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        # Each scan makes two spokes. The first and the last are repeated to close the circle.
        bearings = np.append(self.angles, np.add(self.angles, 180)) % 360
        order = np.argsort(bearings)
        spokes = np.vstack([values, values[:, ::-1]])[[order[-1], *order, order[0]]]
        closed = [bearings[order[-1]] - 360, *bearings[order], bearings[order[0]] + 360]
        spoke = np.interp(np.angle(points, deg=True) % 360, closed, np.arange(len(closed)))
        column = (values.shape[1] - 1) / 2 + np.abs(points) / self.step
        return ndimage.map_coordinates(spokes, [spoke, column], order=1, mode="grid-constant")


def _sums(layout: ScanLayout, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return at each point the share that has a value, and that value times this share."""
    return np.array(
        [layout.sample(part.astype(float), points) for part in (np.isfinite(values), np.nan_to_num(values))]
    )


def _mean_if_covered(covered: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return (sums / np.where(covered >= PLACEMENT.min_covered_share, covered, np.nan)).astype(np.float32)


def _square_grid(corner: complex) -> np.ndarray:
    """Return evenly spaced points out to a `corner`, with superior on top."""
    reach = np.ceil(np.array([corner.imag, corner.real]) / PLACEMENT.sampling_um)
    y, x = (PLACEMENT.sampling_um * np.arange(-steps, steps + 1) for steps in reach)
    return x - 1j * y[:, None]


def fundus_map(layout: ScanLayout, values: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """Return the `values` as a picture of the fundus, with superior on top, and the size of its pixels."""
    if isinstance(layout, RasterLayout) and layout.along == abs(
        layout.along
    ):  # a level raster is such a picture already
        return values[:: 1 if layout.across.imag < 0 else -1], (abs(layout.across), abs(layout.along))
    covered, sums = _sums(layout, values, _square_grid(layout.corner(values.shape)))
    return (sums / np.where(covered >= 0.5, covered, np.nan)).astype(np.float32), (PLACEMENT.sampling_um,) * 2


def sector_means(layout: ScanLayout, thickness: np.ndarray, centre: complex) -> np.ndarray:
    """Return the mean in each ETDRS sector around the `centre`, or NaN if too little of it has a thickness."""
    radii = np.arange(PLACEMENT.sampling_um / 2, RADII[-1], PLACEMENT.sampling_um)
    bearings = 135 - (np.arange(360) + 0.5)
    sampled = _sums(layout, thickness, centre + radii * np.exp(1j * np.radians(bearings))[:, None])
    quadrants, starts = sampled.reshape(2, 4, -1, len(radii)).mean(2), np.searchsorted(radii, (0, *RADII[:-1]))
    rings = np.add.reduceat(quadrants * radii, starts, -1) / np.add.reduceat(radii, starts)
    return _mean_if_covered(*np.column_stack([rings[..., 0].mean(1), rings[..., 1], rings[..., 2]]))


def named_sectors(means: np.ndarray, eye: Eye | None) -> dict[str, float]:
    """Return the `sector_means` by their names in this `eye`. If that is unknown, none is nasal or temporal."""
    on_the_right = SECTOR_MIDDLES.real != 0
    mirrored = np.abs(SECTOR_MIDDLES[:, None] + SECTOR_MIDDLES.conj()).argmin(1)
    named = means if eye == "right" else means[mirrored] if eye else np.where(on_the_right, np.nan, means)
    return dict(zip(SECTORS, named.tolist(), strict=True))


def degrees_around(width: int) -> np.ndarray:
    """Return the angle of each column of a circle scan, from temporal through superior."""
    return (np.arange(width) * 360 / width).astype(np.float32)


def arc_means(thickness: np.ndarray) -> dict[str, float]:
    """Return the mean of a circle scan in each of the `ARCS`, or NaN if too little of it has a thickness."""
    degrees = degrees_around(len(thickness))
    inside = np.array([(degrees - start) % 360 < end - start for start, end in ARCS.values()])
    shares = inside / np.maximum(inside.sum(1, keepdims=True), 1)
    means = _mean_if_covered(shares @ np.isfinite(thickness), shares @ np.nan_to_num(thickness))
    return dict(zip(ARCS, means.tolist(), strict=True))


def find_fovea(layout: ScanLayout, thickness: np.ndarray) -> complex | None:
    """Return the pit near the middle of the scanned area, if there is one."""
    points = _square_grid((PLACEMENT.max_offset_um + RADII[1]) * (1 + 1j))
    covered, sums = sampled = _sums(layout, thickness, points)
    weights, blurred = ndimage.gaussian_filter(sampled, PLACEMENT.pit_sigma_um / PLACEMENT.sampling_um, axes=(1, 2))
    is_sought = (weights > 0.5) & (np.abs(points) <= PLACEMENT.max_offset_um)
    soft = np.where(is_sought, blurred / np.maximum(weights, 0.5), np.inf)
    row, column = np.unravel_index(np.argmin(soft), soft.shape)
    near, distance = soft[row - 1 : row + 2, column - 1 : column + 2], np.abs(points - points[row, column])
    ring = (covered > 0.5) & (distance > RADII[0]) & (distance < RADII[1])
    is_on_the_rim = not is_sought.any() or not np.isfinite(near).all()
    if is_on_the_rim or not ring.any() or near[1, 1] > PLACEMENT.max_pit_share * np.median(sums[ring] / covered[ring]):
        return None
    shift = complex(peak_offset(*-near[1]), -peak_offset(*-near[:, 1]))
    return complex(points[row, column] + PLACEMENT.sampling_um * shift)
