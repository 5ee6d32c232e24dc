"""This module puts a list of positions on a regular grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..faults import FormatError

_SLACK = 0.2
"""This is a share of a step: room for positions that were rounded when they were saved."""
_EMPTIEST = 200


@dataclass(frozen=True, eq=False)
class VectorGrid:
    """This is the regular grid on which a list of vectors lies."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    indices: tuple[np.ndarray, ...]
    """These are the indices of each listed position."""

    def spread(self, values: np.ndarray, absent: float = np.nan) -> np.ndarray:
        """Return one value for each listed position as an array over the grid."""
        spread = np.full(self.shape, absent, np.float32)
        spread[self.indices] = values
        if not np.array_equal(spread[self.indices], values.astype(np.float32), equal_nan=True):
            raise FormatError("it lists different vectors at the same position.")
        return spread


def find_grid(positions: Sequence[np.ndarray], names: Sequence[str]) -> VectorGrid:
    """Return the grid of `positions`, an array for each axis, which may come in any order and leave points out."""
    indices, spacing = zip(*map(regular_axis, positions, names), strict=True)
    shape = tuple(int(index.max()) + 1 for index in indices)
    if math.prod(shape) > _EMPTIEST * len(indices[0]):
        raise FormatError("its positions do not form a regular grid; interpolate the vectors onto one first.")
    return VectorGrid(shape, spacing, tuple(float(position.min()) for position in positions), indices)


def regular_axis(positions: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Return each position's index along one axis, and the step."""
    if not np.isfinite(positions).all():
        raise FormatError(f"a vector has no {name} position.")
    levels = np.unique(positions).astype(float)
    if len(levels) == 1:
        return np.zeros(len(positions), int), 1.0
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-3 * gaps.max()]
    usual = gaps[gaps < 1.6 * gaps.min()].mean()
    step = np.ptp(levels) / np.rint(gaps / usual).sum()
    places = (positions - levels[0]) / step
    if np.abs(places - np.rint(places)).max() > _SLACK:
        raise FormatError(
            f"its {name} positions are not evenly spaced; interpolate the vectors onto a regular grid first."
        )
    return np.rint(places).astype(int), float(f"{step:.9g}")
