"""The fluid's grid as one flat array, in which a neighbour is a fixed stride away and walls are zeros in a mask.

One set of kernels then serves planes, volumes and time series, vectorises along the whole array, and skips the
blocks that hold no fluid. Kernels index with unsigned integers, which spares numba's test for negative ones.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

BLOCK = 256
"""Points that a kernel takes at once, and skips if none of them is fluid."""
_GHOSTS = 2
"""Copies past a periodic edge: as far as a second difference and its adjoint reach."""


class Lattice:
    """`inside` has the axes (T, Z, Y, X), and `spacing` the last three. Only space is ever `periodic`."""

    def __init__(self, inside: np.ndarray, spacing: Sequence[float], periodic: bool = False) -> None:
        self.shape, self.periodic = inside.shape, periodic
        self._pads = [
            (0, 0) if size == 1 else (_GHOSTS, _GHOSTS) if periodic and axis else (0, 1)
            for axis, size in enumerate(self.shape)
        ]
        self._padded = tuple(size + sum(pad) for size, pad in zip(self.shape, self._pads, strict=True))
        self._inner: tuple[Any, ...] = (
            ...,
            *(slice(pad, pad + n) for n, (pad, _) in zip(self.shape, self._pads, strict=True)),
        )
        self.strides = np.array([math.prod(self._padded[a + 1 :]) * (n > 1) for a, n in enumerate(self.shape)], "u8")
        self.gains = np.array([(n > 1) / step for n, step in zip(self.shape, (1, *spacing), strict=True)], np.float32)
        """The factor on a difference along each axis; 0 where there is none."""
        self._margin = BLOCK * (1 + 2 * int(self.strides.max()) // BLOCK)
        self.size = 2 * self._margin + BLOCK * math.ceil(math.prod(self._padded) / BLOCK)
        self.own = self.pack(inside)
        """1 in the fluid."""
        self.fluid = self.wrapped(self.own)
        """The same with the ghost copies that lie past a periodic edge."""
        self.blocks = (BLOCK * np.flatnonzero(self.own.reshape(-1, BLOCK).any(1))).astype(np.uint64)

    def pack(self, values: np.ndarray) -> np.ndarray:
        flat = np.zeros((*values.shape[:-4], self.size), np.float32)
        self.view(flat)[...] = values
        return flat

    def view(self, flat: np.ndarray) -> np.ndarray:
        """Undo `pack`, without a copy."""
        return self._grid(flat)[self._inner]

    def wrap(self, flat: np.ndarray) -> np.ndarray:
        """Bring the ghosts of a periodic lattice up to date, in place."""
        for axis, (ghosts, _) in enumerate(self._pads):
            if ghosts:
                lines = np.moveaxis(self._grid(flat), axis - 4, 0)
                lines[:ghosts], lines[-ghosts:] = lines[-2 * ghosts : -ghosts], lines[ghosts : 2 * ghosts]
        return flat

    def wrapped(self, flat: np.ndarray) -> np.ndarray:
        """`wrap` that leaves its argument alone."""
        return self.wrap(flat.copy()) if self.periodic else flat

    def _grid(self, flat: np.ndarray) -> np.ndarray:
        return flat[..., self._margin : self._margin + math.prod(self._padded)].reshape(*flat.shape[:-1], *self._padded)
