"""Writing OME-Zarr 0.4, the version that the most programs read."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import zarr

from .annotation import KEY, annotation_of, parts_of
from .arrangement import Arrangement
from .ngff import label_attributes, multiscale, rendering
from .ome_description import ome_xml
from .pyramid import level_count, write_levels
from .stored import StoredImage
from .zarr_part import ZarrPart

__all__ = ["ZarrPart", "write_zarr"]


def write_zarr(folder: Path, image: StoredImage, *, present: Sequence[str] = ()) -> None:
    """Write the parts that are not `present` yet, their pyramids, and last what makes the folder an image."""
    entries = parts_of(image)
    parts = {
        name: ZarrPart(folder, index, name, Arrangement(entry.axes, tuple(entry.data.shape)))
        for index, (name, entry) in enumerate(entries.items())
    }
    for name, part in parts.items():
        if name not in present:
            part.fill(entries[name].data)
    for name, extra in image.extras.items():
        _describe(parts[name].group.parent, {})
        _finish(parts[name], name, extra)
    overlays = [
        parts[name]
        for name, extra in image.extras.items()
        if extra.labels and (extra.axes, extra.data.shape) == (image.axes, image.data.shape)
    ]
    _attach_labels(parts["data"], overlays, image.calibration.sizes.get("P", 1))
    _finish(parts["data"], "data", image, {KEY: annotation_of(image)})


def _finish(part: ZarrPart, name: str, image: StoredImage, more: Mapping[str, Any] | None = None) -> None:
    arrangement = Arrangement(image.axes, tuple(image.data.shape))
    is_picture = arrangement.keeps("Y") and arrangement.keeps("X")
    levels = level_count(*arrangement.five_sizes[-2:]) if is_picture else 1
    gap = 0 if image.encoding and image.encoding.has_gaps else None
    shown, count = rendering(image, arrangement), arrangement.image_count
    for position in range(count):
        folder, finest = part.image_folder(position), part.array(position)
        write_levels(folder, finest, levels, labels=image.labels, gap=gap)
        attributes: dict[str, Any] = {"multiscales": [multiscale(image, name, arrangement, position, levels)]}
        if image.labels:
            attributes["image-label"] = label_attributes(finest)
        elif shown:
            attributes["omero"] = shown
        _describe(folder, attributes | dict(more or {}) if count == 1 else attributes)
    if count > 1:
        _describe(part.group / "OME", {"series": [str(position) for position in range(count)]})
        (part.group / "OME" / "METADATA.ome.xml").write_bytes(ome_xml({name: image}))
        _describe(part.group, {"bioformats2raw.layout": 3, **(more or {})})


def _attach_labels(result: ZarrPart, overlays: Sequence[ZarrPart], position_count: int) -> None:
    """Other programs look for an image's labels below it, so they get a copy there."""
    for position in range(position_count if overlays else 0):
        folder = result.image_folder(position) / "labels"
        for part in overlays:
            copy = shutil.copytree(part.image_folder(position), folder / part.group.name, dirs_exist_ok=True)
            described: Any = zarr.open_group(copy, mode="r", zarr_format=2).attrs["image-label"]
            _describe(copy, {"image-label": described | {"source": {"image": "../../"}}})
        _describe(folder, {"labels": [part.group.name for part in overlays]})


def _describe(folder: Path, attributes: dict[str, Any]) -> None:
    zarr.open_group(folder, mode="a", zarr_format=2).update_attributes(attributes)
