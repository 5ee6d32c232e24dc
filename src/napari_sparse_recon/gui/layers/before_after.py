"""This module shows a result beside its source, on the two sides of a curtain. A viewer has at most one such view."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_error, show_info
from napari.viewer import Viewer
from qtpy.QtCore import QTimer

from ...engine.execution.control import Control
from ..pending import BackgroundTask
from .contrast import limits_for
from .curtain import Curtain, add_copy
from .lineage import sources_of
from .raster import Raster, displayed_axes
from .record import record_of
from .siblings import siblings_of
from .stage import ViewerArrangement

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
        if is_made or all((record := record_of(layer)) and record.improves_source for layer in result):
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
