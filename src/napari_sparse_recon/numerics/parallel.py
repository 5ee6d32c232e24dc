"""The cores that a solver may use, and the points at which it can be paused or stopped.

Whoever runs a solver sets both with `working`. The solver itself only calls `in_parallel` and the transforms, which
pass a `checkpoint`; a long stretch that calls neither should call `checkpoint` itself.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .limits import usable_cores

T = TypeVar("T")
U = TypeVar("U")

CORES = usable_cores()
# Below this many elements, handing work to another thread costs more than it saves.
_ELEMENTS_PER_THREAD = 30_000
_CACHE_LINE = 64

_threads: ContextVar[int] = ContextVar("threads", default=CORES)
_checkpoint: ContextVar[Callable[[], None]] = ContextVar("checkpoint", default=lambda: None)
# Threads start on demand. The spare ones keep a paused run from starving another.
_pool = ThreadPoolExecutor(8 * CORES, thread_name_prefix="sparse-recon-kernel")


@dataclass(frozen=True)
class Scratch:
    """As an argument of `in_parallel`, it gives each thread its own array of zeros, which starts on a cache line."""

    shape: tuple[int, ...]
    dtype: type[np.generic] = np.float32

    def make(self) -> np.ndarray:
        length = math.prod(self.shape) * np.dtype(self.dtype).itemsize
        memory = np.zeros(length + _CACHE_LINE, np.uint8)
        return np.ndarray(self.shape, self.dtype, memory, -memory.ctypes.data % _CACHE_LINE)


@contextmanager
def working(threads: int, checkpoint: Callable[[], None]) -> Iterator[None]:
    """Give the enclosed code `threads` cores, and a `checkpoint` that may block or raise."""
    threads_token, checkpoint_token = _threads.set(max(1, threads)), _checkpoint.set(checkpoint)
    try:
        yield
    finally:
        _threads.reset(threads_token)
        _checkpoint.reset(checkpoint_token)


def checkpoint() -> None:
    """Wait here while the run is paused; raise if it has been stopped."""
    _checkpoint.get()()


def thread_count(elements: int | None = None) -> int:
    """How many threads to put on a job that touches `elements` values."""
    allowed = _threads.get()
    return allowed if elements is None else max(1, min(allowed, elements // _ELEMENTS_PER_THREAD))


def in_parallel(kernel: Callable[..., T], length: int, *arguments: Any) -> list[T]:
    """Call ``kernel(start, stop, *arguments)`` on consecutive shares of ``range(length)``, a thread each.

    Returns the shares' results in order, so that ``sum(in_parallel(...))`` is a reduction.
    """
    checkpoint()
    elements = max((getattr(argument, "size", 0) for argument in arguments), default=0)
    shares = max(1, min(thread_count(elements or None), length))
    first, *others = [
        (start, stop, *[each.make() if isinstance(each, Scratch) else each for each in arguments])
        for start, stop in pairwise(length * share // shares for share in range(shares + 1))
    ]
    futures = [_pool.submit(kernel, *share) for share in others]
    try:
        own = kernel(*first)
    finally:
        wait(futures)
    return [own, *(future.result() for future in futures)]


def map_parallel(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """``[function(item) for item in items]`` with one core per item, for functions that release the GIL."""
    items = list(items)
    shares = in_parallel(partial(_map_share, function, items, _checkpoint.get()), len(items))
    return [result for share in shares for result in share]


def side_by_side(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """The results of two functions that release the GIL, on a core each."""
    jobs: list[Callable[[], Any]] = [first, second]
    one, other = map_parallel(lambda job: job(), jobs)
    return one, other


def _map_share(function: Callable[[T], U], items: list[T], check: Callable[[], None], start: int, stop: int) -> list[U]:
    results = []
    with working(1, check):
        for item in items[start:stop]:
            check()
            results.append(function(item))
    return results
