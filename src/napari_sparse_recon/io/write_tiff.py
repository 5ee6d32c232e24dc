"""This module writes OME-TIFF, a few planes at a time. Extras follow the result as further images.

The first page gets a second description for ImageJ's own opener, which knows nothing of OME.

Without it, ImageJ takes all pages for one stack, and opens only the first if an extra has another size or type. With
it, ImageJ reads the stated number of planes from where the first begins. Programs that know OME use the first
description, and ImageJ the last. Micro-Manager's files do the same.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..numerics.parallel import checkpoint
from .annotation import annotation_of, parts_of
from .arrangement import Arrangement
from .ome_description import ome_xml, shown_channels, storable
from .parts import as_dask, read_part, rearranged
from .stored import StoredImage

IMITATED_VERSION = "1.11a"
"""This is what programs other than ImageJ call themselves."""


def imagej_description(image: StoredImage, arrangement: Arrangement) -> str:
    """Return the description for planes that follow each other without a gap, in the order PTZC.

    Positions run along ImageJ's frames.
    """
    times, channels, depth = arrangement.five_sizes[:3]
    frames = times * arrangement.image_count
    steps = {axis: step for axis, step in image.calibration.spacing.items() if arrangement.keeps(axis)}
    lines: dict[str, Any] = {"ImageJ": IMITATED_VERSION, "images": frames * channels * depth}
    lines |= {"channels": channels, "slices": depth, "frames": frames, "hyperstack": "true"}
    if channels > 1:
        lines["mode"] = "composite" if _colours(image, arrangement) else "grayscale"
    if resolution(image, arrangement):
        lines |= {"unit": "um", "spacing": steps.get("Z")}  # ImageJ converts the resolution's centimetres to this
    lines["finterval"] = steps.get("T")
    if image.encoding:
        lines |= {"cf": 0, "c0": image.encoding.offset, "c1": image.encoding.step, "vunit": "value"}
    return "".join(f"{key}={value}\n" for key, value in lines.items() if value is not None)


def imagej_tags(image: StoredImage, arrangement: Arrangement) -> Any:
    """Return the channels' lookup tables."""
    tables = [*map(_lookup_table, _colours(image, arrangement))]
    return tifffile.imagej_metadata_tag({"LUTs": tables}, "<") if len(tables) > 1 else ()


def resolution(image: StoredImage, arrangement: Arrangement) -> dict[str, Any]:
    """Return the arguments for TIFF's own tags, if those can hold the pixel size."""
    known = image.calibration.spacing
    per_cm = [1e4 / known.get(axis, math.inf) if arrangement.keeps(axis) else 0 for axis in "XY"]
    return {"resolution": per_cm, "resolutionunit": "CENTIMETER"} if all(1e-6 < n < 1e9 for n in per_cm) else {}


def _colours(image: StoredImage, arrangement: Arrangement) -> list[str]:
    colours = [channel.colour or "" for channel in shown_channels(image, arrangement)]
    return colours if all(colours) else []


def _lookup_table(colour: str) -> np.ndarray:
    return np.rint(np.outer(list(bytes.fromhex(colour[1:])), np.linspace(0, 1, 256))).astype(np.uint8)


# Planes above this many values are written in bands, so that none need be in memory whole.
_LARGE_PLANE, _TILE = 2**24, 512
_SLAB_VALUES = 2**22
_CLASSIC_LIMIT = 3.5 * 2**30
_PAGE_HEADER_BYTES = 256


