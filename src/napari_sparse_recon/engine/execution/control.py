"""This module runs work on a thread of its own, pauses and stops it from another, and holds BLAS to one thread."""

import atexit
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from ...numerics.parallel import CORES, working


class Stopped(BaseException):
    """This exception unwinds a solver whose run was stopped.

    Like `KeyboardInterrupt`, it passes through ``except Exception``.
    """


class Control:
    """A control lets another thread pause and stop a run.

    Pausing or stopping its `parent` does the same to it, but not the other way round.
    """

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


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@cache
def _blas_libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # it has a BLAS of its own, which is found only once it is loaded
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread while we work.

    Solvers spread their own work over the cores. BLAS threads on top of that would compete with them, and would make
    results depend on how many pieces run at once. BLAS has one setting per process, so overlapping runs undo their
    limits newest first, whichever run ends.
    """
    with _blas_lock:
        _blas_limits.append(_blas_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


T = TypeVar("T")

_alive: "weakref.WeakSet[BackgroundThread[Any]]" = weakref.WeakSet()


class BackgroundThread(Generic[T]):
    """This class starts `work` at once.

    When it is `done`, it has a `value` or an `error`, or neither if it was stopped.
    """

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
