"""Saving layers, and napari's writer contributions, which keep the axes, voxel size and optics that its own drop."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels, Layer

from ...core.calibration import Channel
from ...io.readers.channels import from_parts
from ...io.stored import StoredImage, guessed_axes, stored_image
from ...io.writers import names_an_image, write_image
from .record import is_rgb, members_of, record_of
from .samples import LayerData
from .source import channel_name, recorded_axes, source_of


def write_ome_tiff(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return write_channels_as_ome_tiff(path, [_layer_data(data, attributes)])


def write_ome_zarr(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    return write_channels_as_ome_zarr(path, [_layer_data(data, attributes)])


def write_channels_as_ome_tiff(path: str, layers: Sequence[LayerData]) -> list[str]:
    return [str(save(Path(path), ".ome.tif", image_of([Layer.create(*layer) for layer in layers])))]


def write_channels_as_ome_zarr(path: str, layers: Sequence[LayerData]) -> list[str]:
    return [str(save(Path(path), ".ome.zarr", image_of([Layer.create(*layer) for layer in layers])))]


def save(path: Path, suffix: str, image: StoredImage) -> Path:
    """To a `path` from a dialog, which has asked before replacing a file of this very name, but not a folder."""
    target = path if names_an_image(path) else path.with_name(path.name + suffix)
    write_image(target, image, overwrite=target == path and path.is_file())
    return target


def image_of(layers: Sequence[Any]) -> StoredImage:
    """Several layers are its channels, unless they are known to be planes. No pixels are read."""
    if members := members_of(layers):
        layers = [layers[place] for place in np.argsort([member.index for member in members])]
    first, records = layers[0], [record for layer in layers if (record := record_of(layer))]
    lead = "" if len(layers) == 1 else members[0].axis if members else "C"
    axes = recorded_axes(first) or guessed_axes(first.ndim + is_rgb(first), rgb=is_rgb(first))
    if lead and (lead in axes or is_rgb(first)):
        raise ValueError(f"{first.name} already has channels, so it cannot be one: save it by itself.")
    if any(not np.allclose(layer.extent.world, first.extent.world) for layer in layers):
        raise ValueError("These layers do not lie over each other, so they are no channels: save them one by one.")
    image, is_labels = source_of(layers, lead + axes).image, isinstance(first, Labels)
    is_one_result = (members or not lead) and all(record.finished for record in records)
    stored = stored_image(image.data, image.axes, image.calibration.spacing, optics=image.optics, labels=is_labels)
    has_channels = not is_labels and (lead == "C" or (not lead and members and members[0].axis == "C"))
    return replace(
        stored,
        recipe=image.recipe if is_one_result else None,
        warnings=tuple(dict.fromkeys(warning for record in records for warning in record.warnings)),
        channels=tuple(Channel(channel_name(layer), _colour(layer)) for layer in layers) if has_channels else (),
    )


def _colour(layer: Any) -> str:
    return from_parts(np.rint(255 * layer.colormap.colors[-1]).tolist())


def _layer_data(data: Any, attributes: dict[str, Any]) -> LayerData:
    return data, attributes, "image" if "rgb" in attributes else "labels"
