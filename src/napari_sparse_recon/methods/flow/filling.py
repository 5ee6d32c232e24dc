"""Smooth values where there are no vectors: in holes, and past the wall."""

import numpy as np
from scipy import ndimage, sparse

from ...numerics.conjugate_gradients import solve_linear
from ...numerics.holes import fill_holes
from ...numerics.parallel import checkpoint
from .lattice import Lattice

_ANCHOR = 1e-6
"""A faint pull towards zero, for a hole that touches no vector."""
_PASSES = (5, 3, 3, 3)
"""The widths of the running means that smooth away the blocks of the first fill."""


def fill_gaps(field: np.ndarray, known: np.ndarray, lattice: Lattice) -> np.ndarray:
    """`field`, packed, with each missing vector in the fluid the mean of its neighbours in the fluid."""
    packed = lattice.pack(np.where(known, field, 0))
    holes = np.flatnonzero(lattice.own > lattice.pack(known))
    if not holes.size:
        return packed
    degree, target = np.full(holes.size, _ANCHOR), np.zeros((holes.size, len(field)))
    links = sparse.csr_array((holes.size,) * 2)
    for stride, gain in zip(map(int, lattice.strides[1:]), lattice.gains[1:], strict=True):
        for beside in (holes - stride, holes + stride):
            weight = gain**2 * lattice.own[beside]
            degree += weight
            target += (weight * packed[:, beside]).T
            place = np.minimum(np.searchsorted(holes, beside), holes.size - 1)
            (rows,) = np.nonzero(holes[place] == beside)
            links += sparse.csr_array((weight[rows], (rows, place[rows])), links.shape)
    laplacian = sparse.diags_array(degree) - links
    packed[:, holes] = solve_linear(lambda x: laplacian @ x, target, tol=1e-4, max_iter=1000).x.T
    return packed


def extend_past_walls(field: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """One frame, continued outside the mask so that a transform sees no jump at the wall."""
    if inside.all():
        return field
    extended = np.stack([fill_holes(np.where(inside, component, np.float32(np.nan))) for component in field])
    for width in _PASSES:
        checkpoint()
        extended = np.where(inside, field, ndimage.uniform_filter(extended, (1, width, width, width)))
    return extended


def smooth_within(field: np.ndarray, inside: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A Gaussian mean, along (T, Z, Y, X), of the vectors inside the mask alone."""
    blurred, sizes = [], np.array(inside.shape)
    sigmas = np.minimum(sigmas, sizes) * (sizes > 1)
    for values in (inside.astype(np.float32), *field):
        checkpoint()
        blurred.append(ndimage.gaussian_filter(values, sigmas, truncate=3))
    return np.stack(blurred[1:]) * (inside / np.maximum(blurred[0], np.float32(1e-9)))
