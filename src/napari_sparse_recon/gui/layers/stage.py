"""This module arranges the viewer for a comparison, and puts it back as it was."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_GAP, _FILLED = 4.0, 0.97
"""These are the pixels between views, and the share of a view that its image takes, which leaves room for them."""


class ViewerArrangement:
    """This class arranges the viewer for a comparison.

    Every change goes through `set` or `own`, so that `restore` can undo all of them.
    """

    def __init__(self, viewer: Any, *, restores_view: bool = True) -> None:
        self.viewer = viewer
        self._original: dict[tuple[int, str], tuple[Any, str, Any]] = {}
        self._owned: list[Any] = []
        self._released: list[Any] = []
        self._linked: list[list[Any]] = []
        self._order: list[Any] = []
        self._shape = viewer.canvas.grid.actual_shape(viewer.layers)
        self._count = math.prod(self._shape)
        self._selected = list(viewer.layers.selection)
        if restores_view:
            for target, name in (
                (viewer.dims, "point"),
                (viewer.scene.camera, "zoom"),
                (viewer.scene.camera, "center"),
            ):
                self.set(target, name, getattr(target, name))

    def set(self, target: Any, name: str, value: Any) -> None:
        self._original.setdefault((id(target), name), (target, name, getattr(target, name)))
        if getattr(target, name) != value:
            setattr(target, name, value)

    def own(self, layer: Any) -> bool:
        """Remove `layer` when the comparison ends, unless it is released. Returns whether it is new."""
        if layer in self._owned or layer in self._released:
            return False
        self._owned.append(layer)
        return True

    def release(self, layer: Any) -> None:
        if layer in self._owned:
            self._owned.remove(layer)
            self._released.append(layer)
            self._original[id(layer), "visible"] = (layer, "visible", True)

    def show(self, views: Sequence[Sequence[Any]], *, named: Sequence[Any] = ()) -> None:
        """Show these layers alone, with a name on those in `named`. Several views are each as large as can be."""
        viewer, layers = self.viewer, [layer for view in views for layer in view]
        camera, grid, canvas = viewer.scene.camera, viewer.canvas.grid, np.array(viewer.canvas.size)
        extent = viewer.layers.extent
        whole = (extent.world[1] - extent.world[0] + extent.step)[list(viewer.dims.displayed[-2:])]
        centre, zoom, before = camera.center, camera.zoom, self._shape
        seen = np.minimum(canvas / before / zoom, whole)
        for layer in viewer.layers:
            if layer in layers or layer.visible:
                self.set(layer, "visible", layer in layers)
            if layer in layers:
                shown = {"visible": layer in named, "gridded": True, "position": "top_left"}
                for name, value in shown.items():
                    self.set(layer.name_overlay, name, value)
        count = max(len(views), 1)
        stride = max(map(len, views)) if count > 1 else 1
        if stride > 1:  # napari's grid takes each view's layers from consecutive places
            self._order = self._order or list(viewer.layers)
            self._put_first([layer for view in sorted(views, key=len, reverse=True) for layer in view])
        shapes = [(math.ceil(count / columns), columns) for columns in range(1, count + 1)]
        if count != self._count:
            self._count, self._shape = count, max(shapes, key=lambda shape: min(canvas / shape / seen))
            zoom = _FILLED * min(canvas / self._shape / seen)  # each view shows what was on screen
        for name, value in {"stride": stride, "shape": self._shape, "spacing": _GAP, "enabled": count > 1}.items():
            self.set(grid, name, value)
        camera.center, camera.zoom = centre, zoom

    def link(self, groups: Sequence[Sequence[Any]]) -> None:
        """Give the layers of each group its first one's contrast and colours, and keep their contrast equal."""
        self._unlink()
        self._linked = [list(group) for group in groups]
        for group in self._linked:
            for layer in group:
                for name in ("contrast_limits", "contrast_limits_range", "colormap", "gamma"):
                    self.set(layer, name, getattr(layer, name))
                layer.colormap, layer.gamma = group[0].colormap, group[0].gamma
                layer.events.contrast_limits.connect(self._spread_contrast)
            self._copy_contrast(group[0])

    def restore(self) -> None:
        self._unlink()
        for layer in self._owned:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self._put_first([layer for layer in self._order if layer in self.viewer.layers])
        # In reverse, so that the camera comes after the grid, which resets it.
        for target, name, value in reversed(self._original.values()):
            if target not in self._owned and (name != "point" or len(value) == target.ndim):
                setattr(target, name, value)
        self.viewer.layers.selection = [layer for layer in self._selected if layer in self.viewer.layers]

    def _put_first(self, layers: Sequence[Any]) -> None:
        for place, layer in enumerate(layers):
            if (index := self.viewer.layers.index(layer)) != place:
                self.viewer.layers.move(index, place)

    def _spread_contrast(self, event: Any) -> None:
        self._copy_contrast(event.source)

    def _copy_contrast(self, leader: Any) -> None:
        for layer in (layer for group in self._linked if leader in group for layer in group):
            if list(layer.contrast_limits) != list(leader.contrast_limits):
                layer.contrast_limits = list(leader.contrast_limits)

    def _unlink(self) -> None:
        for layer in (layer for group in self._linked for layer in group):
            layer.events.contrast_limits.disconnect(self._spread_contrast)
        self._linked = []
