"""Thickness is averaged in the nine sectors of the ETDRS grid. Maps have a row for each scan; lengths are in µm."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....numerics.peaks import peak_offset

RADII = (500.0, 1500.0, 3000.0)
"""These are the radii of the centre, the inner ring and the outer one. From the ETDRS."""
SECTORS = ("centre", *(f"{ring} {side}" for ring in ("inner", "outer") for side in ("top", "right", "bottom", "left")))
"""They are named as the map is shown, with the first scan on top. Which side is nasal depends on the eye."""


@dataclass(frozen=True)
class SectorPlacement:
    """Centres the ETDRS grid on the fovea, and samples it. All values are empirical."""

    sampling_um: float = 10.0
    """Sectors are sampled at this step. Scans can lie 250 µm apart, so the map is interpolated."""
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


def sector_means(thickness: np.ndarray, steps: tuple[float, float], centre: tuple[float, float]) -> np.ndarray:
    """Return the mean in each of the `SECTORS` around the indices `centre`, or NaN if too little has a thickness."""
    across = np.arange(-RADII[-1] + PLACEMENT.sampling_um / 2, RADII[-1], PLACEMENT.sampling_um)
    y, x = np.meshgrid(across, across, indexing="ij")
    ring = np.searchsorted(RADII, np.hypot(y, x))
    is_upright = np.where(np.abs(y) == np.abs(x), y * x > 0, np.abs(y) > np.abs(x))  # each gets one of its diagonals
    top, right, bottom, left = range(4)
    side = np.where(is_upright, np.where(y < 0, top, bottom), np.where(x > 0, right, left))
    inside = ring < len(RADII)
    sector = np.where(ring == 0, 0, 1 + 4 * (ring - 1) + side)[inside]
    where = [centre[0] + y[inside] / steps[0], centre[1] + x[inside] / steps[1]]
    known, values = (
        np.bincount(sector, ndimage.map_coordinates(image, where, order=1, mode="grid-constant"))
        for image in (np.isfinite(thickness).astype(float), np.nan_to_num(thickness).astype(float))
    )
    is_covered = known >= PLACEMENT.min_covered_share * np.bincount(sector)
    return (values / np.where(is_covered, known, np.nan)).astype(np.float32)


def find_fovea(thickness: np.ndarray, steps: tuple[float, float]) -> tuple[float, float] | None:
    """Return the indices of the pit near the middle of the map, if there is one."""
    sigmas, known = [PLACEMENT.pit_sigma_um / step for step in steps], np.isfinite(thickness)
    weights, sums = (ndimage.gaussian_filter(1.0 * part, sigmas) for part in (known, np.nan_to_num(thickness)))
    y, x = ((np.arange(size) - (size - 1) / 2) * step for size, step in zip(thickness.shape, steps, strict=True))
    distance = np.hypot(y[:, None], x)
    soft = np.where((weights > 0.5) & (distance <= PLACEMENT.max_offset_um), sums / np.maximum(weights, 0.5), np.inf)
    row, column = np.unravel_index(np.argmin(soft), soft.shape)
    around = np.hypot(y[:, None] - y[row], x - x[column])
    ring = thickness[known & (around > RADII[0]) & (around < RADII[1])]
    is_on_the_rim = not np.isfinite(soft[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]).all()
    if is_on_the_rim or not ring.size or soft[row, column] > PLACEMENT.max_pit_share * np.median(ring):
        return None
    return row + _vertex(soft[:, column], int(row)), column + _vertex(soft[row], int(column))


def grid_centre(thickness: np.ndarray, steps: tuple[float, float]) -> tuple[tuple[float, float], str]:
    """Return the indices of the grid's centre, and a phrase that says where that is."""
    if fovea := find_fovea(thickness, steps):
        return fovea, "the fovea"
    rows, columns = thickness.shape
    return ((rows - 1) / 2, (columns - 1) / 2), "the middle, as no fovea was found"


def _vertex(values: np.ndarray, lowest: int) -> float:
    """Return how far beside the `lowest` of the values a parabola through its neighbours has its own minimum."""
    if not 0 < lowest < len(values) - 1:
        return 0.0
    return float(peak_offset(*-values[lowest - 1 : lowest + 2]))
