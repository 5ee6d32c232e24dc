"""Size, mean value and dry mass of each label."""

import math
from collections.abc import Mapping

import numpy as np

from .settings import SegmentSettings


def measure_labels(
    labels: np.ndarray, image: np.ndarray, corner: Mapping[str, int], settings: SegmentSettings
) -> dict[str, np.ndarray]:
    """The columns of the table for one frame, whose first pixel is at `corner`.

    Missing pixels count towards the size, but not the mean. Dry mass is λ/(2πα) times the integral of the phase;
    for cells, the phase is taken from the median of what is no cell.
    """
    flat, known = labels.ravel(), ~np.isnan(image.ravel())
    sizes = np.bincount(flat)
    present = 1 + np.flatnonzero(sizes[1:])

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(flat, values, len(sizes))[present]

    steps, unit = settings.steps(labels.ndim), "µm" if settings.spacing else "px"
    extent = sizes[present] * math.prod(steps)
    mean = total(np.where(known, image.ravel(), 0)) / np.maximum(total(known), 1)
    columns = {"label": present, f"area ({unit}²)" if labels.ndim == 2 else f"volume ({unit}³)": extent, "mean": mean}
    if settings.wavelength and labels.ndim == 2:
        empty = image.ravel()[known & (flat == 0)]
        background = float(np.median(empty)) if empty.size and settings.method == "watershed" else 0.0
        # 1 ml/g is 1 µm³/pg.
        per_radian = settings.wavelength / (2 * np.pi * settings.refractive_increment)
        columns["dry mass (pg)"] = (mean - background) * extent * per_radian
    for axis, step, index in zip(corner, steps, np.ix_(*map(range, labels.shape)), strict=True):
        centre = total(np.broadcast_to(index, labels.shape).ravel()) / sizes[present]
        columns[f"centre {axis.lower()} ({unit})"] = step * (centre + corner[axis])
    return columns
