"""The size, shape, brightness and dry mass of each label."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .geometry import HALF_DISC, Moments, cut_by_the_frame, deepest_notches, faces

LOBED = 0.06
"""The misfit to an ellipse from which a label may be two cells. A sliver at the border has twice a half disc's."""
_SMALL, _LARGE = 0.25, 2.5
"""Times the usual size of the whole cells: the median by area, which fragments hardly move."""
_SMALLISH, _LARGISH = 0.5, 1.25
"""Sizes that are doubtful together with half the evidence that is otherwise needed: crowding, or lobes."""
_NOTCHED, _STAIRS = 0.16, 0.5
"""In radii, the notch from which a label of the usual size may be two cells that overlap; a larger one needs less. And
in pixels, the notches that any slanting outline has."""
_UNEVEN_LIGHT = 0.1
"""The share of the image from which a cut label may be a slope of the background."""
_HEMMED_IN = 0.3
"""The share of a label's outline on other labels from which it may be a piece of a cell, unless it is plain."""
_PLAIN = 0.015
"""The misfit of a round cell that its neighbours have flattened."""


@dataclass(frozen=True)
class Measuring:
    """What is to be known of the labels of a frame."""

    steps: Mapping[str, float]
    """By axis, in the order of the frame's."""
    unit: str
    are_cells: bool = True
    """Classes and layers have no shape to speak of, and no background between them."""
    wavelength: float | None = None
    refractive_increment: float = 0.19


def measure_labels(
    labels: np.ndarray,
    images: Mapping[str, np.ndarray],
    measuring: Measuring,
    corner: Mapping[str, int] | None = None,
) -> dict[str, np.ndarray]:
    """The columns of the table for one frame, whose first pixel is at `corner`.

    `images` are by the name that their columns get; the one without a name is the main one. Missing pixels count
    towards the size, but not the mean. Dry mass is λ/(2πα) times the integral of the phase; for cells, the phase is
    taken from the median of what is no cell.
    """
    names, labels = _compact(labels)
    count, unit, steps = len(names) - 1, measuring.unit, np.array([*measuring.steps.values()])
    shapes = Moments.of(labels, count)
    extent = shapes.size * steps.prod()
    means = {name: _means(labels, count, image) for name, image in images.items()}

    columns = {"label": names, f"area ({unit}²)" if labels.ndim == 2 else f"volume ({unit}³)": extent}
    if "" in images:
        columns["mean"] = means[""]
        if measuring.wavelength and labels.ndim == 2:
            empty = images[""][(labels == 0) & ~np.isnan(images[""])]
            background = float(np.median(empty)) if empty.size and measuring.are_cells else 0.0
            # 1 ml/g is 1 µm³/pg.
            per_radian = measuring.wavelength / (2 * np.pi * measuring.refractive_increment)
            columns["dry mass (pg)"] = (means[""] - background) * extent * per_radian
    for (axis, step), centre in zip(measuring.steps.items(), shapes.centre.T, strict=True):
        columns[f"centre {axis.lower()} ({unit})"] = step * (centre + (corner or {}).get(axis, 0))
    if measuring.are_cells:
        cut = cut_by_the_frame(labels, count)
        columns |= {"cut": cut, "doubtful": doubtful_labels(labels, shapes, cut)}
        columns |= _shape_columns(labels, shapes, steps, unit)
    for name, mean in means.items():
        columns |= {f"mean {name}".strip(): mean, f"sum {name}".strip(): mean * shapes.size}
    present = np.flatnonzero(shapes.size)
    return {name: column[present] for name, column in columns.items()}


