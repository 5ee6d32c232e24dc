"""Total variation in a plane, with a quadratic data term that is diagonal in a `Basis`."""

from collections.abc import Iterator

import numpy as np

from .arrays import Array, copy_of, fill, filled, namespace, portable, reciprocal
from .jit import kernel, lean_kernel
from .parallel import in_parallel
from .transforms import Basis

_OVER_RELAXATION = np.float32(1.7)


def diagonal_tv(
    basis: Basis, curvature: Array, target: Array, weight: Array, penalty: float, start: Array
) -> Iterator[Array]:
    """Minimise ½ xᵀAx − bᵀx + Σ weight·‖Dx‖ by over-relaxed ADMM, yielding a new array for each iterate.

    `curvature` and `target` are A and b in the basis; x has zero mean if A is zero there. With μ the `penalty`::

        u ← shrink(Dx + d, weight/μ),   d ← d + Dx − u,   x ← (A + μDᵀD)⁻¹ (b + μDᵀ(u − d))

    Bostan, EPFL thesis 6974 (2016), algorithm 6.
    """
    xp = namespace(start)
    inverse = reciprocal(curvature + np.float32(penalty) * basis.laplacian(like=start))
    fixed, gain = inverse * target, inverse * np.float32(penalty)
    x = copy_of(xp.astype(start, xp.float32, copy=False))
    split, dual = gradient(x, basis.periodic), filled((2, *x.shape), 0, x)
    threshold = fill(xp.empty_like(x), weight / penalty)
    while True:
        spectrum = basis.forward(_split_step(x, split, dual, threshold, basis.periodic))
        spectrum *= gain
        spectrum += fixed
        x = basis.inverse(spectrum)
        yield x


def gradient(x: Array, periodic: bool) -> Array:
    """Return Dx, the forward differences along both axes, which wrap around or else are zero at the far edge."""
    xp = namespace(x)
    differences = xp.stack([xp.roll(x, -1, axis=0) - x, xp.roll(x, -1, axis=1) - x])
    if not periodic:
        differences[0, -1] = differences[1, :, -1] = 0
    return differences


def gradient_adjoint(field: Array) -> Array:
    """Return Dᵀ of a field that, unless it is periodic, is zero at the far edges."""
    xp = namespace(field)
    return xp.roll(field[0], 1, axis=0) - field[0] + xp.roll(field[1], 1, axis=1) - field[1]


def steepness(x: Array, periodic: bool) -> Array:
    """Return ‖Dx‖ at each pixel."""
    down, across = gradient(x, periodic)
    return namespace(x).sqrt(down * down + across * across)


@portable
def _split_step(x: Array, split: Array, dual: Array, threshold: Array, periodic: bool) -> Array:
    """Update u in `split` and d in `dual`, and return Dᵀ(u − d)."""
    xp = namespace(x)
    t = _OVER_RELAXATION * gradient(x, periodic) + (1 - _OVER_RELAXATION) * split + dual
    dual[...] = t * (threshold / xp.maximum(xp.sqrt(t[0] ** 2 + t[1] ** 2), threshold))
    split[...] = t - dual
    return gradient_adjoint(split - dual)


@_split_step.on_cpu
def _(x: Array, split: Array, dual: Array, threshold: Array, periodic: bool) -> Array:
    rhs = np.empty(x.shape, np.float32)
    in_parallel(_shrink, len(x), np.ascontiguousarray(x), split, dual, threshold, periodic)
    in_parallel(_divergence, len(x), split, dual, rhs)
    return rhs


@kernel
def _shrink(
    start: int, stop: int, x: np.ndarray, split: np.ndarray, dual: np.ndarray, threshold: np.ndarray, periodic: bool
) -> None:
    rows, columns = x.shape
    right = np.empty(columns, np.float32)
    keep = np.float32(1) - _OVER_RELAXATION
    for i in range(start, stop):
        here, below = x[i], x[i + 1 if i + 1 < rows else 0 if periodic else i]
        limit = threshold[i]
        for j in range(columns - 1):
            right[j] = here[j + 1]
        right[-1] = here[0] if periodic else here[-1]
        split_y, split_x, dual_y, dual_x = split[0, i], split[1, i], dual[0, i], dual[1, i]
        for j in range(columns):
            y = _OVER_RELAXATION * (below[j] - here[j]) + keep * split_y[j] + dual_y[j]
            z = _OVER_RELAXATION * (right[j] - here[j]) + keep * split_x[j] + dual_x[j]
            clipped = limit[j] / max(np.sqrt(y * y + z * z), limit[j])
            dual_y[j], dual_x[j] = clipped * y, clipped * z
            split_y[j], split_x[j] = y - clipped * y, z - clipped * z


@lean_kernel
def _divergence(start: int, stop: int, split: np.ndarray, dual: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        row, split_x, dual_x = out[i], split[1, i], dual[1, i]
        split_above, dual_above, split_y, dual_y = split[0, i - 1], dual[0, i - 1], split[0, i], dual[0, i]
        for j in range(row.size):
            row[j] = split_above[j] - dual_above[j] - split_y[j] + dual_y[j] - split_x[j] + dual_x[j]
        for j in range(row.size - 1):
            row[j + 1] += split_x[j] - dual_x[j]
        row[0] += split_x[-1] - dual_x[-1]
