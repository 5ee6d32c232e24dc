"""The quadratic penalty of ``incompressible``: second differences that stay inside the fluid, and the divergence."""

import numpy as np

from ...numerics.jit import inline, kernel
from ...numerics.parallel import in_parallel
from .lattice import BLOCK, Lattice

_BLOCK = np.uint64(BLOCK)


class Curvature:
    """The matrix R of the penalty uᵀRu = bending·‖Hessian u‖² + divergence·‖div u‖² + time·‖∂²u/∂t²‖².

    The divergence takes central differences, at the points that have all their neighbours.
    """

    def __init__(self, lattice: Lattice, bending: float, divergence: float, time: float = 0.0) -> None:
        self.lattice, self.divergence = lattice, np.float32(divergence)
        squares = lattice.gains.astype(float) ** 2
        weights = bending * np.triu(np.outer(squares, squares) * (2 - np.eye(4)))
        weights[0] = (time * squares[0], 0, 0, 0)
        self.weights = weights.astype(np.float32)
        self.slopes = lattice.gains * (np.array(lattice.shape) > 2) * np.array([0, 0.5, 0.5, 0.5], np.float32)
        self.interior = lattice.own.copy()
        for stride in map(int, lattice.strides[self.slopes > 0]):
            self.interior *= np.roll(lattice.fluid, stride) * np.roll(lattice.fluid, -stride)
        self._source = np.zeros(lattice.size, np.float32)

    def apply(self, field: np.ndarray, out: np.ndarray, diagonal: np.ndarray | None = None) -> np.ndarray:
        """(`diagonal` + R) `field`, written to the fluid of `out`, which must be zero elsewhere."""
        lattice = self.lattice
        field = lattice.wrapped(field)
        if self.divergence:
            self._div(field, self._source, self.divergence)
        extra = lattice.own[:0] if diagonal is None else diagonal
        grid = (lattice.blocks, lattice.strides, self.slopes, lattice.fluid, lattice.own)
        in_parallel(_apply, len(lattice.blocks), *grid, self.weights, extra, field, lattice.wrap(self._source), out)
        return out

    def div(self, field: np.ndarray) -> np.ndarray:
        return self._div(self.lattice.wrapped(field), np.zeros_like(self._source), np.float32(1))

    def div_adjoint(self, source: np.ndarray, components: int) -> np.ndarray:
        out = np.zeros((components, source.size), np.float32)
        lattice, source = self.lattice, self.lattice.wrapped(source)
        in_parallel(_gradient, len(lattice.blocks), lattice.blocks, lattice.strides, self.slopes, source, out)
        return out * lattice.own if lattice.periodic else out

    def typical_diagonal(self) -> float:
        """An entry on the diagonal of R, away from the walls."""
        bending = 4 * self.weights.sum() + 2 * np.trace(self.weights)
        return float(bending + 2 * self.divergence * np.max(self.slopes) ** 2)

    def _div(self, field: np.ndarray, out: np.ndarray, factor: np.float32) -> np.ndarray:
        blocks, strides = self.lattice.blocks, self.lattice.strides
        in_parallel(_divergence, len(blocks), blocks, strides, factor * self.slopes, self.interior, field, out)
        return out


@kernel
def _divergence(
    start: int,
    stop: int,
    blocks: np.ndarray,
    strides: np.ndarray,
    slopes: np.ndarray,
    interior: np.ndarray,
    field: np.ndarray,
    out: np.ndarray,
) -> None:
    z, y, x = field[0], field[-2], field[-1]
    sz, sy, sx, gz, gy, gx = strides[1], strides[2], strides[3], slopes[1], slopes[2], slopes[3]
    for first in blocks[start:stop]:
        for j in range(_BLOCK):
            i = first + j
            total = gz * (z[i + sz] - z[i - sz]) + gy * (y[i + sy] - y[i - sy]) + gx * (x[i + sx] - x[i - sx])
            out[i] = interior[i] * total


@kernel
def _gradient(
    start: int,
    stop: int,
    blocks: np.ndarray,
    strides: np.ndarray,
    slopes: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    for c in range(len(out)):
        result, s, slope = out[c], strides[c - len(out)], slopes[c - len(out)]
        for first in blocks[start:stop]:
            for j in range(_BLOCK):
                result[first + j] = slope * (source[first + j - s] - source[first + j + s])


@kernel
def _apply(
    start: int,
    stop: int,
    blocks: np.ndarray,
    strides: np.ndarray,
    slopes: np.ndarray,
    fluid: np.ndarray,
    own: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    field: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    total = np.empty(BLOCK, np.float32)
    for c in range(len(field)):
        u, result, along, slope = field[c], out[c], strides[c - len(field)], slopes[c - len(field)]
        for first in blocks[start:stop]:
            for j in range(_BLOCK):
                total[j] = slope * (source[first + j - along] - source[first + j + along])
            if diagonal.size:
                for j in range(_BLOCK):
                    total[j] += diagonal[first + j] * u[first + j]
            for a in range(4):
                for b in range(a, 4):
                    if weights[a, b] and a == b:
                        _add_pure(total, u, fluid, first, strides[a], weights[a, b])
                    elif weights[a, b]:
                        _add_mixed(total, u, fluid, first, strides[a], strides[b], weights[a, b])
            for j in range(_BLOCK):
                result[first + j] = own[first + j] * total[j]


@inline
def _add_pure(total: np.ndarray, u: np.ndarray, m: np.ndarray, first: int, s: int, weight: float) -> None:
    for j in range(_BLOCK):
        i = first + j
        behind, ahead = u[i] - u[i - s], u[i + s] - u[i]
        before = m[i - s - s] * m[i - s] * (behind - (u[i - s] - u[i - s - s]))
        here = m[i - s] * m[i + s] * (ahead - behind)
        after = m[i + s] * m[i + s + s] * ((u[i + s + s] - u[i + s]) - ahead)
        total[j] += weight * (before - here - here + after)


@inline
def _add_mixed(total: np.ndarray, u: np.ndarray, m: np.ndarray, first: int, s: int, t: int, weight: float) -> None:
    for j in range(_BLOCK):
        i = first + j
        up, down, right, left = i + s, i - s, u[i + t] - u[i], u[i - t] - u[i]
        above = m[i + t] * m[up + t] * (u[up + t] - u[up] - right) + m[i - t] * m[up - t] * (u[up - t] - u[up] - left)
        below = m[i + t] * m[down + t] * (u[down + t] - u[down] - right)
        below += m[i - t] * m[down - t] * (u[down - t] - u[down] - left)
        total[j] += weight * (m[up] * above + m[down] * below)
