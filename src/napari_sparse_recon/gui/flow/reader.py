"""napari's reader for flow files, and the layers that a flow field opens as."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...core.calibration import CalibratedImage
from ...io.flow.field import FlowField
from ...io.flow.read import holds_flow, read_flow
from ...samples.sample import Sample
from ..layers.record import layer_arguments
from ..layers.samples import LayerData
from .view import VELOCITY_UNIT, VIEW, arrows, speed_image, speed_style, top_speed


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
    mask = None if flow.mask.all() else flow.mask.astype(np.uint8)
    options = {"spacing": flow.spacing, "mask": mask, "venc": flow.venc}
    if mask is None:
        options["magnitude"] = flow.magnitude

    def layer(data: Any, suffix: str, kind: str = "image", **more: Any) -> LayerData:
        own = slice(-data.ndim, None)
        image = CalibratedImage(data, flow.axes[own], scale[own], units[own])
        given = layer_arguments(
            image, name + suffix, None if suffix else {k: v for k, v in options.items() if v is not None}
        )
        given["metadata"] |= {VIEW: True} if suffix == " speed" else {VELOCITY_UNIT: flow.velocity_unit}
        given |= {"translate": ((0.0,) * lead + flow.origin)[own], **more}
        return data, {key: value for key, value in given.items() if kind == "image" or key != "rgb"}, kind

    shown = flow.data if mask is None else flow.data * flow.mask
    vectors, style = arrows(shown, flow.spacing)
    speeds = layer(speed_image(shown), " speed", **speed_style(top_speed(style)))
    where = {key: speeds[1][key] for key in ("scale", "translate", "units", "axis_labels")}
    return [
        layer(flow.data, "", visible=False, colormap="twilight_shifted"),
        *([] if flow.magnitude is None else [layer(flow.magnitude, " magnitude", visible=False)]),
        speeds,
        *([] if mask is None else [layer(mask, " mask", "labels", visible=False)]),
        (vectors, {"name": f"{name} arrows", "ndim": shown.ndim - 1, **where, **style}, "vectors"),
    ]
