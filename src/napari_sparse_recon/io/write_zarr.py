"""This module writes OME-Zarr 0.4, the version that the most programs read."""

import itertools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import zarr

from .annotation import KEY, annotation_of, parts_of
from .arrangement import Arrangement
from .ngff import label_attributes, multiscale, rendering
from .ome_description import ome_xml
from .pyramid import PyramidLevel, create_levels, level_count
from .stored import StoredImage
from .zarr_part import ZarrPart


def write_zarr(folder: Path, image: StoredImage, *, present: Sequence[str] = ()) -> None:
    """Write the parts that are not `present` yet with their pyramids, and last what makes the folder an image."""
    entries, parts = parts_of(image), _zarr_parts(folder, image)
    missing = [name for name in parts if name not in present]
    for name in missing:
        parts[name].fill(entries[name].data)
    for level in itertools.chain(*create_pyramids(folder, image, missing)):
        for window in level.windows():
            level.fill(window)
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


def create_pyramids(folder: Path, image: StoredImage, names: Sequence[str]) -> list[list[PyramidLevel]]:
    """Return the empty levels of these parts, in stages. Each stage is made from the one before."""
    entries, parts, pyramids = parts_of(image), _zarr_parts(folder, image), []
    for name in names:
        entry, part = entries[name], parts[name]
        gap = 0 if entry.encoding and entry.encoding.has_gaps else None
        for position in range(_arrangement(entry).image_count):
            place, finest = part.image_folder(position), part.array(position)
            pyramids.append(list(create_levels(place, finest, _level_count(entry), labels=entry.labels, gap=gap)))
    return [[level for level in stage if level] for stage in itertools.zip_longest(*pyramids)]


def _zarr_parts(folder: Path, image: StoredImage) -> dict[str, ZarrPart]:
    entries = enumerate(parts_of(image).items())
    return {name: ZarrPart(folder, index, name, _arrangement(entry)) for index, (name, entry) in entries}


def _arrangement(image: StoredImage) -> Arrangement:
    return Arrangement(image.axes, tuple(image.data.shape))


def _level_count(image: StoredImage) -> int:
    arrangement = _arrangement(image)
    return level_count(*arrangement.five_sizes[-2:]) if arrangement.keeps("Y") and arrangement.keeps("X") else 1


def _finish(part: ZarrPart, name: str, image: StoredImage, more: Mapping[str, Any] | None = None) -> None:
    arrangement, levels = _arrangement(image), _level_count(image)
    shown, count = rendering(image, arrangement), arrangement.image_count
    for position in range(count):
        folder, finest = part.image_folder(position), part.array(position)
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
    """Copy the labels below the result.

    Other programs look for an image's labels below it, so they get a copy there.
    """
    for position in range(position_count if overlays else 0):
        folder = result.image_folder(position) / "labels"
        for part in overlays:
            copy = shutil.copytree(part.image_folder(position), folder / part.group.name, dirs_exist_ok=True)
            described: Any = zarr.open_group(copy, mode="r", zarr_format=2).attrs["image-label"]
            _describe(copy, {"image-label": described | {"source": {"image": "../../"}}})
        _describe(folder, {"labels": [part.group.name for part in overlays]})


def _describe(folder: Path, attributes: dict[str, Any]) -> None:
    zarr.open_group(folder, mode="a", zarr_format=2).update_attributes(attributes)
