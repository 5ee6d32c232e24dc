"""This module reads MRC2014 and its forerunners.

The first row that it stores is the bottom one, so the rows are reversed.
"""

import math
import struct
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from ...core.calibration import microns
from ..faults import FormatError, check_holds
from ..lazy import UnchangedFile, Window, lazy_planes, read_raw_plane
from ..stored import StoredImage, choose_series, stored_image

_HEADER_BYTES = 1024
_DELTAVISION_MARKS = (b"\xa0\xc0", b"\xc0\xa0")
_IMOD_STAMP, _FIRST_SIGNED_VERSION = 1146047817, 20140


def read_mrc(path: Path, series: int | None) -> StoredImage:
    with path.open("rb") as start:
        raw = start.read(_HEADER_BYTES)
    if raw[96:98] in _DELTAVISION_MARKS:  # Priism's files have this name too
        from .deltavision import read_dv

        return read_dv(path, series)
    choose_series(1, series)
    # Many files lack the marks of 2014, of which the library would warn.
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, header_only=True, permissive=True) as file:
        header = file.header
    shape, dtype = tuple(map(int, data_shape_from_header(header))), _pixel_type(header, raw)
    offset = _HEADER_BYTES + int(header.nsymbt)
    check_holds(path, offset + math.prod(shape) * dtype.itemsize)
    data = lazy_planes(
        path, partial(_read_upright, UnchangedFile(path), offset, shape[-2:], dtype), shape, 2, dtype, in_parts=True
    )
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    space = "".join("XYZ"[axis - 1] for axis in order) if sorted(order) == [1, 2, 3] else "ZYX"
    steps = {axis: _step(header, axis.lower()) for axis in "XYZ"}
    starts = dict(zip(space, (header.nzstart, header.nystart, header.nxstart), strict=True))
    has_origin = any(header.origin.item())
    position = {
        axis: (microns(str(header.origin[axis.lower()]), "angstrom") if has_origin else step * int(starts[axis]))
        or None
        for axis, step in steps.items()
        if step
    }
    if (step := steps[space[1]]) and any(position.values()):  # our first row is the last one, and ours run down
        position[space[1]] = float(f"{-(position[space[1]] or 0) - step * (shape[-2] - 1):.9g}")
    # Space group 0 is a stack of pictures, which may be tilts, times or particles.
    is_named = len(shape) == 2 or int(header.ispg) != 0
    return stored_image(data, ("T" + space)[-len(shape) :], steps, [position], axes_recorded=is_named)


def _read_upright(
    file: UnchangedFile, start: int, plane: tuple[int, ...], dtype: np.dtype, number: int, window: Window
) -> np.ndarray:
    rows = slice(plane[0] - window[0].stop, plane[0] - window[0].start)
    return read_raw_plane(file, start, plane, dtype, number, (rows, window[1]))[::-1]


def _pixel_type(header: Any, raw: bytes) -> np.dtype:
    """Return the type of the pixels.

    Bytes are signed since 2014. Before, they mostly were not, and IMOD has a flag for it.
    """
    try:
        dtype: np.dtype = data_dtype_from_header(header)
    except ValueError:
        raise FormatError(f"its mode, {int(header.mode)}, is not one that can be read") from None
    if dtype != np.int8:
        return dtype
    stamp, flags = struct.unpack_from(header.mode.dtype.str[0] + "2i", raw, 152)
    is_signed = flags & 1 if stamp == _IMOD_STAMP else header.nversion >= _FIRST_SIGNED_VERSION or header.dmin < 0
    return dtype if is_signed else np.dtype(np.uint8)


def _step(header: Any, axis: str) -> float | None:
    """Return the step along an axis, if it is known. Exactly 1 Å is what programs write when they do not know."""
    length, count = float(header.cella[axis]), int(header[f"m{axis}"])
    return microns(f"{length / count:.7g}", "angstrom") if count > 0 and length != count else None
