"""Mean thickness in the nine sectors of the ETDRS grid. Maps have a row for each scan, and lengths are in µm."""

import numpy as np
from scipy import ndimage

from ....numerics.peaks import peak_offset

RADII = (500.0, 1500.0, 3000.0)
"""Of the centre, the inner ring and the outer one."""
SECTORS = ("centre", *(f"{ring} {side}" for ring in ("inner", "outer") for side in ("top", "right", "bottom", "left")))
"""As the map is shown, with the first scan on top. Which side is nasal depends on the eye."""
_FINE = 10.0
"""The step at which sectors are sampled. Scans can lie 250 µm apart, so the map is interpolated."""
_LEAST_COVERED = 0.75
"""Of a sector. With less, its mean would be that of one part."""
_PIT = 150.0
"""The σ that smooths the map before its thinnest place is sought."""
_OFF_CENTRE = 1000.0
"""How far from the middle of the scanned area the fovea may be."""
_LEAST_DEPTH = 0.9
"""A fovea has at most this share of the thickness of the inner ring."""


def sector_means(thickness: np.ndarray, steps: tuple[float, float], centre: tuple[float, float]) -> np.ndarray:
    """For each of `SECTORS` around `centre`, which is in indices; NaN if too little of it has a thickness."""
    across = np.arange(-RADII[-1] + _FINE / 2, RADII[-1], _FINE)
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
    return (values / np.where(known >= _LEAST_COVERED * np.bincount(sector), known, np.nan)).astype(np.float32)


def find_fovea(thickness: np.ndarray, steps: tuple[float, float]) -> tuple[float, float] | None:
    """The indices of the pit near the middle of the map, if there is one."""
    sigmas, known = [_PIT / step for step in steps], np.isfinite(thickness)
    weights, sums = (ndimage.gaussian_filter(1.0 * part, sigmas) for part in (known, np.nan_to_num(thickness)))
    y, x = ((np.arange(size) - (size - 1) / 2) * step for size, step in zip(thickness.shape, steps, strict=True))
    distance = np.hypot(y[:, None], x)
    soft = np.where((weights > 0.5) & (distance <= _OFF_CENTRE), sums / np.maximum(weights, 0.5), np.inf)
    row, column = np.unravel_index(np.argmin(soft), soft.shape)
    around = np.hypot(y[:, None] - y[row], x - x[column])
    ring = thickness[known & (around > RADII[0]) & (around < RADII[1])]
    is_on_the_rim = not np.isfinite(soft[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]).all()
    if is_on_the_rim or not ring.size or soft[row, column] > _LEAST_DEPTH * np.median(ring):
        return None
    return row + _vertex(soft[:, column], int(row)), column + _vertex(soft[row], int(column))


def grid_centre(thickness: np.ndarray, steps: tuple[float, float]) -> tuple[tuple[float, float], str]:
    """Where the grid lies, and that in words."""
    if fovea := find_fovea(thickness, steps):
        return fovea, "the fovea"
    rows, columns = thickness.shape
    return ((rows - 1) / 2, (columns - 1) / 2), "the middle, as no fovea was found"


def _vertex(values: np.ndarray, lowest: int) -> float:
    """How far beside the `lowest` of the values a parabola through its neighbours has its own lowest point."""
    if not 0 < lowest < len(values) - 1:
        return 0.0
    return float(peak_offset(*-values[lowest - 1 : lowest + 2]))
