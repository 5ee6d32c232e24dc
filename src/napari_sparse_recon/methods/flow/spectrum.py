"""How a field's energy is spread over the eigenvalues of a `Curvature`, by the Lanczos process."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...numerics.jit import kernel
from ...numerics.parallel import in_parallel
from ...numerics.reductions import dot
from .curvature import Curvature
from .lattice import BLOCK

_BLOCK = np.uint64(BLOCK)
_FEWEST_STEPS, _GROWTH = 8, 8
"""Between two quadratures go so many steps, and one more for every `_GROWTH` that are done."""


def spectrum(operator: Curvature, field: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever finer Gauss quadratures: eigenvalues, and the energy at each. `field` is overwritten."""
    blocks, energy = operator.lattice.blocks, dot(field, field)
    vector, previous, image = field, np.zeros_like(field), np.zeros_like(field)
    diagonal: list[float] = []
    # The vectors are left unnormalised, which saves a pass. These are their lengths.
    lengths = [math.inf, math.sqrt(energy)]
    while True:
        for _ in range(_FEWEST_STEPS + len(diagonal) // _GROWTH):
            inverse = 1 / lengths[-1] if lengths[-1] > 1e-6 else 0.0
            diagonal.append(dot(operator.apply(vector, image), vector) * inverse**2)
            shares = np.array([inverse, -diagonal[-1] * inverse, -lengths[-1] / (lengths[-2] or 1)], np.float32)
            lengths.append(math.sqrt(sum(in_parallel(_combine, len(blocks), blocks, shares, image, vector, previous))))
            vector, previous = previous, vector
        values, vectors = eigh_tridiagonal(diagonal, lengths[2:-1])
        yield np.maximum(values, 0), energy * vectors[0] ** 2


@kernel
def _combine(
    start: int, stop: int, blocks: np.ndarray, shares: np.ndarray, a: np.ndarray, b: np.ndarray, out: np.ndarray
) -> float:
    """Set `out` to a weighted sum of `a`, `b` and itself, and return its squared length."""
    total, of_a, of_b, of_out = 0.0, shares[0], shares[1], shares[2]
    for c in range(len(out)):
        for first in blocks[start:stop]:
            part = np.float32(0)
            for j in range(_BLOCK):
                value = of_a * a[c, first + j] + of_b * b[c, first + j] + of_out * out[c, first + j]
                out[c, first + j] = value
                part += value * value
            total += float(part)
    return total
