"""This module makes the coarser levels of an OME-Zarr image. Each has half the rows and columns of the one before."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .parts import chunk_windows, usual_chunks
from .zarr_part import create_level

_SMALLEST_SIDE = 512
"""A level that fits a small window needs no coarser one."""
_CHUNK_SIDE = 1024
"""A chunk is made from four times its area."""


def level_count(rows: int, columns: int) -> int:
    """Return the number of levels, counting the full resolution."""
    return 1 + max(0, math.ceil(math.log2(max(rows, columns) / _SMALLEST_SIDE)))


@dataclass(frozen=True, eq=False)
class PyramidLevel:
    """A level is a Zarr array that is made from a finer one. It pickles, and any process may fill any of its chunks."""

    folder: Path
    array: Any
    finer: Any
    labels: bool
    gap: int | None
    """This is a whole number that stands for no value."""

    def windows(self) -> Iterator[tuple[slice, ...]]:
        return chunk_windows(self.array.shape, self.array.chunks)

    def fill(self, window: tuple[slice, ...]) -> Path:
        """Fill one chunk, and return its file, which does not exist if it is blank."""
        values = self.finer[(*window[:-2], *(slice(2 * span.start, 2 * span.stop) for span in window[-2:]))]
        self.array[window] = values[..., ::2, ::2] if self.labels else _averaged(values, self.gap)
        return self.folder.joinpath(*(str(s.start // size) for s, size in zip(window, self.array.chunks, strict=True)))


def create_levels(folder: Path, finest: Any, count: int, *, labels: bool, gap: int | None) -> Iterator[PyramidLevel]:
    """Create levels 1 to ``count - 1``, still empty."""
    finer = finest
    for level in range(1, count):
        shape = (*finer.shape[:-2], *(math.ceil(size / 2) for size in finer.shape[-2:]))
        chunks = [min(size, most, _CHUNK_SIDE) for size, most in zip(shape, usual_chunks(shape), strict=True)]
        coarser = create_level(folder / str(level), shape, chunks, finer.dtype)
        yield PyramidLevel(folder / str(level), coarser, finer, labels, gap)
        finer = coarser


def _averaged(values: np.ndarray, gap: int | None) -> np.ndarray:
    """Return the mean of the values in each square of four. A last odd row or column stands alone."""
    shape = values[..., ::2, ::2].shape
    total, count = np.zeros(shape, np.result_type(values.dtype, np.float32)), np.zeros(shape, np.uint8)
    with np.errstate(invalid="ignore", over="ignore"):
        for row, column in np.ndindex(2, 2):
            corner = values[..., row::2, column::2]
            known = ~np.isnan(corner) if gap is None else corner != gap
            own = (..., slice(corner.shape[-2]), slice(corner.shape[-1]))
            total[own] += np.where(known, corner, 0)
            count[own] += known
        mean = total / count
    if values.dtype.kind in "fc":
        return mean.astype(values.dtype)
    return np.rint(np.nan_to_num(mean, nan=gap or 0)).astype(values.dtype)
