"""Writing OME-TIFF, a few planes at a time. Extras follow the result as further images."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import tifffile

from ..numerics.parallel import checkpoint
from .annotation import KEY, annotation_of, parts_of
from .arrangement import Arrangement
from .parts import read_part, rearranged
from .stored import StoredImage

# Planes above this many values are written as tiles, so that none need be in memory whole.
_LARGE_PLANE, _TILE = 2**24, 512
_SLAB_VALUES = 2**22
_CLASSIC_LIMIT = 3.5 * 2**30


def write_tiff(path: Path, image: StoredImage) -> None:
    parts = parts_of(image)
    size = sum(math.prod(part.data.shape) * (part.data.dtype.itemsize + 0.1) for part in parts.values())
    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_LIMIT, ome=True) as file:
        for name, part in parts.items():
            arrangement = Arrangement(part.axes, tuple(part.data.shape))
            metadata = _metadata(part, arrangement) | {"Name": name}
            if part is image:
                metadata["MapAnnotation"] = {KEY: json.dumps(annotation_of(image))}
            shape, dtype = arrangement.five_sizes, _storable(part.data.dtype)
            tiled = math.prod(shape[-2:]) > _LARGE_PLANE
            ordered = _ordered(part.data, arrangement)
            file.write(
                (_narrow(block, dtype) for block in (_tiles(ordered) if tiled else _planes(ordered))),
                shape=shape,
                dtype=dtype,
                photometric="minisblack",
                tile=(_TILE, _TILE) if tiled else None,
                metadata=metadata,
                **_resolution(metadata),
            )


def _metadata(image: StoredImage, arrangement: Arrangement) -> dict[str, Any]:
    steps = {a: step for a, step in image.calibration.spacing.items() if arrangement.five_axes.get(a) == a}
    metadata: dict[str, Any] = {"axes": "TCZYX"}
    for axis, step in steps.items():
        name = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        metadata |= {name: step, f"{name}Unit": "s" if axis == "T" else "µm"}
    listed = {
        "EmissionWavelength": image.optics.wavelengths,
        "ExcitationWavelength": image.optics.excitation_wavelengths,
    }
    metadata["Channel"] = {
        name: [round(1e3 * (wavelength or 0), 6) for wavelength in wavelengths]
        for name, wavelengths in listed.items()
        if len(wavelengths) == arrangement.five_sizes[1] and all(wavelengths)
    }
    if len(image.channels) == arrangement.five_sizes[1]:
        metadata["Channel"]["Name"] = [channel.name for channel in image.channels]
        if all(colours := [channel.colour or "" for channel in image.channels]):
            metadata["Channel"]["Color"] = [int.from_bytes(bytes.fromhex(f"{c[1:]}ff"), signed=True) for c in colours]
    return metadata


def _resolution(metadata: dict[str, Any]) -> dict[str, Any]:
    """TIFF's own tags, for programs that ignore OME-XML."""
    per_cm = [1e4 / metadata.get(f"PhysicalSize{axis}", math.inf) for axis in "XY"]
    return {"resolution": per_cm, "resolutionunit": "CENTIMETER"} if all(1e-6 < n < 1e9 for n in per_cm) else {}


def _storable(dtype: np.dtype) -> np.dtype:
    """OME has no 64-bit integers and no half floats, and few programs read single bits."""
    return np.dtype({"b1": "u1", "f2": "f4", "i8": "i4", "u8": "u4"}.get(dtype.str[1:], dtype.str[1:]))


def _narrow(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    stored = np.ascontiguousarray(block, dtype)
    if block.dtype.itemsize > dtype.itemsize and not np.array_equal(stored, block):
        raise ValueError("OME-TIFF cannot hold integers beyond 32 bits: save as OME-Zarr instead.")
    return stored


def _ordered(data: Any, arrangement: Arrangement) -> Any:
    """`data` in the stored order, with at least three axes."""
    lead = max(0, 3 - len(data.shape))
    array = data if hasattr(data, "transpose") else dask.array.from_array(data, name=False)
    return rearranged(array, (1,) * lead + arrangement.shape, [*range(lead), *(lead + n for n in arrangement.order)])


def _planes(ordered: Any) -> Iterator[np.ndarray]:
    depth = max(1, _SLAB_VALUES // math.prod(ordered.shape[-2:]))
    for lead in np.ndindex(*ordered.shape[:-3]):
        for start in range(0, ordered.shape[-3], depth):
            checkpoint()
            yield from read_part(ordered, (*lead, slice(start, start + depth)))


def _tiles(ordered: Any) -> Iterator[np.ndarray]:
    for lead in np.ndindex(*ordered.shape[:-2]):
        for top in range(0, ordered.shape[-2], _TILE):
            checkpoint()
            band = read_part(ordered, (*lead, slice(top, top + _TILE)))
            yield from (band[:, left : left + _TILE] for left in range(0, band.shape[1], _TILE))
