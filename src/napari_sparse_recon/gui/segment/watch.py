"""Keeping the table of a Labels layer true while the layer is edited."""

from collections.abc import Callable, Mapping
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from ...engine.execution.background import Background
from ...engine.execution.failures import explain
from ...engine.tables.measurement import Measurement, Position
from ..layers.source import full_data

_REST_MS, _POLL_MS = 100, 20


class LabelWatch(QObject):
    """Measures on a thread: at first every frame, and after an edit those on screen."""

    measured = Signal()
    edited = Signal()
    """Comes first, when the labels may have changed."""
    failed = Signal(str)

    def __init__(
        self, layer: Any, measurement: Measurement, point: Callable[[], Mapping[str, int]], parent: QObject
    ) -> None:
        super().__init__(parent)
        self.layer, self.measurement, self._point = layer, measurement, point
        self._waiting: set[Position] = set()
        self._work: Background[bool] | None = None
        self._rest = QTimer(self, singleShot=True, interval=_REST_MS, timeout=self._start)
        self._poll = QTimer(self, interval=_POLL_MS, timeout=self._collect)
        # Undo sends no paint event, but it redraws.
        self._events = (layer.events.paint, layer.events.set_data)
        for event in self._events:
            event.connect(self._touched)
        layer.events.data.connect(self._replaced)

    @property
    def busy(self) -> bool:
        return bool(self._work or self._waiting)

    def check_all(self) -> None:
        """Look at every frame, for a script or an undo may have changed one that is not on screen."""
        self._waiting.update(self.measurement.positions())
        self._start()

    def catch_up(self) -> None:
        """The same, and wait for it. A frame that has not changed costs only a checksum."""
        self.check_all()
        while self._work:
            self._work.wait()
            self._collect()

    def close(self) -> None:
        for event in self._events:
            event.disconnect(self._touched)
        self.layer.events.data.disconnect(self._replaced)
        self._rest.stop()
        self._poll.stop()
        if self._work:
            self._work.control.stop()
        self._work, self._waiting = None, set()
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
        if self._waiting and not self._work:
            self.edited.emit()
            positions, update = sorted(self._waiting), self.measurement.update
            self._waiting, self._work = set(), Background(lambda: update(positions))
            self._poll.start()

    def _collect(self) -> None:
        if not (self._work and self._work.done):
            return
        work, self._work = self._work, None
        self._poll.stop()
        if work.error:
            self.failed.emit(explain(work.error))
            return
        if work.value:
            self.measured.emit()
        self._start()
