"""This module reads raw cubes from a Zeiss Cirrus: bytes with no header. Z counts B-scans and Y is depth.

Only the name tells the size and the eye, as in
"P1_Macular Cube 512x128_1-2-2020_9-0-0_OD_sn0001_cube_z.img".
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...core.calibration import Eye, Optics
from ..faults import FormatError
from ..lazy import UnchangedFile, Window, lazy_planes, read_raw_plane
from ..stored import StoredImage, choose_series, stored_image

_DEPTH, _DEPTH_MICRONS, _USUAL_WIDTH_MICRONS = 1024, 2000, 6000
_USUAL_CUBES = ((512, 128), (200, 200))
"""Each pair counts A-scans across, and B-scans."""
_EYES: dict[str, Eye] = {"OD": "right", "OS": "left"}


def is_cirrus(path: Path) -> bool:
    """Return whether a file is a Cirrus cube. Disk images and Analyze files have this suffix too."""
    try:
        return _cube(path) is not None
    except OSError:
        return False


def read_cirrus(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    if (shape := _cube(path)) is None:
        raise FormatError(
            "it is no whole Cirrus cube: its size fits neither 512x128, nor 200x200, nor a size in its name"
        )
    count, depth, width = shape
    data = lazy_planes(path, partial(_read_scan, UnchangedFile(path), (depth, width)), shape, 2, np.uint8)
    side = re.search(r"_(O[DS])_sn[0-9]+_", path.name)
    optics = Optics(eye=_EYES[side[1]] if side else None)
    is_usual = depth == _DEPTH and (width, count) in _USUAL_CUBES and not re.search("(?i)anterior|angio", path.name)
    if not is_usual:
        return stored_image(data, "ZYX", optics=optics, notes=("a raw Cirrus cube does not record its voxel size",))
    spacing = {"Z": _USUAL_WIDTH_MICRONS / count, "Y": _DEPTH_MICRONS / depth, "X": _USUAL_WIDTH_MICRONS / width}
    return stored_image(data, "ZYX", spacing, optics=optics, notes=("it was taken for the usual cube of 6 × 6 × 2 mm",))


def _cube(path: Path) -> tuple[int, int, int] | None:
    size = path.stat().st_size
    if path.with_suffix(".hdr").exists():
        return None
    if named := re.search(r"([1-9][0-9]+)x([1-9][0-9]+)[ _].*cube_(?:z|raw)", path.name, re.IGNORECASE):
        width, count = int(named[1]), int(named[2])
        depth, rest = divmod(size, width * count)
        return (count, depth, width) if depth and not rest and not depth % (_DEPTH // 2) else None
    return next(((count, _DEPTH, width) for width, count in _USUAL_CUBES if size == count * _DEPTH * width), None)


def _read_scan(file: UnchangedFile, plane: tuple[int, int], number: int, window: Window) -> np.ndarray:
    """Read part of a B-scan. A scan is stored upside down and mirrored."""
    return read_raw_plane(file, 0, plane, np.dtype(np.uint8), number, (slice(None),) * 2)[::-1, ::-1][window]
