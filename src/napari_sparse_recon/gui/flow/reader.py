"""napari's reader for flow files, and the layers that a flow field opens as."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from napari.layers import Image

from ...core.calibration import CalibratedImage
from ...io.flow.field import FlowField
from ...io.flow.read import holds_flow, read_flow
from ...samples.sample import Sample
from ..layers.live import show_colour_bar
from ..layers.record import SEPARATOR, layer_arguments
from ..layers.samples import LayerData
from .view import FIELD, MAGNITUDE, VELOCITY_UNIT, VIEW, arrows, speed_image, speed_style


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    return read_layers if isinstance(path, str | Path) and holds_flow(path) else None


def read_layers(path: str) -> list[LayerData]:
    return flow_layers(read_flow(path), Path(path).stem)


def sample_flow_layers(sample: Sample) -> list[LayerData]:
    image, venc = sample.image, sample.options.get("venc")
    spacing, limits = image.scale[1:], (venc,) * len(image.data) if venc else None
    flow = FlowField(
        image.data, image.axes, spacing, (0.0,) * len(spacing), sample.options["mask"], "µm", "m/s", venc=limits
    )
    return flow_layers(flow, sample.name)


def flow_layers(flow: FlowField, name: str) -> list[LayerData]:
    """First the components, hidden, which carry the mask and the settings to denoise them with; then their picture."""
    lead = len(flow.axes) - len(flow.spacing)
    scale, units = (1.0,) * lead + flow.spacing, ("",) * lead + (flow.length_unit,) * len(flow.spacing)
    mask, field = None if flow.mask.all() else flow.mask.astype(np.uint8), uuid4().hex
    options = {
        "spacing": flow.spacing,
        "mask": mask,
        "venc": flow.venc,
        "magnitude": flow.magnitude if mask is None else None,
    }

    def arguments(data: Any, name: str, options: dict[str, Any] | None = None) -> dict[str, Any]:
        own = slice(-data.ndim, None)
        given = layer_arguments(CalibratedImage(data, flow.axes[own], scale[own], units[own]), name, options)
        return given | {"translate": ((0.0,) * lead + flow.origin)[own]}

    components = arguments(flow.data, name, {key: value for key, value in options.items() if value is not None})
    components["metadata"] |= {FIELD: field, VELOCITY_UNIT: flow.velocity_unit, MAGNITUDE: flow.magnitude}
    shown = flow.data if mask is None else flow.data * flow.mask
    speeds, (vectors, style, top) = speed_image(shown), arrows(shown, flow.spacing)
    picture = arguments(speeds, "speed" + f" ({flow.velocity_unit})" * bool(flow.velocity_unit) + SEPARATOR + name)
    picture["metadata"][VIEW] = field
    where = {key: picture[key] for key in ("scale", "translate", "units", "axis_labels")}
    style |= {"name": f"arrows{SEPARATOR}{name}", "ndim": shown.ndim - 1, "metadata": {VIEW: field}}
    return [
        (flow.data, components | {"visible": False, "colormap": "twilight_shifted"}, "image"),
        _with_colour_key(Image(speeds, **picture | speed_style(top))),
        (vectors, where | style, "vectors"),
    ]


def _with_colour_key(layer: Image) -> Any:
    """A reader may give a layer in place of its arguments, among which there is none for a colour bar."""
    show_colour_bar(layer)
    return layer
