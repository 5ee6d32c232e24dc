"""This module writes OME-TIFF, a few planes at a time. Extras follow the result as further images."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..numerics.parallel import checkpoint
from .annotation import annotation_of, parts_of
from .arrangement import Arrangement
from .imagej_header import imagej_description, imagej_tags, resolution
from .ome_description import ome_xml, storable
from .parts import read_part, rearranged
from .stacking import as_dask
from .stored import StoredImage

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
