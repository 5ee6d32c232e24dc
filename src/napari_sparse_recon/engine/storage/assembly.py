"""Making the output file of a work folder's arrays. Any process that reaches the folder may do it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...io.atomic import flush_new_files, flush_to_disk, remove, writing
from ...io.pyramid import Level
from ...io.quantize import as_uint16
from ...io.stored import StoredImage
from ...io.write_tiff import write_tiff
from ...io.write_zarr import create_pyramids, write_zarr
from ...io.writers import names_a_zarr
from ...numerics.parallel import checkpoint
from ..planning.grid import in_groups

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


def assemble(assembly: Assembly, each: Callable[..., object]) -> None:
    """`each` is a route's way to share out work. Pyramids are most of it, and can be made by many at once."""
    with writing(assembly.output):
        stages = create_pyramids(assembly.partial, assembly.image, assembly.present) if assembly.present else []
        for levels in stages:
            for level in levels:
                flush_to_disk(level.folder)
            windows = ((number, window) for number, level in enumerate(levels) for window in level.windows())
            each(fill_pyramid, levels, in_groups(windows, _CHUNKS_PER_TASK))
        flushed = {*assembly.arrays, *(level.folder for levels in stages for level in levels)}
        each(write_file, assembly, [flushed])


def fill_pyramid(levels: Sequence[Level], windows: Sequence[tuple[int, tuple[slice, ...]]]) -> None:
    for number, window in windows:
        checkpoint()
        flush_new_files([levels[number].fill(window)], levels[number].folder)


def write_file(assembly: Assembly, flushed: set[Path]) -> None:
    image, partial = assembly.image, assembly.partial
    if assembly.dtype == "uint16":
        image = as_uint16(image)
    if not assembly.present:
        remove(partial)  # half of an earlier attempt
    for leftover in list(partial.rglob("*.partial")):  # halves of chunks, from writers that were killed
        remove(leftover)
    if names_a_zarr(assembly.output):
        write_zarr(partial, image, present=assembly.present)
    else:
        write_tiff(partial, image)
    flush_to_disk(partial, flushed)
