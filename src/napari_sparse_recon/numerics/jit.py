"""How kernels are compiled: without the GIL, cached where possible, and never with ``parallel=True``.

numba's own threading layer aborts the process when napari colours labels at the same time, so kernels take a
``start, stop`` range and `parallel.in_parallel` spreads them over the cores.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Everything that lets loops vectorise, except the flags that assume away NaN and infinity.
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "no_cfunc_wrapper": True,
}
_WITHOUT_MEMORY = _OPTIONS | {"_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return _cached(function, _OPTIONS)


def lean_kernel(function: Function) -> Function:
    """Compile a `kernel` that makes no array but views. With no references to count, that is a third faster."""
    return _cached(function, _WITHOUT_MEMORY)


def subroutine(function: Function) -> Function:
    """Compile a `lean_kernel` that only other kernels can call. Keep it in their file, as for `inline`."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_WITHOUT_MEMORY)(function))


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Keep it in their file: the cache watches that file only."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def _cached(function: Function, options: dict[str, Any]) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package nor the home folder is writable
        return cast(Function, numba.njit(**options)(function))


class _CompileWatcher(event.Listener):
    """Counts the compilations that are under way."""

    depth = 0

    def on_start(self, _: Any) -> None:
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1


_watcher = _CompileWatcher()
event.register("numba:compile", _watcher)


def is_compiling() -> bool:
    """Return whether some thread is compiling a kernel, as opposed to loading it from the cache."""
    return _watcher.depth > 0
