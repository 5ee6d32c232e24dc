"""The side-by-side panel as a picture."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...io.picture import Panel, write_panels
from .figures import displayed_axes
from .raster import Raster

_SIDE = 512


def write_panel(viewer: Any, layers: Sequence[Any], path: str) -> None:
    """Each layer as it is coloured on screen, over the part of the world that the last one covers and is in view."""
    shown, rasters = displayed_axes(viewer), [Raster.of(viewer, layer) for layer in layers]
    corners, camera = rasters[-1].grid.corners()[:, shown], viewer.scene.camera
    low, high = corners.min(0), corners.max(0)
    if viewer.dims.ndisplay == 2:
        half = np.divide(viewer.canvas.size, viewer.canvas.grid.actual_shape(viewer.layers)) / camera.zoom / 2
        seen = np.maximum(low, camera.center[-2:] - half), np.minimum(high, camera.center[-2:] + half)
        low, high = seen if (seen[0] < seen[1]).all() else (low, high)
    step = max(high - low) / _SIDE
    lines = (np.arange(first + step / 2, last, step) for first, last in zip(low, high, strict=True))
    plane = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    points = np.tile(viewer.dims.point, (*plane.shape[:2], 1))
    points[..., shown] = plane

    units = viewer.layers.units
    unit = f"{units[shown[-1]]:~P}" if units and str(units[shown[-1]]) != "pixel" else "px"
    panels = [
        Panel(layer.name, _coloured(raster.at(points, order=0), layer), step, unit)
        for layer, raster in zip(layers, rasters, strict=True)
    ]
    write_panels(path, panels, len(panels) if len(panels) < 4 else math.ceil(math.sqrt(len(panels))), overwrite=True)


def _coloured(values: np.ndarray, layer: Any) -> np.ndarray:
    low, high = layer.contrast_limits
    level = np.clip((np.nan_to_num(values, nan=low) - low) / (high - low), 0, 1) ** layer.gamma
    return np.round(255 * layer.colormap.map(level.ravel())[:, :3]).astype(np.uint8).reshape(*level.shape, 3)
