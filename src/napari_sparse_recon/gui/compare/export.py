"""This module exports the side-by-side panel as a picture."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.picture import Panel, write_panels
from ..layers.raster import Raster, area_in_view, displayed_axes
from ..layers.record import is_rgb
from .series import CompareEntry

_SIDE = 512


def write_panel(viewer: Any, entries: Sequence[CompareEntry], path: str) -> None:
    """Write each view as it is coloured on screen, over the part of the world that the last one covers and is in
    view.
    """
    if not (entries := [entry for entry in entries if entry.view]):
        raise ValueError("No layer is left to export.")
    shown, (low, high) = displayed_axes(viewer), area_in_view(viewer, entries[-1].view[:1])
    step = max(high - low) / _SIDE
    lines = (np.arange(first + step / 2, last, step) for first, last in zip(low, high, strict=True))
    plane = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    points = np.tile(viewer.dims.point, (*plane.shape[:2], 1))
    points[..., shown] = plane

    units = viewer.layers.units
    unit = f"{units[shown[-1]]:~P}" if units and str(units[shown[-1]]) != "pixel" else "px"
    panels = []
    for entry in entries:
        light = np.sum([_coloured(Raster.of(viewer, layer), points, layer) for layer in entry.view], 0)
        panels.append(Panel(entry.name, np.round(255 * light.clip(0, 1)).astype(np.uint8), step, unit))
    write_panels(path, panels, len(panels) if len(panels) < 4 else math.ceil(math.sqrt(len(panels))), overwrite=True)


def _coloured(raster: Raster, points: np.ndarray, layer: Any) -> np.ndarray:
    parts = [replace(raster, data=raster.data[..., sample]) for sample in range(3)] if is_rgb(layer) else [raster]
    values, (low, high) = np.stack([part.at(points, order=0) for part in parts], -1), layer.contrast_limits
    level = np.clip((np.nan_to_num(values, nan=low) - low) / (high - low), 0, 1) ** layer.gamma
    colours = level if is_rgb(layer) else layer.colormap.map(level.ravel())[:, :3]
    return colours.reshape(*level.shape[:2], 3)