def doubtful_labels(labels: np.ndarray, shapes: Moments, cut: np.ndarray) -> np.ndarray:
    """Whether each label from 0 may be several cells, or only part of one."""
    sizes, sides = _relative_sizes(shapes, cut), faces(labels)
    higher, lower = labels.ravel()[sides]
    shared = np.bincount(np.append(higher[lower > 0], lower), minlength=len(sizes))
    outline = shared + np.bincount(higher[lower == 0], minlength=len(sizes))
    may_be_several = (
        (shapes.misfit > LOBED + 2 * HALF_DISC * cut)
        | (sizes > _LARGE)
        | ((sizes > _LARGISH) & (shapes.misfit > LOBED / 2) & ~cut)
        | ((shapes.size > _UNEVEN_LIGHT * labels.size) & cut)
    )
    may_be_a_part = (
        (sizes < _SMALL)
        | ((shared > _HEMMED_IN * outline) & (shapes.misfit > _PLAIN))
        | ((sizes < _SMALLISH) & (shared > _HEMMED_IN / 2 * outline) & ~cut)
    )
    doubtful = may_be_several | may_be_a_part
    if labels.ndim == 2:
        notches = deepest_notches(labels, sides, ~doubtful & (sizes > _SMALLISH)) - _STAIRS
        doubtful |= notches * sizes > _NOTCHED * np.sqrt(shapes.size / np.pi)
    return doubtful


def slivers(shapes: Moments, cut: np.ndarray) -> np.ndarray:
    """Whether the border leaves too little of each label to tell what it is."""
    return cut & (_relative_sizes(shapes, cut) < _SMALL)


def _relative_sizes(shapes: Moments, cut: np.ndarray) -> np.ndarray:
    whole = np.sort(shapes.size[(shapes.size > 0) & ~cut])
    return shapes.size / (whole[np.searchsorted(np.cumsum(whole), whole.sum() / 2)] if whole.size else np.nan)


def _compact(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value for which each index from 0 stands, and the indices. A tracker's labels can be in the billions."""
    if (highest := int(labels.max())) <= labels.size:
        return np.arange(highest + 1), np.ascontiguousarray(labels, np.int32)
    names = np.union1d(np.zeros(1, labels.dtype), labels)
    return names.astype(np.int64), np.searchsorted(names, labels).astype(np.int32)


def _means(labels: np.ndarray, count: int, image: np.ndarray) -> np.ndarray:
    counted = (labels > 0) & ~np.isnan(image)
    inside = labels[counted]
    sizes = np.bincount(inside, minlength=count + 1)
    return np.bincount(inside, image[counted], count + 1) / np.where(sizes, sizes, np.nan)


def _shape_columns(labels: np.ndarray, shapes: Moments, steps: np.ndarray, unit: str) -> dict[str, np.ndarray]:
    variances = np.linalg.eigvalsh(shapes.covariance * np.outer(steps, steps))
    # Along an axis of an n-dimensional ellipsoid, the variance is the squared radius over n + 2.
    axes = 2 * np.sqrt((labels.ndim + 2) * variances[:, ::-1])
    columns = {f"{name} ({unit})": axis for name, axis in zip(("length", "width", "height"), axes.T, strict=False)}
    if labels.ndim == 2:
        perimeter = _perimeters(labels, len(axes), steps)
        circularity = 4 * np.pi * shapes.size * steps.prod() / np.where(perimeter, perimeter, np.inf) ** 2
        columns |= {f"perimeter ({unit})": perimeter, "circularity": np.minimum(circularity, 1)}
    return columns | {"irregularity": np.maximum(shapes.misfit, 0)}


def _perimeters(labels: np.ndarray, rows: int, steps: np.ndarray) -> np.ndarray:
    """By Crofton's formula, from how often the lines of the grid and its diagonals cross each outline."""
    padded, (down, across) = np.pad(labels, 1), steps
    flat, width, diagonal = padded.ravel(), padded.shape[1], math.atan2(down, across)
    # For each family of lines: the stride along it, its spacing, and the range of directions that it stands for.
    oblique = (down * across / math.hypot(down, across), math.pi / 4)
    families = [
        (1, down, diagonal),
        (width, across, math.pi / 2 - diagonal),
        (width + 1, *oblique),
        (width - 1, *oblique),
    ]
    perimeters = np.zeros(rows)
    for stride, apart, angle in families:
        crossed = np.flatnonzero(flat[:-stride] != flat[stride:])
        perimeters += np.bincount(np.append(flat[crossed], flat[crossed + stride]), minlength=rows) * apart * angle / 2
    return perimeters
