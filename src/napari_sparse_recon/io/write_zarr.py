"""Writing OME-Zarr 0.4, the version that the most programs read."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from ..numerics.parallel import checkpoint
from .annotation import KEY, annotation_of, parts_of
from .arrangement import Arrangement
from .lazy import lazy_array
from .parts import middle_index, read_part
from .stored import StoredImage

_CHUNK_VALUES, _CHUNK_SIDE = 2**20, 2048
_TYPES = {"T": "time", "Z": "space", "Y": "space", "X": "space"}
_UNITS = {"µm": "micrometer", "s": "second"}


class ZarrPart:
    """One array of an OME-Zarr that is being written: the result, whose `index` is 0, or an extra."""

    def __init__(self, folder: Path, index: int, name: str, arrangement: Arrangement) -> None:
        self.group = folder / "extras" / f"{index}_{re.sub('[^A-Za-z0-9_-]', '_', name)}" if index else folder
        self._arrangement = arrangement
        self._array: Any = None

    def create(self, dtype: Any, block: Sequence[int]) -> None:
        """`block` is the shape of the parts in which it will be written."""
        self._array = zarr.create_array(
            self.group / "0",
            shape=self._arrangement.ordered_shape,
            chunks=_chunks(self._arrangement.ordered_shape, [block[index] for index in self._arrangement.order]),
            dtype=np.dtype(dtype).newbyteorder("<"),
            zarr_format=2,
            compressors=numcodecs.Blosc("lz4", shuffle=numcodecs.Blosc.SHUFFLE),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            fill_value=0,
            overwrite=True,
        )

    def reopen(self) -> None:
        self._array = zarr.open_array(self.group / "0", mode="r+", zarr_format=2)

    def write(self, target: Sequence[int | slice], block: np.ndarray) -> None:
        """``array[target] = block``, in the image's own order of axes."""
        spans = [part if isinstance(part, slice) else slice(part, part + 1) for part in target]
        full = block[tuple(slice(None) if isinstance(part, slice) else None for part in target)]
        order = self._arrangement.order
        self._array[tuple(spans[index] for index in order)] = full.transpose(order)

    def lazy(self) -> Any:
        return self._arrangement.restore(lazy_array(self.group, self._array, self._array.chunks))

    def fill(self, data: Any) -> None:
        """Create it and copy `data` in, a few chunks at a time."""
        self.create(data.dtype, data.shape)
        sizes = dict(zip(self._arrangement.ordered, self._array.chunks, strict=True))
        steps = [sizes[axis] for axis in self._arrangement.axes]
        for corner in np.ndindex(*(math.ceil(size / step) for size, step in zip(data.shape, steps, strict=True))):
            checkpoint()
            target = tuple(slice(index * step, (index + 1) * step) for index, step in zip(corner, steps, strict=True))
            self.write(target, read_part(data, target))


def write_zarr(folder: Path, image: StoredImage, *, present: Sequence[str] = ()) -> None:
    """Write the parts that are not `present` yet, and then the metadata that makes the folder an image."""
    for index, (name, entry) in reversed(list(enumerate(parts_of(image).items()))):
        arrangement = Arrangement(entry.axes, tuple(entry.data.shape))
        part = ZarrPart(folder, index, name, arrangement)
        if name not in present:
            part.fill(entry.data)
        attributes: dict[str, Any] = {"multiscales": [_multiscale(entry, name, arrangement)]}
        if entry.channels:
            attributes["omero"] = {"channels": [_rendering(entry, index) for index in range(len(entry.channels))]}
        if index:
            zarr.open_group(part.group.parent, mode="a", zarr_format=2)
        group = zarr.open_group(part.group, mode="a", zarr_format=2)
        group.update_attributes(attributes if index else attributes | {KEY: annotation_of(image)})


def _multiscale(image: StoredImage, name: str, arrangement: Arrangement) -> dict[str, Any]:
    axes = []
    for index in arrangement.order:
        letter = image.axes[index]
        kind = "channel" if letter == arrangement.channel else _TYPES.get(letter)
        entry = {
            "name": "c" if kind == "channel" else letter.lower(),
            "type": kind,
            "unit": _UNITS.get(image.units[index]),
        }
        axes.append({key: value for key, value in entry.items() if value})
    scale = {"type": "scale", "scale": [float(image.scale[index]) for index in arrangement.order]}
    return {
        "version": "0.4",
        "name": name,
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
    }


def _rendering(image: StoredImage, channel: int) -> dict[str, Any]:
    """The standard asks for a range to show, which is taken from the middle of the middle plane."""
    middle = middle_index(image.axes, image.data.shape, _CHUNK_SIDE)
    index = tuple(channel if axis == "C" else part for axis, part in zip(image.axes, middle, strict=True))
    values = np.nan_to_num(read_part(image.data, index), posinf=0, neginf=0)
    low, high, described = float(values.min()), float(values.max()), image.channels[channel]
    window = {"min": low, "max": high, "start": low, "end": high}
    return {"label": described.name, "color": (described.colour or "#ffffff")[1:].upper(), "window": window}


def _chunks(shape: Sequence[int], block: Sequence[int]) -> tuple[int, ...]:
    """Chunks that a viewer can load quickly and, where a block divides, that no two blocks share."""
    wanted = [1] * len(shape)
    wanted[-2:] = [_CHUNK_SIDE] * len(shape[-2:])
    if len(shape) > 2:
        wanted[-3] = max(1, _CHUNK_VALUES // math.prod(shape[-2:]))
    chunks = []
    for axis, (size, step, most) in enumerate(zip(shape, block, wanted, strict=True)):
        fitting = min(step, most) if step >= size else next(n for n in range(min(step, most), 0, -1) if step % n == 0)
        chunks.append(step if axis >= len(shape) - 2 and fitting < most // 8 else fitting)
    return tuple(chunks)
