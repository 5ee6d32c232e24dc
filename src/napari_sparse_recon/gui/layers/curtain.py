"""This module draws one image over the right-hand part of another."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from napari.utils.color import ColorValue

from .contrast import mend_thumbnail
from .raster import area_in_view, displayed_axes
from .record import ASIDE, is_rgb
from .world import placed_on, to_index, world_matrix

_EDGE_WIDTH = 2
"""This is in pixels of the screen."""


def add_copy(viewer: Any, like: Any, data: Any, *, name: str, blending: str) -> Any:
    """Return a layer in the place and the colours of another, but black where it has no values, so that it covers
    all.
    """
    colormap = like.colormap.model_copy(
        update={"name": f"{like.colormap.name} on black", "nan_color": ColorValue("black")}
    )
    look = {"colormap": colormap, "contrast_limits": like.contrast_limits, "gamma": like.gamma, "rgb": is_rgb(like)}
    placed = placed_on(viewer, world_matrix(viewer, like))
    layer = viewer.add_image(data, name=name, blending=blending, metadata={ASIDE: True}, **look, **placed)
    mend_thumbnail(viewer, layer)
    return layer


class Curtain:
    """A curtain shows copies of the `right` layers, which are the channels of one image.

    Dragging in the canvas moves their edge.
    """

    def __init__(self, viewer: Any, right: Sequence[Any], title: str) -> None:
        first = right[0]
        self._viewer, self._arrays = viewer, [layer.data[0] if layer.multiscale else layer.data for layer in right]
        self._matrix, self._shape = world_matrix(viewer, first), self._arrays[0].shape
        self._down, self._axis = (first.ndim + axis for axis in displayed_axes(viewer))
        placed = placed_on(viewer, self._matrix) | {"metadata": {ASIDE: True}}
        self.copies = [
            add_copy(viewer, first, self._arrays[0], name=title, blending="translucent_no_depth"),
            *(
                add_copy(viewer, layer, data, name=f"curtain {layer.name}", blending="additive")
                for layer, data in zip(right[1:], self._arrays[1:], strict=True)
            ),
        ]
        line = {"vector_style": "line", "edge_color": "yellow", "opacity": 1, "blending": "translucent_no_depth"}
        self.edge = viewer.add_vectors(ndim=first.ndim, name="curtain edge", **line, **placed)
        for layer in self.layers:
            layer.mouse_pan = False
            layer.mouse_drag_callbacks.append(self._drag)
        viewer.layers.selection.active = self.copies[0]  # only the active layer hears the mouse
        middle = np.array(viewer.dims.point)
        middle[displayed_axes(viewer)] = np.mean(area_in_view(viewer, [first]), 0)
        self.move_to(round(to_index(self._matrix, middle)[self._axis] + 0.5))

    @property
    def layers(self) -> list[Any]:
        return [*self.copies, self.edge]

    def move_to(self, column: int) -> None:
        self.column = int(np.clip(column, 0, self._shape[self._axis] - 1))
        for layer, data in zip(self.copies, self._arrays, strict=True):
            layer.data = data[(slice(None),) * self._axis + (slice(self.column, None),)]
            layer.translate = self.column * layer.scale * (np.arange(layer.ndim) == self._axis)
        self.draw()

    def draw(self) -> None:
        """Mark the edge on the slice on screen."""
        line = np.zeros((1, 2, self.edge.ndim))
        line[0, 0] = np.round(to_index(self._matrix, self._viewer.dims.point))
        line[0, 0, self._axis], line[0, :, self._down] = self.column - 0.5, (-0.5, self._shape[self._down])
        self.edge.edge_width = _EDGE_WIDTH / (self._viewer.scene.camera.zoom * self.edge.scale[self._axis])
        if not np.array_equal(line, self.edge.data):
            self.edge.data = line

    def _drag(self, _layer: Any, event: Any) -> Iterator[None]:
        while event.type in ("mouse_press", "mouse_move"):
            self.move_to(round(to_index(self._matrix, event.position)[self._axis] + 0.5))
            yield
