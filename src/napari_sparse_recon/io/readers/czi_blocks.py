"""This module assembles scenes and mosaics from the blocks of pixels that czifile of 2019 gives, the last for Python
3.11.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from ..faults import FormatError
from ..lazy import Window
from .czi_scenes import Scene

_ZSTD, _ZSTD_WITH_HEADER = 5, 6


@dataclass(frozen=True)
class _Tile:
    """A tile is one block of pixels in a scene."""

    number: int
    """This is its index in the file's directory."""
    top: int
    left: int
    """These are the coordinates of its corner in the scene."""
    rows: int
    columns: int


def assembled_scenes(file: Any) -> list[Scene]:
    blocks = defaultdict(list)
    for number, entry in sorted(enumerate(file.subblock_directory), key=lambda pair: pair[1].mosaic_index or 0):
        if entry.stored_shape != entry.shape:  # a level of a pyramid
            continue
        if any(size > 1 for size in entry.shape[:-3]):
            raise FormatError("its blocks are not planes")
        start = dict(zip(entry.axes[:-1], entry.start[:-1], strict=True))
        blocks[start.pop("S", 0)].append((number, start, entry))
    return [_scene(number, blocks[number]) for number in sorted(blocks)]


def _scene(scene: int, blocks: Sequence[tuple[int, dict[str, int], Any]]) -> Scene:
    """Return the scene that these blocks make.

    Each block is its number, where it starts along each axis, and its entry.
    """
    steps = {axis: sorted({start[axis] for _, start, _ in blocks}) for axis in blocks[0][1]}
    top, left = steps.pop("Y")[0], steps.pop("X")[0]
    tiles = defaultdict(list)
    for number, start, entry in blocks:
        tile = _Tile(number, start["Y"] - top, start["X"] - left, *entry.shape[-3:-1])
        tiles[frozenset((axis, start[axis]) for axis in steps)].append(tile)
    every = [tile for listed in tiles.values() for tile in listed]
    rows, columns = max(tile.top + tile.rows for tile in every), max(tile.left + tile.columns for tile in every)
    samples, dtype = blocks[0][2].shape[-1], np.result_type(*{np.dtype(entry.dtype).base for *_, entry in blocks})
    return Scene(scene, steps, (rows, columns, samples), dtype, partial(_read, dict(tiles), samples, dtype))


def _read(
    tiles: Mapping[frozenset, Sequence[_Tile]],
    samples: int,
    dtype: np.dtype,
    file: Any,
    place: Mapping[str, int],
    window: Window,
) -> np.ndarray:
    rows, columns = window
    plane = np.zeros((rows.stop - rows.start, columns.stop - columns.start, samples), dtype)
    for tile in tiles.get(frozenset(place.items()), ()):
        y0, y1 = max(rows.start, tile.top), min(rows.stop, tile.top + tile.rows)
        x0, x1 = max(columns.start, tile.left), min(columns.stop, tile.left + tile.columns)
        if y0 < y1 and x0 < x1:
            values = _decode(file.subblock_directory[tile.number]).reshape(tile.rows, tile.columns, -1)
            own = values[y0 - tile.top : y1 - tile.top, x0 - tile.left : x1 - tile.left, :samples]
            plane[y0 - rows.start : y1 - rows.start, x0 - columns.start : x1 - columns.start] = own
    return plane


def _decode(block: Any) -> np.ndarray:
    """Return a block's pixels. The old czifile predates the zstd compression that ZEN now offers."""
    if block.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(block.data_segment().data())
    packed = block.data_segment().data(raw=True)
    header = packed[: packed[0]] if block.compression == _ZSTD_WITH_HEADER else b""
    content = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    if header == b"\x03\x01\x01":  # all the low bytes come before all the high ones
        content = content.reshape(2, -1).T.ravel()
    values = content.view(np.dtype(block.dtype).base).reshape(block.shape)
    return values[..., [2, 1, 0, 3][: block.shape[-1]]] if block.shape[-1] > 1 else values
