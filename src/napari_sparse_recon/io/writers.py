"""This module writes an image in the format that its name asks for."""

from pathlib import Path

from .atomic import atomic_path
from .stored import StoredImage


def names_an_image(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff", ".zarr")


def names_a_zarr(path: Path) -> bool:
    """Return True for OME-Zarr and False for OME-TIFF. Any other name is refused."""
    if not names_an_image(path):
        raise ValueError(f"The output's name must end in .ome.tif or .ome.zarr, and {path.name!r} does not.")
    return path.suffix.lower() == ".zarr"


def write_image(path: str | Path, image: StoredImage, *, overwrite: bool = False) -> None:
    from .write_tiff import write_tiff
    from .write_zarr import write_zarr

    write = write_zarr if names_a_zarr(Path(path)) else write_tiff
    with atomic_path(path, overwrite=overwrite) as partial:
        write(partial, image)
