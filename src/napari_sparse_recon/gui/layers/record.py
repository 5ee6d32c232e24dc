"""What the plugin keeps in a layer's metadata, and how a `CalibratedImage` becomes a layer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...core.calibration import CalibratedImage, Optics
from ...io.stored import StoredImage

KEY = "sparse_recon"


@dataclass
class LayerRecord:
    axes: str
    """Of ``layer.data``."""
    spacing: Mapping[str, float] = field(default_factory=dict)
    """Known steps in µm or seconds. They count while the layer has no units and still has this `scale`."""
    scale: tuple[float, ...] = ()
    optics: Optics = Optics()
    repeated: str = ""
    """Axes along which the layer only repeats its data, so that it shows on every slice of its source."""
    recipe: dict[str, Any] | None = field(default=None, repr=False)
    finished: bool = True
    warnings: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Settings that belong to this data, as a sample's do."""


def record_of(layer: Any) -> LayerRecord | None:
    record = layer.metadata.get(KEY)
    return record if isinstance(record, LayerRecord) and len(record.axes) == layer.ndim + is_rgb(layer) else None


def is_rgb(layer: Any) -> bool:
    return bool(getattr(layer, "rgb", False))


def layer_arguments(image: CalibratedImage, name: str, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The keyword arguments of an Image layer that shows `image` with its calibration."""
    rgb = image.axes.endswith("S") and image.data.shape[-1] in (3, 4)
    shown = slice(len(image.axes) - rgb)
    record = LayerRecord(
        image.axes,
        image.calibration.spacing,
        image.scale[shown],
        image.optics,
        recipe=image.recipe,
        warnings=image.warnings if isinstance(image, StoredImage) else (),
        options=options or {},
    )
    return {
        "name": name,
        "rgb": rgb,
        "scale": image.scale[shown],
        "units": tuple(unit or "pixel" for unit in image.units[shown]),
        "axis_labels": tuple(image.axes[shown].lower()),
        "metadata": {KEY: record},
    }
