"""This module removes the layers that were drawn over labels, once nothing keeps them true."""

from typing import Any

from qtpy.QtCore import QObject, QTimer


class DeferredLayerRemover(QObject):
    """This class removes the layers that it is given. The removal waits, as napari may be removing layers itself."""

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._layers: list[Any] = []
        self._soon = QTimer(self, singleShot=True, timeout=self.remove_now)

    def add(self, layer: Any) -> None:
        self._layers.append(layer)
        self._soon.start()

    def remove_now(self) -> None:
        while self._layers:
            if (layer := self._layers.pop()) in self._viewer.layers:
                self._viewer.layers.remove(layer)
