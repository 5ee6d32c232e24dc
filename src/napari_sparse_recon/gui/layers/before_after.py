"""A result beside its source, on the two sides of a curtain. A viewer has at most one such view."""

from collections.abc import Sequence
from typing import Any

from napari.utils.notifications import show_info
from napari.viewer import Viewer
from qtpy.QtCore import QTimer

from .curtain import Curtain
from .lineage import sources_of
from .record import record_of
from .siblings import siblings_of
from .stage import Stage

_OPEN: dict[int, "BeforeAfter"] = {}


def layers_before(viewer: Any, result: Sequence[Any]) -> list[Any]:
    """What each layer of a `result` is shown beside, or nothing if there is no such thing."""
    sources = [[each for each in sources_of(viewer.layers, layer) if hasattr(each, "gamma")] for layer in result]
    is_picture = all(hasattr(layer, "gamma") and (record := record_of(layer)) and record.lies_over for layer in result)
    return [planes[len(planes) // 2] for planes in sources] if is_picture and all(sources) else []


class BeforeAfter:
    def __init__(self, viewer: Any, result: Sequence[Any]) -> None:
        close_before_after(viewer)
        result = [layer for layer in result if layer.visible] or result
        if not (before := layers_before(viewer, result)):
            raise ValueError("Select a result that lies over its input, while that input is open.")
        self._viewer, self._stage = viewer, Stage(viewer, restores_view=False)
        self.curtain = Curtain(viewer, result, "before  |  after")
        self._needed = [*before, *self.curtain.layers]
        for layer in self.curtain.layers:
            self._stage.own(layer)
        self._stage.show([self._needed], named=self.curtain.copies[:1])
        self._events = (viewer.dims.events.point, viewer.scene.camera.events.zoom)
        for event in self._events:
            event.connect(self._moved)
        viewer.layers.events.removed.connect(self._removed)
        _OPEN[id(viewer)] = self
        viewer.layers.selection.active = self.curtain.edge  # which also tells the widgets that it is open

    def close(self) -> None:
        if self._detach():
            self._stage.restore()

    def _detach(self) -> bool:
        if _OPEN.get(id(self._viewer)) is not self:
            return False
        del _OPEN[id(self._viewer)]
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


def before_after_in(viewer: Any) -> BeforeAfter | None:
    return _OPEN.get(id(viewer))


def close_before_after(viewer: Any) -> None:
    if view := before_after_in(viewer):
        view.close()


def toggle_before_after(napari_viewer: Viewer) -> None:
    """The command in the Layers menu, for the selected result."""
    viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
    if before_after_in(viewer):
        close_before_after(viewer)
        return
    try:
        BeforeAfter(viewer, siblings_of(viewer, next(iter(viewer.layers.selection))) if viewer.layers.selection else [])
    except ValueError as error:
        show_info(str(error))
