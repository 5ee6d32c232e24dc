"""Finding spurious vectors, alone or in clusters. Arrays here are one frame: (component, Z, Y, X)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ...metrics.flow import speed
from ...numerics.parallel import checkpoint

_THRESHOLD = 2.0
_CLUSTER = 3
"""This many outliers within two samples of a point put its rough surroundings in doubt."""
_BATCH = 8192


def find_outliers(field: np.ndarray, known: np.ndarray, tolerance: float) -> np.ndarray:
    """The normalised median test (Westerweel and Scarano, Exp. Fluids 39, 2005), extended to clusters.

    Where half the vectors are wrong, so is their median. Such a region is set aside whole, and its vectors are let
    back in from the rim as long as they continue the flow around them. `tolerance` is the error of a good vector.
    """
    values = np.where(known, field, np.float32(np.nan))
    residual, scatter = np.zeros((2, *known.shape), np.float32)
    for points, neighbours, _ in _neighbourhoods(values, known, 1):
        median = _median(neighbours)
        residual[points] = speed(values[:, *points] - median)
        scatter[points] = _median(speed(neighbours - median[..., None]))
    doubted = residual > _THRESHOLD * (scatter + tolerance)
    if not doubted.any():
        return doubted
    window = [min(5, 2 * size - 1) for size in known.shape]
    crowded = ndimage.uniform_filter(doubted.astype(np.float32), window, mode="constant") * np.prod(window)
    rough = ndimage.maximum_filter(residual > 4 * tolerance, 3)
    clusters = known & ndimage.binary_propagation(rough & (crowded > _CLUSTER - 0.5), mask=rough)
    if clusters.sum() < known.sum() / 2:  # otherwise the flow itself is rough
        doubted |= clusters

    waiting = doubted
    while waiting.any():
        admitted = _continue_the_flow(values, np.where(doubted, np.float32(np.nan), values), waiting, tolerance)
        doubted &= ~admitted
        waiting = doubted & ndimage.maximum_filter(admitted, 5)
    return doubted


def _continue_the_flow(values: np.ndarray, trusted: np.ndarray, waiting: np.ndarray, tolerance: float) -> np.ndarray:
    """Which `waiting` vectors agree with a linear fit to the trusted ones around them."""
    agrees = np.zeros_like(waiting)
    for points, neighbours, offsets in _neighbourhoods(trusted, waiting, 2):
        weights = ~np.isnan(neighbours[0]) / np.square(offsets).sum(1)
        neighbours = np.nan_to_num(neighbours)
        design = np.column_stack([np.ones(len(offsets)), offsets])
        normal = np.einsum("nk,ki,kj->nij", weights, design, design, optimize=True) + np.diag([1e-9, 0.02, 0.02, 0.02])
        fit = np.linalg.solve(normal, ((neighbours * weights) @ design).transpose(1, 2, 0)).transpose(2, 0, 1)
        misfit = np.sqrt((weights * speed(neighbours - fit @ design.T) ** 2).sum(1) / (weights.sum(1) + 1e-9))
        slope = np.sqrt(np.square(fit[..., 1:]).sum((0, 2)))
        allowed = _THRESHOLD * (tolerance + misfit) + slope / 2
        agrees[points] = (speed(values[:, *points] - fit[..., 0]) <= allowed) & (np.count_nonzero(weights, axis=1) > 3)
    return agrees


def _neighbourhoods(values: np.ndarray, where: np.ndarray, reach: int) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Batches of points, their neighbours as (component, point, neighbour), and the neighbours' offsets."""
    reaches = [reach * (size > 1) for size in where.shape]
    window = [2 * r + 1 for r in reaches]
    padded = np.pad(values, [(0, 0), *((r, r) for r in reaches)], constant_values=np.nan)
    windows = sliding_window_view(padded, window, (1, 2, 3))
    offsets = np.indices(window).reshape(3, -1).T - reaches
    others, indices = offsets.any(1), np.nonzero(where)
    for start in range(0, len(indices[0]) * others.any(), _BATCH):
        checkpoint()
        points: Any = tuple(index[start : start + _BATCH] for index in indices)
        yield points, windows[:, *points].reshape(len(values), -1, len(offsets))[..., others], offsets[others]


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis and without NaN, many times faster than `numpy.nanmedian`."""
    ordered, count = np.sort(values), np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    return (np.take_along_axis(ordered, (count - 1) // 2, -1) + np.take_along_axis(ordered, count // 2, -1))[..., 0] / 2
