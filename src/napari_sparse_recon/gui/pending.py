"""This module does work off the GUI thread, and hands its value over on it."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from ..engine.execution.control import BackgroundThread, Control
from ..engine.execution.solve import explain

_POLL_MS = 30


class BackgroundTask(QObject):
    """This class runs one piece of work at a time. If it or its delivery fails, `fail` is told why."""

    waited = Signal()
    """It is emitted again and again while the work goes on."""

    def __init__(self, parent: QObject | None, fail: Callable[[str], None]) -> None:
        super().__init__(parent)
        self._fail = fail
        self._work: tuple[BackgroundThread[Any], Callable[[Any], None]] | None = None
        self._timer = QTimer(self, interval=_POLL_MS, timeout=self._poll)

    @property
    def busy(self) -> bool:
        return self._work is not None

    def start(self, work: Callable[[], Any], deliver: Callable[[Any], None], control: Control | None = None) -> None:
        """Start `work`, and `deliver` its value. It takes the place of any that is still going."""
        self.cancel()
        self._work = BackgroundThread(work, control), deliver
        self._timer.start()

    def finish(self) -> None:
        """Wait for the work, and for any that its delivery starts."""
        while self._work:
            self._work[0].wait()
            self._poll()

    def cancel(self) -> None:
        if self._work:
            self._work[0].control.stop()
        self._work = None
        self._timer.stop()

    def _poll(self) -> None:
        assert self._work
        background, deliver = self._work
        if not background.done:
            self.waited.emit()
            return
        self._work = None
        self._timer.stop()
        try:
            if background.error:
                raise background.error
            if not background.control.stopped:
                deliver(background.value)
        except Exception as error:
            self._fail(explain(error))
