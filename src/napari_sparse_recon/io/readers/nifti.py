"""This module reads NIfTI.

Its first index runs fastest, so the axes are reversed to put X last; the image is not reoriented.
"""

from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ...core.calibration import microns, seconds
from ..faults import FormatError, check_holds, check_size
from ..lazy import UnchangedFile, Window, lazy_planes
from ..stored import StoredImage, choose_series, stored_image


def read_nifti(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    file: Any = nibabel.load(path, mmap=False, keep_file_open=path.suffix.lower() == ".gz")
    stored, header = file.dataobj, file.header
    check_size(stored.shape[::-1], min(2, stored.ndim), stored.dtype)
    if stored.dtype.kind not in "biufc" or stored.ndim < 2:
        raise FormatError("its voxels are not an image of plain numbers")
    claimed = stored.offset + np.prod(stored.shape, dtype=float) * stored.dtype.itemsize
    check_holds(path, claimed, is_deflated=path.suffix.lower() == ".gz")
    axes = "XYZTCQR"[: stored.ndim]
    kept = [index for index, size in enumerate(stored.shape) if size > 1 or index < 2][::-1]
    scaled = (stored.slope, stored.inter) != (1, 0) and stored.dtype.kind != "c"
    shape = [stored.shape[index] for index in kept]
    data = lazy_planes(
        path, partial(_read_plane, UnchangedFile(path), stored), shape, 2, np.float32 if scaled else stored.dtype
    )
    length, time = header.get_xyzt_units()
    steps = dict(zip(axes, (float(str(step)) for step in header.get_zooms()), strict=True))
    spacing = {axis: microns(steps.get(axis), length) for axis in "XYZ"} | {"T": seconds(steps.get("T"), time)}
    return stored_image(data, "".join(axes[index] for index in kept), spacing)


def _read_plane(file: UnchangedFile, stored: Any, number: int, window: Window) -> np.ndarray:
    file.check()
    where = np.unravel_index(number, stored.shape[2:], order="F") if stored.ndim > 2 else ()
    return np.asarray(stored[(slice(None), slice(None), *map(int, where))]).T[window]
