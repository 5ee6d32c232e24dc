"""This module decides how a flow field is drawn: white arrows over the speed in colour."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from napari.utils.colormaps import Colormap, DirectLabelColormap

from ...io.stacking import as_dask
from ...metrics.flow import speed

FIELD, VIEW = "sparse_recon_flow", "sparse_recon_flow_view"
"""These are keys of metadata, whose value a field's layer of components shares with the layers that only depict it."""
_COLOURS, _HEADROOM = "inferno", 1.3
"""The usual top speed stays orange, so that white arrows stand out on it."""
_THROUGH = Colormap(["#7fd4ff", "#1f5fd0", "#303030", "#d03a1f", "#ffe07f"], name="through-plane")
"""The colours are red towards higher z and blue against it, as in colour Doppler."""
VELOCITY_UNIT, MAGNITUDE = "velocity_unit", "sparse_recon_magnitude"
_ARROWS_PER_FRAME, _ARROWS = {2: 2_000, 3: 2_500}, 60_000
_LAZY_SIZE = 2**24
_SAMPLES, _GLANCE = 10**6, 32
"""These count the values from which a contrast is set, and those along each axis from which the fluid's share is
judged.
"""
_USUAL_TOP, _BLOOD_TOP = 98, 95
"""These are percentiles of the speed and of the magnitude, below outliers and below the fat next to a coil."""
_ARROW_LENGTH, _ARROW_WIDTHS = 1.5, {2: 0.3, 3: 0.15}
"""These are in distances between arrows: the length at the usual top speed, and the width in a plane and in a
volume.
"""


def speed_image(field: np.ndarray) -> Any:
    """Return the speed of (components, ...), computed slice by slice on demand if the field is large."""
    if field.size <= _LAZY_SIZE:
        return speed(field)
    return dask.array.sqrt((as_dask(field) ** 2).sum(0))


def speed_style(top: float) -> dict[str, Any]:
    """Return the style of the speed's layer. In 3-D view it is not in front of the arrows."""
    return {
        "rgb": False,
        "colormap": _COLOURS,
        "contrast_limits": (0, _HEADROOM * top),
        "blending": "translucent_no_depth",
    }


def signed_style(values: np.ndarray) -> dict[str, Any]:
    """Return the style for the one component through a plane.

    A scanner's integers are still in the middle of their range.
    """
    sample = values.ravel()[:: 1 + values.size // _SAMPLES]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    low, high = np.percentile(sample, (0.1, 99.9)) if sample.size else (-1, 1)
    reach = max(-low, high)
    limits = (low, high) if low > 0 and high > low and np.all(sample == np.rint(sample)) else (-reach, reach)
    return {
        "rgb": False,
        "colormap": _THROUGH,
        "contrast_limits": tuple(map(float, limits)),
        "blending": "translucent_no_depth",
    }


def magnitude_style(magnitude: np.ndarray) -> dict[str, Any]:
    top = float(np.nanpercentile(magnitude.ravel()[:: 1 + magnitude.size // _SAMPLES], _BLOOD_TOP))
    return {"rgb": False, "contrast_limits": (0, top)} if top > 0 else {"rgb": False}


def label_colours() -> DirectLabelColormap:
    """Return colours for the first vessels, none of them the red or the blue of the flow. The rest are grey."""
    colours = ["transparent", "#3ecf5a", "#e8c31e", "#e266e0", "#22c7c7", "#f08c2e", "#a487f5"]
    return DirectLabelColormap(color_dict=dict([*enumerate(colours), (None, "#9a9a9a")]))


def arrows(field: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, dict[str, Any], float]:
    """Return the data and style for a Vectors layer, and the usual top speed, of a `field` that is (components, ...,
    *space).

    The arrows are a capped subsample. It shifts from slice to slice of a volume,
    so that every slice in every direction has some.
    """
    shape, ndim = field.shape[1:], len(spacing)
    glance = field[:, *(slice(None, None, 1 + size // _GLANCE) for size in shape)]
    fluid = math.prod(shape) * np.mean(speed(glance) > 0)
    allowed = min(_ARROWS_PER_FRAME[ndim] * math.prod(shape[:-ndim]), _ARROWS)
    stride = max(1, math.ceil(math.sqrt(fluid / allowed)))
    points = np.indices((*shape[:-2], *(math.ceil(size / stride) for size in shape[-2:]))).reshape(len(shape), -1)
    shift = points[-3] * np.array([[1], [-1]]) % stride if ndim == 3 else stride // 2
    points[-2:] = stride * points[-2:] + shift
    points = points[:, (points[-2] < shape[-2]) & (points[-1] < shape[-1])]
    points = points[:, speed(field[:, *points]) > 0][:, :_ARROWS]
    vectors = field[:, *points]
    speeds = speed(vectors)
    top = float(np.percentile(speeds, _USUAL_TOP)) if speeds.size else 1.0
    data = np.zeros((len(speeds), 2, len(shape)), np.float32)
    data[:, 0] = points.T
    # The layer's scale stretches directions too, so they are given in samples.
    data[:, 1, -ndim:] = vectors[-ndim:].T * (_ARROW_LENGTH * stride / top * spacing[-1] / np.array(spacing))
    style = {"vector_style": "triangle", "edge_width": _ARROW_WIDTHS[ndim] * stride, "edge_color": "white"}
    return data, style | {"opacity": 0.8}, top


def views_of(layers: Any, field: Any) -> list[Any]:
    """Return those of the `layers` that depict a layer of components."""
    return [layer for layer in layers if VIEW in layer.metadata and layer.metadata[VIEW] == field.metadata.get(FIELD)]
