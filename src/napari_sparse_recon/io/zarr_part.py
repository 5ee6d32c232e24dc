"""This module handles one array of an OME-Zarr that is being written, block by block and in the image's own order of
axes.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from .arrangement import Arrangement
from .lazy import lazy_array
from .parts import Index, chunk_windows, read_part, usual_chunks

Target = Sequence[int | slice]


class ZarrPart:
    """A part is the result, whose `index` is 0, or an extra.

    It pickles, and many processes may write blocks at once.
    """

    def __init__(self, folder: Path, index: int, name: str, arrangement: Arrangement) -> None:
        self.group = folder / "extras" / f"{index}_{re.sub('[^A-Za-z0-9_-]', '_', name)}" if index else folder
        self._arrangement = arrangement
        self._groups = list(arrangement.zarr_axes.values())
        self._looped = arrangement.apart + "".join(group for group in self._groups if len(group) > 1)
        """These are our axes that are not an axis of the stored arrays, and are gone through one index at a time."""
        self._arrays: dict[int, Any] = {}

    def image_folder(self, position: int) -> Path:
        """Return the folder of a position. Several positions are numbered groups, as bioformats2raw lays them out."""
        return self.group / str(position) if self._arrangement.image_count > 1 else self.group

    def array_folders(self) -> list[Path]:
        """Return the folder of each position, at full resolution."""
        return [self.image_folder(position) / "0" for position in range(self._arrangement.image_count)]

    def create(self, dtype: Any, block: Sequence[int]) -> None:
        """Create the arrays.

        `block` is the shape of the parts in which it will be written. No two of them share a chunk.
        """
        steps = dict(zip(self._arrangement.axes, block, strict=True))
        shape = [self._arrangement.size_of(group) for group in self._groups]
        chunks = _chunks(shape, [steps[group] if len(group) == 1 else 1 for group in self._groups])
        self._arrays = {
            position: create_level(self.image_folder(position) / "0", shape, chunks, dtype)
            for position in range(self._arrangement.image_count)
        }

    def reopen(self) -> None:
        self._arrays = {}
        self.array(0)

    def array(self, position: int) -> Any:
        """Return the Zarr array of one position, at full resolution."""
        if position not in self._arrays:
            self._arrays[position] = zarr.open_array(self.image_folder(position) / "0", mode="r+", zarr_format=2)
        return self._arrays[position]

    def write(self, target: Target, block: np.ndarray) -> None:
        """Do ``array[target] = block``."""
        whole = block[tuple(slice(None) if isinstance(part, slice) else None for part in self._complete(target))]
        ordered = whole.transpose(self._arrangement.order)
        for position, selection, within in self._pieces(target):
            self.array(position)[selection] = ordered[within]

    def read(self, target: Target) -> np.ndarray:
        """Return ``array[target]``. What has not been written is NaN, or zero in whole numbers."""
        whole = np.empty([len(span) for span in self._spans(target).values()], self.array(0).dtype)
        ordered = whole.transpose(self._arrangement.order)
        for position, selection, within in self._pieces(target):
            ordered[within] = self.array(position)[selection]
        return whole[tuple(slice(None) if isinstance(part, slice) else 0 for part in self._complete(target))]

    def chunk_files(self, target: Target) -> list[Path]:
        """Return the files of the chunks that `target` touches, whether or not they exist.

        A blank chunk has no file.
        """
        files = []
        for position, selection, _ in self._pieces(target):
            spans = [part if isinstance(part, slice) else slice(part, part + 1) for part in selection]
            numbers = [
                range(span.start // chunk, math.ceil(span.stop / chunk))
                for span, chunk in zip(spans, self.array(0).chunks, strict=True)
            ]
            files += [self.image_folder(position).joinpath("0", *map(str, key)) for key in itertools.product(*numbers)]
        return files

    def lazy(self) -> Any:
        return lazy_array(self.group, _Readable(self, self._arrangement.shape), self._chunk_shape())

    def fill(self, data: Any) -> None:
        """Create it and copy `data` in, a few chunks at a time."""
        self.create(data.dtype, data.shape)
        for target in chunk_windows(data.shape, self._chunk_shape()):
            self.write(target, read_part(data, target))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arrays": {}}

    def _chunk_shape(self) -> list[int]:
        chunks = dict(zip(self._groups, self.array(0).chunks, strict=True))
        return [chunks.get(axis, 1) for axis in self._arrangement.axes]

    def _complete(self, target: Target) -> Index:
        return (*target, *[slice(None)] * (len(self._arrangement.axes) - len(target)))

    def _spans(self, target: Target) -> dict[str, range]:
        sizes = self._arrangement.sizes
        picked = {axis: range(sizes[axis])[part] for axis, part in zip(sizes, self._complete(target), strict=True)}
        return {axis: span if isinstance(span, range) else range(span, span + 1) for axis, span in picked.items()}

    def _pieces(self, target: Target) -> Iterator[tuple[int, Index, Index]]:
        """Yield, for each run of values: its position, its place in that array, and its place in the ordered block."""
        arrangement, spans = self._arrangement, self._spans(target)
        if not all(spans.values()):
            return
        for offsets in np.ndindex(*(len(spans[axis]) for axis in self._looped)):
            within = dict(zip(self._looped, offsets, strict=True))
            at = {axis: spans[axis][offset] for axis, offset in within.items()}
            selection: list[int | slice] = []
            for group in self._groups:
                if len(group) == 1:
                    selection.append(slice(spans[group].start, spans[group].stop, spans[group].step))
                else:
                    folded = 0
                    for axis in group:
                        folded = folded * arrangement.sizes[axis] + at[axis]
                    selection.append(folded)
            position = at.get(arrangement.apart, 0)
            yield position, tuple(selection), tuple(within.get(axis, slice(None)) for axis in arrangement.ordered)


class _Readable:
    """This array reads its slices from a `ZarrPart`."""

    def __init__(self, part: ZarrPart, shape: tuple[int, ...]) -> None:
        self._part, self.shape, self.dtype = part, shape, part.array(0).dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._part.read(index)


def create_level(folder: Path, shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> Any:
    return zarr.create_array(
        folder,
        shape=tuple(shape),
        chunks=tuple(chunks),
        dtype=np.dtype(dtype).newbyteorder("<"),
        zarr_format=2,
        compressors=numcodecs.Blosc("lz4", shuffle=numcodecs.Blosc.SHUFFLE),
        chunk_key_encoding={"name": "v2", "separator": "/"},
        fill_value=math.nan if np.dtype(dtype).kind == "f" else 0,
        overwrite=True,
    )


def _chunks(shape: Sequence[int], block: Sequence[int]) -> tuple[int, ...]:
    """Return chunks that a viewer can load quickly, and that divide a block along each axis that has several."""
    chunks = []
    for axis, (size, step, most) in enumerate(zip(shape, block, usual_chunks(shape), strict=True)):
        fitting = min(step, most) if step >= size else next(n for n in range(min(step, most), 0, -1) if step % n == 0)
        chunks.append(step if axis >= len(shape) - 2 and fitting < most // 8 else fitting)
    return tuple(chunks)
