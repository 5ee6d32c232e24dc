"""Making the output file of a work folder's arrays. Any process that reaches the folder may do it."""

from dataclasses import dataclass
from pathlib import Path

from ...io.atomic import flush_to_disk, remove, writing
from ...io.quantize import as_uint16
from ...io.stored import StoredImage
from ...io.write_tiff import write_tiff
from ...io.write_zarr import write_zarr
from ...io.writers import names_a_zarr


@dataclass(frozen=True, eq=False)
class Assembly:
    image: StoredImage
    output: Path
    partial: Path
    """Where it is put together."""
    present: tuple[str, ...]
    """The arrays that are there already."""
    dtype: str


def assemble(assembly: Assembly, _: None = None) -> None:
    image, partial = assembly.image, assembly.partial
    with writing(assembly.output):
        if assembly.dtype == "uint16":
            image = as_uint16(image)
        # What a killed writer left: half a chunk, or half of this.
        for leftover in list(partial.rglob("*.partial")) if assembly.present else [partial]:
            remove(leftover)
        if names_a_zarr(assembly.output):
            write_zarr(partial, image, present=assembly.present)
        else:
            write_tiff(partial, image)
        flush_to_disk(partial)
