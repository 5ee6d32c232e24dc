"""The derivative operators that priors act on, as small periodic stencils in two or three dimensions."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .arrays import HOST, Array, beside, namespace, portable
from .parallel import map_parallel

# Differences of order 0 to 3 over the offsets −1, 0, 1, 2. Unlike B-spline filters, no set of them of one degree
# vanishes at the checkerboard frequency.
_STAGGERED = np.array([[0, 1, 0, 0], [0, -1, 1, 0], [1, -2, 1, 0], [-1, 3, -3, 1]], float)
_CENTRED = np.array([[0, 1, 0, 0], [-0.5, 0, 0.5, 0], [1, -2, 1, 0]])
BEFORE, AFTER = 1, 2
_BATCH = 2**16
"""This many responses, each of one component at one frequency, stay in the cache together."""


@dataclass(frozen=True, eq=False)
class Derivatives:
    """An operator D with several components at each pixel, and how they are grouped into magnitudes.

    Without `steering` the magnitude is the length of all the components together. With it there is one magnitude for
    each direction, and the prior is their weighted mean.
    """

    stencils: np.ndarray
    """(components, 4, 4[, 4]), over the offsets −1 to 2."""
    steering: np.ndarray | None = None
    """(directions, components), such that Σ weight·s sᵀ = I."""
    weights: np.ndarray | None = None

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1 - self.stencils.ndim, 0))

    def taps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets that are used, and each component's coefficient at each of them."""
        used = np.abs(self.stencils).max(0) > 1e-12
        return np.argwhere(used) - BEFORE, self.stencils[:, used].astype(np.float32)

    def mirror_images(self) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
        """Yield the sizes, the weight and the signs of each set of rows of `steering` that differ only in signs."""
        assert self.steering is not None
        assert self.weights is not None
        sets = np.unique(np.abs(self.steering).round(9), axis=0, return_inverse=True)
        for index, sizes in enumerate(sets[0]):
            members = sets[1].ravel() == index
            yield sizes, float(self.weights[members].mean()), np.sign(self.steering[members].round(9))

    def forward(self, x: Array) -> Array:
        xp, (offsets, coefficients) = namespace(x), self.taps()
        field = xp.zeros((len(coefficients), *x.shape), dtype=x.dtype, device=x.device)
        for offset, column in zip(offsets, coefficients.T, strict=True):
            shifted = xp.roll(x, tuple((-offset).tolist()), axis=self._axes)
            for component in np.flatnonzero(column):
                field[component] += column[component] * shifted
        return field

    def adjoint(self, field: Array) -> Array:
        xp, (offsets, coefficients) = namespace(field), self.taps()
        x = xp.zeros_like(field[0])
        for offset, column in zip(offsets, coefficients.T, strict=True):
            weighted = sum(column[c] * field[c] for c in np.flatnonzero(column))
            x += xp.roll(weighted, tuple(offset.tolist()), axis=self._axes)
        return x

    def spectrum(self, frequencies: Sequence[np.ndarray], like: Array = HOST) -> Array:
        """Return the eigenvalues of DᵀD on the grid of these frequencies, in cycles per sample along each axis."""
        *waves, last = (
            np.exp(2j * np.pi * np.outer(np.arange(-BEFORE, AFTER + 1), line)).astype(np.complex64)
            for line in frequencies
        )
        # (lines along the last axis, components, offsets along it)
        responses = np.moveaxis(self.stencils, (0, -1), (-2, -1)).astype(np.complex64)
        for axis, wave in enumerate(waves):
            responses = np.moveaxis(np.tensordot(wave, responses, (0, axis)), 0, axis)
        responses = responses.reshape(-1, *responses.shape[-2:])
        power = _summed_power(beside(responses, like), beside(last, like))
        return power.reshape([line.size for line in frequencies])


@portable
def _summed_power(responses: Array, waves: Array) -> Array:
    """Return Σ |responses @ waves|² over the components, which are the middle axis of the responses."""
    return sum(abs(responses[:, component] @ waves) ** 2 for component in range(responses.shape[1]))


@_summed_power.on_cpu
def _(responses: Array, waves: Array) -> Array:
    total = np.empty((len(responses), waves.shape[1]), np.float32)
    step = max(1, _BATCH // (responses.shape[1] * waves.shape[1]))

    def add_up(first: int) -> None:
        lines = responses[first : first + step]
        parts = (lines.reshape(-1, len(waves)) @ waves).view(np.float32).reshape(*lines.shape[:2], -1)
        squares = np.einsum("lcx,lcx->lx", parts, parts)
        total[first : first + step] = squares[:, ::2] + squares[:, 1::2]

    map_parallel(add_up, range(0, len(total), step))
    return total


def gradient(spacing: Sequence[float]) -> Derivatives:
    """Return the forward differences."""
    return Derivatives(_partials(1, spacing)[1])


def hessian(spacing: Sequence[float]) -> Derivatives:
    """Return the second differences whose length is the Frobenius norm of the Hessian."""
    orders, stencils = _partials(2, spacing)
    return Derivatives(np.einsum("c,c...->c...", np.sqrt(_multiplicity(orders)), stencils))


def laplacian(spacing: Sequence[float]) -> Derivatives:
    orders, stencils = _partials(2, spacing)
    return Derivatives(stencils[orders.max(1) == 2].sum(0, keepdims=True))


def directional(degree: int, spacing: Sequence[float]) -> Derivatives:
    """Return the derivatives of this degree along every direction, steered from the partial ones.

    Hu, Ongie, Ramani and Jacob, IEEE Trans. Image Process. 23 (2014), section IV. The partials are mixed so that the
    paper's matrix Q is the identity.
    """
    orders, stencils = _partials(degree, spacing)
    directions, weights = _half_sphere(len(spacing))
    steering = _multiplicity(orders) * np.prod(directions[:, None, :] ** orders, axis=2)
    mixing = np.linalg.cholesky(steering.T @ (weights[:, None] * steering)).T
    return Derivatives(np.tensordot(mixing, stencils, 1), steering @ np.linalg.inv(mixing), weights)


def _partials(degree: int, spacing: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the order along each axis, and the stencil, of every partial derivative of a degree."""
    differences = _CENTRED if degree == 2 else _STAGGERED
    orders = [order for order in itertools.product(range(degree + 1), repeat=len(spacing)) if sum(order) == degree]
    stencils = [
        reduce(np.multiply.outer, (differences[n] / step**n for n, step in zip(order, spacing, strict=True)))
        for order in orders
    ]
    return np.array(orders), np.array(stencils)


def _multiplicity(orders: np.ndarray) -> np.ndarray:
    return np.array([math.factorial(order.sum()) / math.prod(map(math.factorial, order)) for order in orders])


def _half_sphere(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each opposite pair of 16 directions in a plane, or of Lebedev's 50, and weights that sum to 1."""
    if ndim == 2:
        angles = np.pi * np.arange(8) / 8
        return np.stack([np.sin(angles), np.cos(angles)], 1), np.full(8, 1 / 8)
    from scipy.integrate import lebedev_rule  # slow to import

    points, weights = lebedev_rule(11)
    kept = np.array([1, math.e, math.pi]) @ points > 0
    return points.T[kept], weights[kept] / weights[kept].sum()
