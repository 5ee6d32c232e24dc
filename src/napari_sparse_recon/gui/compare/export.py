"""This module exports the side-by-side panel as a PNG, a PDF or an SVG file."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QBuffer, QByteArray, QIODevice, QMarginsF, QSizeF
from qtpy.QtGui import QPageSize, QPainter, QPdfWriter
from qtpy.QtSvg import QSvgRenderer

from ...io.atomic import atomic_path
from ...io.picture import Panel, panels_as_svg, write_panels
from ..layers.lineage import siblings_of
from ..layers.raster import Raster, area_in_view, displayed_axes
from ..layers.record import is_rgb
from ..layers.source import common_name
from .series import CompareEntry

PANEL_FORMATS = {"PNG": (".png",), "PDF": (".pdf",), "SVG": (".svg",)}
_LEAST_SIDE, _MOST_SIDE = 512, 4096
"""A picture is magnified to at least the first size. Beyond the second, only every few pixels are kept."""
_STRIP_ROWS = 256


def write_panel(viewer: Any, entries: Sequence[CompareEntry], reference: Any, path: Path) -> None:
    """Write each view, and the `reference` layer if there is one, in the format that the ending of `path` names.

    They are coloured as on screen, over the part of the world that the last view covers and that is in view.
    """
    if not (entries := [entry for entry in entries if entry.view]):
        raise ValueError("No layer is left to export.")
    pictures = [(entry.name, entry.view, entry.view) for entry in entries]
    # A flow's view is its speed, which the components of its reference could not be compared with.
    if reference is not None and list(entries[-1].view) == list(entries[-1].data):
        pictures += _reference_picture(viewer, reference, entries)
    rasters = [Raster.of(viewer, layer) for _, layers, _ in pictures for layer in layers]
    lines, steps = _pixel_centres(rasters, displayed_axes(viewer), area_in_view(viewer, entries[-1].view[:1]))
    # No pixel is drawn smaller than one dot, and the picture has the proportions that it has on screen.
    zoom = np.minimum(steps / steps.min(), np.maximum(2 * _MOST_SIDE / np.array([len(line) for line in lines]), 1))
    zoom *= math.ceil(_LEAST_SIDE / max(zoom * [len(line) for line in lines]))

    units, across = viewer.layers.units, displayed_axes(viewer)[-1]
    unit = f"{units[across]:~P}" if units and str(units[across]) != "pixel" else "px"
    panels = [
        Panel(title, _picture(viewer, layers, looks, lines), steps[1], unit, tuple(zoom))
        for title, layers, looks in pictures
    ]
    columns = len(panels) if len(panels) < 4 else math.ceil(math.sqrt(len(panels)))
    if path.suffix.lower() == ".png":
        write_panels(path, panels, columns, overwrite=True)
        return
    drawing = panels_as_svg(panels, columns)
    with atomic_path(path, overwrite=True) as partial:
        Path(partial).write_bytes(_as_pdf(drawing) if path.suffix.lower() == ".pdf" else drawing)


def _reference_picture(viewer: Any, reference: Any, entries: Sequence[CompareEntry]) -> list[tuple[str, Any, Any]]:
    """Return the reference's title, its layers, and those whose colours it takes, unless it is a view already."""
    if any(reference in entry.view for entry in entries):
        return []
    view, channels = entries[-1].view, siblings_of(viewer, reference)
    layers = channels if len(channels) == len(view) else [reference]
    is_alike = len(layers) == len(view) and is_rgb(layers[0]) == is_rgb(view[0])
    return [(f"reference: {common_name(layers)}", layers, view if is_alike else layers)]


def _pixel_centres(
    rasters: Sequence[Raster], shown: Sequence[int], area: tuple[np.ndarray, np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return where the finest layer has its pixels within the `area`, along each axis on screen, and their sizes."""
    lines, steps = [], []
    for axis, low, high in zip(shown, *area, strict=True):
        grids = [raster.grid for raster in rasters if len(raster.grid.shape) >= -axis]
        step, edge = min((np.linalg.norm(grid.matrix[axis - 1, :-1]), grid.corners()[:, axis].min()) for grid in grids)
        first, last = round((low - edge) / step), round((high - edge) / step)
        stride = max(math.ceil((last - first) / _MOST_SIDE), 1)
        lines.append(edge + step * (np.arange(first, max(last, first + 1), stride) + 0.5))
        steps.append(step * stride)
    return lines, np.array(steps)


def _picture(viewer: Any, layers: Sequence[Any], looks: Sequence[Any], lines: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sum of the `layers` at these places, each coloured like its one of the `looks`."""
    rasters, strips = [Raster.of(viewer, layer) for layer in layers], []
    for top in range(0, len(lines[0]), _STRIP_ROWS):
        plane = np.stack(np.meshgrid(lines[0][top : top + _STRIP_ROWS], lines[1], indexing="ij"), -1)
        points = np.tile(np.array(viewer.dims.point, float), (*plane.shape[:2], 1))
        points[..., displayed_axes(viewer)] = plane
        light = np.sum([_coloured(raster, points, look) for raster, look in zip(rasters, looks, strict=True)], 0)
        strips.append(np.round(255 * light.clip(0, 1)).astype(np.uint8))
    return np.concatenate(strips)


def _coloured(raster: Raster, points: np.ndarray, layer: Any) -> np.ndarray:
    parts = [replace(raster, data=raster.data[..., sample]) for sample in range(3)] if is_rgb(layer) else [raster]
    values, (low, high) = np.stack([part.at(points, order=0) for part in parts], -1), layer.contrast_limits
    level = np.clip((np.nan_to_num(values, nan=low) - low) / (high - low), 0, 1) ** layer.gamma
    colours = level if is_rgb(layer) else layer.colormap.map(level.ravel())[:, :3]
    return colours.reshape(*level.shape[:2], 3)


def _as_pdf(drawing: bytes) -> bytes:
    """Return an SVG drawing as one page of its own size, with its pictures stored without loss."""
    renderer, stored = QSvgRenderer(QByteArray(drawing)), QBuffer()
    stored.open(QIODevice.OpenModeFlag.WriteOnly)
    writer, exact = QPdfWriter(stored), QPageSize.SizeMatchPolicy.ExactMatch
    writer.setResolution(72)
    writer.setPageSize(QPageSize(QSizeF(renderer.defaultSize()), QPageSize.Unit.Point, "", exact))
    writer.setPageMargins(QMarginsF())
    painter = QPainter(writer)
    painter.setRenderHint(QPainter.RenderHint.LosslessImageRendering)
    renderer.render(painter)
    painter.end()
    return bytes(stored.data().data())
