"""This module executes a run on a worker thread, and polls it from the GUI thread.

No signal crosses threads, so nothing can queue up.
"""

import time
from collections.abc import Callable, Mapping
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from ...core.result import Result
from ...engine.execution.control import BackgroundThread, Control
from ...engine.execution.solve import explain
from ..layers.live import LiveLayers

_POLL_MS = 25
_SLIDER_REST_SECONDS = 0.4
"""While a slider moves, napari draws each slice anyway."""
_UNSEEN_SECONDS = 3.0
"""This says how long news of other slices than the one on screen may wait. Drawing takes time from the solver."""


def stop_with(owner: QObject, control: Control) -> None:
    """End the work when `owner` is destroyed."""
    # Not a lambda: the garbage collector can clear one before it destroys the owner, and calling it then crashes.
    owner.destroyed.connect(control.stop)


class LiveRun(QObject):
    """This class starts the run of `display` and keeps its layers up to date.

    `ended` is emitted once, however it ends.
    """

    progressed = Signal()
    ended = Signal()

    def __init__(
        self,
        display: LiveLayers,
        parent: QObject,
        report: Callable[[Result], str],
        *,
        extras: bool = True,
        execute: Callable[[], Result] | None = None,
    ) -> None:
        """`execute` takes the place of the run's own."""
        super().__init__(parent)
        self.display, self.run = display, display.run
        self._extras = extras
        self.result: Result | None = None
        self.report, self.error, self.active = "", "", True
        self.seconds = 0.0
        """This is the time spent running, without pauses."""
        self._shown, self._next_draw, self._last_tick = 0, 0.0, time.monotonic()
        self._drawn_focus: Mapping[str, int] | None = None
        run = self.run  # the worker must not keep this QObject alive

        def work() -> tuple[Result, str]:
            result = (execute or run.execute)()
            return result, report(result)

        run.focus = display.source.point(display.viewer)
        self.background = BackgroundThread(work, run.control)
        stop_with(self, run.control)
        self._timer = QTimer(self, interval=_POLL_MS, timeout=self._tick)
        self._timer.start()
        if not display.parts:
            self._draw(display.blank() if run.store.in_memory else run.store.shown())

    def stop(self) -> None:
        """End now, keeping the last iterate. The worker follows at its next checkpoint."""
        if self.active:
            self.run.control.stop()
            self._end()

    def _tick(self) -> None:
        now = time.monotonic()
        self.seconds += 0 if self.run.control.paused else now - self._last_tick
        self._last_tick = now
        if self.display.was_deleted():
            self.stop()
        elif self.background.done:
            if self.background.error:
                self.error = explain(self.background.error)
            elif self.background.value:
                self.result, self.report = self.background.value
            self._end()
        else:
            if (focus := self.display.source.point(self.display.viewer)) != self.run.focus:
                self.run.focus, self._next_draw = focus, max(self._next_draw, now + _SLIDER_REST_SECONDS)
            is_seen = self.run.progress.version_in_focus > self._shown or self.run.focus != self._drawn_focus
            if now >= self._next_draw + _UNSEEN_SECONDS * (not is_seen) and self._draw_newest():
                # Drawing in 3-D view can be slow; leave most of the time to the user.
                self._next_draw = now + 4 * (time.monotonic() - now)
            self.progressed.emit()

    def _draw_newest(self) -> bool:
        version, self._drawn_focus = self.run.progress.version, self.run.focus
        if self.display.was_deleted():
            return False
        if version == self._shown:
            if version:  # the user may have moved to a frame that is solved
                self.display.reveal()
            return False
        self._shown = version
        self._draw(self.run.store.shown())
        return True

    def _draw(self, arrays: dict[str, Any]) -> None:
        try:
            self.display.draw(arrays if self._extras else {"data": arrays["data"]})
            self.display.reveal()
        except Exception as error:
            self.error, self.result = explain(error), None
            self.run.control.stop()

    def _end(self) -> None:
        self.active = False
        self._timer.stop()
        if self.display.parts:  # unless another preview has taken them over
            self._draw_newest()
        if self._shown:
            self.display.finish(self.result, self.run.recipe)
        else:
            self.display.remove()
        self.ended.emit()
