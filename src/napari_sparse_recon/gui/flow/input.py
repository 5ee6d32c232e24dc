"""This module finds the layers that can be a flow field, and converts those that the engine cannot read directly."""

from typing import Any

import numpy as np
from napari.layers import Image, Vectors

from ...io.flow.grid import find_grid
from ..forms.layer_picker import is_image
from ..layers.record import is_rgb
from ..layers.source import full_data, recorded_axes


def is_cine(layer: Any) -> bool:
    """Return whether a layer is a series of planes with no axis of components, as the phase of a through-plane scan
    is.
    """
    if not is_image(layer) or is_rgb(layer) or len(shape := full_data(layer).shape) != 3:
        return False
    return "C" not in (recorded_axes(layer) or "") and min(shape) > 3


def holds_components(layer: Any) -> bool:
    if not is_image(layer) or len(shape := full_data(layer).shape) < 3:
        return False
    if axes := recorded_axes(layer):
        return "C" in axes and shape[axes.index("C")] <= 3
    return bool({2, 3} & set(shape)) and not (is_rgb(layer) and layer.dtype.kind == "u")


def needs_component_layer(layer: Any, axes: str) -> bool:
    """Return whether a layer must be converted.

    A Vectors layer is no array, and napari cannot show a field whose components come last.
    """
    return isinstance(layer, Vectors) or is_rgb(layer) or is_cine(layer) or axes.strip().upper().endswith("C")


def component_layer(layer: Any) -> Image:
    """Return a hidden Image layer with the components first, that lies over `layer`."""
    if isinstance(layer, Vectors):
        data, steps, starts = _gridded(layer)
    else:
        data = full_data(layer)[None] if is_cine(layer) else np.moveaxis(full_data(layer), -1, 0)
        steps, starts = np.ones(data.ndim - 1), np.zeros(data.ndim - 1)
    own = slice(data.ndim - 1)
    space = "zyx" if len(data) == 3 else "yx"
    return Image(
        data,
        name=f"{layer.name} components",
        rgb=False,
        visible=False,
        scale=(1, *layer.scale[own] * steps),
        translate=(0, *layer.translate[own] + layer.scale[own] * starts),
        units=("pixel", *layer.units[own]),
        axis_labels=("c", *("pt" + space)[1 - data.ndim :]),
    )


def _gridded(layer: Vectors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not len(layer.data):
        raise ValueError(f"{layer.name} has no vectors.")
    positions, directions = layer.data[:, 0].T, (layer.data[:, 1] * layer.scale).T
    # Leading axes along which no vector points are time, or slices of planar flow.
    count = 3 if layer.ndim > 2 and np.nan_to_num(directions[-3]).any() else 2
    try:
        grid = find_grid(list(positions), [str(label) for label in layer.axis_labels])
        data = np.stack([grid.spread(direction) for direction in directions[-count:]])
    except ValueError as error:
        raise ValueError(f"{layer.name} cannot be used as a flow field: {error}") from None
    return data, np.array(grid.spacing), np.array(grid.origin)
