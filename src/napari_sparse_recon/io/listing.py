"""The files of a folder, in the order in which a person would number them."""

import re
from pathlib import Path


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts "2" before "10"."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def visible_entries(folder: Path) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith("."))
    return sorted(entries, key=lambda entry: natural_key(entry.name))


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def short_name(path: Path) -> str:
    """A name without its suffixes, such as .ome.tif."""
    if path.is_dir() and not is_zarr(path):
        return path.name
    inner = Path(path.stem)
    return inner.stem if inner.suffix.lower() in (".ome", ".nii") else path.stem
