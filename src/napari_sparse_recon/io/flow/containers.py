"""This module lists the named arrays of HDF5, netCDF, MATLAB and npz files."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io

from ...core.checks import as_float32
from ..faults import FormatError
from ..hdf5_files import check_readable, open_hdf5, text_of, written_share
from .field import COPIES, ReadingBudget

_DEFAULT_FILLS = {
    **{"i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}
"""This says what netCDF leaves where nothing was written, by type. A byte has no value to spare."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable is one named array of a file. Its values are read when they are first asked for."""

    read: Callable[[], Any]
    dimensions: tuple[str, ...] = ()
    """This is the name of each axis, in netCDF."""
    unit: str = ""
    written_share: Callable[[], float] = lambda: 1.0

    @cached_property
    def values(self) -> np.ndarray:
        return np.asarray(self.read())

    def as_component(self) -> np.ndarray:
        """Return the values as float32, with NaN for whatever is no velocity."""
        if self.values.dtype.kind not in "biuf" or not self.values.shape or not self.values.size:
            raise FormatError(f"a component of {self.values.dtype} and shape {self.values.shape} is no velocity.")
        return as_float32(self.values)


@contextmanager
def named_arrays(path: Path, allowance: ReadingBudget) -> Iterator[Mapping[str, Variable] | None]:
    """Yield None if the file is of none of these kinds. The size of an array is allowed for before it is read."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK\x03\x04"):
        with np.load(path, allow_pickle=False) as archive:
            yield {name: Variable(partial(_from_npz, archive, name, allowance)) for name in archive}
    elif h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            yield (_from_matlab_hdf5 if start.startswith(b"MATLAB") else _from_hdf5)(file, allowance)
    elif start.startswith(b"CDF\x05"):
        raise FormatError("it is netCDF in the 64-bit data format: convert it with nccopy -k nc4.")
    elif start.startswith((b"CDF\x01", b"CDF\x02")):
        allowance.spend(path.stat().st_size)
        with io.netcdf_file(path, mmap=False) as file:
            variables = {name: _from_netcdf(stored, allowance) for name, stored in file.variables.items()}
        yield variables
    elif start.startswith(b"MATLAB"):
        yield {entry[0]: Variable(partial(_from_matlab, path, allowance, *entry)) for entry in io.whosmat(path)}
    else:
        yield None


def _allow_for(array: Any, allowance: ReadingBudget) -> None:
    allowance.spend(COPIES * math.prod(array.shape or ()) * max(4, array.dtype.itemsize))


def _from_npz(archive: Any, name: str, allowance: ReadingBudget) -> np.ndarray:
    sizes = {entry.filename.removesuffix(".npy"): entry.file_size for entry in archive.zip.infolist()}
    allowance.spend(sizes[name])
    _allow_for(values := np.asarray(archive[name]), allowance)
    return values


def _from_matlab(path: Path, allowance: ReadingBudget, name: str, shape: tuple[int, ...], kind: str) -> np.ndarray:
    """Return a variable of a MATLAB file.

    The arrays in a cell are not listed, so they are allowed for only once they are read.
    """
    allowance.spend(COPIES * 8 * math.prod(shape))
    values = io.loadmat(path, variable_names=[name])[name]
    for cell in values.flat if kind == "cell" else ():
        _allow_for(cell, allowance)
    return values


def _from_netcdf(stored: Any, allowance: ReadingBudget) -> Variable:
    fill = _DEFAULT_FILLS.get(stored.data.dtype.str[1:])
    read = partial(_unpacked, stored.data, stored._attributes, fill, allowance)
    return Variable(read, stored.dimensions, text_of(stored._attributes.get("units", "")))


def _from_hdf5(file: h5py.File, allowance: ReadingBudget) -> dict[str, Variable]:
    arrays = {name: Variable(partial(file.attrs.get, name)) for name in file.attrs}

    def read(item: h5py.Dataset) -> np.ndarray:
        check_readable(item)
        # Only a file that netCDF wrote has its default, which elsewhere may be a value like any other.
        fill = _DEFAULT_FILLS.get(item.dtype.str[1:])
        is_netcdf = "_NCProperties" in file.attrs or (fill is not None and item.fillvalue == item.dtype.type(fill))
        return _unpacked(item, item.attrs, fill if is_netcdf else None, allowance)

    def add(name: str, item: Any) -> None:
        # netCDF keeps a dimension that has no coordinates as an array of nothing.
        if isinstance(item, h5py.Dataset) and "not a netCDF variable" not in text_of(item.attrs.get("NAME", "")):
            scales = [axis[0].name if len(axis) else axis.label for axis in item.dims]
            dimensions = tuple(scale.rpartition("/")[2] for scale in scales) * all(scales)
            unit = text_of(item.attrs.get("units", ""))
            arrays[name] = Variable(partial(read, item), dimensions, unit, partial(written_share, item))

    file.visititems(add)
    return arrays


def _unpacked(stored: Any, attributes: Mapping[str, Any], default_fill: float | None, allowance: ReadingBudget) -> Any:
    """Return the values with NaN in the gaps, by the CF conventions. Their limits apply to the packed numbers."""
    _allow_for(stored, allowance)
    values = np.asarray(stored)
    if values.dtype.kind not in "iuf":
        return values
    is_unsigned = text_of(attributes.get("_Unsigned", "")).lower() == "true"

    def packed(numbers: Any) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            own = np.asarray(numbers).astype(stored.dtype, copy=False)
        return own.view(own.dtype.str.replace("i", "u")) if is_unsigned else own

    stated = {name: np.ravel(attributes[name]) for name in attributes if name.startswith(("valid_", "missing_", "_F"))}
    stated = {name: packed(value) for name, value in stated.items() if value.dtype.kind in "iuf" and value.size}
    fills = [*stated.get("_FillValue", packed([default_fill] * bool(default_fill))), *stated.get("missing_value", ())]
    values = packed(values)
    gaps = np.isin(values, fills)
    if (low := stated.get("valid_range", stated.get("valid_min"))) is not None:
        gaps |= values < low[0]
    if (high := stated.get("valid_range", stated.get("valid_max"))) is not None:
        gaps |= values > high[-1]
    if gaps.any():
        values = np.where(gaps, np.float32(np.nan), values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        return values * np.ravel(attributes.get("scale_factor", 1))[0] + np.ravel(attributes.get("add_offset", 0))[0]
    return values


def _from_matlab_hdf5(file: h5py.File, allowance: ReadingBudget) -> dict[str, Variable]:
    """Return the variables of a MATLAB file that is HDF5. Version 7.3 reverses the axes, and keeps a cell array as
    references.
    """

    def read(item: h5py.Dataset) -> np.ndarray:
        _allow_for(item, allowance)
        values = np.asarray(item).T
        if item.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if text_of(item.attrs.get("MATLAB_class", "")) == "char":
            return np.array("".join(map(chr, values.ravel())))
        if values.dtype == object:
            for index in np.ndindex(values.shape):
                values[index] = read(file[values[index]])
        return values

    return {name: Variable(partial(read, item)) for name, item in file.items() if isinstance(item, h5py.Dataset)}
