"""This module keeps the table of a Labels layer true while the layer is edited."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from ...engine.tables import Measurement, Position
from ..layers.source import full_data
from ..pending import BackgroundTask

_REST_MS = 100


class LabelWatch(QObject):
    """This class measures labels on a thread: at first every frame, and after an edit those on screen."""

    measured = Signal()
    edited = Signal()
    """It comes first, when the labels may have changed."""
    failed = Signal(str)

    def __init__(
        self, layer: Any, measurement: Measurement, point: Callable[[], Mapping[str, int]], parent: QObject
    ) -> None:
        super().__init__(parent)
        self.layer, self.measurement, self._point = layer, measurement, point
        self._waiting: set[Position] = set()
        self._work = BackgroundTask(self, self.failed.emit)
        self._rest = QTimer(self, singleShot=True, interval=_REST_MS, timeout=self._start)
        # Undo sends no paint event, but it redraws.
        self._events = (layer.events.paint, layer.events.set_data)
        for event in self._events:
            event.connect(self._touched)
        layer.events.data.connect(self._replaced)

    @property
    def busy(self) -> bool:
        return self._work.busy or bool(self._waiting)

    def check_all(self) -> None:
        """Look at every frame, for a script or an undo may have changed one that is not on screen."""
        self._waiting.update(self.measurement.positions())
        self._start()

    def catch_up(self) -> None:
        """Do `check_all`, and wait for it. A frame that has not changed costs only a checksum."""
        self.check_all()
        self._work.finish()

    def close(self) -> None:
        for event in self._events:
            event.disconnect(self._touched)
        self.layer.events.data.disconnect(self._replaced)
        self._rest.stop()
        self._work.cancel()
        self._waiting.clear()
        self.deleteLater()

    def _touched(self, _event: Any = None) -> None:
        self._waiting.update(self.measurement.positions(self._point()))
        self._rest.start()

    def _replaced(self, _event: Any = None) -> None:
        data, labels = full_data(self.layer), self.measurement.labels
        if tuple(data.shape) != tuple(labels.data.shape):
            self.failed.emit("The labels have changed their shape: press Measure.")
        else:
            labels.data = data
            self.check_all()

    def _start(self) -> None:
        if self._waiting and not self._work.busy:
            self.edited.emit()
            self._work.start(partial(self.measurement.update, sorted(self._waiting)), self._deliver)
            self._waiting.clear()

    def _deliver(self, has_changed: bool) -> None:
        if has_changed:
            self.measured.emit()
        self._start()
