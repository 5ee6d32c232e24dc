"""Making the output file of a work folder's arrays. Any process that reaches the folder may do it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...io.atomic import flush_new_files, flush_to_disk, remove, writing
from ...io.pyramid import Level
from ...io.quantize import ranges_of
from ...io.stored import StoredImage
from ...io.write_tiff import write_tiff
from ...io.write_zarr import create_pyramids, write_zarr
from ...io.writers import names_a_zarr
from ...numerics.parallel import checkpoint
from ..planning.grid import in_groups
from .checksum import with_checksum
from .sixteen_bits import in_16_bits

_CHUNKS_PER_TASK = 16


@dataclass(frozen=True, eq=False)
class Assembly:
    image: StoredImage
    output: Path
    partial: Path
    """Where it is put together."""
    present: tuple[str, ...]
    """The parts that are there already."""
    arrays: tuple[Path, ...]
    """Their folders, which are on the disk."""
    dtype: str
    holds_counts: bool
    """Whether the result is in the units of an input of whole numbers."""


def assemble(assembly: Assembly, each: Callable[..., list[Any]]) -> None:
    """`each` is a route's way to share out work. Pyramids are most of it, and can be made by many at once."""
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


def fill_pyramid(levels: Sequence[Level], windows: Sequence[tuple[int, tuple[slice, ...]]]) -> None:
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
