"""What the formats that live in HDF5 share."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

_CACHE_BYTES = 2**26
"""A chunk spans several planes, which are mostly wanted one after the other."""


def open_hdf5(path: Path) -> h5py.File:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (importing it adds its codecs to h5py)
    return h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)


def check_codecs(dataset: h5py.Dataset) -> None:
    """HDF5 would report a missing one only when the data are read, and as if they were damaged."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        if not h5py.h5z.filter_avail(code := properties.get_filter(index)[0]):
            raise NotImplementedError(f"HDF5's filter {code}; napari-sparse-recon[formats] brings the usual ones")


def text_of(value: Any) -> str:
    """Of an attribute, which may be an array of single letters."""
    parts = np.ravel(value).tolist()
    if not all(isinstance(part, bytes) for part in parts):
        return "".join(map(str, parts))
    try:
        return b"".join(parts).decode()
    except UnicodeDecodeError:
        return b"".join(parts).decode("latin-1")
