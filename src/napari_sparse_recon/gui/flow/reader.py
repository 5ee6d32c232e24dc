"""This module provides napari's reader for flow files, and the layers that a flow field opens as."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_info, show_warning

from ...core.calibration import CalibratedImage
from ...engine.recipes.inputs import flow_options, holds_fields
from ...io.flow.field import FlowField
from ...io.flow.read import UNREADABLE, files_of, holds_flow, read_files
from ...io.listing import natural_key
from ...samples.sample import Sample
from ..layers.live import show_colour_bar
from ..layers.record import ASIDE, SEPARATOR, layer_arguments
from ..layers.samples import LayerData
from .view import FIELD, MAGNITUDE, VELOCITY_UNIT, VIEW, arrows, magnitude_style, signed_style, speed_image, speed_style


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """Return the reader for a flow file, or None. A folder, or files that are opened as a stack, are a time series."""
    first = Path(path if isinstance(path, str | Path) else path[0])
    is_ours = holds_fields(first) if first.is_dir() else first.suffix.lower() in UNREADABLE or holds_flow(first)
    return read_layers if is_ours else None


def read_layers(path: str | Sequence[str]) -> list[LayerData]:
    files = files_of(path if isinstance(path, str | Path) else sorted(path, key=lambda name: natural_key(str(name))))
    flow, name = read_files(files), files[0].stem if len(files) == 1 else files[0].absolute().parent.name
    if flow.notes:
        show_info(f"{name}: {'; '.join(flow.notes)}.")
    for warning in flow.warnings:
        show_warning(f"{name}: {warning}")
    return flow_layers(flow, name)


def sample_flow_layers(sample: Sample) -> list[LayerData]:
    image, venc = sample.image, sample.options.get("venc")
    spacing, limits = image.scale[1:], (venc,) * len(image.data) if venc else None
    flow = FlowField(
        image.data, image.axes, spacing, (0.0,) * len(spacing), sample.options["mask"], "µm", "m/s", venc=limits
    )
    return flow_layers(flow, sample.name)


def flow_layers(flow: FlowField, name: str) -> list[LayerData]:
    """Return the layers of a field: first the components, hidden, which carry the mask and the settings to denoise them
    with; then their picture.
    """
    lead = len(flow.axes) - len(flow.spacing)
    in_front = ("",) + ("s" if flow.frame_interval else "",) * (lead - 1)
    scale = (1.0,) + (flow.frame_interval or 1.0,) * (lead - 1) + flow.spacing
    units, field = in_front + (flow.length_unit,) * len(flow.spacing), uuid4().hex
    options = flow_options(flow)
    if "spacing" in options:  # a unit that was typed for other data would make µm of these steps
        options.setdefault("velocity_unit", None)
    if "mask" in options:
        options["mask"] = flow.mask.astype(np.uint8)

    def arguments(data: Any, name: str, options: dict[str, Any] | None = None) -> dict[str, Any]:
        own = slice(-data.ndim, None)
        given = layer_arguments(CalibratedImage(data, flow.axes[own], scale[own], units[own]), name, options)
        return given | {"translate": ((0.0,) * lead + flow.origin)[own]}

    components = arguments(flow.data, name, options)
    components |= {"visible": False, "colormap": "twilight_shifted"}
    components["metadata"] |= {FIELD: field, VELOCITY_UNIT: flow.velocity_unit, MAGNITUDE: flow.magnitude}
    shown = flow.data * flow.mask if "mask" in options else flow.data
    unit = f" ({flow.velocity_unit})" if flow.velocity_unit else ""
    if len(shown) == 1:
        layers = [(flow.data, components, "image")]
        if flow.magnitude is not None:
            anatomy = arguments(flow.magnitude, f"magnitude{SEPARATOR}{name}") | magnitude_style(flow.magnitude)
            anatomy["metadata"][ASIDE] = True
            layers.append((flow.magnitude, anatomy, "image"))
        picture = arguments(shown[0], f"through the plane{unit}{SEPARATOR}{name}")
        picture["metadata"][VIEW] = field
        return [*layers, _with_colour_key(Image(shown[0], **picture | signed_style(shown[0])))]
    speeds, (vectors, style, top) = speed_image(shown), arrows(shown, flow.spacing)
    picture = arguments(speeds, f"speed{unit}{SEPARATOR}{name}")
    picture["metadata"][VIEW] = field
    where = {key: picture[key] for key in ("scale", "translate", "units", "axis_labels")}
    style |= {"name": f"arrows{SEPARATOR}{name}", "ndim": shown.ndim - 1, "metadata": {VIEW: field}}
    return [
        (flow.data, components, "image"),
        _with_colour_key(Image(speeds, **picture | speed_style(top))),
        (vectors, where | style, "vectors"),
    ]


def _with_colour_key(layer: Image) -> Any:
    """Return the layer with a colour bar.

    A reader may give a layer in place of its arguments, among which there is none for a colour bar.
    """
    show_colour_bar(layer)
    return layer
