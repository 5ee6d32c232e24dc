"""Layers as the input of a job: their data, axes and calibration, and the part of them that is on screen."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from ...core.axes import check_axes
from ...core.calibration import CalibratedImage
from ...core.method import Method
from ...io.images import read_image
from .record import KEY, LayerRecord, is_rgb, record_of
from .world import to_index, world_matrix

_AXIS_NAMES = {"time": "T", "channel": "C", "position": "P", "depth": "Z"} | {c.lower(): c for c in "TCZYXP"}


@dataclass(frozen=True, eq=False)
class Source:
    layers: tuple[Any, ...]
    image: CalibratedImage
    layer_axes: str
    """The letter of each of the first layer's dimensions."""

    @property
    def layer(self) -> Any:
        return self.layers[0]

    @property
    def name(self) -> str:
        """The words with which the names of all its layers begin, or else the first one's."""
        columns = zip(*(layer.name.split(" ") for layer in self.layers), strict=False)
        return " ".join(words[0] for words in takewhile(lambda words: len(set(words)) == 1, columns)) or self.layer.name

    def point(self, viewer: Any) -> dict[str, int]:
        """The index of the slice on screen, along each axis that has a slider."""
        where = to_index(world_matrix(viewer, self.layer), viewer.dims.point)
        sizes, shown = self.image.calibration.sizes, self._displayed(viewer)
        return {
            axis: int(np.clip(round(where[dimension]), 0, sizes[axis] - 1))
            for dimension, axis in enumerate(self.layer_axes)
            if dimension not in shown and axis in sizes
        }

    def visible_region(self, viewer: Any) -> dict[str, range]:
        region = {axis: range(index, index + 1) for axis, index in self.point(viewer).items()}
        if viewer.dims.ndisplay == 2:
            layer, sizes = self.layer, self.image.calibration.sizes
            shrink = layer.downsample_factors[layer.data_level] if layer.multiscale else np.ones(layer.ndim)
            for dimension in self._displayed(viewer):
                axis, (first, last) = self.layer_axes[dimension], layer.corner_pixels[:, dimension]
                if axis in sizes and last > first:
                    stop = min(sizes[axis], math.ceil((last + 1) * shrink[dimension]))
                    region[axis] = range(int(first * shrink[dimension]), stop)
        return region

    def _displayed(self, viewer: Any) -> list[int]:
        lead = viewer.dims.ndim - self.layer.ndim
        return [dimension - lead for dimension in viewer.dims.displayed if dimension >= lead]


def full_data(layer: Any) -> Any:
    """A layer's finest level, without the axes along which it only repeats."""
    data, record = layer.data[0] if layer.multiscale else layer.data, record_of(layer)
    if record and record.repeated:
        return data[tuple(0 if axis in record.repeated else slice(None) for axis in record.axes)]
    return data


def recorded_axes(layer: Any) -> str | None:
    """The axes of `full_data`, if the layer or its file names them."""
    _recover_from_file(layer)
    if record := record_of(layer):
        return "".join(axis for axis in record.axes if axis not in record.repeated)
    letters = "".join(_AXIS_NAMES.get(str(label).lower(), "") for label in layer.axis_labels)
    return letters + "S" * is_rgb(layer) if len(set(letters)) == layer.ndim else None


def default_axes(layers: Sequence[Any], method: Method, stack_axis: str | None) -> str:
    """The axes of the input that `layers` make: as recorded, or else as the method guesses."""
    layer, lead = layers[0], stack_axis if stack_axis and len(layers) > 1 else ""
    recorded = recorded_axes(layer)
    if recorded and not (lead and lead in recorded):
        return lead + recorded
    shape = tuple(full_data(layer).shape[: layer.ndim])
    guess = method.guess_axes((len(layers), *shape) if lead else shape)
    if lead:
        guess = lead + guess.replace(lead, "")[-len(shape) :]
    return guess + "S" * is_rgb(layer)


def source_of(layers: Sequence[Any], axes: str) -> Source:
    """One layer, or several stacked along the first of `axes`."""
    layer, arrays = layers[0], [full_data(layer) for layer in layers]
    if any(array.shape != arrays[0].shape for array in arrays):
        raise ValueError("The chosen layers must all have the same shape.")
    data = arrays[0] if len(layers) == 1 else dask.array.stack([lazy_planes(array) for array in arrays])
    axes = check_axes(axes, tuple(data.shape))
    record = record_of(layer) or LayerRecord("")
    own = iter(axes[len(layers) > 1 :])
    layer_axes = "".join(old.lower() if old in record.repeated else next(own) for old in record.axes) or "".join(own)
    spacing = _spacing(layer, layer_axes[: layer.ndim], record)
    units = tuple(("s" if axis == "T" else "µm") if axis in spacing else "" for axis in axes)
    image = CalibratedImage(
        data, axes, tuple(spacing.get(axis, 1.0) for axis in axes), units, record.optics, record.recipe
    )
    return Source(tuple(layers), image, layer_axes[: layer.ndim])


def lazy_planes(array: Any) -> Any:
    # Naming a chunk by its content would read all of it here, on the GUI thread.
    if isinstance(array, dask.array.Array):
        return array
    return dask.array.from_array(_Uncopied(array), chunks=(1,) * (array.ndim - 2) + (-1, -1), name=False)


class _Uncopied:
    """Hides a NumPy array from `dask.array.from_array`, which would copy it."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._array[index])


def _spacing(layer: Any, axes: str, record: LayerRecord) -> dict[str, float]:
    """Steps in µm or seconds: from the layer's units, else from its record, else from a scale other than 1."""
    steps, spacing = [abs(float(step)) for step in layer.scale], {}
    as_recorded = tuple(layer.scale) == tuple(record.scale)
    scaled = any(step != 1 for axis, step in zip(axes, steps, strict=True) if axis in "ZYX")
    for dimension, (axis, step, unit) in enumerate(zip(axes, steps, layer.units, strict=True)):
        wanted = "s" if axis == "T" else "um"
        if str(unit) != "css_pixel" and (step * unit).is_compatible_with(wanted):
            spacing[axis] = float((step * unit).to(wanted).magnitude)
        elif as_recorded:
            if (old := record.axes[dimension]) in record.spacing and (old == "T") == (axis == "T"):
                spacing[axis] = record.spacing[old]
        elif scaled and (axis in "YX" or (axis == "Z" and step != 1)):
            spacing[axis] = step
    return spacing


def _recover_from_file(layer: Any) -> None:
    """napari's own TIFF reader drops the calibration, so look once at the file."""
    path = layer.source.path
    if KEY in layer.metadata or not path or Path(path).suffix.lower() not in (".tif", ".tiff"):
        return
    layer.metadata[KEY] = None
    with suppress(OSError, ValueError):
        image = read_image(path)
        calibration = image.calibration
        if image.data.shape == full_data(layer).shape and (calibration.spacing or image.axes_recorded):
            layer.metadata[KEY] = LayerRecord(
                image.axes, calibration.spacing, (1.0,) * layer.ndim, image.optics, recipe=image.recipe
            )
