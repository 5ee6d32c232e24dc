"""This module holds what the formats that live in HDF5 share."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..core.messages import Remark
from . import messages
from .faults import FormatError
from .text import as_text

_CACHE_BYTES = 2**26
"""A chunk spans several planes, which are mostly wanted one after the other."""


def open_hdf5(path: Path) -> h5py.File:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (importing it adds its codecs to h5py)
    return h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES)


def check_readable(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that lacks a codec, which HDF5 would call damaged, or a file, which it would read as zeros."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        if not h5py.h5z.filter_avail(code := properties.get_filter(index)[0]):
            raise NotImplementedError(f"HDF5's filter {code}; napari-sparse-recon[formats] brings the usual ones")
    own = Path(dataset.file.filename)
    for name in {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else ():
        if not any(place.exists() for place in (own.parent / name, own.parent / Path(name).name)):
            raise FormatError(f"its data are in {Path(name).name}, which is missing")


def written_share(dataset: h5py.Dataset) -> float:
    """Return the share of a dataset that was ever written. HDF5 makes up the rest from its fill value."""
    if dataset.is_virtual or dataset.external or not dataset.size:
        return 1.0
    if dataset.chunks is None:
        return float(dataset.id.get_storage_size() > 0)
    chunks = math.prod(math.ceil(size / side) for size, side in zip(dataset.shape, dataset.chunks, strict=True))
    return float(dataset.id.get_num_chunks() / chunks)


def unwritten(name: str, share: float) -> tuple[Remark, ...]:
    """Return a warning if only a `share` of a dataset was written."""
    if share >= 1:
        return ()
    return (messages.UNWRITTEN(percent=math.floor(100 * share), name=name),)


def text_of(value: Any) -> str:
    """Return an attribute as text. It may be an array of single letters."""
    parts = np.ravel(value).tolist()
    if all(isinstance(part, bytes) for part in parts):
        return as_text(b"".join(parts))
    return "".join(map(str, parts))
