"""This module reads Topcon .fda and .fds: Z counts B-scans and Y is depth.

The one library for them, oct-converter, does not run on current NumPy and installs a GPL program. The layout is
simple: after a 15-byte header come named chunks, each with its length.
"""

import io
import struct
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image

from ...core.calibration import Eye, Optics
from ..faults import CUT_SHORT, FormatError, check_size
from ..lazy import UnchangedFile, Window, lazy_planes, read_raw
from ..stored import StoredImage, choose_series, stored_image

Chunks = Mapping[bytes, tuple[int, int]]
"""This holds the start and the length of each chunk, by name."""

_RASTER_SCAN = 2
_EYES: dict[int, Eye] = {0: "right", 1: "left"}
# How far into each kind of chunk the scan's width and breadth in mm and its depth step in µm are.
_EXTENT_OFFSETS = {b"@PARAM_SCAN_04": 12, b"@PARAM_SCAN_02": 21}


def read_topcon(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    with path.open("rb") as file:
        chunks = _chunks(file, path.stat().st_size)
        if raw := chunks.get(b"@IMG_SCAN_03") or (b"@IMG_JPEG" not in chunks and chunks.get(b"@IMG_MOT_COMP_03")):
            mode, width, height, _, count = _unpack(file, raw[0], "<B4I")
            if 22 + 2 * count * height * width > raw[1]:
                raise FormatError(CUT_SHORT)
            read, dtype = partial(_read_uncompressed, UnchangedFile(path), raw[0] + 22, (height, width)), "u2"
        elif packed := chunks.get(b"@IMG_JPEG"):
            mode, _, _, width, height, count = _unpack(file, packed[0], "<B5I")
            check_size((count, height, width), 2, "u1")
            read, dtype = partial(_read_compressed, UnchangedFile(path), _scans(file, packed, count)), "u1"
        else:
            raise FormatError("it holds no B-scans")
        spacing = {}
        if name := next((name for name in _EXTENT_OFFSETS if name in chunks), None):
            across, along, depth = _unpack(file, chunks[name][0] + _EXTENT_OFFSETS[name], "<3d")
            spacing = {"X": 1e3 * across / width, "Y": depth, "Z": 1e3 * along / count * (mode == _RASTER_SCAN)}
        capture = chunks.get(b"@CAPTURE_INFO_02") or chunks.get(b"@CAPTURE_INFO")
        eye = _EYES.get(_unpack(file, capture[0], "<B")[0]) if capture else None
    # The meaning of the other modes is not documented, so their scans are not placed on the fundus.
    optics = Optics(eye=eye, scan_pattern="raster" if mode == _RASTER_SCAN else "lines")
    shape = (count, height, width) if count != 1 else (height, width)
    return stored_image(lazy_planes(path, read, shape, 2, dtype), "ZYX"[-len(shape) :], spacing, optics=optics)


def _unpack(file: BinaryIO, offset: int, layout: str) -> tuple:
    file.seek(offset)
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _chunks(file: BinaryIO, size: int) -> Chunks:
    if file.read(15)[:4] != b"FOCT":
        raise FormatError("it is not a Topcon file")
    chunks: dict[bytes, tuple[int, int]] = {}
    while name := file.read(int.from_bytes(file.read(1))):
        (length,) = _unpack(file, file.tell(), "<I")
        chunks.setdefault(name, (file.tell(), length))
        if file.seek(length, io.SEEK_CUR) > size:
            raise FormatError(CUT_SHORT)
    return chunks


def _scans(file: BinaryIO, chunk: tuple[int, int], count: int) -> list[tuple[int, int]]:
    """Return where each JPEG 2000 picture starts, and its length."""
    scans, position = [], chunk[0] + 25
    for _ in range(count):
        (length,) = _unpack(file, position, "<I")
        scans.append((position + 4, length))
        position += 4 + length
        if position > sum(chunk):
            raise FormatError(CUT_SHORT)
    return scans


def _read_uncompressed(
    file: UnchangedFile, start: int, plane: tuple[int, int], number: int, window: Window
) -> np.ndarray:
    return read_raw(file, start + 2 * number * plane[0] * plane[1], plane, "<u2", window)


def _read_compressed(file: UnchangedFile, scans: Sequence[tuple[int, int]], number: int, window: Window) -> np.ndarray:
    start, length = scans[number]
    with Image.open(io.BytesIO(np.fromfile(file.path, np.uint8, length, offset=start).tobytes())) as picture:
        return np.asarray(picture.convert("L"))[window]