def write_tiff(path: Path, image: StoredImage) -> None:
    parts = parts_of(image)
    description = ome_xml(parts, annotation_of(image))
    is_big = len(description) + sum(map(_bytes_of, parts.values())) > _CLASSIC_LIMIT
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<", ome=False) as file:
        for part in parts.values():
            arrangement, dtype = Arrangement(part.axes, tuple(part.data.shape)), storable(part.data.dtype)
            plane, ordered = arrangement.five_sizes[-2:], _in_page_order(part.data, arrangement)
            is_large = math.prod(plane) > _LARGE_PLANE
            # Tiles let a viewer load a part of a plane. ImageJ opens none, but neither does it open a BigTIFF.
            is_tiled = is_large and is_big
            blocks = _tiles(ordered) if is_tiled else _bands(ordered) if is_large else _planes(ordered)
            for_imagej = part is image and not is_big
            file.write(
                (_narrow(block, dtype) for block in blocks),
                shape=(math.prod(part.data.shape) // math.prod(plane), *plane),
                dtype=dtype,
                photometric="minisblack",
                planarconfig="contig",
                extrasamples=(),  # with the line above, it keeps a single column from being taken for samples
                tile=(_TILE, _TILE) if is_tiled else None,
                rowsperstrip=_TILE if is_large and not is_tiled else None,
                description=description if part is image else None,
                metadata={} if for_imagej else None,  # tifffile adds a second description only for its own metadata
                extratags=imagej_tags(part, arrangement) if for_imagej else None,
                **resolution(part, arrangement),
            )
    if not is_big:
        with tifffile.TiffFile(path, mode="r+") as written:
            second = [tag for tag in written.pages.first.tags if tag.name == "ImageDescription"][1]
            second.overwrite(imagej_description(image, Arrangement(image.axes, tuple(image.data.shape))))


def _bytes_of(image: StoredImage) -> int:
    size, plane = math.prod(image.data.shape), Arrangement(image.axes, tuple(image.data.shape)).five_sizes[-2:]
    return size * storable(image.data.dtype).itemsize + size // math.prod(plane) * _PAGE_HEADER_BYTES


def _narrow(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    stored = np.ascontiguousarray(block, dtype)
    if block.dtype.itemsize > dtype.itemsize and not np.array_equal(stored, block):
        raise ValueError("OME-TIFF cannot hold integers beyond 32 bits: save as OME-Zarr instead.")
    return stored


def _in_page_order(data: Any, arrangement: Arrangement) -> Any:
    """Return `data` as PTZCYX, with at least one axis before the plane."""
    groups = arrangement.five_axes
    lead = arrangement.apart + groups["T"] + groups["Z"] + groups["C"]
    array = data if hasattr(data, "transpose") else as_dask(data)
    # Axes of length 1, put in front, stand in for those that it lacks.
    lacking = iter(range(3))
    count = sum(not group for group in (lead, groups["Y"], groups["X"]))
    order = [
        place
        for group in (lead, groups["Y"], groups["X"])
        for place in [count + arrangement.axes.index(axis) for axis in group] or [next(lacking)]
    ]
    return rearranged(array, (1,) * count + arrangement.shape, order)


def _planes(ordered: Any) -> Iterator[np.ndarray]:
    """Read in slabs that span as many of the last axes as fit."""
    axis = ordered.ndim - 3
    while axis and math.prod(ordered.shape[axis:]) <= _SLAB_VALUES:
        axis -= 1
    depth = max(1, _SLAB_VALUES // math.prod(ordered.shape[axis + 1 :]))
    for lead in np.ndindex(*ordered.shape[:axis]):
        for start in range(0, ordered.shape[axis], depth):
            checkpoint()
            yield from read_part(ordered, (*lead, slice(start, start + depth))).reshape(-1, *ordered.shape[-2:])


def _bands(ordered: Any) -> Iterator[np.ndarray]:
    for lead in np.ndindex(*ordered.shape[:-2]):
        for top in range(0, ordered.shape[-2], _TILE):
            checkpoint()
            yield read_part(ordered, (*lead, slice(top, top + _TILE)))


def _tiles(ordered: Any) -> Iterator[np.ndarray]:
    for band in _bands(ordered):
        yield from (band[:, left : left + _TILE] for left in range(0, band.shape[1], _TILE))
