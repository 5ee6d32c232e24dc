"""This module reads a part of an array of any kind, and stacks arrays without reading them.

To compute even one chunk, dask lists all of an array's chunks, so a long series would cost more for each of its
frames. The dask arrays that our readers make therefore hold, in their graph, a source that can be sliced directly.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
from dask.base import is_dask_collection
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync

from ..numerics.parallel import checkpoint

Index = tuple[int | slice, ...]

_CHUNK_VALUES, _CHUNK_SIDE = 2**20, 2048


def materialize(array: Any) -> np.ndarray:
    """Return the values of an array, computed on this thread alone if they can be."""
    if (source := source_of(array)) is not None:
        return source[(slice(None),) * array.ndim]
    if not is_dask_collection(array):
        return np.asarray(array)
    distributed = sys.modules.get("distributed")
    held = distributed.futures_of(array) if distributed else ()  # the chunks of a persisted array are on its cluster
    return np.asarray(array.compute(scheduler=held[0].client.get if held else get_sync))


def read_part(array: Any, index: Index) -> np.ndarray:
    source = source_of(array)
    if source is not None:
        return source[(*index, *[slice(None)] * (array.ndim - len(index)))]
    values = materialize(array[index])
    if (folder := zarr_folder_of(array)) and not folder.exists():  # its chunks were then read as blank ones
        raise FileNotFoundError(f"{folder} was moved or deleted while it was being read.")
    return values


def zarr_folder_of(array: Any) -> Path | None:
    """Return the folder of an array that the caller opened with Zarr, and None for any other."""
    root = getattr(getattr(array, "store", None), "root", None)
    return root / array.path if isinstance(root, Path) else None


def with_source(array: Any, source: Any) -> Any:
    """Return the dask array with a `source`, an object that gives the same values when it is sliced.

    The source is a key of the graph that no task needs, so it is pickled with the array and culled from any compute.
    The key holds the array's name, which dask changes whenever the values change, as on assignment.
    """
    key, graph = _source_key(array), array.dask
    graph = HighLevelGraph({**graph.layers, key: {key: source}}, {**graph.dependencies, key: set()})
    return dask.array.Array(graph, array.name, array.chunks, meta=array)


def source_of(array: Any) -> Any:
    """Return what `with_source` gave this very array, or None."""
    if not isinstance(array, dask.array.Array):
        return None
    key = _source_key(array)
    return array.dask.layers.get(key, {}).get(key)


def _source_key(array: Any) -> str:
    return f"sparse-recon-source-{array.name}"


def rearranged(array: Any, shape: Sequence[int], order: Sequence[int]) -> Any:
    """Return ``array.reshape(shape).transpose(order)``, which keeps its source if only axes of length 1 come or go."""
    shape, order = tuple(shape), tuple(order)
    result, source = array.reshape(shape).transpose(order), source_of(array)
    if source is None or [size for size in shape if size > 1] != [size for size in array.shape if size > 1]:
        return result
    return with_source(result, _RearrangedSource(source, tuple(array.shape), shape, order))


def middle_index(axes: str, shape: Sequence[int], side: int) -> Index:
    """Return the index of a square in the middle of the middle plane, with its channels and colours."""
    return tuple(
        slice(max(0, (size - side) // 2), (size + side) // 2) if axis in "YXCS" else size // 2
        for axis, size in zip(axes, shape, strict=True)
    )


def sliced(array: Any, axis: int, index: int) -> Any:
    """Return the part at one `index` along an `axis`, which keeps the array's source."""
    part, source = array[(slice(None),) * axis + (index,)], source_of(array)
    return part if source is None else with_source(part, _SlicedSource(source, axis, index))


def mapped(array: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Return a dask array that applies a `function` of single values to each part as it is read.

    It keeps the source.
    """
    result, source = (
        array.map_blocks(function, meta=function(np.zeros((0,) * array.ndim, array.dtype))),
        source_of(array),
    )
    return result if source is None else with_source(result, _MappedSource(source, function))


def usual_chunks(shape: Sequence[int]) -> list[int]:
    """Return the most that is handled at once along each axis: a tile of a large plane, or several small ones."""
    chunks = [1] * (len(shape) - 2) + [_CHUNK_SIDE] * len(shape[-2:])
    if len(shape) > 2:
        chunks[-3] = max(1, _CHUNK_VALUES // math.prod(shape[-2:]))
    return chunks


def chunk_windows(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Yield each chunk in turn. Pause and Stop act between them."""
    for corner in np.ndindex(*(math.ceil(size / step) for size, step in zip(shape, chunks, strict=True))):
        checkpoint()
        yield tuple(slice(index * step, (index + 1) * step) for index, step in zip(corner, chunks, strict=True))


@dataclass(frozen=True)
class _MappedSource:
    """This source applies a function to the values of another."""

    source: Any
    function: Callable[[np.ndarray], np.ndarray]

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.function(self.source[index])


@dataclass(frozen=True)
class _SlicedSource:
    """This source is another at one index along an axis."""

    source: Any
    axis: int
    index: int

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.source[(*index[: self.axis], self.index, *index[self.axis :])]


@dataclass(frozen=True)
class _RearrangedSource:
    """This source is another with its axes reordered, and with axes of length 1 added or removed."""

    source: Any
    source_shape: tuple[int, ...]
    shape: tuple[int, ...]
    order: tuple[int, ...]

    def __getitem__(self, index: Index) -> np.ndarray:
        wanted = [index[self.order.index(axis)] for axis in range(len(index))]
        spans = [part if isinstance(part, slice) else slice(part, part + 1) for part in wanted]
        long = (span for span, size in zip(spans, self.shape, strict=True) if size > 1)
        block = self.source[tuple(next(long) if size > 1 else slice(None) for size in self.source_shape)]
        block = block.reshape([len(range(size)[span]) for span, size in zip(spans, self.shape, strict=True)])
        return block.transpose(self.order)[tuple(slice(None) if isinstance(part, slice) else 0 for part in index)]


def stacked(arrays: Sequence[Any]) -> Any:
    """Stack the arrays along a new first axis."""
    return with_source(dask.array.stack([as_dask(array) for array in arrays]), _StackedSource(tuple(arrays)))


def as_dask(array: Any) -> Any:
    # Naming a chunk by its content would read all of it here.
    if isinstance(array, dask.array.Array):
        return array
    return dask.array.from_array(_Uncopied(array), chunks=(1,) * (array.ndim - 2) + (-1, -1), name=False)


class _Uncopied:
    """This class hides a NumPy array from `dask.array.from_array`, which would copy it."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._array[index])


@dataclass(frozen=True, eq=False)
class _StackedSource:
    """This source reads from several arrays that are stacked along a first axis."""

    arrays: tuple[Any, ...]

    def __getitem__(self, index: Index) -> np.ndarray:
        if isinstance(index[0], slice):
            return np.stack([read_part(array, index[1:]) for array in self.arrays[index[0]]])
        return read_part(self.arrays[index[0]], index[1:])
