"""This module reads a CZI's scenes.

The rewritten czifile of 2026 assembles their mosaics; for that of 2019, `czi_blocks` does.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import czifile
import numpy as np

from ..faults import FormatError
from ..lazy import Window

IS_REWRITE = hasattr(czifile.CziFile, "scenes")


@dataclass(frozen=True)
class Scene:
    """This is one scene of a CZI, with the way to read it."""

    number: int
    steps: dict[str, list[int]]
    """These are the indices that it has along each axis but Y and X."""
    plane: tuple[int, int, int]
    """These count the rows, columns and samples."""
    dtype: np.dtype
    read: Callable[[Any, Mapping[str, int], Window], np.ndarray]
    """It takes the open file, an index along each axis, and rows and columns. It gives all samples."""


def open_czi(path: Path) -> Any:
    options: dict[str, Any] = {"squeeze": False} if IS_REWRITE else {"multifile": False}
    return czifile.CziFile(str(path), **options)


def library_scenes(file: Any) -> list[Scene]:
    scenes = []
    for number, image in file.scenes.items():
        sizes, entries = image.sizes, image.directory_entries
        steps: dict[str, set[int]] = {axis: set() for axis in sizes if axis not in "YXS"}
        for entry in entries:
            for axis, start, size in zip(entry.dims, entry.start, entry.shape, strict=True):
                if axis in steps and size > 1:
                    raise FormatError("its blocks are not planes")
                steps.get(axis, set()).add(start)
        plane = (sizes["Y"], sizes["X"], sizes.get("S", 1))
        scenes.append(
            Scene(
                number,
                {axis: sorted(found) for axis, found in steps.items()},
                plane,
                image.dtype,
                partial(_read, number),
            )
        )
    return scenes


def _read(number: int, file: Any, place: Mapping[str, int], window: Window) -> np.ndarray:
    image, (rows, columns) = file.scenes[number], window
    left, top = image.bbox[:2]
    height, width = rows.stop - rows.start, columns.stop - columns.start
    try:
        part = image(roi=(left + columns.start, top + rows.start, width, height), pixeltype=image.pixeltype, **place)
    except ValueError as error:
        if "no subblocks" not in str(error):
            raise
        return np.zeros((height, width, image.sizes.get("S", 1)), image.dtype)  # a gap in the mosaic
    return np.reshape(part.asarray(maxworkers=1), (height, width, -1))
