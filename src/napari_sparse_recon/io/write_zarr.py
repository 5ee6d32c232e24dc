"""This module writes OME-Zarr 0.4, the version that the most programs read, with its attributes and its pyramid.

Each level of the pyramid has half the rows and columns of the one before."""

import colorsys
import itertools
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .annotation import KEY, annotation_of, parts_of
from .arrangement import Arrangement
from .ome_description import ome_xml, shown_channels
from .parts import chunk_windows, middle_index, read_part, usual_chunks
from .stored import StoredImage
from .zarr_part import ZarrPart, create_level

_VERSION = "0.4"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_UNITS = {"µm": "micrometer", "s": "second"}
_SAMPLE_SIDE = 2048
_MOST_COLOURS = 4096
"""A list of more would take a viewer longer to read than the labels."""
_GOLDEN_TURN = (5**0.5 - 1) / 2
"""Hues that step by this stay the farthest apart."""


def multiscale(image: StoredImage, name: str, arrangement: Arrangement, position: int, levels: int) -> dict[str, Any]:
    units = dict(zip(image.axes, image.units, strict=True))
    steps, starts = (dict(zip(image.axes, each, strict=True)) for each in image.placement(position))
    own = {axis: axis if group == axis else "" for axis, group in arrangement.zarr_axes.items()}
    axes = [
        {"name": axis.lower(), "type": _TYPES.get(axis), "unit": _UNITS.get(units.get(ours, ""))}
        for axis, ours in own.items()
    ]
    datasets = []
    for level in range(levels):
        scale, translation = [], []
        for axis, ours in own.items():
            step, factor = float(steps.get(ours, 1)), 2**level if axis in "YX" else 1
            scale.append(step * factor)
            # A mean lies in the middle of its pixels, and a sample at the first of them.
            translation.append(starts.get(ours, 0.0) + (0 if image.labels else step * (factor - 1) / 2))
        transformations = [{"type": "scale", "scale": scale}]
        if any(translation):
            transformations.append({"type": "translation", "translation": translation})
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    return {
        "version": _VERSION,
        "name": f"{name} {position}" if arrangement.image_count > 1 else name,
        "axes": [{key: value for key, value in entry.items() if value} for entry in axes],
        "datasets": datasets,
        "type": "nearest" if image.labels else "mean",
    }


def rendering(image: StoredImage, arrangement: Arrangement) -> dict[str, Any]:
    """Return the channels.

    The standard asks for a range to show, which is taken from the middle of the middle plane.
    """
    middle, listed = middle_index(image.axes, image.data.shape, _SAMPLE_SIDE), []
    for number, channel in enumerate(shown_channels(image, arrangement)):
        index = [number if axis == arrangement.channel else part for axis, part in zip(image.axes, middle, strict=True)]
        values = np.nan_to_num(np.real(read_part(image.data, tuple(index))), posinf=0, neginf=0)
        low, high = float(values.min()), float(values.max())
        window = {"min": low, "max": high, "start": low, "end": high}
        colour = (channel.colour or "#ffffff")[1:].upper()
        listed.append({"label": channel.name, "color": colour, "window": window, "active": True})
    return {"channels": listed} if listed else {}


def label_attributes(labels: Any) -> dict[str, Any]:
    """Return the attributes of labels, with a colour for each value in this Zarr array but the background's."""
    values: set[int] = set()
    for window in chunk_windows(labels.shape, labels.chunks):
        values.update(map(int, np.unique(labels[window])))
        if len(values) > _MOST_COLOURS:
            return {"version": _VERSION}
    colours = [{"label-value": value, "rgba": _label_colour(value)} for value in sorted(values - {0})]
    return {"version": _VERSION, "colors": colours} if colours else {"version": _VERSION}


def _label_colour(value: int) -> list[int]:
    return [round(255 * part) for part in colorsys.hsv_to_rgb(value * _GOLDEN_TURN % 1, 0.7, 1)] + [255]


_SMALLEST_SIDE = 512
"""A level that fits a small window needs no coarser one."""
_CHUNK_SIDE = 1024
"""A chunk is made from four times its area."""


def level_count(rows: int, columns: int) -> int:
    """Return the number of levels, counting the full resolution."""
    return 1 + max(0, math.ceil(math.log2(max(rows, columns) / _SMALLEST_SIDE)))


@dataclass(frozen=True, eq=False)
class PyramidLevel:
    """A level is a Zarr array that is made from a finer one. It pickles, and any process may fill any of its chunks."""

    folder: Path
    array: Any
    finer: Any
    labels: bool
    gap: int | None
    """This is a whole number that stands for no value."""

    def windows(self) -> Iterator[tuple[slice, ...]]:
        return chunk_windows(self.array.shape, self.array.chunks)

    def fill(self, window: tuple[slice, ...]) -> Path:
        """Fill one chunk, and return its file, which does not exist if it is blank."""
        values = self.finer[(*window[:-2], *(slice(2 * span.start, 2 * span.stop) for span in window[-2:]))]
        self.array[window] = values[..., ::2, ::2] if self.labels else _averaged(values, self.gap)
        return self.folder.joinpath(*(str(s.start // size) for s, size in zip(window, self.array.chunks, strict=True)))


def create_levels(folder: Path, finest: Any, count: int, *, labels: bool, gap: int | None) -> Iterator[PyramidLevel]:
    """Create levels 1 to ``count - 1``, still empty."""
    finer = finest
    for level in range(1, count):
        shape = (*finer.shape[:-2], *(math.ceil(size / 2) for size in finer.shape[-2:]))
        chunks = [min(size, most, _CHUNK_SIDE) for size, most in zip(shape, usual_chunks(shape), strict=True)]
        coarser = create_level(folder / str(level), shape, chunks, finer.dtype)
        yield PyramidLevel(folder / str(level), coarser, finer, labels, gap)
        finer = coarser


def _averaged(values: np.ndarray, gap: int | None) -> np.ndarray:
    """Return the mean of the values in each square of four. A last odd row or column stands alone."""
    shape = values[..., ::2, ::2].shape
    total, count = np.zeros(shape, np.result_type(values.dtype, np.float32)), np.zeros(shape, np.uint8)
    with np.errstate(invalid="ignore", over="ignore"):
        for row, column in np.ndindex(2, 2):
            corner = values[..., row::2, column::2]
            known = ~np.isnan(corner) if gap is None else corner != gap
            own = (..., slice(corner.shape[-2]), slice(corner.shape[-1]))
            total[own] += np.where(known, corner, 0)
            count[own] += known
        mean = total / count
    if values.dtype.kind in "fc":
        return mean.astype(values.dtype)
    return np.rint(np.nan_to_num(mean, nan=gap or 0)).astype(values.dtype)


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
