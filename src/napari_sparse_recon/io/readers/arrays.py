"""This module reads arrays in HDF5 and MATLAB files. Each is a series, the largest first."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io

from ..faults import FormatError, check_size
from ..flow.read import holds_flow
from ..hdf5_files import check_readable, open_hdf5, text_of, unwritten, written_share
from ..lazy import SharedFileHandle, lazy_array
from ..parts import Index, rearranged
from ..stored import StoredImage, choose_series, distinct_letters, guessed_axes, stored_image
from .ome_zarr import axis_letter
from .tomography import is_tomography, read_tomography

_LEAST_SIDE = 5
"""Narrower arrays are lists of coordinates, matrices or colour maps."""
_CHUNK_SIDE = 4096
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical")
_BIG_DATA_VIEWER = re.compile(r"/t\d+/s\d+/\d+/cells")


def holds_image(path: Path) -> bool:
    """Return whether a file holds an image. A flow field may have such a name too, and is left to its own reader."""
    try:
        return is_tomography(path) or (not holds_flow(path) and bool(_listed(path)))
    except Exception:  # the parsers fail in many ways, which are told when the file is read
        return False


def read_arrays(path: Path, series: int | None) -> StoredImage:
    if is_tomography(path):
        return read_tomography(path, series)
    if holds_flow(path) and series is None:
        raise FormatError("it holds a flow field, which read_flow opens; series chooses one of its arrays")
    names = _listed(path)
    if not names:
        raise FormatError("it holds no array of numbers that could be an image")
    name = names[choose_series(len(names), series)]
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            image = replace(_from_hdf5(path, name), warnings=unwritten(name, written_share(file[name])))
    else:
        image = _as_meant(_from_matlab(path, name))
    others = ", ".join(f"{number} {other}" for number, other in enumerate(names[:8]) if other != name)
    chosen = (f"{name} was read, the largest of its {len(names)} arrays; series chooses another ({others})",)
    return replace(image, notes=(chosen if series is None and others else ()) + image.notes)


def _listed(path: Path) -> list[str]:
    found = dict(_hdf5_shapes(path) if h5py.is_hdf5(path) else _matlab_shapes(path))
    images = [name for name, shape in found.items() if sum(size >= _LEAST_SIDE for size in shape) > 1 and all(shape)]
    return sorted(images, key=lambda name: -math.prod(found[name]))


def _hdf5_shapes(path: Path) -> list[tuple[str, Sequence[int]]]:
    found = []

    def add(name: str, item: Any) -> None:
        is_numbers = isinstance(item, h5py.Dataset) and (item.dtype.kind in "biufc" or _is_split_complex(item.dtype))
        if is_numbers and _MATLAB_NUMBERS.fullmatch(text_of(item.attrs.get("MATLAB_class", "double"))):
            found.append((name, item.shape or ()))

    with h5py.File(path, "r") as file:
        file.visititems(add)
    return found


def _matlab_shapes(path: Path) -> Iterator[tuple[str, Sequence[int]]]:
    for name, shape, kind in io.whosmat(path):
        if _MATLAB_NUMBERS.fullmatch(kind):
            yield name, shape
        elif kind in ("struct", "cell"):
            yield from ((inner, array.shape) for inner, array in _contents(name, _variable(path, name)))


def _variable(path: Path, name: str) -> Any:
    return io.loadmat(path, variable_names=[name])[name]


def _contents(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Return the arrays of numbers in a variable, by the names that MATLAB would reach them with."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype == object:
        for number, item in enumerate(value.ravel("F"), 1):
            if value.dtype.names:
                for field in value.dtype.names:
                    yield from _contents(
                        f"{name}({number}).{field}" if value.size > 1 else f"{name}.{field}", item[field]
                    )
            else:
                yield from _contents(f"{name}{{{number}}}", item)


def _from_matlab(path: Path, name: str) -> np.ndarray:
    variable = re.split(r"[.({]", name)[0]
    return dict(_contents(variable, _variable(path, variable)))[name]


def _as_meant(data: Any) -> StoredImage:
    """Return the array as an image.

    MATLAB's habit is rows, columns, planes. Files written from other languages may have the planes first.
    """
    shape = tuple(data.shape)
    is_rgb = len(shape) > 2 and shape[2] == 3 and data.dtype == np.uint8
    if len(shape) == 2 or (shape[0] < min(shape[-2:]) and not is_rgb):
        return stored_image(data, None)
    plane = range(2 + is_rgb)
    turned = rearranged(data, shape, [*range(len(shape) - 1, len(plane) - 1, -1), *plane])
    notes = ("its first two axes were taken for rows and columns, as is usual in MATLAB",) * (len(shape) > len(plane))
    return stored_image(turned, guessed_axes(len(shape), rgb=is_rgb), axes_recorded=False, notes=notes)


def _from_hdf5(path: Path, name: str) -> StoredImage:
    with open_hdf5(path) as file:
        dataset = file[name]
        check_readable(dataset)
        shape, is_matlab, axes = dataset.shape, "MATLAB_class" in dataset.attrs, _axes(dataset)
        dtype = dataset.dtype
        if _is_split_complex(dtype):
            dtype = np.result_type(dtype["real"], np.complex64)
        elif dtype == np.int16 and _BIG_DATA_VIEWER.fullmatch(dataset.name):  # it stores unsigned values as signed
            dtype = np.dtype(np.uint16)
        steps = np.ravel(dataset.attrs.get("element_size_um", ())).tolist()  # Fiji's HDF5 plugin and ilastik
    check_size(shape, 2, dtype)
    is_narrow = shape[-1] < _LEAST_SIDE and len(shape) > 2  # channels or colours come last
    plane = [min(size, _CHUNK_SIDE) for size in shape[-2 - is_narrow :]]
    data = lazy_array(
        path, _Dataset(SharedFileHandle(path, open_hdf5), name, shape, dtype), [1] * (len(shape) - len(plane)) + plane
    )
    if is_matlab:
        return _as_meant(rearranged(data, shape, range(len(shape))[::-1]))
    spacing = dict(zip("XYZ", steps[::-1], strict=False))
    if axes is None and len(steps) == len(shape) == 3:
        axes = "ZYX"
    if axes is None and is_narrow:
        return stored_image(data, guessed_axes(len(shape) - 1) + "CS"[shape[-1] > 2], spacing, axes_recorded=False)
    return stored_image(data, axes, spacing)


def _axes(dataset: h5py.Dataset) -> str | None:
    """Return the axes, from HDF5's own labels, ilastik's tags, or an attribute such as "zyx" or "z:y:x"."""
    stated = text_of(dataset.attrs.get("axes", ""))
    candidates = [[axis.label for axis in dataset.dims], list(stated), re.split(r"[:, ]+", stated)]
    with suppress(ValueError, KeyError, TypeError):
        candidates.append([axis["key"] for axis in json.loads(text_of(dataset.attrs["axistags"]))["axes"]])
    for names in candidates:
        letters = [axis_letter(name) for name in names]
        if len(letters) == dataset.ndim and {"Y", "X"} <= set(letters):
            return distinct_letters(letters)
    return None


def _is_split_complex(dtype: np.dtype) -> bool:
    return dtype.names == ("real", "imag")


@dataclass(frozen=True, eq=False)
class _Dataset:
    """This array reads from one dataset of an HDF5 file."""

    shared: SharedFileHandle
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        with self.shared.borrow() as file:
            values = file[self.name][index]
        return values["real"] + 1j * values["imag"] if _is_split_complex(values.dtype) else values.astype(self.dtype)
