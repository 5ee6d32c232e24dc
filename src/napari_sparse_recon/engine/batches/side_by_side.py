"""Several files' runs at once, each feeding a cluster from a thread of its own."""

import threading
from collections.abc import Callable
from typing import Any, Self

from ..execution.control import Control, Stopped

_MOST_RUNS = 32
"""More would only take turns in the interpreter."""
_RELAYED_BYTES_PER_VALUE = 24
"""A value as read, as float32 and as a result, and each of those once more while it is being sent."""
_POLL_SECONDS = 0.1


class SideBySide:
    """A context that ends when its runs have. The first failure stops the others, and is raised."""

    def __init__(self, budget: int, parent: Control) -> None:
        self.control = Control(parent)
        self._budget, self._changed = budget, threading.Condition()
        self._held: list[int] = []
        """The bytes that each run may hold here."""
        self._failures: list[BaseException] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: Any, error: BaseException | None, _traceback: Any) -> None:
        if error:
            self.control.stop()
        with self._changed:
            self._changed.wait_for(lambda: not self._held)
        if self._failures and (error is None or isinstance(error, Stopped)):
            raise self._failures[0] from None

    def start(self, work: Callable[..., None], arguments: tuple[Any, ...], relayed_values: int) -> None:
        """Waits until there is room for a run that passes this many values through this process."""
        needed = min(self._budget, _RELAYED_BYTES_PER_VALUE * relayed_values)
        with self._changed:
            while len(self._held) >= _MOST_RUNS or sum(self._held) + needed > self._budget:
                self._changed.wait(_POLL_SECONDS)
            self.control.checkpoint()
            self._held.append(needed)
        threading.Thread(
            target=self._run, args=(work, arguments, needed), name="sparse-recon-file", daemon=True
        ).start()

    def _run(self, work: Callable[..., None], arguments: tuple[Any, ...], held: int) -> None:
        try:
            work(*arguments)
        except BaseException as failure:
            self._failures.append(failure)
            self.control.stop()
        finally:
            with self._changed:
                self._held.remove(held)
                self._changed.notify_all()
