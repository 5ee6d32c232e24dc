"""The points of a Points layer as indices of another layer, whatever the scale and units of each."""

from typing import Any

import numpy as np

from .world import to_index, to_world, world_matrix


def indices_in(viewer: Any, layer: Any, points: Any) -> np.ndarray:
    """Along the axes that `points` lacks, they lie on the slice on screen."""
    world = np.tile(np.array(viewer.dims.point, float), (len(points.data), 1))
    world[:, -points.ndim :] = to_world(world_matrix(viewer, points), points.data)
    return to_index(world_matrix(viewer, layer), world)
