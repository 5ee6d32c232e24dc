"""Dictionaries: a stack of square atoms, and the file that holds one.

The file is a NumPy ``.npz`` archive without pickles. "format" and "version" identify it, and "atoms" is float32 with
the shape (count, side, side), depth first. An atom's length is its scale under the prior.
"""

import io
import math
import zipfile
import zlib
from functools import cache
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "napari-sparse-recon dictionary", 1
SMALLEST_SIDE, LARGEST_SIDE, MOST_ATOMS = 8, 32, 4096


def stack_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The shape as a stack, of a dictionary that is a stack or else a matrix with an atom in each column."""
    side = math.isqrt(shape[0]) if len(shape) == 2 else shape[-1]
    count = shape[-1] if len(shape) == 2 else shape[0]
    square = shape in ((side * side, count), (count, side, side))
    if not (square and SMALLEST_SIDE <= side <= LARGEST_SIDE and 1 <= count <= MOST_ATOMS):
        raise ValueError(
            f"dictionary must hold up to {MOST_ATOMS} square atoms of {SMALLEST_SIDE} to {LARGEST_SIDE} pixels a side, "
            f"with a shape such as (600, 16, 16) or (256, 600), not {shape}."
        )
    return count, side, side


def as_atoms(dictionary: np.ndarray) -> np.ndarray:
    """A checked float32 stack."""
    shape = stack_shape(dictionary.shape)
    atoms = np.ascontiguousarray(dictionary.T if dictionary.ndim == 2 else dictionary, np.float32).reshape(shape)
    if not np.isfinite(atoms).all() or not np.ptp(atoms, axis=(1, 2)).any():
        raise ValueError("dictionary must be finite, and have an atom that is not constant.")
    return atoms


@cache
def shipped_atoms() -> np.ndarray:
    """600 atoms of 16×16, as ``sparse-recon learn-dictionary`` makes them from simulated retinas."""
    with resources.as_file(resources.files(__package__) / "retina.npz") as path:
        atoms = read_dictionary(path)
    atoms.flags.writeable = False
    return atoms


def read_dictionary(path: str | PathLike[str]) -> np.ndarray:
    content = io.BytesIO(Path(path).expanduser().read_bytes())
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            kind, version = str(archive["format"]), int(archive["version"])
            atoms: Any = archive["atoms"].astype(np.float32) if version <= VERSION else None
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        kind = ""
    if kind != FORMAT:
        raise ValueError(f"{path} is not a dictionary saved by napari-sparse-recon, or it is damaged.")
    if version > VERSION:
        raise ValueError(f"The dictionary {path} has version {version}: update napari-sparse-recon to read it.")
    return as_atoms(atoms)


def dictionary_bytes(atoms: np.ndarray) -> bytes:
    """The content of a dictionary file."""
    content = io.BytesIO()
    np.savez_compressed(content, format=FORMAT, version=VERSION, atoms=as_atoms(atoms))
    return content.getvalue()
