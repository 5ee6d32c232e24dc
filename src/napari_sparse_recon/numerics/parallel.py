"""The cores that a solver may use, and the points at which it can be paused or stopped.

Whoever runs a solver sets both with `working`. The solver itself only calls `in_parallel` and the transforms, which
pass a `checkpoint`; a long stretch that calls neither should call `checkpoint` itself.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..machine import usable_cores

T = TypeVar("T")
U = TypeVar("U")

CORES = usable_cores()
# Below this many elements, handing work to another thread costs more than it saves.
_ELEMENTS_PER_THREAD = 30_000
_LARGE_PER_THREAD, _FINEST_SHARES = 2**20, 64
_CACHE_LINE = 64

_threads: ContextVar[int] = ContextVar("threads", default=CORES)
_checkpoint: ContextVar[Callable[[], None]] = ContextVar("checkpoint", default=lambda: None)
# Threads start on demand. The spare ones keep a paused run from starving another.
_pool = ThreadPoolExecutor(8 * CORES, thread_name_prefix="sparse-recon-kernel")


@dataclass(frozen=True)
class Scratch:
    """As an argument of `in_parallel`, it gives each thread an array of its own, which starts on a cache line.

    It begins as zeros, and then holds whatever that thread's last share left in it.
    """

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
    """Return how many threads to put on a job that touches `elements` values."""
    allowed = _threads.get()
    return allowed if elements is None else max(1, min(allowed, elements // _ELEMENTS_PER_THREAD))


def in_parallel(kernel: Callable[..., T], length: int, *arguments: Any, evenly: bool = False) -> list[T]:
    """Call ``kernel(start, stop, *arguments)`` on consecutive shares of ``range(length)``, on all allowed threads.

    Returns the shares' results in order, so that ``sum(in_parallel(...))`` is a reduction. A small job, or one that is
    shared `evenly`, has one share for each thread. A large one has ever smaller shares, which go to whichever thread is
    free, since cores are seldom equally fast.
    """
    elements = max([getattr(argument, "size", 0) for argument in arguments], default=0)
    threads = max(1, min(thread_count(elements or None), length))
    if threads == 1:  # a small job costs less than sharing it out would
        checkpoint()
        return [kernel(0, length, *[each.make() if isinstance(each, Scratch) else each for each in arguments])]
    if evenly or elements < threads * _LARGE_PER_THREAD:
        edges = [length * share // threads for share in range(threads + 1)]
    else:
        edges = _shrinking_shares(length, threads)
    return _run_shares(kernel, edges, threads, arguments)


def map_parallel(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Return ``[function(item) for item in items]``, with one core per item. The function should release the GIL."""
    items = list(items)
    threads = max(1, min(thread_count(), len(items)))
    kernel = partial(_map_share, function, items, _checkpoint.get())
    return [
        result for share in _run_shares(kernel, _shrinking_shares(len(items), threads), threads, ()) for result in share
    ]


def _shrinking_shares(length: int, threads: int) -> list[int]:
    """Return the edges of shares that each hold half of one thread's part of what is left."""
    edges, least = [0], -(-length // (_FINEST_SHARES * threads))
    while edges[-1] < length:
        edges.append(min(length, edges[-1] + max(least, (length - edges[-1]) // (2 * threads))))
    return edges


def _run_shares(kernel: Callable[..., T], edges: list[int], threads: int, arguments: tuple[Any, ...]) -> list[T]:
    checkpoint()
    waiting, results = deque(enumerate(pairwise(edges))), {}

    def take_shares() -> None:
        own = [each.make() if isinstance(each, Scratch) else each for each in arguments]
        while True:
            try:
                index, share = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = kernel(*share, *own)
            except BaseException:
                waiting.clear()
                raise

    futures = [_pool.submit(take_shares) for _ in range(threads - 1)]
    try:
        take_shares()
    finally:
        wait(futures)
    for future in futures:
        future.result()
    return [results[index] for index in range(len(edges) - 1)]


def side_by_side(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """Return the results of two functions that release the GIL, on a core each."""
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
