"""`read_flow`."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..text_table import read_number_table
from .arrays import field_from_arrays, find_components
from .field import FlowField
from .text import field_from_table, says_flow

_GLANCE = 2**16


def read_flow(path: str | Path) -> FlowField:
    """Read a velocity field, whatever the file is called.

    It may be text from OpenPIV, TSI Insight or DaVis, any table with columns x, y, u and v, or an HDF5 or npz file
    with arrays u, v and perhaps w.

    Returns
    -------
    FlowField
        With ``.data``, ``.spacing`` and ``.mask`` as `denoise_flow` takes them. In text files y runs upward, so the
        rows are put in screen order and v changes its sign.
    """
    path = Path(path).expanduser()
    try:
        with _named_arrays(path) as arrays:
            if arrays is None:
                return field_from_table(read_number_table(path.read_bytes()))
            return field_from_arrays(arrays)
    except (ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path.name} cannot be read as a flow field: {error}") from None


def holds_flow(path: str | Path) -> bool:
    """Whether the start of a file looks like a flow field."""
    try:
        with _named_arrays(Path(path)) as arrays:
            if arrays is not None:
                return bool(find_components(arrays))
        with Path(path).open("rb") as file:
            start = file.read(_GLANCE)
        table = read_number_table(start, cut_short=len(start) == _GLANCE)
        return says_flow(table) or bool(field_from_table(table))
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


@contextmanager
def _named_arrays(path: Path) -> Iterator[Mapping[str, Any] | None]:
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    if zipped:
        with np.load(path, allow_pickle=False) as archive:
            yield archive
    elif h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            arrays = dict(file.attrs)
            file.visititems(lambda name, item: arrays.update({name: item}) if isinstance(item, h5py.Dataset) else None)
            yield arrays
    else:
        yield None
