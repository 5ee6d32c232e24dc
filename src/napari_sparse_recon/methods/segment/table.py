"""The table gives the size, shape, brightness and dry mass of each label."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.records import with_columns
from .doubt import doubts_of
from .geometry import LabelMoments, Outlines, compact_labels, means_by_label, touches_border

_BACKGROUND_RADII = (1.5, 1.75, 2.0)
"""A cell's local background is read on its outline scaled by these. Nearer lies its own blurred light."""


@dataclass(frozen=True)
class Measuring:
    """This says how the labels of a frame are to be measured."""

    steps: Mapping[str, float]
    """These are the pixel sizes by axis, in the order of the frame's axes."""
    unit: str
    are_cells: bool = True
    """Classes and layers have no shape to speak of, and no background between them."""
    wavelength: float | None = None
    refractive_increment: float = 0.19
    is_index: bool = False
    frame_interval: float | None = None
    max_step: float | None = None
    """A tracked cell moves at most this far from one frame to the next, if the user has said so."""

    @property
    def size_column(self) -> str:
        return f"area ({self.unit}²)" if len(self.steps) == 2 else f"volume ({self.unit}³)"

    def centre_column(self, axis: str) -> str:
        return f"centre {axis.lower()} ({self.unit})"


def measure_labels(
    labels: np.ndarray,
    images: Mapping[str, np.ndarray],
    measuring: Measuring,
    corner: Mapping[str, int] | None = None,
) -> dict[str, np.ndarray]:
    """Return the columns of the table for one frame, whose first pixel is at `corner`.

    `images` are by the name that their columns get; the one without a name is the main one. Missing pixels count
    towards the size, but not the mean. Dry mass is λ/(2πα) times the integral of the phase, or 1/α times that of
    a refractive index; for cells, either is taken from the median of what is no cell.
    """
    names, labels = compact_labels(labels)
    count, unit, steps = len(names) - 1, measuring.unit, np.array([*measuring.steps.values()])
    shapes = LabelMoments.of(labels, count)
    extent = shapes.size * steps.prod()
    means = {name: means_by_label(labels, count, image) for name, image in images.items()}

    columns = {"label": names, measuring.size_column: extent}
    if "" in images:
        columns["mean"] = means[""]
        if measuring.wavelength if labels.ndim == 2 else measuring.is_index:
            empty = images[""][(labels == 0) & ~np.isnan(images[""])]
            background = float(np.median(empty)) if empty.size and measuring.are_cells else 0.0
            # 1 ml/g is 1 µm³/pg.
            path = measuring.wavelength / (2 * np.pi) if measuring.wavelength else 1.0
            columns["dry mass (pg)"] = (means[""] - background) * extent * path / measuring.refractive_increment
    for (axis, step), centre in zip(measuring.steps.items(), shapes.centre.T, strict=True):
        columns[measuring.centre_column(axis)] = step * (centre + (corner or {}).get(axis, 0))
    if measuring.are_cells:
        cut = touches_border(labels, count)
        doubts = doubts_of(labels, shapes, cut, images.get(""))
        columns |= {"cut": cut, "doubtful": doubts > 0}
        columns |= _shape_columns(labels, shapes, steps, unit)
    outlines = Outlines.of(labels, shapes.centre) if measuring.are_cells and images else None
    for name, mean in means.items():
        columns |= {f"mean {name}".strip(): mean, f"sum {name}".strip(): mean * shapes.size}
        if outlines is not None:
            net = mean - _local_backgrounds(images[name], outlines)
            columns |= {f"net mean {name}".strip(): net, f"net sum {name}".strip(): net * shapes.size}
    if measuring.are_cells:
        columns["doubt"] = doubts
    present = np.flatnonzero(shapes.size)
    return {name: column[present] for name, column in columns.items()}


def with_channel_names(rows: np.ndarray, names: Sequence[str], segmented: int | None) -> np.ndarray:
    """Return the rows with the `names` of the input's channels in place of their numbers, if each has its own.

    The new column "channel" names the one that the plain "mean" and "sum" are of.
    """
    if not (names and all(names) and len(set(names)) == len(names)):
        return rows
    columns = rows.dtype.names or ()
    places = rows["C"] if "C" in columns else np.full(len(rows), segmented or 0)
    titles = (re.sub(r"(?<= )C(\d+)$", lambda number: names[int(number[1])], column) for column in columns)
    rows = rows.view([(title, rows.dtype[column]) for title, column in zip(titles, columns, strict=True)])
    return with_columns(rows, columns[columns.index("mean") - 1], {"channel": np.array(names)[places]})


def _local_backgrounds(image: np.ndarray, outlines: Outlines) -> np.ndarray:
    """Return the background around each label from 0. One that others surround gets the median of theirs."""
    backgrounds = outlines.background(image, _BACKGROUND_RADII)
    is_known = ~np.isnan(backgrounds)
    return np.where(is_known, backgrounds, np.median(backgrounds[is_known])) if is_known.any() else backgrounds


def _shape_columns(labels: np.ndarray, shapes: LabelMoments, steps: np.ndarray, unit: str) -> dict[str, np.ndarray]:
    """Return the axes of each label's equivalent ellipse, its irregularity and, in a plane, its perimeter."""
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
    """Return the perimeters by Crofton's formula, from how often rows, columns and diagonals cross each outline."""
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
