"""How a flow field is drawn: arrows coloured by speed, over a grey image of the speed."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np

from ...metrics.flow import speed
from ..layers.source import lazy_planes

VIEW = "sparse_recon_flow_view"
"""Marks, in its metadata, a layer that only depicts a field."""
VELOCITY_UNIT = "velocity_unit"
_ARROWS_PER_FRAME, _ARROWS = {2: 2_000, 3: 5_000}, 60_000
_LAZY_SIZE = 2**24


def speed_image(field: np.ndarray) -> Any:
    """The speed of (components, ...), computed slice by slice on demand if the field is large."""
    if field.size <= _LAZY_SIZE:
        return speed(field)
    return dask.array.sqrt((lazy_planes(field) ** 2).sum(0))


def speed_style(top: float) -> dict[str, Any]:
    """Dim enough for the arrows to stand out, and in 3-D view not in front of them."""
    return {"rgb": False, "colormap": "gray", "contrast_limits": (0, 2 * top), "blending": "translucent_no_depth"}


def arrows(field: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, dict[str, Any]]:
    """Data and style for a Vectors layer: a capped subsample of `field`, which is (components, ..., *space).

    The subsample shifts from slice to slice of a volume, so that every slice in every direction has arrows.
    """
    shape, ndim = field.shape[1:], len(spacing)
    glance = field[:, *(slice(None, None, 1 + size // 32) for size in shape)]
    fluid = math.prod(shape) * np.mean(speed(glance) > 0)
    allowed = min(_ARROWS_PER_FRAME[ndim] * math.prod(shape[:-ndim]), _ARROWS)
    stride = max(1, math.ceil(math.sqrt(fluid / allowed)))
    points = np.indices((*shape[:-2], *(math.ceil(size / stride) for size in shape[-2:]))).reshape(len(shape), -1)
    points[-2:] = stride * points[-2:] + (
        points[-3] * np.array([[1], [stride - 1]]) % stride if ndim == 3 else stride // 2
    )
    points = points[:, (points[-2] < shape[-2]) & (points[-1] < shape[-1])]
    points = points[:, speed(field[:, *points]) > 0][:, :_ARROWS]
    vectors = field[:, *points]
    speeds = speed(vectors)
    top = float(np.percentile(speeds, 98)) if speeds.size else 1.0
    data = np.zeros((len(speeds), 2, len(shape)), np.float32)
    data[:, 0] = points.T
    # The layer's scale stretches directions too, so they are given in samples.
    data[:, 1, -ndim:] = vectors[-ndim:].T * (1.5 * stride / top * spacing[-1] / np.array(spacing))
    return data, coloured_by(speeds, top) | {"vector_style": "triangle", "edge_width": 0.4 * stride}


def coloured_by(speeds: np.ndarray, top: float) -> dict[str, Any]:
    colours = {"edge_color": "speed", "edge_colormap": "turbo", "edge_contrast_limits": (-0.15 * top, top)}
    return {"features": {"speed": speeds}, "opacity": 1.0, "metadata": {VIEW: True}} | (colours if speeds.size else {})


def top_speed(style: dict[str, Any]) -> float:
    return style.get("edge_contrast_limits", (0, 1))[1]
