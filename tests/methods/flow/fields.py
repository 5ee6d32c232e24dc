"""Flows and operators for the tests. They share no code with the solvers."""

import itertools

import numpy as np


def vortex(shape, spacing=None):
    """A smooth eddy about the first axis, with no divergence and a peak speed near 1."""
    steps = spacing or (1,) * len(shape)
    *z, y, x = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, steps, strict=True)), indexing="ij"
    )
    width = shape[-1] * steps[-1] / 4
    envelope = 2.3 / width * np.exp(-(x**2 + y**2 + sum(line**2 for line in z)) / width**2)
    return np.stack([*(0 * line for line in z), x * envelope, -y * envelope])


def noisy(field, level, seed=0):
    return field + np.random.default_rng(seed).normal(0, level, field.shape)


def error(estimate, truth, where=...):
    return np.sqrt(np.mean((estimate - truth)[:, where] ** 2))


def stencil(inside, taps, periodic=False):
    """A dense matrix with a row for each point: the weighted `taps` if all lie `inside`, and otherwise zeros."""
    matrix = np.zeros((inside.size, inside.size))
    for row, point in enumerate(itertools.product(*map(range, inside.shape))):
        places = np.array([np.add(point, offset) for offset, _ in taps])
        places = places % inside.shape if periodic else places
        if inside[point] and ((places >= 0) & (places < inside.shape)).all() and inside[*places.T].all():
            np.add.at(matrix[row], np.ravel_multi_index(places.T, inside.shape), [weight for _, weight in taps])
    return matrix


def central_divergence(inside, spacing, periodic=False):
    units = np.eye(inside.ndim, dtype=int)
    around = [(sign * unit, 0) for unit in units for sign in (1, -1)]
    taps = ([*around, (unit, 0.5 / step), (-unit, -0.5 / step)] for unit, step in zip(units, spacing, strict=True))
    return np.hstack([stencil(inside, component, periodic) for component in taps])
