"""This module streams a result to a Zarr while a viewer shows it."""

import math
import threading
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from dask.array.slicing import normalize_index

from ...core.method import Output
from ...io.images import read_image
from ...io.parts import read_part
from ..planning.channels import chosen_channels
from ..planning.pieces import Placement
from .disk_store import DiskStore
from .store import Outcome


@dataclass(frozen=True, eq=False)
class LazyView:
    """This array, for a viewer, reads only the part that is finally turned into a NumPy array.

    Indexing by numbers, slices and None gives another view, and so does `np.broadcast_to`. A dask array would do, but
    it caches what it has read, and each slice of it costs more the longer the series is.
    """

    read: Callable[[Sequence[range]], np.ndarray]
    """It gives the block of the source that rising ranges select."""
    dtype: np.dtype
    spans: tuple[range, ...]
    """This is the selection along each axis of the source."""
    sources: tuple[int | None, ...]
    """This gives the axis of the source that each of its own stands for; None if it repeats the data."""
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


class WatchedStore(DiskStore):
    """This store's views show finished pieces from the disk, the others' iterates from memory, and NaN for the rest."""

    def __init__(self, output: Path, outputs: Mapping[str, Output], channels: Sequence[int] = ()) -> None:
        """If the finished file has channels that were only passed through, the outputs are these `channels` of it."""
        super().__init__(output, overwrite=False, in_place=not channels)
        self._outputs, self._channels = outputs, channels
        self._iterates: dict[int, tuple[Mapping[str, np.ndarray], Mapping[str, Placement]]] = {}
        self._moving, self._is_published = threading.Lock(), False

    def shown(self) -> dict[str, Any]:
        return {name: LazyView.of(partial(self._read, name), o.shape, o.dtype) for name, o in self._outputs.items()}

    def write(
        self, index: int, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement], outcome: Outcome | None
    ) -> None:
        self._iterates[index] = blocks, placements
        if outcome is not None:
            super().write(index, blocks, placements, outcome)
            del self._iterates[index]

    def publish(self) -> None:
        with self._moving:
            super().publish()
            image = read_image(self.output)
            solved = chosen_channels(image, self._channels) if self._channels else image
            solved = solved.channel(0) if self._channels and "C" not in self._outputs["data"].axes else solved
            self.arrays = {name: (solved if name == "data" else image.extras[name]).data for name in self._outputs}
            self._is_published = True

    def _read(self, name: str, spans: Sequence[range]) -> np.ndarray:
        # Taken first, so that a piece which is finished meanwhile is in one of the two.
        iterates, dtype = self._iterates.copy(), np.dtype(self._outputs[name].dtype)
        with nullcontext() if self._is_published else self._moving:
            if name in self.arrays:
                block = np.array(read_part(self.arrays[name], tuple(slice(s.start, s[-1] + 1, s.step) for s in spans)))
            else:
                block = np.full([len(span) for span in spans], np.nan if dtype.kind == "f" else 0, dtype)
        for blocks, placements in iterates.values():
            _paste(block, spans, blocks[name], placements[name].target)
        return block


def _paste(block: np.ndarray, spans: Sequence[range], piece: np.ndarray, target: Sequence[int | slice]) -> None:
    """Copy in whatever part of a piece lies within the `spans` that `block` holds."""
    extents = [part if isinstance(part, slice) else slice(part, part + 1) for part in target]
    there, here = [], []
    for span, extent in zip(spans, extents, strict=True):
        inside = slice(bisect_left(span, extent.start), bisect_left(span, extent.stop))
        if not (common := span[inside]):
            return
        here.append(inside)
        there.append(slice(common[0] - extent.start, common[-1] + 1 - extent.start, common.step))
    block[tuple(here)] = piece.reshape([extent.stop - extent.start for extent in extents])[tuple(there)]
