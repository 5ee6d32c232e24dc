"""This module makes the output file from a work folder's arrays. Any process that reaches the folder may do it.

The file carries a checksum of its values, by which one that was damaged or edited is told from a finished one. A file
in 16 bits also records the range that its scale holds, so that a batch can give all its results one scale.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...io.annotation import parts_of
from ...io.atomic import flush_new_files, flush_to_disk, remove, writing
from ...io.images import read_image
from ...io.parts import chunk_windows, read_part, usual_chunks
from ...io.quantize import ValueRange, as_uint16, ranges_of
from ...io.stored import StoredImage
from ...io.write_tiff import write_tiff
from ...io.write_zarr import PyramidLevel, create_pyramids, write_zarr
from ...io.writers import names_a_zarr, write_image
from ...numerics.parallel import checkpoint
from ..planning.pieces import in_groups

_CHUNKS_PER_TASK = 16


@dataclass(frozen=True, eq=False)
class Assembly:
    """An assembly describes the file that is to be made, and what is there already."""

    image: StoredImage
    output: Path
    partial: Path
    """This says where it is put together."""
    present: tuple[str, ...]
    """These are the parts that are there already."""
    arrays: tuple[Path, ...]
    """These are their folders, which are on the disk."""
    dtype: str
    holds_counts: bool
    """This says whether the result is in the units of an input of whole numbers."""


def assemble(assembly: Assembly, each: Callable[..., list[Any]]) -> None:
    """Make the output file.

    `each` is a route's way to share out work. Pyramids are most of it, and can be made by many at once.
    """
    with writing(assembly.output):
        stages = create_pyramids(assembly.partial, assembly.image, assembly.present) if assembly.present else []
        for levels in stages:
            for level in levels:
                flush_to_disk(level.folder)
            windows = ((number, window) for number, level in enumerate(levels) for window in level.windows())
            each(fill_pyramid, levels, in_groups(windows, _CHUNKS_PER_TASK))
        flushed = {*assembly.arrays, *(level.folder for levels in stages for level in levels)}
        if assembly.present:
            assembly = replace(assembly, image=with_checksum(assembly.image, each))
        each(write_file, assembly, [flushed])


def fill_pyramid(levels: Sequence[PyramidLevel], windows: Sequence[tuple[int, tuple[slice, ...]]]) -> None:
    for number, window in windows:
        checkpoint()
        flush_new_files([levels[number].fill(window)], levels[number].folder)


def write_file(assembly: Assembly, flushed: set[Path]) -> None:
    image, partial = assembly.image, assembly.partial
    if assembly.dtype == "uint16":
        image = in_16_bits(image, ranges_of(image, holds_counts=assembly.holds_counts))
    if not assembly.present:
        image = with_checksum(image)
        remove(partial)  # half of an earlier attempt
    for leftover in list(partial.rglob("*.partial")):  # halves of chunks, from writers that were killed
        remove(leftover)
    if names_a_zarr(assembly.output):
        write_zarr(partial, image, present=assembly.present)
    else:
        write_tiff(partial, image)
    flush_to_disk(partial, flushed)


_WINDOWS_PER_TASK = 64


def _one_by_one(function: Callable[[Any, Any], int], subject: Any, items: Iterable[Any]) -> list[int]:
    return [function(subject, item) for item in items]


def with_checksum(image: StoredImage, each: Callable[..., list[int]] = _one_by_one) -> StoredImage:
    """Return an image that is about to be written, with the checksum that reading it back must give.

    `each` is a route's way to share out the work.
    """
    return replace(image, run={**image.run, "checksum": _checksum(image, each)})


def is_intact(image: StoredImage) -> bool:
    """Read all of a result, and return whether it holds the values that were written."""
    try:
        return bool(_checksum(image, _one_by_one) == image.run.get("checksum"))
    except (OSError, ValueError):
        return False


def _checksum(image: StoredImage, each: Callable[..., list[int]]) -> int:
    windows = (
        (name, window)
        for name, part in parts_of(image).items()
        for window in chunk_windows(part.data.shape, usual_chunks(part.data.shape))
    )
    return zlib.crc32(np.array(each(checksum_windows, image, in_groups(windows, _WINDOWS_PER_TASK)), "<u4").tobytes())


def checksum_windows(image: StoredImage, windows: Sequence[tuple[str, tuple[slice, ...]]]) -> int:
    parts, checksum = parts_of(image), 0
    for name, window in windows:
        checkpoint()
        values, encoding = read_part(parts[name].data, window), parts[name].encoding
        # A file may hold values in another type than they had, and any NaN as another NaN.
        values = (encoding.decode(values) if encoding else values).astype("<c8" if values.dtype.kind == "c" else "<f4")
        checksum = zlib.crc32(np.where(np.isnan(values), np.nan, values).tobytes(), checksum)
    return checksum


def in_16_bits(image: StoredImage, ranges: Mapping[str, ValueRange]) -> StoredImage:
    recorded = {name: asdict(values) for name, values in ranges.items()}
    return replace(as_uint16(image, ranges), run={**image.run, "ranges": recorded})


def share_one_scale(outputs: Sequence[Path]) -> None:
    """Write again those of the results whose scale is not the one that holds them all."""
    own = {
        output: {name: ValueRange(**values) for name, values in read_image(output).run["ranges"].items()}
        for output in outputs
    }
    common: dict[str, ValueRange] = {}
    for ranges in own.values():
        common |= {name: values | common.get(name, values) for name, values in ranges.items()}
    for output, ranges in own.items():
        if any(values.encoding != common[name].encoding for name, values in ranges.items()):
            image = in_16_bits(read_image(output), {name: common[name] for name in ranges})
            write_image(output, with_checksum(image), overwrite=True)
