"""Streamlines of one frame, (components, *space), that is zero outside the fluid."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_STEP = 0.5
"""Of the finest spacing."""


def trace_streamlines(field: np.ndarray, spacing: Sequence[float], seeds: np.ndarray) -> list[np.ndarray]:
    """The line through each seed, as array indices in the direction of flow, by the classical Runge-Kutta rule.

    A line ends at a wall, at an edge, where the flow turns back, or when it is twice as long as the sides together.
    """
    field = np.nan_to_num(field[-len(spacing) :])
    relative, fluid = np.divide(spacing, min(spacing)), field.any(0).view(np.uint8)

    def heading(points: np.ndarray) -> np.ndarray:
        velocity = np.stack([ndimage.map_coordinates(part, points.T, order=1, mode="nearest") for part in field], 1)
        length = np.linalg.norm(velocity, axis=1, keepdims=True)
        return np.divide(velocity, length * relative, out=np.zeros(velocity.shape), where=length > 0)

    points = np.concatenate([seeds, seeds]).astype(float)
    step = np.repeat([-_STEP, _STEP], len(seeds))[:, None]
    trail, lengths, alive = [points], np.ones(len(points), int), np.ones(len(points), bool)
    for _ in range(round(2 * float(relative @ fluid.shape) / _STEP)):
        first = heading(points)
        second = heading(points + step / 2 * first)
        third = heading(points + step / 2 * second)
        last = heading(points + step * third)
        points = points + step / 6 * (first + 2 * second + 2 * third + last) * alive[:, None]
        alive &= (np.sum(first * last, 1) > 0) & (ndimage.map_coordinates(fluid, points.T, order=0) > 0)
        if not alive.any():
            break
        trail.append(points)
        lengths += alive
    halves = [line[:length] for line, length in zip(np.stack(trail, 1), lengths, strict=True)]
    return [
        np.concatenate([back[:0:-1], on]) for back, on in zip(halves[: len(seeds)], halves[len(seeds) :], strict=True)
    ]


def scattered_seeds(field: np.ndarray, count: int = 80) -> np.ndarray:
    fluid = np.argwhere(np.nan_to_num(field).any(0))
    return fluid[np.random.default_rng(0).choice(len(fluid), min(count, len(fluid)), replace=False)]
