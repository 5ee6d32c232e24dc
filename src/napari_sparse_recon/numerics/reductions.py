"""Sums over large arrays, without temporaries and without waking BLAS's threads."""

import math

import numpy as np

from .arrays import Array, blocks_of, namespace, portable
from .jit import lean_kernel
from .parallel import in_parallel, map_parallel

# Blocks are summed in single precision, which vectorises, and their totals in double.
_BLOCK = 4096


@portable
def total(array: Array) -> float:
    """Return the sum, without the rounding that a running sum in single precision would gather."""
    return float(array.sum())


@total.on_cpu
def _(array: Array) -> float:
    return float(array.sum(dtype=np.float64))


@portable
def extremes(array: Array) -> tuple[float, float]:
    """Return the least and the greatest value, apart from NaN."""
    xp = namespace(array)
    missing = xp.isnan(array)
    return float(xp.where(missing, math.inf, array).min()), float(xp.where(missing, -math.inf, array).max())


@extremes.on_cpu
def _(array: Array) -> tuple[float, float]:
    def of_block(block: tuple[slice, ...]) -> list[float]:
        return [extreme.reduce(array[block], axis=None) for extreme in (np.fmin, np.fmax)]

    least, greatest = np.transpose(map_parallel(of_block, blocks_of(array.shape)))
    return float(np.fmin.reduce(least)), float(np.fmax.reduce(greatest))


def count_true(mask: Array) -> int:
    return int(namespace(mask).count_nonzero(mask))


@portable
def median(array: Array) -> np.floating:
    xp = namespace(array)
    ordered = xp.sort(array.reshape(-1))
    return np.float32(float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2)


@median.on_cpu
def _(array: Array) -> np.floating:
    return np.median(array)


@portable
def dot(a: Array, b: Array) -> float:
    """Return the inner product of two real arrays."""
    return float((a * b).sum())


@dot.on_cpu
def _(a: Array, b: Array) -> float:
    return sum(in_parallel(_dot, -(-a.size // _BLOCK), a.ravel(), b.ravel()))


def sums_of_squares(*arrays: Array) -> list[float]:
    """Return that of each real array. They are read together, because each reading makes a GPU wait."""
    return namespace(arrays[0]).stack([(array * array).sum() for array in arrays]).tolist()


def relative_change(new: Array, old: Array) -> float:
    """Return ‖new − old‖ / ‖new‖ for real arrays: 0 if they are equal, and not finite if either of them is not."""
    moved, size = _squared_change(new, old)
    if moved == 0:
        return 0.0
    return math.sqrt(moved / size) if size != 0 else 1.0


@portable
def _squared_change(new: Array, old: Array) -> list[float]:
    return sums_of_squares(new - old, new)


@_squared_change.on_cpu
def _(new: Array, old: Array) -> list[float]:
    return np.sum(in_parallel(_change, -(-new.size // _BLOCK), new.ravel(), old.ravel()), axis=0).tolist()


@lean_kernel
def _dot(start: int, stop: int, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for block in range(start, stop):
        left, right = a[block * _BLOCK : (block + 1) * _BLOCK], b[block * _BLOCK : (block + 1) * _BLOCK]
        part = a.dtype.type(0)
        for i in range(left.size):
            part += left[i] * right[i]
        total += part
    return total


@lean_kernel
def _change(start: int, stop: int, new: np.ndarray, old: np.ndarray) -> tuple[float, float]:
    moved, size = 0.0, 0.0
    for block in range(start, stop):
        now, before = new[block * _BLOCK : (block + 1) * _BLOCK], old[block * _BLOCK : (block + 1) * _BLOCK]
        moved_part = size_part = new.dtype.type(0)
        for i in range(now.size):
            step = now[i] - before[i]
            moved_part += step * step
            size_part += now[i] * now[i]
        moved += moved_part
        size += size_part
    return moved, size
