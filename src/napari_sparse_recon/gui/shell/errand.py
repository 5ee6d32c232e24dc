"""A short piece of work off the GUI thread."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer

from ...engine.execution.background import Background
from ..controls.status import StatusLabel

_POLL_MS = 30


class Errand(QObject):
    """Does one thing at a time, and tells the `status` if that fails."""

    def __init__(self, status: StatusLabel) -> None:
        super().__init__(status)
        self._status = status
        self._work: tuple[Background[Any], Callable[[Any], None]] | None = None
        self._timer = QTimer(self, interval=_POLL_MS, timeout=self._poll)

    @property
    def busy(self) -> bool:
        return self._work is not None

    def start(self, work: Callable[[], Any], deliver: Callable[[Any], None]) -> None:
        if self.busy:
            raise ValueError("Wait until the last one has finished.")
        self._work = Background(work), deliver
        self._timer.start()

    def _poll(self) -> None:
        assert self._work
        background, deliver = self._work
        if background.done:
            self._timer.stop()
            self._work = None
            with self._status.telling_errors():
                if background.error:
                    raise background.error
                deliver(background.value)
