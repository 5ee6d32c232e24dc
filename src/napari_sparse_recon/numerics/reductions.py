"""Sums over large arrays, without temporaries and without waking BLAS's threads."""

import math

import numpy as np

from .jit import lean_kernel
from .parallel import in_parallel

# Blocks are summed in single precision, which vectorises, and their totals in double.
_BLOCK = 4096


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of two real arrays."""
    return sum(in_parallel(_dot, -(-a.size // _BLOCK), a.ravel(), b.ravel()))


def relative_change(new: np.ndarray, old: np.ndarray) -> float:
    """‖new − old‖ / ‖new‖ for real arrays: 0 if they are equal, and not finite if either of them is not."""
    moved, size = np.sum(in_parallel(_change, -(-new.size // _BLOCK), new.ravel(), old.ravel()), axis=0)
    if moved == 0:
        return 0.0
    return math.sqrt(float(moved) / float(size)) if size != 0 else 1.0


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
