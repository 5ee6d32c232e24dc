"""Projections of small matrices onto the unit balls that are dual to the total variations.

A block of matrices is one flat array: entry (axis a, component c) of matrix j is at ``(3a + c)·BLOCK + j``. Axes 0
to 2 are space, and 3 is time. With constant offsets and no branches, every loop vectorises across the matrices.
"""

import numpy as np

from ...numerics.jit import inline, kernel
from .lattice import BLOCK

NUCLEAR, SPECTRAL, FROBENIUS, SEPARABLE, CURL_DIV = range(5)
"""Named after the norm of the Jacobian that is penalised."""
WORKSPACE = 27 * BLOCK
"""The matrices, then their Gram matrices, then their singular vectors."""
_ALONG_Z, _ALONG_Y, _ALONG_X, _ALONG_T, _DIAGONAL, _OFF_DIAGONAL, _U, _V, _W = range(0, 27, 3)
"""The first of three rows: of the derivatives along each axis, of the Gram matrix, and of each singular vector."""
_ZERO, _HALF, _ONE, _THIRD, _TINY = (np.float32(value) for value in (0, 0.5, 1, 1 / 3, 1e-12))
Three = tuple[np.float32, np.float32, np.float32]


@kernel
def project(work: np.ndarray, norm: int, components: int, divergence: np.float32) -> None:
    """Project the space part in place. With two `components`, row and column 0 must be zero."""
    if norm == FROBENIUS:
        for j in range(BLOCK):
            z, y, x = _get(work, _ALONG_Z, j), _get(work, _ALONG_Y, j), _get(work, _ALONG_X, j)
            factor = _ONE / np.sqrt(max(_dot(z, z) + _dot(y, y) + _dot(x, x), _ONE))
            _put(work, _ALONG_Z, j, _scaled(z, factor))
            _put(work, _ALONG_Y, j, _scaled(y, factor))
            _put(work, _ALONG_X, j, _scaled(x, factor))
    elif norm == SEPARABLE:
        for j in range(3 * BLOCK):
            a, b, c = work[j], work[_ALONG_Y * BLOCK + j], work[_ALONG_X * BLOCK + j]
            factor = _ONE / np.sqrt(max(a * a + b * b + c * c, _ONE))
            work[j], work[_ALONG_Y * BLOCK + j], work[_ALONG_X * BLOCK + j] = a * factor, b * factor, c * factor
    elif norm == CURL_DIV:
        share, third = np.float32(1 / components), np.float32(components - 2)
        for j in range(BLOCK):
            z, y, x = _get(work, _ALONG_Z, j), _get(work, _ALONG_Y, j), _get(work, _ALONG_X, j)
            curl = _clipped((_HALF * (y[2] - x[1]), _HALF * (x[0] - z[2]), _HALF * (z[1] - y[0])))
            source = min(max(share * (z[0] + y[1] + x[2]), -divergence), divergence)
            _put(work, _ALONG_Z, j, (third * source, curl[2], -curl[1]))
            _put(work, _ALONG_Y, j, (-curl[2], source, curl[0]))
            _put(work, _ALONG_X, j, (curl[1], -curl[0], source))
    else:
        _diagonalise(work, 1 if components == 2 else 3)
        _shrink_singular_values(work, norm == NUCLEAR)


@kernel
def project_time(work: np.ndarray) -> None:
    for j in range(BLOCK):
        _put(work, _ALONG_T, j, _clipped(_get(work, _ALONG_T, j)))


@kernel
def _diagonalise(work: np.ndarray, sweeps: int) -> None:
    """Jacobi sweeps on the Gram matrix. One is exact for two columns, and three reach single precision."""
    for j in range(BLOCK):
        z, y, x = _get(work, _ALONG_Z, j), _get(work, _ALONG_Y, j), _get(work, _ALONG_X, j)
        _put(work, _DIAGONAL, j, (_dot(z, z), _dot(y, y), _dot(x, x)))
        _put(work, _OFF_DIAGONAL, j, (_dot(y, x), _dot(z, x), _dot(z, y)))
        _put(work, _U, j, (_ONE, _ZERO, _ZERO))
        _put(work, _V, j, (_ZERO, _ONE, _ZERO))
        _put(work, _W, j, (_ZERO, _ZERO, _ONE))
    for _ in range(sweeps):
        for j in range(BLOCK):
            (a, b, c), (bc, ac, ab) = _get(work, _DIAGONAL, j), _get(work, _OFF_DIAGONAL, j)
            u, v, w = _get(work, _U, j), _get(work, _V, j), _get(work, _W, j)
            b, c, ab, ac, v, w = _rotate(b, c, bc, ab, ac, v, w)
            a, b, ac, bc, u, v = _rotate(a, b, ab, ac, _ZERO, u, v)
            a, c, ab, bc, u, w = _rotate(a, c, ac, _ZERO, bc, u, w)
            _put(work, _DIAGONAL, j, (a, b, c))
            _put(work, _OFF_DIAGONAL, j, (bc, _ZERO, ab))
            _put(work, _U, j, u)
            _put(work, _V, j, v)
            _put(work, _W, j, w)


