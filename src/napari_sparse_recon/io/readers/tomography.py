"""This module reads tomographic scans in the HDF5 layouts of synchrotrons, Data Exchange and NeXus's NXtomo, as
sinograms.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core.calibration import Optics
from ...methods.undersampled.detector import line_integrals
from ..faults import FormatError
from ..hdf5_files import check_readable, open_hdf5, text_of, unwritten, written_share
from ..lazy import SharedFileHandle, Window, lazy_planes
from ..stored import StoredImage, choose_series, stored_image

_DATA, _FLAT, _DARK, _ANGLES = (f"exchange/{name}" for name in ("data", "data_white", "data_dark", "theta"))
_PROJECTION_KEY, _FLAT_KEY, _DARK_KEY = 0, 1, 2
"""NXtomo keeps all exposures in one stack, and marks each. Any other mark is for an invalid one, or for alignment."""


@dataclass(frozen=True, eq=False)
class _Exposures:
    """This is a dataset of detector images, or those of its images that are `chosen`."""

    name: str
    chosen: np.ndarray | slice

    def row(self, file: h5py.File, row: int) -> np.ndarray:
        """Return one row of the detector, as (exposures, bins)."""
        images = file[self.name]
        order = _order(images)
        values = np.asarray(images[(slice(None),) * order[-2] + (row,)], np.float32)
        return np.atleast_2d(values.T if order[0] > order[-1] else values)[self.chosen]


@dataclass(frozen=True, eq=False)
class _ProjectionScan:
    """This holds the projections of a scan, with its flat and dark fields and its angles."""

    projections: _Exposures
    count: int
    flat: _Exposures | None
    dark: _Exposures | None
    angles: tuple[float, ...]


def is_tomography(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return isinstance(file.get(_DATA), h5py.Dataset) or bool(_nxtomo_entries(file))
    except OSError:
        return False


def read_tomography(path: Path, series: int | None) -> StoredImage:
    """Return a sinogram (bins, angles) for each row of the detector: line integrals, if the file has a flat field."""
    with open_hdf5(path) as file:
        entries = [] if _DATA in file else _nxtomo_entries(file)
        index = choose_series(len(entries) or 1, series)
        scan = _nxtomo(entries[index]) if entries else _data_exchange(file)
        data = file[scan.projections.name]
        rows, bins = _detector_shape(data)
        for images in (file[part.name] for part in (scan.projections, scan.flat, scan.dark) if part):
            check_readable(images)
            if _detector_shape(images) != (rows, bins):
                raise FormatError(f"its {images.name} has the shape {images.shape}, and its projections {data.shape}")
        # Some programs fill in a field that was never taken with a constant.
        if scan.flat and np.unique(scan.flat.row(file, rows // 2)).tolist() in ([0], [1]):
            scan = replace(scan, flat=None)
        warnings = unwritten("stack of projections", written_share(data))
    applied = "flat and dark" if scan.dark else "flat"
    notes = [f"its {applied} fields and the logarithm were applied" if scan.flat else "it has no flat field"]
    if not scan.angles:
        notes.append("it does not list an angle for each projection")
    read = partial(_sinogram, SharedFileHandle(path, open_hdf5), scan)
    return stored_image(
        lazy_planes(path, read, (rows, bins, scan.count), 2, np.float32),
        "ZYX",
        optics=Optics(angles=scan.angles),
        notes=tuple(notes),
        warnings=warnings,
        series_count=len(entries) or 1,
    )


def _data_exchange(file: h5py.File) -> _ProjectionScan:
    if file[_DATA].ndim != 3:
        raise FormatError(f"it has no stack of projections called {_DATA}")
    count = file[_DATA].shape[_order(file[_DATA])[0]]
    flat, dark = (
        _Exposures(name, slice(None)) if name in file and file[name].size else None for name in (_FLAT, _DARK)
    )
    return _ProjectionScan(
        _Exposures(_DATA, slice(None)), count, flat, dark, _degrees(file.get(_ANGLES), count, slice(None))
    )


def _nxtomo_entries(file: h5py.File) -> list[h5py.Group]:
    """Return the entries, and the subentries, that say they follow NXtomo."""

    def groups_in(group: h5py.Group) -> list[h5py.Group]:
        return [member for member in group.values() if isinstance(member, h5py.Group)]

    def definition(group: h5py.Group) -> Any:
        stated = group.get("definition")
        return (
            stated[()] if isinstance(stated, h5py.Dataset) and stated.size == 1 else group.attrs.get("definition", "")
        )

    candidates = (group for entry in groups_in(file) for group in (entry, *groups_in(entry)))
    return [group for group in candidates if text_of(definition(group)) == "NXtomo"]


def _nxtomo(entry: h5py.Group) -> _ProjectionScan:
    def find(*names: str) -> str | None:
        return next((f"{entry.name}/{name}" for name in names if entry.get(name) is not None), None)

    file, name = entry.file, find("instrument/detector/data", "data/data")
    if name is None or file[name].ndim != 3:
        raise FormatError("its stack of projections is absent, or lies in a file beside it that is missing")
    marks = find("instrument/detector/image_key_control", "instrument/detector/image_key", "data/image_key")
    keys = np.ravel(file[marks]) if marks else np.full(len(file[name]), _PROJECTION_KEY)
    if len(keys) != len(file[name]):
        raise FormatError(f"it has {len(file[name])} images, but marks {len(keys)}")
    flat, dark = (_Exposures(name, keys == key) if key in keys else None for key in (_FLAT_KEY, _DARK_KEY))
    chosen, listed = keys == _PROJECTION_KEY, find("sample/rotation_angle", "data/rotation_angle")
    angles = _degrees(file[listed] if listed else None, len(keys), chosen)
    return _ProjectionScan(_Exposures(name, chosen), int(chosen.sum()), flat, dark, angles)


def _sinogram(source: SharedFileHandle, scan: _ProjectionScan, row: int, window: Window) -> np.ndarray:
    with source.borrow() as file:
        values = scan.projections.row(file, row)
        flat, dark = (part.row(file, row).mean(0) if part else None for part in (scan.flat, scan.dark))
    return (values if flat is None else line_integrals(values, flat, dark)).T[window]


def _detector_shape(images: h5py.Dataset) -> tuple[int, ...]:
    return tuple(images.shape[axis] for axis in _order(images)[-2:])


def _order(images: h5py.Dataset) -> list[int]:
    """Return the axes of the exposures, the rows and the bins, from an attribute such as "theta:y:x"."""
    names = text_of(images.attrs.get("axes", "")).lower().split(":")
    if len(names) != images.ndim or not {"x", "y"} <= set(names):
        return list(range(images.ndim))
    return [*(axis for axis, name in enumerate(names) if name not in ("x", "y")), names.index("y"), names.index("x")]


def _degrees(angles: h5py.Dataset | None, count: int, chosen: np.ndarray | slice) -> tuple[float, ...]:
    """Return the `chosen` angles, if there is one for each of `count` exposures."""
    if angles is None or angles.size != count:
        return ()
    values, unit = np.ravel(angles).astype(float)[chosen], text_of(angles.attrs.get("units", "")).lower()
    if not values.size or not np.isfinite(values).all() or not np.ptp(values):
        return ()
    in_radians = unit.startswith("rad") or (not unit and np.ptp(values) <= 2 * np.pi + 0.01)
    return tuple((np.degrees(values) if in_radians else values).tolist())
