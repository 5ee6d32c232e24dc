"""Boundaries of the retina in a B-scan with depth along its first axis, as best paths across the scan.

Nothing is assumed about the pixel size: each length is a share of the retina's own thickness.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...numerics.holes import fill_holes
from ...numerics.jit import kernel
from ...numerics.parallel import checkpoint
from .margins import flat_margin

_STEEPEST = 4
_BARRED = np.float32(-10)


@dataclass(frozen=True, eq=False)
class Boundaries:
    """For each column, the depth in pixels from the top edge of the scan."""

    ilm: np.ndarray
    """The inner limiting membrane."""
    ellipsoid_zone: np.ndarray
    """Its inner edge."""
    rpe: np.ndarray
    """The outer edge of the pigment epithelium."""

    def labels(self, depth: int) -> np.ndarray:
        rows = np.arange(depth)[:, None] + 0.5
        return (rows < self.rpe) * ((rows >= self.ilm).astype(np.int32) + (rows >= self.ellipsoid_zone))


def find_boundaries(scan: np.ndarray) -> Boundaries:
    image = _normalised(scan)
    depth, width = image.shape
    if not image.any():
        return Boundaries(*np.zeros((3, width), np.float32))
    rows, across = np.arange(depth, dtype=np.float32)[:, None], max(1.5, width / 250)
    tissue = ndimage.gaussian_filter(image, (max(1, depth / 200), 2 * across))
    # The signal fades towards the edges of many scans.
    gain = np.maximum(ndimage.gaussian_filter1d(tissue.max(0), 4 * across, mode="nearest"), np.float32(0.3))
    image, tissue = image / gain, tissue / gain
    extent = max(8.0, float(np.median((tissue > 0.25).sum(0))))

    # The membrane is the first rise: an edge counts for less, the more tissue lies above it.
    above = np.cumsum(np.maximum(tissue - 0.2, 0), 0) / np.float32(extent)
    ilm = _best_path(np.sqrt(np.maximum(_rise(image, extent / 60, across), 0)) * np.exp(-above / 0.04), 0.1)

    # The nerve fibres can outshine the epithelium, but they lie in the inner part.
    band = _best_path(np.where(rows > ilm + 0.3 * extent, tissue, _BARRED), 0.1)
    thickness = max(8.0, float(np.median(band - ilm)))
    band = ndimage.gaussian_filter1d(band, 4 * across, mode="nearest")

    # Flattened along that band, the outer layers can be averaged far sideways.
    offsets = np.arange(-round(0.35 * thickness), round(0.3 * thickness) + 1, dtype=np.float32)[:, None]
    flat = ndimage.map_coordinates(
        image, np.broadcast_arrays(band + offsets, np.arange(width)), order=1, mode="nearest"
    )
    outer = _best_path(np.where(offsets >= 0, -_rise(flat, thickness / 25, 2 * across), _BARRED), 0.1)
    inward = np.arange(len(offsets))[:, None] < outer - 0.1 * thickness
    # The ellipsoid zone, too, is the first of the bright bands.
    passed = np.cumsum(np.maximum(ndimage.gaussian_filter(flat, (1, 2 * across)) - 0.5, 0), 0) / thickness
    rise = _rise(flat, thickness / 45, 2 * across) * np.exp(-passed / 0.015)
    inner = _best_path(np.where(inward, rise, _BARRED), 0.1)

    lines = [ndimage.gaussian_filter1d(line, across, mode="nearest") + 0.5 for line in (ilm, inner, outer)]
    lines[1:] = [band + offsets[0] + line for line in lines[1:]]
    return Boundaries(*np.clip(np.maximum.accumulate(lines), 0, depth).astype(np.float32))


def _normalised(scan: np.ndarray) -> np.ndarray:
    """On a logarithmic scale, with the vitreous at 0 and the brightest layer at 1."""
    if (margin := flat_margin(scan)).mean() < 0.4:  # more than that is the vitreous of a scan without noise
        scan = np.where(margin, np.float32(np.nan), scan)
    if np.isnan(scan).all():
        return np.zeros_like(scan)
    image = np.nan_to_num(scan, nan=float(np.nanpercentile(ndimage.uniform_filter(fill_holes(scan), 5), 20)))
    for _ in range(2):
        low, middle, high = np.percentile(ndimage.uniform_filter(image, 5), (20, 85, 99.5))
        if middle - low > 0.12 * (high - low) or low <= 0 or high < 20 * low:
            break
        image = np.log(np.maximum(image, 0) + low / 4)  # a linear scan shows little but its brightest layers
    return ((image - low) / (high - low)).astype(np.float32) if high > low else np.zeros_like(scan)


def _rise(image: np.ndarray, down: float, across: float) -> np.ndarray:
    """The step in brightness towards greater depth."""
    checkpoint()
    sigma = max(down, 1.0)
    return ndimage.gaussian_filter(image, (sigma, across), (1, 0), mode="nearest") * np.float32(2.5 * sigma)


def _best_path(score: np.ndarray, stiffness: float) -> np.ndarray:
    checkpoint()
    return _trace(np.ascontiguousarray(score.T, np.float32), np.float32(stiffness))


@kernel
def _trace(score: np.ndarray, stiffness: np.float32) -> np.ndarray:
    """The row in each column, `score`'s first axis, with the most score less `stiffness` for each squared step."""
    width, depth = score.shape
    came_from, best, ahead = np.zeros((width, depth), np.int32), score[0].copy(), np.empty(depth, np.float32)
    for column in range(1, width):
        for row in range(depth):
            most, origin = np.float32(-np.inf), row
            for other in range(max(0, row - _STEEPEST), min(depth, row + _STEEPEST + 1)):
                value = best[other] - stiffness * np.float32((other - row) ** 2)
                if value > most:
                    most, origin = value, other
            ahead[row], came_from[column, row] = most + score[column, row], origin
        best, ahead = ahead, best
    path, row = np.empty(width, np.float32), int(np.argmax(best))
    for column in range(width - 1, -1, -1):
        path[column], row = row, came_from[column, row]
    return path
