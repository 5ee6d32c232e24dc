"""An array for a viewer, which reads only the part that is finally turned into a NumPy array.

A dask array would do, but it caches what it has read, and each slice of it costs more the longer the series is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dask.array.slicing import normalize_index


@dataclass(frozen=True, eq=False)
class LazyView:
    """Indexing by numbers, slices and None gives another view, and so does `np.broadcast_to`."""

    read: Callable[[Sequence[range]], np.ndarray]
    """Gives the block of the source that rising ranges select."""
    dtype: np.dtype
    spans: tuple[range, ...]
    """The selection along each axis of the source."""
    sources: tuple[int | None, ...]
    """The axis of the source that each of its own stands for; None if it repeats the data."""
    shape: tuple[int, ...]

    @classmethod
    def of(cls, read: Callable[[Sequence[range]], np.ndarray], shape: tuple[int, ...], dtype: Any) -> Self:
        return cls(read, np.dtype(dtype), tuple(map(range, shape)), tuple(range(len(shape))), shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        spans, kept, axes = list(self.spans), [], iter(zip(self.sources, self.shape, strict=True))
        for part in normalize_index(index, self.shape):
            source, length = (None, 1) if part is None else next(axes)
            if part is None or isinstance(part, slice):
                window = part or slice(None)
                kept.append((source, len(range(length)[window])))
            else:
                window = slice(part.__index__(), part + 1)
            if source is not None:
                spans[source] = spans[source][window]
        view = replace(self, spans=tuple(spans), sources=tuple(s for s, _ in kept), shape=tuple(n for _, n in kept))
        return view if kept else np.asarray(view)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if not self.size:
            return np.empty(self.shape, dtype or self.dtype)
        block = self.read([span if span.step > 0 else span[::-1] for span in self.spans])
        block = np.flip(block, tuple(axis for axis, span in enumerate(self.spans) if span.step < 0))
        block = block.reshape([1 if source is None else len(self.spans[source]) for source in self.sources])
        return np.asarray(block if block.shape == self.shape else np.broadcast_to(block, self.shape), dtype)

    def __array_function__(self, function: Any, _types: Any, arguments: Sequence[Any], keywords: Any) -> Any:
        if function is np.broadcast_to and len(shape := tuple(arguments[1])) == self.ndim:
            if any(old not in (1, new) for old, new in zip(self.shape, shape, strict=True)):
                raise ValueError(f"An array of shape {self.shape} cannot be broadcast to {shape}.")
            axes = zip(self.sources, self.shape, shape, strict=True)
            return replace(
                self, sources=tuple(source if old == new else None for source, old, new in axes), shape=shape
            )
        return function._implementation(*arguments, **keywords)
