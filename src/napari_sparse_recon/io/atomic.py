"""This module writes a file or a Zarr folder so that it appears whole or not at all."""

import os
import re
import shutil
import uuid
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..numerics.parallel import checkpoint
from .listing import is_zarr


@contextmanager
def atomic_path(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a hidden neighbour of `path` to write to, which takes its place if the block succeeds."""
    path = Path(path)
    check_vacant(path, overwrite=overwrite)
    partial = _hidden_beside(path)
    try:
        with writing(path):
            yield partial
            publish(partial, path, overwrite=overwrite)
    finally:
        remove(partial)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report the system's refusals in a sentence about `path`, not about some hidden file."""
    try:
        yield
    except OSError as error:
        # NumPy reports a short write only by its two counts.
        reason = "the disk is full" if re.match(r"\d+ requested and", str(error)) else error.strerror
        if not reason:
            raise
        raise type(error)(f"{path} cannot be written: {reason.lower()}.") from error


def check_vacant(path: Path, *, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} already exists, and overwriting was not asked for.")
    if path.is_dir() and not is_zarr(path):
        raise FileExistsError(f"{path} is a folder that holds no Zarr image, so it will not be overwritten.")


def publish(partial: Path, path: Path, *, overwrite: bool, is_flushed: bool = False) -> None:
    """Move a finished file or folder into place. When this returns, a power cut no longer takes it away."""
    if not is_flushed:
        flush_to_disk(partial)
    check_vacant(path, overwrite=overwrite)  # something may have appeared meanwhile
    _move(partial, path)
    _flush_folder(path.parent)


def flush_to_disk(path: Path, skipping: Container[Path] = ()) -> None:
    """Flush a file, or a folder with all that is in it."""
    if path in skipping:
        return
    if path.is_dir():
        for entry in path.iterdir():
            checkpoint()
            flush_to_disk(entry, skipping)
        _flush_folder(path)
    else:
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def flush_new_files(files: Iterable[Path], top: Path) -> None:
    """Flush the files that exist, with the folders that lead to them from `top`."""
    present = [file for file in files if file.exists()]
    for file in present:
        flush_to_disk(file)
    for folder in {folder for file in present for folder in file.parents if folder.is_relative_to(top)}:
        _flush_folder(folder)


def _flush_folder(folder: Path) -> None:
    """Flush a folder's list of names. Windows and some network file systems have no way to, and need none."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _move(partial: Path, path: Path) -> None:
    if not (path.exists() and (path.is_dir() or partial.is_dir())):
        partial.replace(path)
        return
    # A folder cannot be replaced in one step.
    old = path.rename(_hidden_beside(path))
    try:
        partial.rename(path)
    except BaseException:
        old.rename(path)
        raise
    remove(old)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:8]}.partial")
