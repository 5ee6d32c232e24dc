"""Pausing and stopping a run from another thread."""

import threading


class Stopped(BaseException):
    """Unwinds a solver whose run was stopped. Like `KeyboardInterrupt`, it passes through ``except Exception``."""


class Control:
    """Pausing or stopping its `parent` does the same to it, but not the other way round."""

    def __init__(self, parent: "Control | None" = None) -> None:
        self.parent = parent
        self._running = threading.Event()
        self._running.set()
        self.stopped = False

    @property
    def paused(self) -> bool:
        return not self._running.is_set()

    def pause(self) -> None:
        if not self.stopped:
            self._running.clear()

    def resume(self) -> None:
        self._running.set()

    def stop(self) -> None:
        self.stopped = True
        self._running.set()

    def checkpoint(self) -> None:
        if self.parent:
            self.parent.checkpoint()
        self._running.wait()
        if self.stopped:
            raise Stopped
