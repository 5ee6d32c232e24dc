"""The default method finds the smoothest flow, with little divergence, that fits the vectors inside the mask.

Its quadratic penalty takes second differences that stay inside the fluid and cross no jump, and the divergence. The
Lanczos process gives the spectrum of that penalty, from which the weight is tuned.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import eigh_tridiagonal

from ...numerics.conjugate_gradients import conjugate_gradients
from ...numerics.jit import inline, kernel, lean_kernel
from ...numerics.parallel import in_parallel
from ...numerics.reductions import dot
from .lattice import BLOCK, Lattice, smooth_within

_BLOCK = np.uint64(BLOCK)


@dataclass(frozen=True)
class IncompressibleTuning:
    """These set how holes are held and how the solve starts. All values are empirical."""

    hole_data_weight: float = 1e-3
    """This data weight keeps a large hole near its harmonic fill, where second differences alone would extrapolate
    without bound."""
    free_depth_vectors: int = 2
    """Further into a hole than this, that weight grows with the square of the depth."""
    start_sigma_per_reach: float = 0.8
    """The solve starts from a Gaussian whose σ is this times the fourth root of the weight, which is the fit's own
    reach."""
    max_preconditioned_ratio: float = 10
    """Where the penalty's diagonal is this many times the data weights, uneven ones need no preconditioner."""


_TUNING = IncompressibleTuning()


class Incompressible:
    """This solver minimises ½ Σ w·‖u − y‖² + ½ λ·uᵀRu, with R the `Curvature`, by conjugate gradients on::

        (W + λR)u = Wy

    y is the `data`, u the `field` and λ the `weight`. The `data_weights` w are 1 for a vector of the usual noise, more
    for a quieter one, and 0 for a missing one.
    """

    def __init__(self, lattice: Lattice, data: np.ndarray, data_weights: np.ndarray) -> None:
        self.lattice, self.data, self._given = lattice, data, lattice.pack(data_weights)
        self.field, self._depth = data, lattice.own
        if (holes := (lattice.view(lattice.own) > 0) & (data_weights == 0)).any():
            depth = np.stack([ndimage.distance_transform_cdt(hole) for hole in holes])
            self._depth = lattice.own * lattice.pack(np.maximum(depth - _TUNING.free_depth_vectors + 1, 1))

    def solve(self, weight: float, divergence: float, time: float) -> Iterator[float]:
        """Update `field` for ever, yielding its relative change."""
        lattice, image = self.lattice, np.zeros_like(self.data)
        operator = Curvature(lattice, weight, weight * divergence, weight * time)
        data_weights = self._data_weights(weight, divergence)
        # A Gaussian of about the same width does the first half of the iterations' work.
        widths = _TUNING.start_sigma_per_reach * weight**0.25 * lattice.gains * np.array([time**0.25, 1, 1, 1])
        if lattice.jumps:  # it would blur them
            start = self.data.copy()
        else:
            start = lattice.pack(smooth_within(lattice.view(self.data), lattice.view(lattice.own), widths))
        scaling = 1 / (data_weights + np.float32(operator.typical_diagonal()))
        uneven = (
            operator.typical_diagonal() < _TUNING.max_preconditioned_ratio * self._given.max()
            and (self._given != lattice.own).any()
        )
        precondition = (lambda residual: scaling * residual) if uneven else None
        for estimate in conjugate_gradients(
            lambda field: operator.apply(field, image, data_weights), data_weights * self.data, start, precondition
        ):
            self.field = estimate.x
            yield estimate.change

    def objective(self, weight: float, divergence: float, time: float) -> float:
        residual, operator = self.field - self.data, Curvature(self.lattice, 1, divergence, time)
        penalty = dot(self.field, operator.apply(self.field, np.zeros_like(self.data)))
        return (dot(residual, self._data_weights(weight, divergence) * residual) + weight * penalty) / 2

    def _data_weights(self, weight: float, divergence: float) -> np.ndarray:
        """Return w, with a small weight on the harmonic fill of each hole."""
        against_divergence = 1 + np.float32(divergence) * (self._depth > 1)
        in_holes = (
            np.float32(_TUNING.hole_data_weight * min(weight, 1)) * np.maximum(self._depth, 1) ** 2 * against_divergence
        )
        return np.where(self._given > 0, self._given, np.minimum(in_holes, 1))


