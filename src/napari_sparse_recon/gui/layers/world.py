"""This module maps from a layer's pixels to the viewer's coordinates, whose units need not be the layer's."""

from typing import Any

import numpy as np


def world_matrix(viewer: Any, layer: Any) -> np.ndarray:
    """Return the homogeneous matrix that takes an index of `layer` to the last ``layer.ndim`` coordinates of the
    viewer.
    """
    origin, *ends = np.array([layer.data_to_world(index) for index in np.eye(layer.ndim + 1, layer.ndim, -1)])
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1] = np.column_stack([*(end - origin for end in ends), origin])
    if units := viewer.layers.units:
        for row, (own, shared) in enumerate(zip(layer.units, units[-layer.ndim :], strict=True)):
            matrix[row] *= 1 if own == shared else (1 * own).to(shared).magnitude
    return matrix


def placed_on(viewer: Any, matrix: np.ndarray) -> dict[str, Any]:
    """Return the keyword arguments that lay a new layer on the grid with this `world_matrix`."""
    ndim, units = len(matrix) - 1, viewer.layers.units
    scale = np.linalg.norm(matrix[:-1, :-1], axis=0)
    return {"scale": scale, "affine": matrix / np.append(scale, 1), "units": units and units[-ndim:]}


def to_index(matrix: np.ndarray, points: Any) -> np.ndarray:
    """Return the fractional indices of viewer coordinates, which lie along the last axis of `points`."""
    inverse = np.linalg.inv(matrix)
    return np.asarray(points)[..., 1 - len(matrix) :] @ inverse[:-1, :-1].T + inverse[:-1, -1]


def to_world(matrix: np.ndarray, indices: Any) -> np.ndarray:
    return np.asarray(indices) @ matrix[:-1, :-1].T + matrix[:-1, -1]


def indices_in(viewer: Any, layer: Any, points: Any) -> np.ndarray:
    """Return a Points layer's points as indices of `layer`.

    Along axes that they lack, they lie on the slice on screen.
    """
    world = np.tile(np.array(viewer.dims.point, float), (len(points.data), 1))
    world[:, -points.ndim :] = to_world(world_matrix(viewer, points), points.data)
    return to_index(world_matrix(viewer, layer), world)
