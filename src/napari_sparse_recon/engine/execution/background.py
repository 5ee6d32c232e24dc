"""Work on a thread of its own, for a front end that polls."""

import atexit
import threading
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ...numerics.parallel import CORES, working
from .blas import single_threaded_blas
from .control import Control, Stopped

T = TypeVar("T")

_alive: "weakref.WeakSet[Background[Any]]" = weakref.WeakSet()


class Background(Generic[T]):
    """Starts `work` at once. When it is `done`, it has a `value` or an `error`, or neither if it was stopped."""

    def __init__(self, work: Callable[[], T], control: Control | None = None) -> None:
        self.control = control or Control()
        self.value: T | None = None
        self.error: Exception | None = None
        # Not Thread.join: once Ctrl-C has interrupted that, the thread passes for ended.
        self._ended = threading.Event()
        _alive.add(self)
        threading.Thread(target=self._work, args=(work,), name="sparse-recon-run", daemon=True).start()

    @property
    def done(self) -> bool:
        return self._ended.is_set()

    def wait(self, timeout: float | None = None) -> bool:
        return self._ended.wait(timeout)

    def _work(self, work: Callable[[], T]) -> None:
        try:
            with single_threaded_blas(), working(CORES, self.control.checkpoint):
                self.value = work()
        except Stopped:
            pass
        except Exception as error:
            self.error = error
        finally:
            self._ended.set()


@atexit.register
def stop_all(timeout: float = 10) -> None:
    """End all background work. A thread left inside compiled code could abort the interpreter as it shuts down."""
    running = list(_alive)
    for background in running:
        background.control.stop()
    for background in running:
        background.wait(timeout)
