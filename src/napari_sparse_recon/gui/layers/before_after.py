"""This module shows a result beside its source, on the two sides of a curtain. A viewer has at most one such view."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.color import ColorValue
from napari.utils.notifications import show_error, show_info
from napari.viewer import Viewer
from qtpy.QtCore import QTimer

from ...engine.execution.control import Control
from ...io.channel_looks import shows_at
from ..pending import BackgroundTask
from .contrast import limits_for, mend_thumbnail
from .lineage import siblings_of, sources_of
from .raster import Raster, area_in_view, displayed_axes, placed_on, to_index, world_matrix
from .record import ASIDE, is_rgb, record_of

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


MAKE_BEFORE = "sparse_recon_before"
"""This key holds a `MakeBefore`, in the metadata of a result whose input is no picture to show beside it."""
MakeBefore = Callable[[Control], np.ndarray]
"""This is work for another thread, which gives such a picture in the shape of the result's layer."""
_LEAST_IN_VIEW = 0.2
"""This is a share of the result's height and width, or of the canvas's if that is smaller.

With less on screen, the view moves.
"""
_OPEN: dict[int, "BeforeAfter"] = {}


def input_pictures(viewer: Any, result: Sequence[Any]) -> list[Any]:
    """Return, for each layer of a `result`, the layer of its input that lies under it; or nothing if any has none."""
    sources = [[each for each in sources_of(viewer.layers, layer) if isinstance(each, Image)] for layer in result]
    lies_over = all(isinstance(layer, Image) and (record := record_of(layer)) and record.lies_over for layer in result)
    return [planes[len(planes) // 2] for planes in sources] if lies_over and all(sources) else []


def layers_before(viewer: Any, result: Sequence[Any]) -> list[Any]:
    """Return what each layer of a `result` is shown beside: a layer, or a `MakeBefore` for one.

    There may be nothing.
    """
    makers = [layer.metadata.get(MAKE_BEFORE) for layer in result]
    return makers if all(makers) else input_pictures(viewer, result)


def _share_contrast(viewer: Any, before: Any, after: Any) -> bool:
    """Return whether a result is in its input's units, and its contrast would show that input too."""
    if not ((record := record_of(after)) and record.improves_source):
        return False
    own = limits_for(viewer, before, ndim=3 if "ZYX" in record.axes else 2)
    return own is None or before.contrast_limits == after.contrast_limits or shows_at(own, after.contrast_limits)


class BeforeAfter:
    """This view shows a result and its source on the two sides of a curtain."""

    def __init__(self, viewer: Any, result: Sequence[Any]) -> None:
        close_before_after(viewer)
        result = [layer for layer in result if layer.visible] or result
        if not (before := layers_before(viewer, result)):
            raise ValueError("Select a result that lies over its input, while that input is open.")
        self._viewer, self._stage = viewer, ViewerArrangement(viewer, restores_view=False)
        self.making = BackgroundTask(None, show_error)
        is_made = not isinstance(before[0], Image)
        if is_made:
            before = self._make(before, result)
        if _is_out_of_view(viewer, result[0]):
            viewer.fit_to_view(layers=result)
        self.curtain = Curtain(viewer, result, "before  |  after")
        self._needed = [*before, *self.curtain.layers]
        for layer in self.curtain.layers:
            self._stage.own(layer)
        self._stage.show([self._needed], named=self.curtain.copies[:1])
        if is_made or all(_share_contrast(viewer, *pair) for pair in zip(before, result, strict=True)):
            self._stage.link(list(zip(self.curtain.copies, before, strict=True)))
        else:
            for layer in before:
                if limits := limits_for(viewer, layer):
                    self._stage.set(layer, "contrast_limits", limits)
        self._events = (viewer.dims.events.point, viewer.scene.camera.events.zoom)
        for event in self._events:
            event.connect(self._moved)
        viewer.layers.events.removed.connect(self._removed)
        _OPEN[id(viewer)] = self
        viewer.layers.selection.active = self.curtain.edge  # which also tells the widgets that it is open

    def close(self) -> None:
        if self._detach():
            self._stage.restore()

    def _make(self, makers: Sequence[MakeBefore], result: Sequence[Any]) -> list[Any]:
        """Return layers that look like the `result`, and are empty until their values have been made."""
        layers, control = [], Control()
        for like in result:
            empty = np.broadcast_to(np.float32(np.nan), like.data.shape)
            layers.append(add_copy(self._viewer, like, empty, name="before", blending=like.blending))
            self._stage.own(layers[-1])

        def fill(arrays: Sequence[np.ndarray]) -> None:
            for layer, array in zip(layers, arrays, strict=True):
                layer.data = array

        self.making.start(lambda: [make(control) for make in makers], fill, control)
        return layers

    def _detach(self) -> bool:
        if _OPEN.get(id(self._viewer)) is not self:
            return False
        del _OPEN[id(self._viewer)]
        self.making.cancel()
        for event in self._events:
            event.disconnect(self._moved)
        self._viewer.layers.events.removed.disconnect(self._removed)
        return True

    def _moved(self, _event: Any) -> None:
        self.curtain.draw()

    def _removed(self, event: Any) -> None:
        if event.value in self._needed and self._detach():
            # The layer list must not change while it is telling of a change, and it may be on its way to closing.
            QTimer.singleShot(0, lambda: self._stage.restore() if self._viewer.layers else None)


def _is_out_of_view(viewer: Any, layer: Any) -> bool:
    """Return whether a layer is off screen, as a B-scan is while the view is on the fundus image below it."""
    if viewer.dims.ndisplay == 3:
        return False
    camera, corners = viewer.scene.camera, Raster.of(viewer, layer).grid.corners()[:, displayed_axes(viewer)]
    view = np.divide(viewer.canvas.size, camera.zoom)
    low, high = camera.center[-2:] - view / 2, camera.center[-2:] + view / 2
    shared = np.minimum(high, corners.max(0)) - np.maximum(low, corners.min(0))
    return bool(np.any(shared < _LEAST_IN_VIEW * np.minimum(view, np.ptp(corners, axis=0))))


def before_after_in(viewer: Any) -> BeforeAfter | None:
    return _OPEN.get(id(viewer))


def close_before_after(viewer: Any) -> None:
    if view := before_after_in(viewer):
        view.close()


def toggle_before_after(napari_viewer: Viewer) -> None:
    """Turn the view on or off for the selected result. This is the command in the Layers menu."""
    viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
    if before_after_in(viewer):
        close_before_after(viewer)
        return
    try:
        BeforeAfter(viewer, siblings_of(viewer, next(iter(viewer.layers.selection))) if viewer.layers.selection else [])
    except ValueError as error:
        show_info(str(error))
