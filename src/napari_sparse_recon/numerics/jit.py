"""How kernels are compiled: without the GIL, cached where possible, and never with ``parallel=True``.

numba's own threading layer aborts the process when napari colours labels at the same time, so kernels take a
``start, stop`` range and `parallel.in_parallel` spreads them over the cores.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything that lets loops vectorise, except the flags that assume away NaN and infinity.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"}}


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package nor the home folder is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Keep it in their file: the cache watches that file only."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


class _CompileWatcher(event.Listener):
    depth = 0

    def on_start(self, _: Any) -> None:
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1


_watcher = _CompileWatcher()
event.register("numba:compile", _watcher)


def is_compiling() -> bool:
    """Whether some thread is compiling a kernel, as opposed to loading it from the cache."""
    return _watcher.depth > 0