@kernel
def _shrink_singular_values(work: np.ndarray, clip: bool) -> None:
    """Either `clip` each at 1, or lower all alike until they sum to 1."""
    for j in range(BLOCK):
        a, b, c = _get(work, _DIAGONAL, j)
        a, b, c = np.sqrt(max(a, _TINY)), np.sqrt(max(b, _TINY)), np.sqrt(max(c, _TINY))
        excess = a + b + c - _ONE
        drop = max(_ZERO, max(a, b, c) - _ONE, _HALF * (excess - min(a, b, c)), _THIRD * excess)
        kept = (
            (min(a, _ONE) if clip else max(a - drop, _ZERO)) / a,
            (min(b, _ONE) if clip else max(b - drop, _ZERO)) / b,
            (min(c, _ONE) if clip else max(c - drop, _ZERO)) / c,
        )
        u, v, w = _get(work, _U, j), _get(work, _V, j), _get(work, _W, j)
        z, y, x = _get(work, _ALONG_Z, j), _get(work, _ALONG_Y, j), _get(work, _ALONG_X, j)
        p = _scaled(_mixed(z, y, x, u), kept[0])
        q = _scaled(_mixed(z, y, x, v), kept[1])
        r = _scaled(_mixed(z, y, x, w), kept[2])
        _put(work, _ALONG_Z, j, _mixed(p, q, r, (u[0], v[0], w[0])))
        _put(work, _ALONG_Y, j, _mixed(p, q, r, (u[1], v[1], w[1])))
        _put(work, _ALONG_X, j, _mixed(p, q, r, (u[2], v[2], w[2])))


@inline
def _rotate(
    pp: np.float32, qq: np.float32, pq: np.float32, pr: np.float32, qr: np.float32, p: Three, q: Three
) -> tuple[np.float32, np.float32, np.float32, np.float32, Three, Three]:
    """The rotation that zeroes `pq`, applied to the other entries and to the vectors `p` and `q`."""
    pq = pq if abs(pq) > _TINY else _ZERO  # subnormal numbers are slow
    half = _HALF * (qq - pp)
    tangent = (pq if half >= _ZERO else -pq) / (abs(half) + np.sqrt(half * half + pq * pq + _TINY * _TINY))
    cos = _ONE / np.sqrt(_ONE + tangent * tangent)
    sin = cos * tangent
    new_p = (cos * p[0] - sin * q[0], cos * p[1] - sin * q[1], cos * p[2] - sin * q[2])
    new_q = (sin * p[0] + cos * q[0], sin * p[1] + cos * q[1], sin * p[2] + cos * q[2])
    return pp - tangent * pq, qq + tangent * pq, cos * pr - sin * qr, sin * pr + cos * qr, new_p, new_q


@inline
def _get(work: np.ndarray, row: int, j: int) -> Three:
    return work[row * BLOCK + j], work[(row + 1) * BLOCK + j], work[(row + 2) * BLOCK + j]


@inline
def _put(work: np.ndarray, row: int, j: int, values: Three) -> None:
    work[row * BLOCK + j], work[(row + 1) * BLOCK + j], work[(row + 2) * BLOCK + j] = values


@inline
def _dot(a: Three, b: Three) -> np.float32:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _scaled(a: Three, factor: np.float32) -> Three:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def _clipped(a: Three) -> Three:
    return _scaled(a, _ONE / np.sqrt(max(_dot(a, a), _ONE)))


@inline
def _mixed(a: Three, b: Three, c: Three, shares: Three) -> Three:
    return _dot((a[0], b[0], c[0]), shares), _dot((a[1], b[1], c[1]), shares), _dot((a[2], b[2], c[2]), shares)
