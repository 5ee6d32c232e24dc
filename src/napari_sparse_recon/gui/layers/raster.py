"""This module maps layers to the viewer's world coordinates, and samples them there, off the GUI thread too."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from ...core.checks import as_float32
from ...io.parts import materialize
from .record import is_rgb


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


_LARGEST_GRID = 2**23
_SLACK = 1e-4
"""This is a share of a pixel, for rounding in the transforms."""


@dataclass(frozen=True, eq=False)
class RasterGrid:
    """This is a grid of pixels, placed in the viewer's coordinates."""

    shape: tuple[int, ...]
    matrix: np.ndarray
    """It maps from an index to the viewer's last ``len(shape)`` coordinates."""

    def corners(self) -> np.ndarray:
        return to_world(self.matrix, list(itertools.product(*((-0.5, size - 0.5) for size in self.shape))))

    def cropped(self, start: np.ndarray, stop: np.ndarray) -> "RasterGrid":
        matrix = self.matrix.copy()
        matrix[:-1, -1] = to_world(self.matrix, start)
        return RasterGrid(tuple(int(size) for size in stop - start), matrix)

    def slice_at(self, point: Sequence[float], displayed: Sequence[int]) -> "RasterGrid":
        """Return the part that the sliders select. `displayed` counts the viewer's axes from the last, as -1."""
        here = np.clip(np.round(to_index(self.matrix, point)), 0, np.subtract(self.shape, 1))
        shown = np.isin(np.arange(-len(self.shape), 0), displayed)
        return self.cropped(np.where(shown, 0, here), np.where(shown, self.shape, here + 1))


@dataclass(frozen=True, eq=False)
class Raster:
    """A raster is a layer's values, with the grid on which they lie."""

    data: Any
    grid: RasterGrid
    point: tuple[float, ...]
    """This is the position of the viewer's sliders, for axes that a grid lacks."""

    @classmethod
    def of(cls, viewer: Any, layer: Any) -> Self:
        data = layer.data[0] if layer.multiscale else layer.data
        return cls(
            data[..., :3] if is_rgb(layer) else data,
            RasterGrid(data.shape[: layer.ndim], world_matrix(viewer, layer)),
            viewer.dims.point,
        )

    def on(self, grid: RasterGrid) -> np.ndarray:
        """Return the values at the pixels of `grid`, interpolated linearly."""
        ndim, own = len(grid.shape), len(self.grid.shape)
        # Index of the grid → all of the viewer's coordinates → our own index.
        to_viewer = np.zeros((len(self.point) + 1, ndim + 1))
        to_viewer[:-1, -1], to_viewer[-ndim - 1 :] = self.point, grid.matrix
        mapping = np.linalg.inv(self.grid.matrix) @ to_viewer[-own - 1 :]
        ends = to_world(mapping, list(itertools.product(*((0, size - 1) for size in grid.shape))))
        block, start = self._around(ends)
        linear, offset = mapping[:-1, :-1], mapping[:-1, -1] - start
        if block.shape == grid.shape and np.allclose(linear, np.eye(own)) and np.allclose(offset, 0, atol=_SLACK):
            return block
        # SciPy wants as many axes out as in, so the shorter side is padded with axes of length 1.
        size = max(ndim, own)
        square = np.zeros((size, size))
        square[size - own :, size - ndim :] = linear
        padded = block.reshape((1,) * (size - own) + block.shape)
        shape = (1,) * (size - ndim) + grid.shape
        moved = ndimage.affine_transform(
            padded, square, np.pad(offset, (size - own, 0)), shape, order=1, mode="nearest"
        )
        return moved.reshape(grid.shape)

    def at(self, points: np.ndarray, order: int = 1) -> np.ndarray:
        """Return the values at viewer coordinates along the last axis of `points`; NaN outside the layer."""
        index = to_index(self.grid.matrix, points)
        block, start = self._around(index.reshape(-1, index.shape[-1]))
        values = ndimage.map_coordinates(block, np.moveaxis(index - start, -1, 0), order=order, mode="nearest")
        inside = (np.abs(index - np.subtract(self.grid.shape, 1) / 2) <= np.divide(self.grid.shape, 2) + _SLACK).all(-1)
        return np.where(inside, values, np.nan)

    def _around(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        last = np.subtract(self.grid.shape, 1)
        start = np.clip(np.floor(indices.min(0) + _SLACK), 0, last).astype(int)
        stop = np.clip(np.ceil(indices.max(0) - _SLACK), start, last).astype(int) + 1
        block = as_float32(materialize(self.data[tuple(map(slice, start, stop))]))
        return block.mean(-1) if block.ndim > len(last) else block, start


def common_grid(rasters: Sequence[Raster], displayed: Sequence[int]) -> RasterGrid:
    """Return the finest of the grids, cut to what all of them cover; if that is very large, only the slice on
    screen.
    """
    ndim = min(len(raster.grid.shape) for raster in rasters)
    grids = [RasterGrid(raster.grid.shape[-ndim:], raster.grid.matrix[-ndim - 1 :, -ndim - 1 :]) for raster in rasters]
    finest = min(grids, key=lambda grid: abs(np.linalg.det(grid.matrix)))
    spans = [to_index(finest.matrix, grid.corners()) for grid in grids]
    start = np.ceil(np.max([span.min(0) for span in spans], 0) - _SLACK)
    stop = np.floor(np.min([span.max(0) for span in spans], 0) + _SLACK) + 1
    if (stop <= start).any():
        raise ValueError("The layers do not overlap, so they cannot be compared: check their scale and offset.")
    grid = finest.cropped(start, stop)
    return grid if math.prod(grid.shape) <= _LARGEST_GRID else grid.slice_at(rasters[0].point, displayed)


def displayed_axes(viewer: Any) -> list[int]:
    """Return the two axes of the plane on screen, counted from the last as -1."""
    return [axis - viewer.dims.ndim for axis in viewer.dims.displayed[-2:]]


def area_in_view(viewer: Any, layers: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return two corners of the part of the last layer that is in view and that the others cover, as far as there is
    one.
    """
    shown, camera = displayed_axes(viewer), viewer.scene.camera
    boxes = [Raster.of(viewer, layer).grid.corners()[:, shown] for layer in reversed(layers)]
    if viewer.dims.ndisplay == 2:
        half = np.divide(viewer.canvas.size, viewer.canvas.grid.actual_shape(viewer.layers)) / camera.zoom / 2
        boxes.append(camera.center[-2:] + np.array([-half, half]))
    low, high = boxes[0].min(0), boxes[0].max(0)
    for box in boxes[1:]:
        shared = np.maximum(low, box.min(0)), np.minimum(high, box.max(0))
        low, high = shared if (shared[0] < shared[1]).all() else (low, high)
    return low, high
