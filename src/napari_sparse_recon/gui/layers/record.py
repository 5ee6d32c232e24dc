"""This module defines what the plugin keeps in a layer's metadata, and how a `CalibratedImage` becomes a layer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import UUID

from ...core.calibration import CalibratedImage, Channel, Optics
from ...core.messages import Remark
from ...io.regridding import shifted
from ...io.stored import StoredImage

KEY = "sparse_recon"
ASIDE = "sparse_recon_aside"
"""This key marks, in its metadata, a layer that is only there to be looked at, and never becomes an input by itself."""
SEPARATOR = " · "
"""This stands between what a layer is and what it belongs to, in its name."""


@dataclass(frozen=True)
class ImageMembership:
    """This is a layer's place among those that are one image."""

    group: str
    axis: str
    index: int
    image: str
    """This is the name of the whole."""
    name: str = ""


@dataclass
class LayerRecord:
    """A record holds what the plugin knows of a layer, beyond what napari does."""

    axes: str
    """These are the axes of ``layer.data``."""
    spacing: Mapping[str, float] = field(default_factory=dict)
    """These are the known steps in µm or seconds.

    They count while the layer has no units and still has this `scale`.
    """
    scale: tuple[float, ...] = ()
    optics: Optics = Optics()
    repeated: str = ""
    """These are the axes along which the layer only repeats its data, so that it shows on every slice of its source."""
    recipe: dict[str, Any] | None = field(default=None, repr=False)
    finished: bool = True
    warnings: tuple[Remark, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """These are settings that belong to this data, as a sample's do."""
    member: ImageMembership | None = None
    function: str = ""
    made_from: tuple[UUID, ...] = ()
    """For a result of this viewer, these are its method, and the `unique_id` of each layer of its input."""
    lies_over: bool = True
    """This says whether it is a picture of the same place as those."""
    improves_source: bool = False
    """This says whether it is also the same kind of picture, in their units."""
    hides_source: bool = False
    stage: tuple[Mapping[str, float], ...] = ()
    """For each of its file's positions, this says where the viewer's zero lies on the stage."""
    channels: tuple[Channel, ...] = ()
    """These are the channels of its file, if the layer holds them all."""
    output: str = "data"
    """This says which of its method's outputs it shows."""
    channel: int | None = None
    """This is the channel of the opened image that it was made from, if it was made from one."""


def record_of(layer: Any) -> LayerRecord | None:
    record = layer.metadata.get(KEY)
    return record if isinstance(record, LayerRecord) and len(record.axes) == layer.ndim + is_rgb(layer) else None


def member_of(layer: Any) -> ImageMembership | None:
    record = record_of(layer)
    return record.member if record else None


def members_of(layers: Sequence[Any]) -> list[ImageMembership]:
    """Return the membership of each layer, if they are all known to belong to one image."""
    members = [member for layer in layers if (member := member_of(layer))]
    return members if len(members) == len(layers) and len({member.group for member in members}) == 1 else []


def handed_down(source: LayerRecord | None, result: LayerRecord) -> LayerRecord:
    """Return the record of a `result`, with the stage positions and the channels of its source."""
    if source is None:
        return result
    consumed = (set(source.axes) - set(result.axes)) | set(result.repeated)
    positions = tuple({a: value for a, value in each.items() if a not in consumed} for each in source.stage)
    return replace(result, stage=positions if result.lies_over else (), channels=source.channels)


def stage_of(image: StoredImage) -> tuple[Mapping[str, float], ...]:
    """Return `LayerRecord.stage`, for a layer at the image's translation."""
    back = {axis: -start for axis, start in image.translation.items()}
    return tuple(shifted(position, back) for position in image.positions)


def is_rgb(layer: Any) -> bool:
    return bool(getattr(layer, "rgb", False))


def layer_arguments(image: CalibratedImage, name: str, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the keyword arguments of an Image layer that shows `image` with its calibration."""
    rgb = image.axes.endswith("S") and image.data.shape[-1] in (3, 4)
    shown = slice(len(image.axes) - rgb)
    steps, starts = image.placement() if isinstance(image, StoredImage) else (image.scale, (0.0,) * len(image.axes))
    record = LayerRecord(
        image.axes, image.calibration.spacing, steps[shown], image.optics, recipe=image.recipe, options=options or {}
    )
    if isinstance(image, StoredImage):
        record.warnings, record.stage, record.channels = image.warnings, stage_of(image), image.channels
    return {
        "name": name,
        "rgb": rgb,
        "scale": steps[shown],
        "translate": starts[shown],
        "units": tuple(unit or "pixel" for unit in image.units[shown]),
        "axis_labels": tuple(image.axes[shown].lower()),
        "metadata": {KEY: record},
    }