class Curvature:
    """This is the matrix R of the penalty uᵀRu = bending·‖Hessian u‖² + divergence·‖div u‖² + time·‖∂²u/∂t²‖².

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
        for points, stride in zip(lattice.jumps, map(int, lattice.strides[1:]), strict=False):
            self.interior[points] = self.interior[points + stride] = 0
        self._across_jumps = _bending_across_jumps(lattice, self.weights) if lattice.jumps else None

    def apply(self, field: np.ndarray, out: np.ndarray, diagonal: np.ndarray | None = None) -> np.ndarray:
        """Write (`diagonal` + R) `field` to the fluid of `out`, which must be zero elsewhere."""
        lattice = self.lattice
        field = lattice.wrapped(field)
        if self.divergence:
            self._div(field, self._source, self.divergence)
        extra = lattice.own[:0] if diagonal is None else diagonal
        grid = (lattice.blocks, lattice.strides, self.slopes, lattice.fluid, lattice.own)
        in_parallel(_apply, len(lattice.blocks), *grid, self.weights, extra, field, lattice.wrap(self._source), out)
        if self._across_jumps:  # they are few, so it is faster to take them back than for the kernel to look for them
            in_parallel(_subtract_product, len(self._across_jumps.rows), *self._across_jumps, field, out)
        return out

    def div(self, field: np.ndarray) -> np.ndarray:
        return self._div(self.lattice.wrapped(field), np.zeros_like(self._source), np.float32(1))

    def div_adjoint(self, source: np.ndarray, components: int) -> np.ndarray:
        out = np.zeros((components, source.size), np.float32)
        lattice, source = self.lattice, self.lattice.wrapped(source)
        in_parallel(_gradient, len(lattice.blocks), lattice.blocks, lattice.strides, self.slopes, source, out)
        return out * lattice.own if lattice.periodic else out

    def typical_diagonal(self) -> float:
        """Return an entry on the diagonal of R, away from the walls."""
        bending = 4 * self.weights.sum() + 2 * np.trace(self.weights)
        return float(bending + 2 * self.divergence * np.max(self.slopes) ** 2)

    def _div(self, field: np.ndarray, out: np.ndarray, factor: np.float32) -> np.ndarray:
        blocks, strides = self.lattice.blocks, self.lattice.strides
        in_parallel(_divergence, len(blocks), blocks, strides, factor * self.slopes, self.interior, field, out)
        return out


class _SparseRows(NamedTuple):
    """These are the `rows` of a matrix that are not zero, in the compressed sparse row format."""

    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _bending_across_jumps(lattice: Lattice, weights: np.ndarray) -> _SparseRows | None:
    """Return the part of R that is made up of the second differences that cross a jump."""
    strides, original = lattice.strides.astype(int), lattice.wrap(np.arange(lattice.size))
    jumps, terms = dict(enumerate(lattice.jumps, 1)), []
    for a, b in np.argwhere(weights[1:, 1:]) + 1:
        # A difference is known by its first corner. It spans two links along each of its axes.
        corners = np.concatenate([jumps[a], jumps[a] - strides[b], jumps[b], jumps[b] - strides[a]])
        taps = np.unique(original[corners])[:, None] + [0, strides[a], strides[b], strides[a] + strides[b]]
        taps = original[taps[lattice.fluid[taps].all(1)]]
        terms.append((taps, np.broadcast_to(np.sqrt(weights[a, b]) * np.array([1, -1, -1, 1], "f4"), taps.shape)))
    if not any(len(taps) for taps, _ in terms):
        return None
    taps, values = (np.concatenate(part).ravel() for part in zip(*terms, strict=True))
    points, columns = np.unique(taps, return_inverse=True)
    differences = sparse.csr_array((values, (np.arange(len(taps)) // 4, columns)))
    matrix, points = sparse.csr_array(differences.T @ differences), points.astype(np.uint64)
    return _SparseRows(points, matrix.indptr.astype(np.uint64), points[matrix.indices], matrix.data)


@lean_kernel
def _subtract_product(
    start: int,
    stop: int,
    rows: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    field: np.ndarray,
    out: np.ndarray,
) -> None:
    """Subtract from `out` the product of some `_SparseRows` with each of the one to three components of a field."""
    middle = len(field) // 2  # with fewer than three, some of these are the same, and so are their results
    u, v, w = field[0], field[middle], field[-1]
    for row in range(start, stop):
        of_u = of_v = of_w = np.float32(0)
        for k in range(starts[row], starts[row + 1]):
            of_u += values[k] * u[columns[k]]
            of_v += values[k] * v[columns[k]]
            of_w += values[k] * w[columns[k]]
        i = rows[row]
        out[0, i], out[middle, i], out[-1, i] = out[0, i] - of_u, out[middle, i] - of_v, out[-1, i] - of_w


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
    """Add DᵀDu for the second difference D along the stride `s`, within the mask `m`."""
    for j in range(_BLOCK):
        i = first + j
        behind, ahead = u[i] - u[i - s], u[i + s] - u[i]
        before = m[i - s - s] * m[i - s] * (behind - (u[i - s] - u[i - s - s]))
        here = m[i - s] * m[i + s] * (ahead - behind)
        after = m[i + s] * m[i + s + s] * ((u[i + s + s] - u[i + s]) - ahead)
        total[j] += weight * (before - here - here + after)


@inline
def _add_mixed(total: np.ndarray, u: np.ndarray, m: np.ndarray, first: int, s: int, t: int, weight: float) -> None:
    """Add DᵀDu for the mixed difference D along the strides `s` and `t`, within the mask `m`."""
    for j in range(_BLOCK):
        i = first + j
        up, down, right, left = i + s, i - s, u[i + t] - u[i], u[i - t] - u[i]
        above = m[i + t] * m[up + t] * (u[up + t] - u[up] - right) + m[i - t] * m[up - t] * (u[up - t] - u[up] - left)
        below = m[i + t] * m[down + t] * (u[down + t] - u[down] - right)
        below += m[i - t] * m[down - t] * (u[down - t] - u[down] - left)
        total[j] += weight * (m[up] * above + m[down] * below)


def lanczos_spectrum(operator: Curvature, field: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield ever finer Gauss quadratures of the field's energy: eigenvalues of R, and the energy at each.

    `field` is overwritten.
    """
    blocks, energy = operator.lattice.blocks, dot(field, field)
    vector, previous, image = field, np.zeros_like(field), np.zeros_like(field)
    diagonal: list[float] = []
    # The vectors are left unnormalised, which saves a pass. These are their lengths.
    lengths = [math.inf, math.sqrt(energy)]
    while True:
        for _ in range(8 + len(diagonal) // 8):  # quadratures get rarer as the steps add up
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
