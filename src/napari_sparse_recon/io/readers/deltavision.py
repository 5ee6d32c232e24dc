"""This module reads DeltaVision .dv."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import mrc
import numpy as np

from ...core.calibration import microns
from ..faults import check_holds
from ..lazy import SharedFileHandle, Window, lazy_planes
from ..stored import StoredImage, choose_series, stored_image
from .optics import objective_from_name, optics_from

_HEADER_BYTES, _FRAME_HEADER_BYTES = 1024, 88


def read_dv(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    with mrc.DVFile(path) as file:
        header, dtype, voxel, lens = file.hdr, file.dtype, file.voxel_size, file.lens
        is_usual = header.ext_hdr_len >= _FRAME_HEADER_BYTES and header.n_ints == 8
        first = file.ext_hdr.frame(0) if file.ext_hdr and is_usual else None
        sizes = {axis: size for axis, size in file.sizes.items() if size > 1 or axis in "YX"}
    with path.open("rb") as raw:  # softWoRx adds a line to the header's titles for each thing that it does
        is_deconvolved = b"DECON" in raw.read(_HEADER_BYTES)
    check_holds(path, _HEADER_BYTES + header.ext_hdr_len + math.prod(sizes.values()) * dtype.itemsize)
    data = lazy_planes(path, partial(_read_plane, SharedFileHandle(path, mrc.DVFile)), tuple(sizes.values()), 2, dtype)
    emission = (header.wave1, header.wave2, header.wave3, header.wave4, header.wave5)[: sizes.get("C", 1)]
    optics = optics_from(
        sizes.get("C", 1), emission=[microns(wave, "nm") for wave in emission], **objective_from_name(lens)
    )
    optics = replace(optics, is_deconvolved=is_deconvolved)
    spacing = {axis: round(step, 7) for axis, step in zip("XYZ", voxel, strict=True)}
    stage = dict(zip("XYZ", (first.stageXCoord, first.stageYCoord, first.stageZCoord), strict=True)) if first else {}
    return stored_image(data, "".join(sizes), spacing, [{a: at or None for a, at in stage.items()}], optics=optics)


def _read_plane(shared: SharedFileHandle, number: int, window: Window) -> np.ndarray:
    with shared.borrow() as file:
        return np.array(file.data.reshape(-1, *file.shape[-2:])[number][window])
