"""This module makes arrays that stay on disk until a part of them is needed.

They pickle, and any thread may read them.
"""

import itertools
import math
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from .faults import FormatError, check_size, reading
from .parts import with_source

Window = tuple[slice, ...]

# A plane above this many bytes is read in parts, where the format allows.
_LARGE_PLANE, _PART_SIDE = 2**26, 2048


def lazy_planes(
    path: Path,
    read: Callable[[int, Window], np.ndarray],
    shape: Sequence[int],
    plane_ndim: int,
    dtype: Any,
    *,
    in_parts: bool = False,
    one_of_many: bool = False,
) -> Any:
    """Return the array whose planes, counted in C order, ``read(number, window)`` gives.

    A single small plane is read at once, unless it is `one_of_many`. `in_parts` says that reading a window costs less
    than reading its plane.
    """
    shape = tuple(map(int, shape))
    check_size(shape, plane_ndim, dtype)
    planes, plane = _PlaneReader(read, shape, plane_ndim, np.dtype(dtype).newbyteorder("=")), shape[-plane_ndim:]
    large = math.prod(plane) * planes.dtype.itemsize > _LARGE_PLANE
    if len(shape) == plane_ndim and not (large or one_of_many):
        return planes[(slice(None),) * plane_ndim]
    parts = tuple(min(size, _PART_SIDE) for size in plane) if large and in_parts else plane
    return lazy_array(path, planes, (1,) * (len(shape) - plane_ndim) + parts)


def lazy_array(path: Path, array: Any, chunks: Sequence[int]) -> Any:
    """Return a dask array over anything that can be sliced."""
    if array.dtype.kind not in "biufc":
        raise FormatError(f"it holds {array.dtype}, not numbers")
    guarded = _Guarded(path, array)
    meta = np.empty((0,) * guarded.ndim, guarded.dtype)
    lazy = dask.array.from_array(guarded, tuple(chunks), name=f"read-{uuid.uuid4().hex}", fancy=False, meta=meta)
    return with_source(lazy, guarded)


class _Guarded:
    """This array reports a failed read as a fault of its file."""

    def __init__(self, path: Path, array: Any) -> None:
        self._path, self._array = path, array
        self.shape, self.ndim, self.dtype = tuple(array.shape), len(array.shape), array.dtype.newbyteorder("=")

    def __getitem__(self, index: Any) -> np.ndarray:
        with reading(self._path):
            values = np.asarray(self._array[index], self.dtype)
            self._path.stat()  # Zarr reads the chunks of a folder that has gone as blank ones
            return values


class _PlaneReader:
    """This array is sliced by reading each plane that the slice touches."""

    def __init__(
        self, read: Callable[[int, Window], np.ndarray], shape: tuple[int, ...], plane_ndim: int, dtype: np.dtype
    ) -> None:
        self._read, self._lead, self.shape, self.dtype = read, len(shape) - plane_ndim, shape, dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        picked = [range(size)[part] for size, part in zip(self.shape, index, strict=True)]
        spans = [span if isinstance(span, range) else range(span, span + 1) for span in picked]
        block = np.empty([len(span) for span in spans], self.dtype)
        if block.size:
            inner = spans[self._lead :]
            window = tuple(slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1) for span in inner)
            steps = tuple(slice(None, None, span.step) for span in inner)
            planes = block.reshape(-1, *block.shape[self._lead :])
            for plane, where in zip(planes, itertools.product(*spans[: self._lead]), strict=True):
                number = int(np.ravel_multi_index(where, self.shape[: self._lead])) if where else 0
                plane[...] = self._read(number, window)[steps]
        return block.reshape([len(span) for span in picked if isinstance(span, range)])


class UnchangedFile:
    """This is a file that must stay as it was when its header was read."""

    def __init__(self, path: Path) -> None:
        self._path, self._stamp = path, _stamp(path)

    @property
    def path(self) -> Path:
        self.check()
        return self._path

    def check(self) -> None:
        if _stamp(self._path) != self._stamp:
            raise FormatError("it has changed since it was opened")


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def read_raw(file: UnchangedFile, offset: int, shape: Sequence[int], dtype: Any, window: Window) -> np.ndarray:
    """Read part of an uncompressed C-ordered plane. Only the rows of the window are read."""
    rows, row = range(shape[0])[window[0]], math.prod(shape[1:])
    if all(len(range(size)[part]) == size for size, part in zip(shape[1:], window[1:], strict=True)):
        start = offset + rows.start * row * np.dtype(dtype).itemsize
        return np.fromfile(file.path, dtype, len(rows) * row, offset=start).reshape(len(rows), *shape[1:])
    return np.array(np.memmap(file.path, dtype, "r", offset, tuple(shape))[window])


def read_raw_plane(
    file: UnchangedFile, start: int, plane: tuple[int, ...], dtype: np.dtype, number: int, window: Window
) -> np.ndarray:
    """Read part of one of the planes that follow each other from `start`."""
    return read_raw(file, start + number * math.prod(plane) * dtype.itemsize, plane, dtype, window)


class SharedFileHandle:
    """This is a library's file object: opened on first use, lent to one thread at a time, and closed with its array."""

    def __init__(self, path: Path, open_file: Callable[[Path], Any]) -> None:
        self._file, self._open = UnchangedFile(path), open_file
        self._lock, self._opened = threading.Lock(), None

    @contextmanager
    def borrow(self) -> Iterator[Any]:
        with self._lock:
            path = self._file.path
            if self._opened is None:
                self._opened = opened = self._open(path)
                weakref.finalize(self, opened.close)
            yield self._opened

    def __getstate__(self) -> tuple[Any, ...]:
        return self._file, self._open

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._file, self._open = state
        self._lock, self._opened = threading.Lock(), None
