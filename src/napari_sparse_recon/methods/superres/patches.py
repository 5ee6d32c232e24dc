"""Cutting a coarse scan into overlapping patches, and joining fine patches by their median."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel

# Patches start at most this many fine pixels apart. Closer ones cost more and add nothing.
_FINE_STRIDE = 4


@dataclass(frozen=True)
class PatchGrid:
    """Every pixel lies in the same number of patches, because the scan's edges mirror."""

    side: int
    """Of an atom. Where a factor does not divide it, the atom's last rows or columns go unused."""
    factors: tuple[int, int]

    @property
    def coarse(self) -> tuple[int, ...]:
        return tuple(self.side // factor for factor in self.factors)

    @property
    def fine(self) -> tuple[int, ...]:
        return tuple(size * factor for size, factor in zip(self.coarse, self.factors, strict=True))

    @property
    def stride(self) -> tuple[int, ...]:
        return tuple(
            max(step for step in range(1, _FINE_STRIDE // factor + 1) if size % step == 0)
            for size, factor in zip(self.coarse, self.factors, strict=True)
        )

    def counts(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The rows and columns of patches in a coarse scan."""
        return tuple(
            math.ceil(length / step) + size // step - 1
            for length, size, step in zip(shape, self.coarse, self.stride, strict=True)
        )

    def cut(self, scan: np.ndarray) -> np.ndarray:
        """One flattened patch in each column."""
        padding = [
            (size - step, size - step + -length % step)
            for length, size, step in zip(scan.shape, self.coarse, self.stride, strict=True)
        ]
        windows = sliding_window_view(np.pad(scan, padding, "symmetric"), self.coarse)
        return windows[:: self.stride[0], :: self.stride[1]].transpose(2, 3, 0, 1).reshape(math.prod(self.coarse), -1)

    def join(self, patches: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The fine scan from a column for each fine patch, given the `shape` of the coarse one."""
        down, across = (step * factor for step, factor in zip(self.stride, self.factors, strict=True))
        out = np.empty((shape[0] * self.factors[0], math.ceil(shape[1] / self.stride[1]), across), np.float32)
        in_parallel(_median, len(out), patches.reshape(*self.fine, *self.counts(shape)), down, out)
        return out.reshape(len(out), -1)[:, : shape[1] * self.factors[1]]


@kernel
def _median(start: int, stop: int, patches: np.ndarray, down: int, out: np.ndarray) -> None:
    """Sorts the estimates of a whole row at once with an odd-even network, which has no branches."""
    cells, across = out.shape[1:]
    deep, wide = patches.shape[0] // down, patches.shape[1] // across
    count = deep * wide
    values = np.empty((count, cells), np.float32)
    for y in range(start, stop):
        for x in range(across):
            for a in range(deep):
                for b in range(wide):
                    source = patches[a * down + y % down, b * across + x, y // down + deep - 1 - a, wide - 1 - b :]
                    target = values[a * wide + b]
                    for j in range(cells):
                        target[j] = source[j]
            for sweep in range(count):
                for k in range(sweep % 2, count - 1, 2):
                    low, high = values[k], values[k + 1]
                    for j in range(cells):
                        low[j], high[j] = min(low[j], high[j]), max(low[j], high[j])
            for j in range(cells):
                out[y, j, x] = (values[(count - 1) // 2, j] + values[count // 2, j]) / 2
