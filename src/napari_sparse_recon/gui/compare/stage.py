"""Arranging the viewer for a comparison, and putting it back as it was."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


class Stage:
    """Every change goes through `set` or `own`, so that `restore` can undo all of them."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self._original: dict[tuple[int, str], tuple[Any, str, Any]] = {}
        self._owned: list[Any] = []
        self._released: list[Any] = []
        self._linked: list[Any] = []
        self._count, self._shape = 0, viewer.canvas.grid.actual_shape(viewer.layers)
        self._selected = list(viewer.layers.selection)
        for target, name in ((viewer.dims, "point"), (viewer.scene.camera, "zoom"), (viewer.scene.camera, "center")):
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

    def show(self, layers: Sequence[Any], *, side_by_side: bool, named: Sequence[Any] = ()) -> None:
        """Show these layers alone, with a name on those in `named`. Side by side, each is as large as can be."""
        viewer = self.viewer
        camera, grid, canvas = viewer.scene.camera, viewer.canvas.grid, np.array(viewer.canvas.size)
        extent = viewer.layers.extent
        whole = (extent.world[1] - extent.world[0] + extent.step)[list(viewer.dims.displayed[-2:])]
        centre, zoom, before = camera.center, camera.zoom, self._shape
        seen = np.minimum(canvas / before / zoom, whole)
        for layer in viewer.layers:
            if layer in layers or layer.visible:
                self.set(layer, "visible", layer in layers)
            if layer in layers:
                self.set(layer.name_overlay, "visible", layer in named)
                self.set(layer.name_overlay, "gridded", True)
        count = max(len(layers), 1) if side_by_side else 1
        shapes = [(math.ceil(count / columns), columns) for columns in range(1, count + 1)]
        if count != self._count:
            self._count, self._shape = count, max(shapes, key=lambda shape: min(canvas / shape / seen))
            zoom = 0.97 * min(canvas / self._shape / seen)  # each view shows what was on screen
        for name, value in {"stride": 1, "shape": self._shape, "spacing": 4.0, "enabled": side_by_side}.items():
            self.set(grid, name, value)
        camera.center, camera.zoom = centre, zoom

    def link(self, layers: Sequence[Any], leader: Any) -> None:
        """Give `layers` the leader's contrast and colours, and keep their contrast equal from then on."""
        self._unlink()
        for layer in layers:
            for name in ("contrast_limits", "contrast_limits_range", "colormap", "gamma"):
                self.set(layer, name, getattr(layer, name))
            layer.colormap, layer.gamma = leader.colormap, leader.gamma
            layer.events.contrast_limits.connect(self._spread_contrast)
        self._linked = list(layers)
        self._copy_contrast(leader)

    def restore(self) -> None:
        self._unlink()
        for layer in self._owned:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        # In reverse, so that the camera comes after the grid, which resets it.
        for target, name, value in reversed(self._original.values()):
            if target not in self._owned and (name != "point" or len(value) == target.ndim):
                setattr(target, name, value)
        self.viewer.layers.selection = [layer for layer in self._selected if layer in self.viewer.layers]

    def _spread_contrast(self, event: Any) -> None:
        self._copy_contrast(event.source)

    def _copy_contrast(self, leader: Any) -> None:
        for layer in self._linked:
            if list(layer.contrast_limits) != list(leader.contrast_limits):
                layer.contrast_limits = list(leader.contrast_limits)

    def _unlink(self) -> None:
        for layer in self._linked:
            layer.events.contrast_limits.disconnect(self._spread_contrast)
        self._linked = []
