"""This module stacks several arrays as one, without reading any."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np

from .parts import Index, read_part, with_source


def stacked(arrays: Sequence[Any]) -> Any:
    """Stack the arrays along a new first axis."""
    return with_source(dask.array.stack([as_dask(array) for array in arrays]), _StackedSource(tuple(arrays)))


def as_dask(array: Any) -> Any:
    # Naming a chunk by its content would read all of it here.
    if isinstance(array, dask.array.Array):
        return array
    return dask.array.from_array(_Uncopied(array), chunks=(1,) * (array.ndim - 2) + (-1, -1), name=False)


class _Uncopied:
    """This class hides a NumPy array from `dask.array.from_array`, which would copy it."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._array[index])


@dataclass(frozen=True, eq=False)
class _StackedSource:
    """This source reads from several arrays that are stacked along a first axis."""

    arrays: tuple[Any, ...]

    def __getitem__(self, index: Index) -> np.ndarray:
        if isinstance(index[0], slice):
            return np.stack([read_part(array, index[1:]) for array in self.arrays[index[0]]])
        return read_part(self.arrays[index[0]], index[1:])
