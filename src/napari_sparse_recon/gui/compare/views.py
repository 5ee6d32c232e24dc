"""This module provides the ways to look at a comparison other than side by side and through a curtain."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyqtgraph
from napari.utils import Colormap

from ..layers.raster import Raster, area_in_view, common_grid, displayed_axes
from ..layers.record import ASIDE
from ..layers.world import placed_on, to_index, to_world, world_matrix

_PROFILE_POINTS = 600
_PROFILE_ENDS = ((0.5, 0.1), (0.5, 0.9))
"""This says where the line starts out, in shares of the height and the width in view."""
_LINE_WIDTH = 1 / 250
"""This is a share of the image's longer side."""
_DIVERGING = Colormap(["#2166ac", "#f7f7f7", "#b2182b"], name="difference")


def difference(viewer: Any, first: Any, second: Any) -> Callable[[], Callable[[], Any]]:
    """Return work for another thread, which returns a function that adds the layer ``first − second``."""
    rasters, displayed = [Raster.of(viewer, layer) for layer in (first, second)], displayed_axes(viewer)
    name = f"{first.name} − {second.name}"

    def subtract() -> Callable[[], Any]:
        grid = common_grid(rasters, displayed)
        values = np.nan_to_num(rasters[0].on(grid) - rasters[1].on(grid))
        reach = float(np.percentile(np.abs(values), 99.9)) or 1.0

        def add() -> Any:
            look = {"colormap": _DIVERGING, "contrast_limits": (-reach, reach), "rgb": False, "metadata": {ASIDE: True}}
            layer = viewer.add_image(values, name=name, **look, **placed_on(viewer, grid.matrix))
            layer.colorbar.visible = True
            return layer

        return add

    return subtract


def drawing_layer(viewer: Any, over: Any, name: str, **style: Any) -> Any:
    """Return an empty Shapes layer on the pixels of `over`."""
    width = max(over.extent.data[1, -2:] - over.extent.data[0, -2:]) * _LINE_WIDTH
    placed = placed_on(viewer, world_matrix(viewer, over))
    return viewer.add_shapes(ndim=over.ndim, name=name, edge_width=width, face_color="transparent", **style, **placed)


class Profile:
    """A profile is a line that can be dragged, and the values of some layers along it."""

    def __init__(self, viewer: Any, layers: Sequence[Any], plot: pyqtgraph.PlotWidget) -> None:
        self._viewer, self._layers, self._plot = viewer, layers, plot
        self.layer = drawing_layer(viewer, layers[0], "profile", edge_color="yellow")
        matrix, shown = world_matrix(viewer, layers[0]), displayed_axes(viewer)
        low, high = area_in_view(viewer, layers)
        points = np.tile(viewer.dims.point, (2, 1))
        points[:, shown] = low + (high - low) * _PROFILE_ENDS
        self.layer.add_lines(np.round(to_index(matrix, points)))
        self.layer.mode, self.layer.selected_data = "direct", {0}
        self.layer.events.data.connect(self.draw)
        self.draw()

    def draw(self, _event: Any = None) -> None:
        self._plot.clear()
        if not self.layer.data:
            return
        viewer, shown = self._viewer, displayed_axes(self._viewer)
        ends = to_world(world_matrix(viewer, self.layer), self.layer.data[-1][[0, -1]])[:, shown]
        points = np.tile(viewer.dims.point, (_PROFILE_POINTS, 1))
        points[:, shown] = np.linspace(ends[0], ends[1], _PROFILE_POINTS)
        distance = np.linspace(0, np.linalg.norm(ends[1] - ends[0]), _PROFILE_POINTS)
        self._plot.setLabel("bottom", f"{viewer.layers.units[-1]:~P}" if viewer.layers.units else "")
        for number, layer in enumerate(self._layers):
            pen = pyqtgraph.mkPen(curve_colour(number), width=1.5)
            self._plot.plot(distance, Raster.of(viewer, layer).at(points), pen=pen, connect="finite")


def curve_colour(number: int) -> str:
    """Return one of Paul Tol's "vibrant" and "bright" colours, which stay distinct to colour-blind eyes, on either
    theme.
    """
    colours = ("#999999", "#0077bb", "#ee7733", "#009988", "#ee3377", "#33bbee", "#cc3311", "#ccbb44", "#aa3377")
    return colours[number % len(colours)]
